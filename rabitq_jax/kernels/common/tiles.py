"""The steps from which the searches in JAX are made: large products, sorts and top-k.

XLA is slow at a loop for each query and at small gathers. So a search computes lower bounds for
whole tiles of rows and queries, by `sweep` or `grouped`, and then `settle` measures only the rows
that their bounds cannot rule out. Loops run on whole batches, for as long as some query needs them.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rabitq_jax.core import loops
from rabitq_jax.core.node import Array
from rabitq_jax.kernels.common import masks, rotate
from rabitq_jax.kernels.common.masks import Allowed
from rabitq_jax.kernels.common.search import TILE_VALUES, Nearest, smallest

STEP_VALUES = TILE_VALUES // 8  # In one step of an inner loop. It should stay in a CPU's cache.
SWEEP_ROWS = 16_384
RUN = 16
SHORT_SUM = 1 << 15  # A TPU's compiler takes up to a minute over a longer `cumsum`.


def numbers(count: int) -> Array:
    return jnp.arange(count, dtype=jnp.int32)


def power_of_two(value: float, least: int, most: int) -> int:
    """The largest power of two up to `value`, within limits."""
    return min(max(1 << max(int(value), 1).bit_length() - 1, least), most)


def running_sums(values: Array) -> Array:
    """The `cumsum` of int32 along the last axis."""

    def plain() -> Array:
        return values.cumsum(-1, dtype=jnp.int32)

    def by_doubling() -> Array:
        sums, others = values, [(0, 0)] * (values.ndim - 1)
        for power in range((values.shape[-1] - 1).bit_length()):
            sums += jnp.pad(sums[..., : -1 << power], [*others, (1 << power, 0)])
        return sums

    return plain() if values.shape[-1] <= SHORT_SUM else loops.by_platform(plain, by_doubling)


def running_counts(counts: Array) -> Array:
    """`running_sums` for totals under 2²⁴. A CPU compiles one product sooner than a `cumsum`."""
    if (width := counts.shape[-1]) > 1024 or counts.size * width > 1 << 25:
        return running_sums(counts)
    earlier = (numbers(width)[:, None] <= numbers(width)[None]).astype(jnp.float32)
    return rotate.matmul(counts.astype(jnp.float32), earlier).astype(jnp.int32)


def first_marked(marks: Array, count: int) -> Array:
    """`count` distinct places, those that are marked first."""
    if count == len(marks):
        return numbers(count)
    return smallest((~marks).astype(jnp.float32), count)[1]


def pick(tree: Any, chosen: Array) -> Any:
    """The rows of each array that `first_marked` chose. If those are all, they are in order."""
    return jax.tree.map(lambda array: array if len(chosen) == len(array) else array[chosen], tree)


def put(tree: Any, chosen: Array, parts: Any) -> Any:
    """With new values for the rows of `pick`."""

    def put_part(array: Array, part: Array) -> Array:
        return (
            part if len(chosen) == len(array) else array.at[chosen].set(part, unique_indices=True)
        )

    return jax.tree.map(put_part, tree, parts)


class Cursor(NamedTuple):
    """How far each row of a matrix has been read, in the order of its values."""

    value: Array
    place: Array

    @classmethod
    def start(cls, count: int) -> "Cursor":
        return cls(jnp.full(count, -jnp.inf, jnp.float32), jnp.full(count, -1, jnp.int32))

    def unread(self, values: Array, places: Array) -> Array:
        """(rows, ...) values, with infinity for those that were read. Ties go by their places."""
        last, place = (x.reshape(-1, *[1] * places.ndim) for x in self)
        return jnp.where(
            (values > last) | ((values == last) & (places[None] > place)), values, jnp.inf
        )

    def by_top_k(self, values: Array, count: int) -> tuple[Array, Array]:
        """`smallest` in one step."""
        return smallest(self.unread(values, numbers(values.shape[1])), count)

    def smallest(self, values: Array, count: int) -> tuple[Array, Array]:
        """The next `count` values of each row, with infinity once there are none, and places."""
        rows, width = values.shape
        if width % RUN or width < 4 * RUN * count:
            return self.by_top_k(values, count)
        runs = width // RUN

        def rank(places: Array) -> Array:
            """The order in which ties are read."""
            return places % runs * RUN + places // runs

        ranked = self._replace(place=jnp.where(self.place < 0, -1, rank(self.place)))
        left = ranked.unread(values, rank(np.arange(width, dtype=np.int32)))
        # A top-k costs several times a minimum, so it sees only the strided runs with the least.
        best = jnp.sort(smallest(left.reshape(rows, RUN, runs).min(1), count)[1], axis=1)
        places = (best[:, :, None] + runs * numbers(RUN)[None, None]).reshape(rows, count * RUN)
        found, order = smallest(jnp.take_along_axis(left, places, 1), count)
        return found, jnp.take_along_axis(places, order, 1)


class Progress(NamedTuple):
    """Each query's results so far, and the exact distances that they took."""

    nearest: Nearest
    reranked: Array

    @classmethod
    def start(cls, queries: int, k: int) -> "Progress":
        return cls(Nearest.empty(queries, k), jnp.zeros(queries, jnp.int32))

    def thresholds(self, ceilings: Array) -> Array:
        """What a row must be under to be a result."""
        return jnp.minimum(self.nearest.distances[:, -1], ceilings)


