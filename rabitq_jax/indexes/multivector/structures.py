"""The structures of the multi-vector index."""

import dataclasses
import math
from functools import partial
from typing import Any, Self

import numpy as np
from flax import struct

from rabitq_jax.core import checks, memory
from rabitq_jax.core.arrays import is_traced
from rabitq_jax.core.node import Array, OptionalArray, static
from rabitq_jax.indexes.ivf.structure import Lists
from rabitq_jax.indexes.structure import Search, Structure
from rabitq_jax.kernels.common.masks import Allowed, coarse_share
from rabitq_jax.kernels.common.product_codes import product_search
from rabitq_jax.kernels.common.search import Hits, results
from rabitq_jax.kernels.multivector.candidates import candidate_search
from rabitq_jax.muvera.carving import CarvedQueries
from rabitq_jax.muvera.encoder import Encoder
from rabitq_jax.muvera.sets import TokenSets
from rabitq_jax.muvera.token_store import Corpus, TokenStore
from rabitq_jax.product_quantizer import ProductQuantizer

USUAL_CANDIDATES = 100  # The inner effort is measured for this many, and scaled for others.
INNER_EPSILON = 1.5  # A narrow bound loses only candidates that were among the last.
SEARCH_COST = 100  # Finding candidates takes at least as long as ranking this many.
SHOWN = ("nlist", "bits", "codec", "degree", "routing", "depth")  # Of the inner settings.
TRACED_CANDIDATES = 256  # The default where none could be measured.
BATCH_VALUES = 1 << 22  # Concrete queries go in batches, whose encodings hold about this many.


class ProductCodes(Structure):
    """Product-quantized vectors, all scanned for the largest inner products."""

    quantizer: ProductQuantizer
    codes: Array

    @property
    def dim(self) -> int:
        return self.quantizer.dim

    @property
    def metric(self) -> str:
        return "ip"

    def describe(self) -> dict[str, Any]:
        return {"codec": f"PQ-256-{self.quantizer.group_dim}"}

    def efforts(self, k: int) -> tuple[int, int]:
        return 1, 1

    def plan(self, k: int, effort: int, allowed: Allowed | None, **_: Any) -> Search:
        return self.plan_scan(k, allowed)

    def plan_scan(self, k: int, allowed: Allowed | None, radii: Array = None) -> Search:
        centres, codes = self.quantizer.centres, self.codes
        return partial(product_search, centres=centres, codes=codes, k=k, allowed=allowed)


class Documents(Structure):
    """Sets of tokens, all scored by Chamfer similarity for every query.

    Attributes:
      count: int32 (1,), the rows in use, where it has room for more.
    """

    store: TokenStore
    count: OptionalArray = struct.field(default=None, kw_only=True)

    @property
    def dim(self) -> int:
        return self.store.dim

    @property
    def metric(self) -> str:
        return "chamfer"

    @property
    def keeps_vectors(self) -> bool:
        return self.store.precision != "codes"

    @property
    def is_lossy(self) -> bool:
        return self.store.precision != "float32"

    def plan_scan(self, k: int, allowed: Allowed | None, radii: Array = None) -> Search:
        return lambda queries: self.store.search(_for_ranking(queries), k, allowed)

    def take(self, rows: np.ndarray) -> Corpus:
        return self.store.take(rows)

    @property
    def occupied(self) -> int | None:
        return None if self.count is None else int(np.asarray(self.count)[0])

    def without_room(self, live: np.ndarray) -> Self:
        rows, old = np.flatnonzero(live), self.store.arrays
        arrays = self.store.repacked(rows, max(int(old.spans[rows, 1].sum()), 1))
        arrays = arrays.replace(radii=np.where(live, old.radii, np.float32(0)))
        return self.replace(store=self.store.replace(arrays=arrays))


