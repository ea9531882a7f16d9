"""What search kernels and their twins share. See search.h and store.h in kernels/common."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rabitq_jax import _native  # type: ignore[attr-defined]
from rabitq_jax.core import checks, loops
from rabitq_jax.core.node import Array
from rabitq_jax.kernels.call import Kernel, Results, Settings, buffers_of, host_views
from rabitq_jax.kernels.common.masks import Allowed

# Rows int32 (queries, k), distances float32 (queries, k), and work int32 (queries, 2): how many
# distances were estimated, and how many computed. A missing row is -1, at distance +inf.
Hits = tuple[Array, ...]
TILE_VALUES = 1 << 23  # A twin's largest arrays hold about this many numbers, whatever its input.


def results(queries: int, k: int) -> Results:
    """The shapes of `Hits`."""
    return {
        "rows": ((queries, k), np.int32),
        "distances": ((queries, k), np.float32),
        "work": ((queries, 2), np.int32),
    }


class Stop(NamedTuple):
    """The rule by which each query decides for itself when to stop.

    After the least effort, a query goes on to whatever lies within some slack of its result number
    `depth` so far. Where its near rows are filtered out or removed, or where it is unlike the data,
    that result is far, so it goes far.

    Attributes:
      slack: under "l2" and "cosine", a share of that result's squared distance.
      depth: at least k. The distance of the nearest result alone says too little.
      recall: what the slack was chosen for. The error bound must miss less than that leaves.
      gain: the further slack that makes misses e times rarer. A query in a hole needs it: where a
        user hides each page of results, the rows that were missed stay, and fill the next pages.
      tiers: pairs of a remoteness and a slack. A query that is at least so remote takes at least
        that slack. Its remoteness is the score of its best centroid or entry point, as a length in
        the user's units: the distance, or under "ip" the negated product with the unit query.
    """

    slack: float
    depth: int
    recall: float
    gain: float = 0.0
    tiers: tuple[tuple[float, float], ...] = ()


def tier_slacks(tiers: Array | None, slack: float, scores: Array) -> Array:
    """In JAX: each query's slack, from its (queries, n) scores. See `Plan.tiers`."""
    if tiers is None:
        return jnp.full(len(scores), slack, jnp.float32)
    reached = scores.min(1)[:, None] >= tiers[None, :, 0]
    return jnp.where(reached, tiers[None, :, 1], -jnp.inf).max(1, initial=slack)


@dataclasses.dataclass(frozen=True)
class Plan:
    """A search kernel with all that it needs but the queries.

    Attributes:
      shared: the index's arrays.
      settings: they include k.
      radii: float32 (1 or queries,). Rows beyond them may be left out.
      tiers: float32 (n, 2), those of a `Stop`, with working scores in place of lengths.
    """

    kernel: Kernel
    shared: Any
    settings: Settings
    allowed: Allowed | None = None
    radii: Array | None = None
    tiers: Array | None = None

    @property
    def per_query(self) -> dict[str, Array | None]:
        return {"owners": self.allowed and self.allowed.owners, "radii": self.radii}

    @property
    def extra(self) -> dict[str, Array | None]:
        return mask_inputs(self.allowed) | ({} if self.tiers is None else {"tiers": self.tiers})

    def __call__(self, queries: Array) -> Hits:
        rows, shapes = {"queries": queries} | self.per_query, results(len(queries), self.settings.k)
        return self.kernel(rows, self.shared, shapes, self.settings, extra=self.extra)

    def bind(self, id_words: Array, dim: int) -> Callable[[Any], Hits | None] | None:
        """The same call held in C++, where all its arrays are on the host.

        It returns ids in place of rows, and None for any queries but a float32 NumPy matrix. See
        `BoundSearch` in bindings/module.cc.
        """
        buffers = buffers_of(self.shared) if self.kernel.is_native else None
        inputs, ids = host_views(self.per_query | self.extra), host_views({"words": id_words})
        if buffers is None or inputs is None or ids is None:
            return None
        settings, most = self.settings._asdict(), checks.MAX_RESULTS // self.settings.k
        return _native.BoundSearch(self.kernel.name, inputs, buffers, settings, ids, dim, most)


def mask_inputs(allowed: Allowed | None) -> dict[str, Array | None]:
    return {"masks": allowed and allowed.masks, "counts": allowed and allowed.counts}


def smallest(values: Array, count: int) -> tuple[Array, Array]:
    """In JAX: the least `count` of the last axis and their places. Ties go to the first."""
    scores, places = jax.lax.top_k(-values, count)
    # XLA falls back on a full sort if it can merge a later slice into the top-k. The negation must
    # come first: XLA aborts on a barrier that takes the top-k's own pair.
    return jax.lax.optimization_barrier((-scores, places))


