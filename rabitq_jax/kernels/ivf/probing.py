"""Search of inverted lists in JAX, for any quantizer that can bound the distances in a tile.

Lists are cut into tiles. In each round a query takes its next lists, `tiles.grouped` bounds the
distances in their tiles, and `tiles.settle` reranks where the bounds cannot decide.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from rabitq_jax.core import loops
from rabitq_jax.core.node import Array
from rabitq_jax.kernels.common import masks, tiles
from rabitq_jax.kernels.common.masks import Allowed
from rabitq_jax.kernels.common.search import TILE_VALUES, Hits, in_batches
from rabitq_jax.kernels.common.tiles import Cursor, Progress, numbers, pick
from rabitq_jax.kernels.ivf.ranking import Ranking

ROUND_ROWS = 16_384  # The most that one query bounds in a round.
LONGER = 1.25  # A round has room for lists of this many times the mean: queries meet the long ones.
COARSE = 86  # The rows beyond k that a query reranks at a time, where its bounds are coarse.
STRAGGLERS = 8  # Once only one query in this many is left, rounds shrink to that size.


class Tile(NamedTuple):
    """Some rows of one list, and a group of queries.

    With c the list's centroid, r a row's residual and w = 1 under "ip" and otherwise 2, the
    distance is base + along * plain - w <r, residuals>. The row's `plain` is -<c,r> under "ip", and
    otherwise |r|².

    Attributes:
      rows: int32 (rows,). Those past the list's end hold anything.
      first_block: the block of 32 that the first row starts.
      rotated: (queries, D), q.
      residuals: (queries, D), q - along * c.
      base: (queries, 1), -<q,c> under "ip", and otherwise |q - c|².
      along: (queries, 1). Under "ip" it makes the residual orthogonal to c. Otherwise it is 1.
      later: bool (queries, 1), whether the query has gone on past its first lists.
      caution: (queries, 1). Misses should be e to this power times rarer than usual.
    """

    rows: Array
    first_block: Array
    rotated: Array
    residuals: Array
    base: Array
    along: Array
    later: Array
    caution: Array


def about(rotated: Array, centroids: Array, ip: bool) -> tuple[Array, Array, Array]:
    """The `residuals`, `base` and `along` of a `Tile`, for (..., D) queries and centroids."""
    if not ip:
        base = jnp.square(rotated - centroids).sum(-1, keepdims=True)
        return rotated - centroids, base, jnp.ones_like(base)
    base = -(rotated * centroids).sum(-1, keepdims=True)
    squares = jnp.square(centroids).sum(-1, keepdims=True)
    along = jnp.where(squares > 1e-30, -base / squares, 0)
    return rotated - along * centroids, base, along


class _State(NamedTuple):
    """Each query's place in its ranking of the lists. `offset` tiles of the next one are done."""

    cursor: Cursor
    probed: Array
    offset: Array
    active: Array
    progress: Progress
    scanned: Array