class EncodedDocuments(Documents):
    """Documents with one vector each, which picks the candidates for Chamfer similarity to rank.

    Attributes:
      inner: a structure over the documents' encodings, with the same rows as the store.
      queries: the user's sample queries, kept for rebuilding.
      inner_kind: the inner structure's name.
      inner_effort: its effort for USUAL_CANDIDATES.
    """

    encoder: Encoder
    inner: Structure
    queries: TokenSets | None
    inner_kind: str = static()
    inner_effort: int = static()

    effort_exponent = 0.8

    def _inspect(self) -> None:
        super()._inspect()
        if isinstance(self.inner, Documents):
            raise ValueError("its encodings are held as documents")
        if self.encoder.output_dim != self.inner.dim:
            raise ValueError("its encoder and its encodings differ in dimension")

    def describe(self) -> dict[str, Any]:
        precision, inner = self.store.precision, self.inner.describe()
        return {
            **self.encoder.describe(),
            "inner": self.inner_kind,
            **{f"inner {name}": inner[name] for name in SHOWN if name in inner},
            "reranks from": f"{self.store.arrays.bits}-bit codes"
            if precision == "codes"
            else precision,
        }

    @property
    def occupied(self) -> int | None:
        return self.inner.occupied

    def without_room(self, live: np.ndarray) -> Self:
        return super().without_room(live).replace(inner=self.inner.without_room(live))

    def efforts(self, k: int) -> tuple[int, int]:
        return min(k, len(self.store)), len(self.store)

    def default_effort(self) -> int:
        return min(TRACED_CANDIDATES, len(self.store))

    def given_parts(self) -> dict[str, Any]:
        return {"encoder": self.encoder}

    def take(self, rows: np.ndarray) -> Corpus:
        return self.store.take(rows).replace(queries=memory.on_host(self.queries))

    def plan(self, k: int, effort: int, allowed: Allowed | None, **_: Any) -> Search:
        return partial(self._search, k=k, effort=effort, allowed=allowed)

    def _search(self, queries: TokenSets, k: int, effort: int, allowed: Allowed | None) -> Hits:
        """Concrete queries go in batches, each of whose filters allow about the same share."""
        if allowed is not None and is_traced(self, queries, allowed):
            return self._search_batch(queries, k, effort, allowed, allowed.share)
        if is_traced(self, queries) or not len(queries):
            return self._search_batch(queries, k, effort, allowed, 1.0)
        shares = np.ones(len(queries))
        if allowed is not None:
            size = self.occupied or len(self.store)
            each = np.array([coarse_share(count, size) for count in np.asarray(allowed.counts)])
            shares *= each[0 if allowed.owners is None else np.asarray(allowed.owners)]
        step = max(1, BATCH_VALUES // (self.encoder.output_dim + effort))
        if len(queries) <= step and (shares == shares[0]).all():
            return self._search_batch(queries, k, effort, allowed, shares[0])
        hits = [np.empty(*result) for result in results(len(queries), k).values()]
        for share in np.unique(shares):
            alike = np.flatnonzero(shares == share)
            for some in np.split(alike, range(step, len(alike), step)):
                own = allowed and allowed.for_queries(some)
                found = self._search_batch(queries[some], k, effort, own, share)
                for whole, part in zip(hits, found, strict=True):
                    whole[some] = part
        return tuple(hits)

    def _search_batch(
        self, queries: TokenSets, k: int, count: int, allowed: Allowed | None, share: float
    ) -> Hits:
        # The best of the allowed documents are worse matches, whose encodings rank less surely.
        count, size = round(count / math.sqrt(share)), len(self.store)
        if count >= min(size, checks.MAX_K) or (
            share < 1 and 2 * count + SEARCH_COST >= share * size
        ):
            return self.scan(queries, k, allowed)
        least, most = self.inner.efforts(count)
        growth = (count / USUAL_CANDIDATES) ** self.inner.effort_exponent
        effort = min(max(math.ceil(self.inner_effort * growth), least), most)
        find = self._plan_candidates(count, effort, allowed)
        candidates, _, looked = find(self.encoder.queries(queries))
        rows, distances, work = self.store.search(_for_ranking(queries), k, allowed, candidates)
        return rows, distances, work + looked * np.array([[1, 0]], np.int32)

    def _plan_candidates(self, count: int, effort: int, allowed: Allowed | None) -> Search:
        if not isinstance(inner := self.inner, Lists):
            return inner.plan(count, effort, allowed)
        plan = inner.plan(count, effort, allowed, epsilon=INNER_EPSILON, rough=True)
        is_flat = inner.nlist == 1 and inner.bits > 1 and not inner.keeps_vectors
        return dataclasses.replace(plan, kernel=candidate_search) if is_flat else plan


def _for_ranking(queries: TokenSets) -> TokenSets:
    return queries.balls if isinstance(queries, CarvedQueries) else queries
