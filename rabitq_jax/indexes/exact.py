"""Exact search, for ground truth."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from rabitq_jax.core import checks, compiled, loops, parallel
from rabitq_jax.core.arrays import is_traced
from rabitq_jax.core.node import Array
from rabitq_jax.indexes.neighbors import Neighbors
from rabitq_jax.indexes.search import merge
from rabitq_jax.kernels import backends
from rabitq_jax.kernels.common import fused_scan, masks, raw_rows, tiles
from rabitq_jax.kernels.common.fused_scan import Sizes
from rabitq_jax.kernels.common.masks import Allowed
from rabitq_jax.kernels.common.search import Hits, Nearest
from rabitq_jax.kernels.common.store import Store, usable

PIECE_VALUES = 1 << 24


def exact_search(vectors: Any, queries: Any, k: int = 10, *, metric: str = "l2") -> Neighbors:
    """The true k nearest of (n, dim) vectors to each of (..., dim) queries. Ids are row numbers.

    The vectors are read in pieces, so they can be a memory map of any size. Both arguments can be
    traced. A vector that would be an error outside a trace is then never found.
    """
    vectors = checks.rows("vectors", vectors)
    given = checks.numeric("queries", queries)
    queries = given if is_traced(given) else np.asarray(given)
    queries = checks.vectors("queries", queries, vectors.shape[1])
    checks.finite("queries", queries)
    k = checks.integer("k", k, 1, checks.MAX_K)
    flat = queries.reshape(-1, vectors.shape[1])
    checks.integer("queries times k", len(flat) * k, 0, checks.MAX_RESULTS)
    checks.choice("metric", metric, checks.METRICS)

    def search(own: Array) -> Hits:
        if is_traced(vectors):
            return _search_traced(vectors, own, k, metric, backends.backend())
        return _search_pieces(vectors, own, k, metric)

    hits = parallel.over_queries(search, flat) if parallel.is_spread(flat) else search(flat)
    found = Neighbors._of(hits, backends.platform_backend())._reshape(*queries.shape[:-1])
    if isinstance(given, jax.Array) or is_traced(hits):
        return checks.like(found, given)
    return Neighbors(found.ids.astype(np.int64), found.distances, found.work, found.backend)


def _search_pieces(vectors: np.ndarray, queries: Array, k: int, metric: str) -> Hits:
    space, dtype = Store.suiting(vectors, metric)
    shape = len(queries), k
    hits: Hits = np.full(shape, -1, np.int32), np.full(shape, np.inf, np.float32), np.int32(0)
    if not len(vectors):
        return hits[0], hits[1], np.zeros((len(queries), 2), np.int32)
    for place, piece in checks.chunks(vectors, max(1, PIECE_VALUES // space.dim)):
        working = space.to_working(piece)
        if space.shift.any():
            working -= space.shift
        store = space.replace(rows=working.astype(dtype, copy=False))
        rows, distances, work = store.plan(k)(queries)
        hits = merge([hits, (rows + (rows >= 0) * np.int32(place.start), distances, work)], k)
    return hits


@partial(compiled.jit, static_argnums=(2, 3, 4))
def _search_traced(vectors: Array, queries: Array, k: int, metric: str, _backend: str) -> Hits:
    """`_backend` is part of jit's cache key."""
    if not len(vectors):
        return *Nearest.empty(len(queries), k), jnp.zeros((len(queries), 2), jnp.int32)
    arguments = jax.lax.stop_gradient(vectors), jax.lax.stop_gradient(queries), k, metric
    with loops.varying_like(vectors, queries):
        ways = partial(_in_pieces, *arguments), partial(_fused, *arguments)
        return fused_scan.by_platform(*ways, len(queries), *vectors.shape)


def _fused(vectors: Array, queries: Array, k: int, metric: str, sizes: Sizes) -> Hits:
    unfiltered = dict.fromkeys(("masks", "counts", "owners", "radii"))
    store, frame = raw_rows.in_place(vectors, metric)
    return store.fused_scan(k, True, sizes, frame, queries=queries, **unfiltered)


def _in_pieces(vectors: Array, queries: Array, k: int, metric: str) -> Hits:
    size, space = len(vectors), Store.traced_space(vectors, metric)
    width = min(tiles.sweep_width(size, space.dim), size)

    def offer(number: Array, state: tuple[Nearest, Array]) -> tuple[Nearest, Array]:
        first, is_new = fused_scan.piece(number, width, size)
        piece = jax.lax.dynamic_slice_in_dim(vectors, first, width).astype(jnp.float32)
        wanted = usable(piece, metric) & is_new[0]
        store = space.replace(rows=space.to_working(piece))
        # With `owners` the JAX path masks the rows, and does not first list those that are allowed.
        allowed = Allowed.of(masks.pack(wanted[None]), jnp.zeros(len(queries), jnp.int32))
        rows, distances, work = store.plan(k, allowed)(queries)
        return state[0].merge(rows + first, distances), state[1] + work

    start = Nearest.empty(len(queries), k), jnp.zeros((len(queries), 2), jnp.int32)
    nearest, work = loops.fori_loop(-(-size // width), offer, start)
    return *nearest, work