class _Lists:
    """The shapes of a search, which follow from those of the index."""

    def __init__(self, arrays: Any, settings: Any, size: int):
        self.nlist, self.dim = arrays.centroids.exact.shape
        usual = size / self.nlist
        self.tile_rows = tiles.power_of_two(usual / 2, 32, max(32, TILE_VALUES // 4 // self.dim))
        if self.nlist == 1:
            self.tile_rows = tiles.sweep_width(size, self.dim)
        self.tile_rows = min(self.tile_rows, ROUND_ROWS)
        self.tile_count = size // self.tile_rows + self.nlist
        lists = min(max(settings.nprobe, 4) if settings.depth else settings.nprobe, self.nlist)
        slots = math.ceil(lists * (LONGER * usual / self.tile_rows + 0.5))
        self.slots = min(slots, ROUND_ROWS // self.tile_rows, self.tile_count)
        self.slots = self.slots if self.nlist > 1 else 1
        self.lists = min(lists, self.slots)
        self.width = self.slots * self.tile_rows


def search_lists(
    arrays: Any,
    settings: Any,
    bounds_for: Callable[[Tile], Array],
    size: int,
    coarse: bool,
    tiers: Array | None = None,
    **inputs: Array,
) -> Hits:
    """The twin of kernels/ivf/list_search.cc.

    Args:
      arrays: they have the `store`, `rotation`, `center`, `centroids` and `starts` of `ListArrays`.
      settings: they have `dense`, `nprobe`, `depth`, `slack`, `gain` and `k`.
      bounds_for: lower bounds (queries, rows), or the estimates if the store has no rows.
      size: at least the number of rows.
      coarse: whether the bounds leave many times k rows in doubt.
      tiers: that of the `Plan`.
      **inputs: its other inputs.
    """
    shape = _Lists(arrays, settings, size)

    def search(raw: Array, allowed: Allowed | None, radii: Array | None) -> Hits:
        ranking = Ranking(arrays, settings, tiers, raw, allowed, radii)
        return _Batch(ranking, shape, coarse).run(bounds_for)

    values = max(shape.width, shape.nlist) + shape.dim + max(settings.k, settings.depth)
    # The more queries share each tile, the less of the products is padding.
    return in_batches(search, values // 2 if shape.nlist > 1 else values, **inputs)


class _Batch:
    def __init__(self, ranking: Ranking, shape: _Lists, coarse: bool):
        self.ranking, self.shape, self.coarse = ranking, shape, coarse
        self.arrays, self.settings, self.allowed = ranking.arrays, ranking.settings, ranking.allowed
        self.tile_counts = -((self.arrays.starts[:-1, 0] - ranking.ends) // shape.tile_rows)
        self.tile_ends = tiles.running_counts(self.tile_counts)

    def run(self, bounds_for: Callable[[Tile], Array]) -> Hits:
        active = self.ranking.active
        count, kept = len(active), max(self.settings.k, self.settings.depth)
        zeros = jnp.zeros(count, jnp.int32)
        state = _State(
            Cursor.start(count), zeros, zeros, active, Progress.start(count, kept), zeros
        )
        shortlist = kept  # The rows to rerank at a time.
        if self.arrays.store.rows is not None:
            shortlist += COARSE if self.coarse else kept // 2 + 4
        # Smaller rounds take as long again to compile, which pays only where there are many.
        are_many = self.shape.nlist > 1 and (self.settings.depth or self.allowed)
        few = count // STRAGGLERS if are_many and count >= 256 else 0
        for size, left in [(count, few), (few, 0)][: 1 + bool(few)]:

            def step(state: _State, size: int = size) -> _State:
                chosen = tiles.first_marked(state.active, size)
                own = self._round(pick(state, chosen), chosen, bounds_for, shortlist)
                return tiles.put(state, chosen, own)

            state = loops.while_loop(lambda s, left=left: s.active.sum() > left, step, state)  # type: ignore[misc]
        return self.ranking.hits(state.progress, state.scanned)

    def _round(
        self, state: _State, chosen: Array, bounds_for: Callable[[Tile], Array], shortlist: int
    ) -> _State:
        shape, first_lists = self.shape, pick(self.ranking.first_lists, chosen)
        scores, lists = state.cursor.smallest(pick(self.ranking.scores, chosen), shape.lists)
        later, steps = state.probed >= first_lists, numbers(shape.lists)[None]
        done = jnp.where(steps == 0, state.offset[:, None], 0)
        wanted = (state.probed[:, None] + steps < first_lists[:, None]) | (done > 0)
        wanted |= later[:, None] & (scores <= self.ranking.limits(state.progress, chosen)[:, None])
        wanted &= state.active[:, None] & (scores < jnp.inf)

        # The wanted lists' tiles fill each query's slots in order.
        needed = jnp.where(wanted, self.tile_counts[lists] - done, 0)
        ends, slots = tiles.running_counts(needed), numbers(shape.slots)[None]
        marks = jnp.zeros((len(chosen), shape.slots), jnp.int32)
        marks = marks.at[numbers(len(chosen))[:, None], ends].add(1, mode="drop")
        owners = jnp.minimum(tiles.running_counts(marks), shape.lists - 1)
        own = jnp.take_along_axis(lists, owners, 1)
        offsets = slots + jnp.take_along_axis(needed - ends + done, owners, 1)
        filled = slots < ends[:, -1:]
        progress, scanned = self._read(
            state.progress, chosen, own, offsets, filled, later, bounds_for, shortlist
        )

        finished = (wanted & (ends <= shape.slots)).sum(1, dtype=jnp.int32)
        offset = jnp.where(ends[:, -1] > shape.slots, offsets[:, -1] + 1, 0)
        offset = jnp.where(owners[:, -1] == finished, offset, 0)

        def at(array: Array, place: Array) -> Array:
            return jnp.take_along_axis(array, jnp.clip(place, 0, shape.lists - 1)[:, None], 1)[:, 0]

        moved = Cursor(at(scores, finished - 1), at(lists, finished - 1))
        cursor = jax.tree.map(
            lambda new, old: jnp.where(finished > 0, new, old), moved, state.cursor
        )
        probed, next_score = state.probed + finished, at(scores, finished)  # Or a bound on it.
        goes_on = (
            (probed < first_lists)
            | (offset > 0)
            | (next_score <= self.ranking.limits(progress, chosen))
        )
        active = state.active & goes_on & (probed < shape.nlist) & (next_score < jnp.inf)
        return _State(cursor, probed, offset, active, progress, state.scanned + scanned)

    def _read(
        self,
        progress: Progress,
        chosen: Array,
        lists: Array,
        offsets: Array,
        filled: Array,
        later: Array,
        bounds_for: Callable[[Tile], Array],
        shortlist: int,
    ) -> tuple[Progress, Array]:
        """Reads tile number `offsets` of `lists`, in each filled slot. Counts the rows, too."""
        arrays, shape, size = self.arrays, self.shape, self.shape.tile_rows
        store, ranking = arrays.store, self.ranking
        own = ranking.rotated, ranking.queries.points, ranking.ceilings
        rotated, points, ceilings = pick(own, chosen)
        firsts = arrays.starts[lists, 0] + offsets * size
        present = jnp.where(filled, ranking.ends[lists] - firsts, 0)
        present = jnp.clip(present[..., None] - 32 * numbers(size // 32)[None, None], 0, 32)
        words = masks.lowest(present)
        if self.allowed is not None:
            words &= self.allowed.for_queries(chosen).windows(firsts, size)
        tile_starts = self.tile_ends - self.tile_counts

        def tile_bounds(tile: Array, members: Array) -> Array:
            list_ = jnp.searchsorted(self.tile_ends, tile, side="right", method="compare_all")
            (first, block), end = arrays.starts[list_], ranking.ends[list_]
            offset = (tile - tile_starts[list_]) * size
            own = rotated[members]
            residuals, base, along = about(own, arrays.centroids.exact[list_][None], ranking.ip)
            rows, block = first + offset + numbers(size), block + offset // 32
            care = later[members, None], ranking.caution[chosen[members], None]
            bounds = bounds_for(Tile(rows, block, own, residuals, base, along, *care))
            return jnp.where(rows[None] < end, bounds, jnp.inf)

        wanted = jnp.where(words.any(2), tile_starts[lists] + offsets, -1)
        scanned = masks.count(words.reshape(len(words), -1))
        # Short codes in one list leave so many rows in doubt that picking them out would cost more
        # than a product with the whole tile.
        dense = shape.nlist == 1 and store.rows is not None and self.coarse
        if shape.nlist > 1:
            layout = {"tile_count": shape.tile_count, "tile_rows": size, "dim": shape.dim}
            grouped = tiles.grouped(wanted, tile_bounds, **layout)
        else:  # All queries are at the same tile.
            tile = jnp.maximum(wanted.max(), 0)
            bounds = coarse = tile_bounds(tile, numbers(len(chosen)))
            if dense:
                bounds = jnp.maximum(coarse, store.bounds(points, tile * size + numbers(size)))
                shortlist = self.settings.k + 2
            grouped = bounds.__getitem__

        def masked(bounds: Array, some: Array) -> Array:
            if self.allowed is None:
                return bounds
            return jnp.where(masks.bits(words[some].reshape(len(some), -1)), bounds, jnp.inf)

        def measure(some: Array, places: Array, bounds: Array) -> tuple[Array, Array]:
            rows = jnp.take_along_axis(firsts[some], places // size, 1) + places % size
            return rows, bounds if store.rows is None else store.distances(points[some], rows)

        sizes = {"width": shape.width, "shortlist": shortlist, "dim": store.dim}
        settled = tiles.settle(
            progress, ceilings, scanned > 0, lambda x: masked(grouped(x), x), measure, **sizes
        )
        if dense:
            doubtful = masked(coarse, numbers(len(chosen))) <= settled.thresholds(ceilings)[:, None]
            count = jnp.minimum(doubtful.astype(jnp.float32).sum(1).astype(jnp.int32), scanned)
            settled = settled._replace(reranked=progress.reranked + count)
        return settled, scanned
