"""KS1's sorted lists: building them (Algorithm 5) and probing them (Algorithm 6)."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from rabitq_jax.core import loops
from rabitq_jax.core.node import Array, Node
from rabitq_jax.kernels.call import Kernel, Operands
from rabitq_jax.kernels.common import tiles
from rabitq_jax.kernels.common.masks import Allowed
from rabitq_jax.kernels.common.rotate import products
from rabitq_jax.kernels.common.search import TILE_VALUES, Hits, Nearest, in_batches, smallest
from rabitq_jax.kernels.common.store import Store

BLOCK = 16  # List entries in a cache line.
TILE_ROWS = 256  # And in a tile of the twin.


class Projector(Node):
    """Projection vectors, and the map from a store's working space into theirs.

    Under "ip" the map changes nothing. Under "l2" and "cosine" it is the inverse stereographic
    projection x -> (2r y, r² - ‖y‖²) / (r² + ‖y‖²), with y = x - center. That takes balls to caps
    of the unit sphere, so near points get large inner products and none is hidden inside the hull.

    Attributes:
      center: float32 (dim,).
      radius: float32 (1,), r.
      directions: float32 (m, width), or (m/2, width) where their opposites have lists too. The
        width is dim under "ip", and otherwise dim + 1.
    """

    center: Array
    radius: Array
    directions: Array

    def lift(self, points: Array, metric: str) -> Array:
        """In JAX: (n, dim) working vectors in the space of the directions."""
        if metric == "ip":
            return points
        offsets = points - self.center[None]
        factors = 2 * self.radius[0] / (self.radius[0] ** 2 + jnp.square(offsets).sum(1)[:, None])
        return jnp.concatenate([factors * offsets, factors * self.radius[0] - 1], axis=1)


class ProjectionArrays(Operands):
    """What a search reads.

    Attributes:
      lists: int32 (depth / BLOCK, m, BLOCK). Entry i of list j is at [i // BLOCK, j, i % BLOCK].
        It is the row with the i-th largest projection on vector j, or -1 past the last row.
    """

    store: Store
    projector: Projector
    lists: Array


class Settings(NamedTuple):
    metric: str
    nprobe: int
    depth: int
    k: int


class _Sorting(NamedTuple):
    metric: str
    m: int
    blocks: int


def sorted_lists(
    store: Store, projector: Projector, m: int, depth: int, progress: Callable[[int], object]
) -> Array:
    """`ProjectionArrays.lists`, with `depth` rounded up to whole blocks."""
    results = {"lists": ((-(-depth // BLOCK), m, BLOCK), np.int32)}
    shared = {"store": store, "projector": projector}
    return _BUILD({}, shared, results, _Sorting(store.metric, m, -(-depth // BLOCK)), progress)[0]


def _sorting_twin(shared: dict, settings: _Sorting) -> tuple[Array]:
    store, projector = shared["store"], shared["projector"]
    size, depth, directions = len(store.rows), settings.blocks * BLOCK, projector.directions
    if settings.m > len(directions):
        directions = jnp.concatenate([directions, -directions])
    width = tiles.sweep_width(size, store.dim)

    def sort(some: Array) -> Array:
        def offer(number: Array, best: Nearest) -> Nearest:
            rows = number * width + tiles.numbers(width)
            stored = store.rows[rows].astype(jnp.float32)
            if store.metric != "ip":  # Otherwise the shift moves all projections alike.
                stored += store.shift[None]
            scores = -products(some, projector.lift(stored, store.metric))
            scores = jnp.where(rows[None] < size, scores, jnp.inf)
            return best.merge(jnp.broadcast_to(rows, scores.shape), scores)

        return loops.fori_loop(-(-size // width), offer, Nearest.empty(len(some), depth)).rows

    lists = loops.map_batches(sort, TILE_VALUES // (width + depth), directions)
    return (lists.reshape(settings.m, settings.blocks, BLOCK).swapaxes(0, 1),)


def _search_twin(arrays: ProjectionArrays, settings: Settings, **inputs: Array) -> Hits:
    """The head of a list is cut into tiles, which all the queries that chose it share."""
    store, size, (blocks, m, _) = arrays.store, len(arrays.store.rows), arrays.lists.shape
    tile_rows = min(-(-settings.depth // BLOCK) * BLOCK, TILE_ROWS)
    parts = -(-settings.depth // tile_rows)
    slots = min(settings.nprobe * parts, tiles.SWEEP_ROWS // tile_rows)

    def entries(tile: Array) -> Array:
        """The rows in (...) tiles, (..., tile_rows), with -1 for none."""
        lead = (1,) * tile.ndim
        first = (tile % parts * (tile_rows // BLOCK))[..., None]
        block = first + tiles.numbers(tile_rows // BLOCK).reshape(*lead, -1)
        rows = arrays.lists[block, (tile // parts)[..., None]].reshape(*tile.shape, tile_rows)
        inside = first * BLOCK + tiles.numbers(tile_rows).reshape(*lead, -1) < settings.depth
        return jnp.where(inside & (tile >= 0)[..., None], rows, -1)

    def search(raw: Array, allowed: Allowed | None, radii: Array | None) -> Hits:
        queries, count = store.queries(raw), len(raw)
        points, ceilings = queries.points, queries.ceilings(radii)
        scores = products(arrays.projector.lift(points, store.metric), arrays.projector.directions)
        scores = jnp.concatenate([scores, -scores], axis=1) if m > scores.shape[1] else scores
        probes = jnp.full(count, settings.nprobe, jnp.int32)
        if allowed is not None:  # A filter thins the lists out: more are read, or all rows.
            shares = allowed.shares(count, size)
            wider = settings.nprobe / shares
            scan = (settings.k > shares * blocks * BLOCK) | (wider >= min(m, size / settings.depth))
            probes = jnp.where((shares < 1) & scan, 0, wider).astype(jnp.int32)
        ranking = smallest(-scores, settings.nprobe if allowed is None else m)[1]
        rounds = -(-probes.max() * parts // slots)

        def tiles_in(round_: Array, chosen: Array) -> Array:
            rank, part = jnp.divmod(round_ * slots + tiles.numbers(slots)[None], parts)
            lists = ranking[chosen[:, None], rank]
            return jnp.where(rank < probes[chosen, None], lists * parts + part, -1)

        def rows_in(round_: Array, chosen: Array) -> Array:
            rows = entries(tiles_in(round_, chosen)).reshape(len(chosen), -1)
            if allowed is None:
                return rows
            return jnp.where(allowed.for_queries(chosen).allows(rows), rows, -1)

        def read(round_: Array, progress: tiles.Progress) -> tiles.Progress:
            grouped = tiles.grouped(
                tiles_in(round_, tiles.numbers(count)),
                lambda tile, members: store.bounds(points[members], entries(tile)),
                tile_count=m * parts,
                tile_rows=tile_rows,
                dim=store.dim,
            )

            def bounds_of(chosen: Array) -> Array:
                return jnp.where(rows_in(round_, chosen) >= 0, grouped(chosen), jnp.inf)

            def measure(chosen: Array, places: Array, _: Array) -> tuple[Array, Array]:
                rows = jnp.take_along_axis(rows_in(round_, chosen), places, 1)
                return rows, store.distances(points[chosen], rows)

            sizes: dict[str, Any] = {"width": slots * tile_rows, "shortlist": 4 * settings.k}
            pending = queries.valid & (probes * parts > round_ * slots)
            return tiles.settle(
                progress,
                ceilings,
                pending,
                bounds_of,
                measure,
                **sizes,
                dim=store.dim,
                repeats=True,
            )

        def distinct(chosen: Array) -> Array:
            def mark(round_: Array, seen: Array) -> Array:
                rows = rows_in(round_, chosen)
                rows = jnp.where(rows < 0, size, rows)
                return seen.at[tiles.numbers(len(chosen))[:, None], rows].set(True, mode="drop")

            seen = loops.fori_loop(rounds, mark, jnp.zeros((len(chosen), size), bool))
            return seen.sum(1, dtype=jnp.int32)

        nearest, _ = loops.fori_loop(rounds, read, tiles.Progress.start(count, settings.k))
        compared = loops.map_batches(distinct, TILE_VALUES // size, tiles.numbers(count))
        too_few = compared < settings.k if radii is not None else nearest.rows[:, -1] < 0
        read_entries = jnp.minimum(probes * jnp.float32(settings.depth), 2e9)
        hits = queries.hits(nearest, read_entries, jnp.where(too_few, 0, compared))
        return store.scan_deferred(hits, queries.valid & too_few, queries, allowed, ceilings)

    probe = partial(in_batches, search, slots * tile_rows + m + settings.k + store.dim, **inputs)
    return store.scan_or(probe, settings.nprobe * settings.depth, settings.k, inputs)


_BUILD = Kernel("projection_lists", _sorting_twin)
projection_search = Kernel("projection_search", _search_twin)
