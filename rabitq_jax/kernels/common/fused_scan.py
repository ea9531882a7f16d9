"""Scans of stored rows for an accelerator: one large product, and a short exact rerank.

A TPU fuses a bfloat16 product with the reduction that follows it, and never stores the scores. Both
scans reduce them to a few *bins* of rows for each query. `approximate` leaves the bins to
`approx_min_k`, which keeps one row of each and so can lose a neighbour. `exact` has bins of its
own, with a bound on the rows that they do not keep. A small batch of exact queries needs no bins,
since its scores can be stored. Queries that the rounding leaves in doubt are repeated in float32.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rabitq_jax.core import loops
from rabitq_jax.core.node import Array
from rabitq_jax.kernels.common import masks, rotate, tiles
from rabitq_jax.kernels.common.frame import Frame, distances
from rabitq_jax.kernels.common.masks import Allowed
from rabitq_jax.kernels.common.search import Nearest, Queries
from rabitq_jax.kernels.common.tiles import Cursor, Progress, numbers, pick

LANES = 128
ROUNDING = 2.0**-8  # The largest relative error of a bfloat16.
TILE_VALUES = 1 << 27  # The numbers in one tile of rows.
STEP_VALUES = 1 << 24  # Those that one rerank may gather.
# The most queries and scores that are stored. For more queries, a TPU's top-k is a full sort.
FEW_QUERIES, STORED_SCORES = 16, 1 << 27
LEAST_BINS, MOST_BINS, DEEPEST = 2048, 16_384, 128  # A bin of `exact` has up to DEEPEST rows.
TAG_ERROR = DEEPEST * 2.0**-22  # By this share a bound can change when its last bits are replaced.
ROUNDS = 4  # The shortlists that a query reranks before it turns to float32 products.
SOME_QUERIES, PIECE_ROWS = 64, 8192  # Those of such a product. Larger ones compile slowly.
# `approximate` loses a neighbour that shares its lane with a nearer one. If all k lie in one window
# of bins, that is a share (k - 1) / (2 LANES) of them, and on rows in random order BIN_MISSES.
BIN_MISSES = 0.01
DOUBTFUL_SHARE = 1 / 128  # It scans again exactly if the rounding leaves more results in doubt.


class Sizes(NamedTuple):
    """The most scores that one product may give. Where it is not fused, they are all stored."""

    scores: int

    def queries(self, size: int, dim: int, k: int) -> int:
        """How many to scan at once. Smaller batches may keep the rows in one tile."""
        whole = self.scores // max(size, 1)
        most = min(1024, whole if whole >= 256 else 1024, self.scores // MOST_BINS)
        return max(min(most, STEP_VALUES // (shortlist(k) * dim)), 1)

    def rows(self, queries: int, dim: int, is_copied: bool = True) -> int:
        """How many a tile has. Only a fused product can read them without a copy."""
        most = self.scores // queries
        if is_copied or self != FUSED:
            most = min(most, TILE_VALUES // dim, MOST_BINS * DEEPEST)
        return max(most // LANES, 1) * LANES


FUSED, STORED = Sizes(1 << 30), Sizes(1 << 24)


def by_platform(
    on_cpu: Callable[[], Any], fused: Callable[[Sizes], Any], queries: int, size: int, dim: int
) -> Any:
    """Searches in the platform's way. All ways are traced, and one is compiled."""
    is_small = size <= STORED.rows(max(queries, 1), dim)  # Then the sizes make no difference.
    tpu = {} if is_small else {"tpu": lambda: loops.varying(fused(FUSED))}
    return jax.lax.platform_dependent(
        cpu=lambda: loops.varying(on_cpu()), default=lambda: loops.varying(fused(STORED)), **tpu
    )