def settle(
    progress: Progress,
    ceilings: Array,
    pending: Array,
    bounds_of: Callable[[Array], Array],
    measure: Callable[[Array, Array, Array], tuple[Array, Array]],
    *,
    width: int,
    shortlist: int,
    dim: int,
    repeats: bool = False,
    some: int | None = None,
    select: Callable[[Cursor, Array, int], tuple[Array, Array]] = Cursor.smallest,
    most: int | None = None,
) -> Progress:
    """Measures rows in the order of their lower bounds, until no bound is under the k-th distance.

    Each step takes some queries that are still undecided, so the work follows their sum and not the
    worst of them.

    Args:
      progress: where the queries stand.
      ceilings: (queries,). Nothing from there up is a result.
      pending: (queries,), those that have bounds.
      bounds_of: from some queries' numbers to their bounds (some, width). Infinity skips a place.
      measure: from those numbers, (some, shortlist) places and their bounds, to rows and distances.
      width: the places of a query.
      shortlist: the rows that one step measures for a query.
      dim: the numbers that it reads for each.
      repeats: whether a row can be in several places.
      some: the most queries in a step. By default the step suits a CPU's cache.
      select: how the next shortlist is found.
      most: a query gives up once it has measured so many rows.
    """
    count, shortlist = len(pending), min(shortlist, width)
    some = min(some or max(STEP_VALUES // (width + shortlist * dim), 1), count)
    some = -(-count // -(-count // some))

    def undecided(state: tuple[Progress, Cursor]) -> Array:
        in_doubt = state[1].value < state[0].thresholds(ceilings)
        return in_doubt if most is None else in_doubt & (state[0].reranked < most)

    def step(state: tuple[Progress, Cursor]) -> tuple[Progress, Cursor]:
        chosen = first_marked(undecided(state), some)
        own, cursor = pick(state, chosen)
        bounds, places = select(cursor, bounds_of(chosen), shortlist)
        thresholds = own.thresholds(pick(ceilings, chosen))[:, None]
        rows, distances = measure(chosen, places, bounds)
        wanted = bounds < thresholds
        distances = jnp.where(wanted & (distances < thresholds), distances, jnp.inf)
        if repeats:
            distances = jnp.where(_is_repeat(own.nearest.rows, rows, wanted), jnp.inf, distances)
        own = Progress(
            own.nearest.merge(rows, distances), own.reranked + wanted.sum(1, dtype=jnp.int32)
        )
        return put(state, chosen, (own, Cursor(bounds[:, -1], places[:, -1])))

    cursor = Cursor.start(count)
    cursor = cursor._replace(value=jnp.where(pending, cursor.value, jnp.inf))
    return loops.while_loop(lambda state: undecided(state).any(), step, (progress, cursor))[0]


def _is_repeat(known: Array, rows: Array, wanted: Array) -> Array:
    """Whether each of `rows` is among the known ones, or among the wanted ones before it."""
    both = jnp.concatenate([known, jnp.where(wanted, rows, -1)], axis=1)
    order = jnp.argsort(both, axis=1, stable=True)
    ordered = jnp.take_along_axis(both, order, 1)
    repeated = jnp.pad(ordered[:, 1:] == ordered[:, :-1], ((0, 0), (1, 0)))
    repeated = jnp.put_along_axis(repeated, order, repeated, 1, inplace=False)
    return repeated[:, known.shape[1] :]


def sweep(
    progress: Progress,
    ceilings: Array,
    pending: Array,
    allowed: Allowed | None,
    bounds_for: Callable[[Array], Array],
    distances_to: Callable[[Array, Array], Array] | None,
    *,
    size: int,
    dim: int,
) -> Progress:
    """`settle` for all queries on every allowed row, a tile of rows at a time.

    Args:
      bounds_for: from a tile's rows to their bounds, (queries, rows).
      distances_to: from some queries' numbers and (some, n) rows, to their distances. None if the
        bounds are the distances.
      size: the number of rows.
      dim: the numbers in one. The other arguments are those of `settle`.
    """
    if not size:
        return progress
    width, k = sweep_width(size, dim), progress.nearest.rows.shape[1]
    listed, total = None, size
    if allowed is not None and allowed.owners is None:  # The tiles hold allowed rows only.
        marks = masks.bits(allowed.masks[0])[:size]
        listed, total = jnp.nonzero(marks, size=size)[0].astype(jnp.int32), marks.sum()
    elif allowed is not None and len(allowed.masks) == 1:  # All queries own it.
        allowed = allowed._replace(owners=None)

    def tile(number: Array, progress: Progress) -> Progress:
        places = number * width + numbers(width)
        rows = jnp.minimum(places, size - 1)
        rows, wanted = rows if listed is None else listed[rows], (places < total)[None]
        if allowed is not None and listed is None:
            firsts = jnp.full((1 if allowed.owners is None else len(pending), 1), number * width)
            wanted &= masks.bits(allowed.windows(firsts, width)[:, 0])
        bounds = bounds_for(rows)

        def bounds_of(chosen: Array) -> Array:
            return jnp.where(
                wanted if len(wanted) == 1 else wanted[chosen], bounds[chosen], jnp.inf
            )

        def measure(chosen: Array, places: Array, bounds: Array) -> tuple[Array, Array]:
            return rows[places], distances_to(chosen, rows[places]) if distances_to else bounds

        sizes = {"width": width, "shortlist": k + 2, "dim": dim}
        return settle(progress, ceilings, pending, bounds_of, measure, **sizes)

    return loops.fori_loop(-(-total // width), tile, progress)


def sweep_width(size: int, dim: int) -> int:
    """The rows in a tile of `sweep`: a multiple of 32 that wastes little of the last tile."""
    most = power_of_two(TILE_VALUES / dim, 32, SWEEP_ROWS)
    return 32 * -(-max(size, 1) // (32 * -(-max(size, 1) // most)))


def grouped(
    tiles: Array,
    bounds_for: Callable[[Array, Array], Array],
    *,
    tile_count: int,
    tile_rows: int,
    dim: int,
) -> Callable[[Array], Array]:
    """Bounds for queries that each want their own tiles, as products of a tile and many queries.

    The (query, tile) pairs are sorted by tile, and each tile's queries are padded to whole groups.

    Args:
      tiles: int32 (queries, slots), with -1 for none.
      bounds_for: from one tile and a group of queries' numbers, to (group, tile_rows) bounds.
      tile_count: more than any tile's number.
      tile_rows: the rows in a tile.
      dim: the numbers in a row.

    Returns:
      A function from some queries' numbers to their bounds, (some, slots x tile_rows). Those
      of a slot without a tile are infinite.
    """
    (count, slots), pairs = tiles.shape, tiles.size
    distinct = min(tile_count, pairs)
    group = power_of_two(pairs / distinct / 1.5, 1, min(count, 128))
    most = min(pairs, pairs // group + distinct)
    together = min(max(STEP_VALUES // 4 // (tile_rows * (dim + group) + group * dim), 1), most)
    most += 1 + -(most + 1) % together  # The last group is for the slots without a tile.

    keys = jnp.where(tiles < 0, tile_count, tiles).ravel()
    if (tile_count + 1) * pairs < 2**31:  # One array sorts faster than two.
        keys, order = jnp.divmod(jnp.sort(keys * pairs + numbers(pairs), stable=False), pairs)
    else:
        keys, order = jax.lax.sort((keys, numbers(pairs)))
    sizes = jnp.zeros(tile_count, jnp.int32).at[keys].add(1, mode="drop")
    groups = -(-sizes // group)
    ends = running_counts(jnp.stack([groups, sizes]))
    shifts = (ends[0] - groups) * group - (ends[1] - sizes)
    places = jnp.where(keys < tile_count, numbers(pairs) + shifts[keys], most * group - 1)
    members = jnp.zeros(most * group, jnp.int32).at[places].set(order // slots)
    tile_of = jnp.zeros(most, jnp.int32).at[places // group].set(keys % tile_count)
    place_of = jnp.zeros(pairs, jnp.int32).at[order].set(places).reshape(count, slots)

    def step(number: Array, bounds: Array) -> Array:
        parts = (
            x.reshape(-1, together, *x.shape[1:]) for x in (tile_of, members.reshape(most, group))
        )
        return bounds.at[number].set(jax.vmap(bounds_for)(*(x[number] for x in parts)))

    bounds = jax.lax.empty((most // together, together, group, tile_rows), jnp.float32)
    bounds = loops.fori_loop(-(-ends[0, -1] // together), step, bounds)
    bounds = bounds.at[-1, -1, -1].set(jnp.inf).reshape(most * group, tile_rows)
    return lambda chosen: bounds[place_of[chosen]].reshape(len(chosen), slots * tile_rows)