class Nearest(NamedTuple):
    """In JAX: each query's best rows so far, (..., k), nearest first."""

    rows: Array
    distances: Array

    @classmethod
    def empty(cls, *shape: int) -> "Nearest":
        return cls(jnp.full(shape, -1, jnp.int32), jnp.full(shape, jnp.inf, jnp.float32))

    def merge(self, rows: Array, distances: Array) -> "Nearest":
        """With more rows offered. Those at infinity are ignored."""
        distances = jnp.where(distances < jnp.inf, distances, jnp.inf)
        distances = jnp.concatenate([self.distances, distances], axis=-1)
        rows, k = jnp.concatenate([self.rows, rows], axis=-1), self.rows.shape[-1]

        def by_top_k() -> Nearest:
            least, best = smallest(distances, k)
            return Nearest(jnp.take_along_axis(rows, best, -1), least)

        def by_sort() -> Nearest:
            """An accelerator gathers single numbers slowly."""
            both = distances, jnp.where(distances < jnp.inf, rows, -1)
            least, best = jax.lax.sort(both, is_stable=False, num_keys=2)
            return Nearest(best[..., :k], least[..., :k])

        return loops.by_platform(by_top_k, by_sort)


class Queries(NamedTuple):
    """In JAX: queries in a store's working space, as `Query` in kernels/search/store.h has them.

    Attributes:
      points: (queries, dim). The other fields are (queries,).
      unit, unit_again: a user's distance is working * unit * unit_again + bias. Two factors do not
        overflow where their product would.
      resolution: a working distance up to this is taken for 0. It is -inf under "ip".
    """

    points: Array
    valid: Array
    unit: Array
    unit_again: Array
    bias: Array
    resolution: Array

    @classmethod
    def prepare(cls, raw: Array, metric: str, scale: Array) -> "Queries":
        zero = jnp.zeros(len(raw), jnp.float32)
        if metric == "l2":
            points, terms = raw * scale, (zero + 1 / scale, zero + 1 / scale, zero, zero)
        else:
            peak = jnp.abs(raw).max(1)
            small = raw / jnp.where(peak > 0, peak, 1)[:, None]
            norm = jnp.where(peak > 0, jnp.linalg.norm(small, axis=1), 1)
            points = small / norm[:, None]
            if metric == "ip":
                terms = (norm / scale, jnp.where(peak > 0, peak, 1), zero, zero - jnp.inf)
            else:
                terms = (zero + 0.5, zero + 1, jnp.where(peak > 0, zero, 0.5), zero + 2.0**-36)
        valid = jnp.square(points).sum(1) < 1e36
        return cls(jnp.where(valid[:, None], points, 0), valid, *terms)

    def ceilings(self, radii: Array | None) -> Array:
        """For each query, a working distance that everything within its radius is under."""
        if radii is None:
            return jnp.full(len(self.valid), jnp.inf, jnp.float32)
        working = (radii - self.bias) / self.unit / self.unit_again
        padded = working * (1 + 1e-6 * jnp.sign(working))
        return padded + jnp.maximum(self.resolution, 1e-37)

    def hits(self, nearest: Nearest, estimated: Array, exact: Array) -> Hits:
        found = self.valid[:, None] & (nearest.rows >= 0)
        working = jnp.where(nearest.distances > self.resolution[:, None], nearest.distances, 0)
        distances = working * self.unit[:, None] * self.unit_again[:, None] + self.bias[:, None]
        counts = [jnp.where(self.valid, count, 0).astype(jnp.int32) for count in (estimated, exact)]
        rows, distances = jnp.where(found, nearest.rows, -1), jnp.where(found, distances, jnp.inf)
        return rows, distances, jnp.stack(counts, axis=1)


def in_batches(
    search: Callable[[Array, Allowed | None, Array | None], Hits],
    values: int,
    queries: Array,
    masks: Array | None,
    counts: Array | None,
    owners: Array | None,
    radii: Array | None,
) -> Hits:
    """In JAX: `search(queries, allowed, radii)` on as many queries at once as a tile has room for.

    Each needs room for `values` numbers. The other arguments are those that a `Plan` gives a twin.
    """

    def search_some(queries: Array, owners: Array | None, radii: Array | None) -> Hits:
        return search(queries, None if masks is None else Allowed(masks, counts, owners), radii)

    return loops.map_batches(search_some, TILE_VALUES // max(values, 1), queries, owners, radii)