def shortlist(k: int) -> int:
    """The rows that a query reranks at a time."""
    return k + max(k // 4, 6)


def worst_misses(k: int) -> float:
    """The share of the neighbours that `approximate` loses if the rows are sorted by topic."""
    return max((k - 1) / (2 * LANES), BIN_MISSES)


class _Tile(NamedTuple):
    """Consecutive rows of a store, which are numbered from 0 here, and some queries.

    Attributes:
      store: one that holds the rows alone, in order. An exact scan skips those whose step is NaN.
      frame: their `Frame`, or None if it is not known yet.
      wanted: bool (1 or queries, rows).
      points: the queries in the working space.
      ceilings: (queries,). Nothing from there up is a result.
    """

    store: Any
    frame: Any
    wanted: Array
    points: Array
    ceilings: Array

    def part(self, first: Array, count: int) -> "_Tile":
        wanted = jax.lax.dynamic_slice_in_dim(self.wanted, first, count, 1)
        frame = self.frame and self.frame.part(first, count)
        return self._replace(store=self.store.part(first, count), frame=frame, wanted=wanted)

    def settle(
        self,
        progress: Progress,
        pending: Array,
        bounds_of: Callable[[Array], Array],
        rows_at: Callable[[Array, Array], Array],
        **sizes: Any,
    ) -> Progress:
        """`tiles.settle`. `rows_at` takes some queries' numbers and their places to rows."""

        def measure(chosen: Array, places: Array, _: Array) -> tuple[Array, Array]:
            rows = rows_at(chosen, places)
            return rows, distances(self.store, pick(self.points, chosen), rows)

        sizes |= {"shortlist": shortlist(progress.nearest.rows.shape[1]), "dim": self.store.dim}
        return tiles.settle(
            progress, self.ceilings, pending, bounds_of, measure, select=Cursor.by_top_k, **sizes
        )

    def rounded_bounds(self, *shape: int) -> Array:
        """Lower bounds by a bfloat16 product, (queries, *shape), with room for TAG_ERROR."""
        store, frame = self.store, self.frame
        rows = frame.rows(store).reshape(*shape, -1)
        frame = frame._replace(squares=frame.squares.reshape(shape))
        is_rounded: Any = store.rows.dtype != np.uint8 or store.steps is not None
        if is_rounded and len(shape) > 1:  # The pass that copies them can tell for no more time.
            is_rounded = (jax.lax.reduce_precision(rows, 8, 7) != rows).any().astype(jnp.float32)
        return frame.rounded_bounds(store, self.points, rows, ROUNDING * is_rounded, TAG_ERROR)


def _kept_bins(tile: _Tile, bins: int) -> tuple[Array, Array]:
    """Lower bounds on the rows that the bins keep, (queries, places), and on all the others.

    Row r is in bin r % bins, so rows that lie together do not compete. A bin keeps its two least
    bounds, and their last bits are replaced by r // bins. The rows of a last, partial layer of the
    bins are all kept.
    """

    def tagged(first: int, layers: int, width: int) -> Array:
        part = tile.part(first * bins, layers * width)
        bounds = part.rounded_bounds(layers, width) - 1e-30  # A tag on 0 would be flushed.
        bits = jax.lax.bitcast_convert_type(bounds, jnp.int32) & -DEEPEST
        bits |= (first + numbers(layers))[None, :, None]
        bounds, steps = jax.lax.bitcast_convert_type(bits, jnp.float32), part.store.steps
        wanted = part.wanted if steps is None else part.wanted & ~jnp.isnan(steps)[None]
        return jnp.where(wanted.reshape(-1, layers, width), bounds, jnp.inf)

    depth, spare = divmod(tile.store.size, bins)
    *kept, third = _three_least(tagged(0, depth, bins))
    return jnp.hstack(kept + ([tagged(depth, 1, spare)[:, 0]] if spare else [])), third.min(1)


def _three_least(values: Array) -> tuple[Array, Array, Array]:
    """Along axis 1, in one pass."""

    def combine(a: tuple, b: tuple) -> tuple:
        second = jnp.minimum(jnp.maximum(a[0], b[0]), jnp.minimum(a[1], b[1]))
        third = jnp.minimum(jnp.maximum(a[0], b[1]), jnp.maximum(a[1], b[0]))
        return jnp.minimum(a[0], b[0]), second, jnp.minimum(third, jnp.minimum(a[2], b[2]))

    none, start = loops.varying((jnp.full_like(values, jnp.inf), jnp.float32(jnp.inf)))
    return jax.lax.reduce((values, none, none), (start,) * 3, combine, (1,))


def _by_bins(tile: _Tile, k: int, most: int) -> tuple[Progress, Array]:
    """Settles each query's best `most` rows in the bins. Also bounds the rows that they drop."""
    size, count = tile.store.size, len(tile.points)
    bins = min(tiles.power_of_two(max(k * k, 2 * size / DEEPEST), LEAST_BINS, MOST_BINS), size)
    kept, others = _kept_bins(tile, bins)
    scores, places = jax.lax.top_k(-kept, min(most, kept.shape[1]))
    layers = jax.lax.bitcast_convert_type(scores, jnp.int32) & DEEPEST - 1
    rows = layers * bins + places % bins

    def rows_at(chosen: Array, places: Array) -> Array:
        is_there = places[..., None] == numbers(rows.shape[1])[None, None]
        return jnp.where(is_there, pick(rows, chosen)[:, None], 0).sum(2, dtype=jnp.int32)

    start, bounds_of = Progress.start(count, k), partial(pick, -scores)
    sizes = {"width": rows.shape[1], "some": max(count // 4, SOME_QUERIES), "most": most}
    return tile.settle(start, tile.ceilings > -jnp.inf, bounds_of, rows_at, **sizes), others


def _in_float32(tile: _Tile, nearest: Nearest, marked: Array) -> Nearest:
    """`nearest`, with the marked queries' results found anew by float32 products."""
    size, width = tile.store.size, min(tile.store.size, PIECE_ROWS)
    tile = tile._replace(frame=Frame.of(tile.store, is_rare=True))

    def offer(number: Array, progress: Progress) -> Progress:
        first, is_new = piece(number, width, size)
        part = tile.part(first, width)

        def bounds_of(chosen: Array) -> Array:
            bounds = part.frame.bounds(part.store, pick(tile.points, chosen))
            wanted = part.wanted if len(part.wanted) == 1 else pick(part.wanted, chosen)
            return jnp.where(wanted & is_new, bounds, jnp.inf)

        sizes = {"width": width, "some": SOME_QUERIES}
        return tile.settle(progress, marked, bounds_of, lambda _, places: first + places, **sizes)

    found = loops.fori_loop(-(-size // width), offer, Progress.start(*nearest.rows.shape)).nearest
    return jax.tree.map(partial(jnp.where, marked[:, None]), found, nearest)


def _scan_exactly(tile: _Tile, k: int) -> Nearest:
    tile = tile._replace(frame=tile.frame or Frame.of(tile.store))
    size, count, most = tile.store.size, len(tile.points), ROUNDS * shortlist(k)
    if count > FEW_QUERIES:
        progress, others = _by_bins(tile, k, most)
    else:
        bounds_of = partial(pick, jnp.where(tile.wanted, tile.rounded_bounds(size), jnp.inf))
        start, sizes = Progress.start(count, k), {"width": size, "some": count, "most": most}
        pending, others = tile.ceilings > -jnp.inf, jnp.inf
        progress = tile.settle(start, pending, bounds_of, lambda _, places: places, **sizes)
    in_doubt = (progress.reranked >= most) | (others < progress.thresholds(tile.ceilings))
    again = partial(_in_float32, tile, progress.nearest, in_doubt)
    return loops.cond(in_doubt.any(), again, lambda: progress.nearest)


def _scan_approximately(tile: _Tile, k: int) -> Nearest:
    store, count = tile.store, len(tile.points)
    frame = Frame.of(store, is_rough=True)
    points, constants = frame.terms(store, tile.points)
    scores = -rotate.rounded_products(points, frame.rows(store))
    if store.metric != "ip":
        scores += frame.squares[None]
    length = min(shortlist(k), store.size)
    scores, rows = jax.lax.approx_min_k(
        jnp.where(tile.wanted, scores, jnp.inf), length, recall_target=1 - BIN_MISSES
    )
    offered, estimates = scores < jnp.inf, scores + constants
    measured = distances(store, tile.points, jnp.minimum(rows, store.size - 1))
    nearest = Nearest.empty(count, k).merge(rows, jnp.where(offered, measured, jnp.inf))
    # The shortlist shows how far the rounding errs, and so how near a row beyond it could be.
    errors = jnp.where(offered, jnp.abs(estimates - measured), 0).max(1)
    floors = estimates.max(1) - 2 * errors
    in_doubt = floors[:, None] < jnp.minimum(nearest.distances, tile.ceilings[:, None])
    again = partial(_in_float32, tile, nearest, in_doubt.any(1))
    return loops.cond(in_doubt.mean() > DOUBTFUL_SHARE, again, lambda: nearest)


def piece(number: Array, width: int, size: int) -> tuple[Array, Array]:
    """A piece's first row, and which of its rows are new. The last overlaps the one before it."""
    first = jnp.minimum(number * width, size - width)
    return first, (first + numbers(width) >= number * width)[None]


def _over_tiles(
    scan: Callable[[_Tile, int], Nearest],
    store: Any,
    queries: Queries,
    k: int,
    allowed: Allowed | None,
    ceilings: Array,
    sizes: Sizes,
    frame: Frame | None = None,
) -> Nearest:
    count, size = len(ceilings), store.size
    ceilings = jnp.where(queries.valid, ceilings, -jnp.inf)
    is_copied = store.places is not None or (scan is _scan_exactly and count > FEW_QUERIES)
    most = sizes.rows(count, store.dim, is_copied)
    steps = -(-size // (min(most, STORED_SCORES // count) if count <= FEW_QUERIES else most))
    width = -(-size // max(steps, 1))

    def scan_tile(first: Array, is_new: Array, ceilings: Array) -> Nearest:
        if allowed is not None:
            firsts = jnp.full((1 if allowed.owners is None else count, 1), first, jnp.int32)
            words = allowed.windows(firsts, 32 * masks.word_count(width))[:, 0]
            is_new &= masks.bits(words)[:, :width]
        return scan(
            _Tile(
                store.part(first, width),
                frame and frame.part(first, width),
                is_new,
                queries.points,
                ceilings,
            ),
            k,
        )

    def offer(number: Array, nearest: Nearest) -> Nearest:
        first, is_new = piece(number, width, size)
        found = scan_tile(first, is_new, jnp.minimum(ceilings, nearest.distances[:, -1]))
        return nearest.merge(first + found.rows, found.distances)

    if steps == 1:
        return scan_tile(0, jnp.ones((1, size), bool), ceilings)
    nearest = Nearest.empty(count, k)
    return loops.fori_loop(steps, offer, nearest) if steps else nearest


exact = partial(_over_tiles, _scan_exactly)
approximate = partial(_over_tiles, _scan_approximately)
