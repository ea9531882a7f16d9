"""Probing for an accelerator: each query gathers the stored rows of its lists, and measures all.

A gather costs as much for a tile of rows as for one. A store can be read in tiles only if they
divide its rows, since XLA would otherwise copy it.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp

from rabitq_jax.core import loops
from rabitq_jax.core.node import Array
from rabitq_jax.kernels.common import frame, fused_scan, masks
from rabitq_jax.kernels.common.masks import Allowed
from rabitq_jax.kernels.common.search import TILE_VALUES, Hits, in_batches, smallest
from rabitq_jax.kernels.common.tiles import Cursor, Progress, numbers
from rabitq_jax.kernels.ivf.ranking import Ranking

LONGER = 1.5  # A step has room for lists of this many times the mean: queries meet the long ones.
STEP_VALUES = 3 * TILE_VALUES  # The most numbers that one step gathers.
MOST_LISTS = 64  # In one round.


def tile_rows(store: Any) -> int:
    """The rows that one index gathers."""
    rows = math.gcd(store.size, 32)
    return rows if rows >= 8 and store.places is None else 1


class _State(NamedTuple):
    """Each query's place in its ranking of the lists, of which it has `probed` some."""

    cursor: Cursor
    probed: Array
    active: Array
    progress: Progress


def _read(ranking: Ranking, progress: Progress, firsts: Array, ends: Array, slots: int) -> Progress:
    """Measures each query's (queries, lists) runs of rows, in steps of so many tiles."""
    store, count = ranking.arrays.store, len(firsts)
    size, kept = tile_rows(store), progress.nearest.rows.shape[1]
    needed = jnp.where(ends > firsts, -(-ends // size) - firsts // size, 0)
    stops = needed.cumsum(1, dtype=jnp.int32)

    def step(number: Array, progress: Progress) -> Progress:
        places = (number * slots + numbers(slots))[None, None]
        owns = ((stops - needed)[..., None] <= places) & (places < stops[..., None])
        shift, first, end = (
            jnp.where(owns, x[..., None], 0).sum(1, dtype=jnp.int32)
            for x in (firsts // size - stops + needed, firsts, ends)
        )
        tiles = jnp.where(end > 0, places[0] + shift, 0)
        starts = size * tiles
        before, through = (masks.lowest(jnp.clip(x - starts, 0, size)) for x in (first, end))
        words = through & ~before
        if ranking.allowed is not None:
            words &= ranking.allowed.words(starts >> 5) >> (starts & 31).astype(jnp.uint32)
        lanes, stored = numbers(size)[None, None], None
        rows = (starts[..., None] + lanes).reshape(count, -1)
        wanted = masks.has_bit(words[..., None], lanes).reshape(count, -1)
        if size > 1:
            stored = store.rows.reshape(-1, size, store.dim)[tiles].reshape(*rows.shape, -1)
        distances = frame.distances(store, ranking.queries.points, rows, stored)
        least, best = smallest(jnp.where(wanted, distances, jnp.inf), min(kept, rows.shape[1]))
        found = size * jnp.take_along_axis(tiles, best // size, 1) + best % size
        least = jnp.where(least < ranking.ceilings[:, None], least, jnp.inf)
        measured = progress.reranked + masks.count(words)
        return Progress(progress.nearest.merge(found, least), measured)

    return loops.fori_loop(-(-stops[:, -1].max() // slots), step, progress)


def gather_lists(arrays: Any, settings: Any, tiers: Array | None, **inputs: Array) -> Hits:
    """`search_lists` for a store that has rows. It reads no codes."""
    store, nlist, size = arrays.store, len(arrays.centroids), tile_rows(arrays.store)
    lists = min(max(settings.nprobe, 4) if settings.depth else settings.nprobe, nlist, MOST_LISTS)
    some = max(min(len(inputs["queries"]), fused_scan.FEW_QUERIES), 1)
    slots = math.ceil(lists * (LONGER * store.size / nlist / size + 1))
    steps = -(-slots * some * size * store.dim // STEP_VALUES)
    slots = 8 * -(-slots // (8 * steps))

    def search(raw: Array, allowed: Allowed | None, radii: Array | None) -> Hits:
        ranking, count = Ranking(arrays, settings, tiers, raw, allowed, radii), len(raw)
        spans = jnp.stack([arrays.starts[:-1, 0], ranking.ends], axis=1)

        def round_(state: _State) -> _State:
            scores, chosen = state.cursor.by_top_k(ranking.scores, lists)
            wanted = state.probed[:, None] + numbers(lists)[None] < ranking.first_lists[:, None]
            later = state.probed >= ranking.first_lists
            limits = ranking.limits(state.progress, numbers(count))
            wanted |= later[:, None] & (scores <= limits[:, None])
            wanted &= state.active[:, None] & (scores < jnp.inf)
            firsts, ends = jnp.moveaxis(jnp.where(wanted[..., None], spans[chosen], 0), 2, 0)
            progress = _read(ranking, state.progress, firsts, ends, slots)

            taken = wanted.sum(1, dtype=jnp.int32)
            is_last = numbers(lists)[None] == taken[:, None] - 1
            cursor = Cursor(*(jnp.where(is_last, x, 0).sum(1, x.dtype) for x in (scores, chosen)))
            following = cursor.unread(ranking.scores, numbers(nlist)).min(1)
            goes_on = state.probed + taken < ranking.first_lists
            goes_on |= following <= ranking.limits(progress, numbers(count))
            active = goes_on & (taken > 0) & (following < jnp.inf)
            return _State(cursor, state.probed + taken, active, progress)

        progress = Progress.start(count, max(settings.k, settings.depth))
        start = _State(Cursor.start(count), progress.reranked, ranking.active, progress)
        progress = loops.while_loop(lambda state: state.active.any(), round_, start).progress
        return ranking.hits(progress, progress.reranked)

    return in_batches(search, TILE_VALUES // some, **inputs)
