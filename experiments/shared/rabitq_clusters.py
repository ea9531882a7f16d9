"""The paper's set-up for real data: squared L2, and each vector coded about its k-means centroid.

The query is centred and quantized anew for each list, as in Section 4. `IVFIndex` differs: it
quantizes a query once for all lists.
"""

import dataclasses
from functools import cached_property, partial
from typing import Any

import jax
import numpy as np

from experiments import harness
from rabitq_jax import RaBitQ
from rabitq_jax.core import checks, keys
from rabitq_jax.kernels.common.centroids import Centroids
from rabitq_jax.kmeans import kmeans
from rabitq_jax.rabitq.quantizer import Codes, Estimate

LIST_ROWS = 244  # The paper has 4,096 lists for a million vectors.
BLOCK = 128


@dataclasses.dataclass
class Clusters:
    """Rows in lists. Each list fills whole blocks, so that one compiled program serves them all.

    Attributes:
      labels: (rows,), each row's list.
    """

    data: harness.Vectors
    centroids: np.ndarray
    labels: np.ndarray

    @classmethod
    def fit(cls, data: harness.Vectors, random: np.random.Generator) -> "Clusters":
        count, mean = max(1, len(data.train) // LIST_ROWS), data.train.mean(0)

        def centred(rows: np.ndarray) -> np.ndarray:
            return np.pad(rows - mean, ((0, 0), (0, -data.dim % 64)))

        sample = data.train[keys.sample(random, len(data.train), 64 * count)]
        centroids = kmeans(random, centred(random.permutation(sample)), count)
        packed = Centroids.pack(centroids)
        labels = [packed.nearest(centred(rows))[0][:, 0] for _, rows in checks.chunks(data.train)]
        return cls(data, centroids[:, : data.dim] + mean, np.concatenate(labels))

    @cached_property
    def owners(self) -> np.ndarray:
        """(blocks,), each block's list."""
        blocks = -(-np.bincount(self.labels) // BLOCK)
        return np.repeat(np.arange(len(blocks)), blocks)

    @cached_property
    def slots(self) -> np.ndarray:
        """(rows,), each row's place in the blocks."""
        order = np.argsort(self.labels, kind="stable")
        labels, slots = self.labels[order], np.empty_like(order)
        ranks = np.arange(len(order)) - np.searchsorted(labels, labels)
        slots[order] = BLOCK * np.searchsorted(self.owners, labels) + ranks
        return slots

    def residuals(self, rows: Any = slice(None)) -> np.ndarray:
        return self.data.train[rows] - self.centroids[self.labels[rows]]

    def encode(self, quantizer: RaBitQ) -> Codes:
        """Codes with a leading axis of blocks. Spare slots repeat row 0."""
        members = np.zeros(len(self.owners) * BLOCK, np.int32)
        members[self.slots] = np.arange(len(self.slots))
        centroids = self.centroids[self.owners]
        return _encode(quantizer, self.data.train, members.reshape(-1, BLOCK), centroids)

    def by_row(self, blocked: Any) -> np.ndarray:
        """(blocks, BLOCK, ...) to (rows, ...)."""
        return np.asarray(blocked).reshape(-1, *blocked.shape[2:])[self.slots]

    def estimate(
        self, quantizer: RaBitQ, codes: Codes, queries: np.ndarray, kernel: str = "fast_scan"
    ) -> Estimate:
        """`quantizer.estimate` for every list, as (queries, rows)."""
        found = _estimate(quantizer, codes, queries, kernel)
        return Estimate(*(self.by_row(np.asarray(part).swapaxes(1, 2)).T for part in found))


@jax.jit
def _encode(quantizer: RaBitQ, rows: jax.Array, members: jax.Array, centroids: jax.Array) -> Codes:
    return jax.lax.map(lambda b: quantizer.encode(rows[b[0]], b[1]), (members, centroids))


@partial(jax.jit, static_argnums=3)
def _estimate(quantizer: RaBitQ, codes: Codes, queries: jax.Array, kernel: str) -> Estimate:
    return jax.lax.map(lambda block: quantizer.estimate(block, queries, kernel=kernel), codes)


def load(run: harness.Run, rows: int, queries: int) -> list[Clusters]:
    """The run's data under L2, clustered. Cosine sets keep their unit rows."""
    sets = [data.with_metric("l2") for data in run.vectors(rows, queries)]
    return [Clusters.fit(data, run.random()) for data in sets]


def squared_distances(queries: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """(queries, rows), computed in float64."""
    found, queries = np.empty((len(queries), len(rows)), np.float32), queries.astype(np.float64)
    for place, chunk in checks.chunks(rows):
        x = chunk.astype(np.float64)
        lengths = np.square(queries).sum(1)[:, None] + np.einsum("ij,ij->i", x, x)
        found[:, place] = np.where((gap := lengths - 2 * queries @ x.T) > 1e-12 * lengths, gap, 0)
    return found


def query_errors(estimates: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """The paper's two measures in percent, (2, queries): the mean and the largest relative error.

    Pairs at distance 0 have no relative error, and are left out.
    """
    errors = 100 * np.abs(estimates - truth) / np.where(truth > 0, truth, np.inf)
    return np.stack([errors.sum(1, np.float64) / np.count_nonzero(truth, 1), errors.max(1)])


def error_cells(errors: np.ndarray) -> dict[str, float]:
    """`query_errors`, averaged over the queries."""
    return {"mean error %": errors[0].mean(), "max error %": errors[1].mean()}


def fit_line(truth: np.ndarray, estimates: np.ndarray) -> tuple[float, float]:
    """The least-squares slope and intercept."""
    x, y = (values.ravel().astype(np.float64) for values in (truth, estimates))
    centred = x - x.mean()
    slope = centred @ y / (centred @ centred)
    return slope, y.mean() - slope * x.mean()
