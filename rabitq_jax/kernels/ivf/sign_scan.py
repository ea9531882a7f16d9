"""A scan of all the 1-bit codes of inverted lists, for an accelerator.

It reads a 32nd of what a scan of float32 rows does, which is what a small batch waits for. One
product bounds every row, and `tiles.settle` measures those that their bounds cannot rule out.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rabitq_jax.core import loops
from rabitq_jax.core.node import Array
from rabitq_jax.kernels.common import frame, fused_scan, masks, rotate, scan, tiles
from rabitq_jax.kernels.common.masks import Allowed
from rabitq_jax.kernels.common.scan import BLOCK
from rabitq_jax.kernels.common.search import TILE_VALUES, Hits, in_batches
from rabitq_jax.kernels.common.tiles import Cursor, Progress, numbers, pick
from rabitq_jax.kernels.ivf.ranking import ends_of

MOST_QUERIES = 64  # In one product.
LANE_OF = np.argsort(scan.COLUMNS).astype(np.int32)  # The code in each column of a block.
# From rotated queries, and their (queries, n) lists, rows, 1-bit codes and factors, to distances.
Estimator = Callable[[Array, Array, Array, Array, Array], Array]


class _Blocks(NamedTuple):
    """For each block, its list, its first row and its number of rows."""

    lists: Array
    firsts: Array
    sizes: Array

    @classmethod
    def of(cls, arrays: Any) -> "_Blocks":
        blocks, ends = numbers(len(arrays.blocks)), ends_of(arrays)
        rows, starts = arrays.starts[:-1].T
        own = jnp.stack([numbers(len(ends)), rows - BLOCK * starts, ends])
        if len(ends) > 1:  # Each list's numbers are spread over its blocks, which may lie anywhere.
            places = jnp.concatenate([starts, starts - (rows - ends) // BLOCK])
            steps = jnp.zeros((len(blocks), 3), jnp.int32)
            steps = steps.at[places].add(jnp.hstack([own, -own]).T, mode="drop")
            own = tiles.running_sums(steps.T)
        firsts = own[1] + BLOCK * blocks
        sizes = jnp.where(firsts >= rows.min(), own[2] - firsts, 0)
        return cls(jnp.broadcast_to(own[0], blocks.shape), firsts, sizes)


def _by_bins(cursor: Cursor, bounds: Array, count: int) -> tuple[Array, Array]:
    """`Cursor.by_top_k` for (queries, BLOCK, blocks) bounds, but it can lose rows that share a bin.

    Each column has bins of its own, so rows compete only if they are 4,096 or more apart.
    """
    some, _, width = bounds.shape
    starts = width * numbers(BLOCK)[:, None]
    least, blocks = jax.lax.approx_min_k(
        cursor.unread(bounds, starts + numbers(width)[None]),
        min(-(-count // BLOCK) + 1, width),
        recall_target=1 - 2 * fused_scan.BIN_MISSES,
        aggregate_to_topk=False,
    )
    places = starts[None] + jnp.minimum(blocks, width - 1)
    both = least.reshape(some, -1), places.reshape(some, -1)
    # A long sort by two keys compiles slowly, and only copies of a row have equal bounds.
    least, places = (x[:, :count] for x in jax.lax.sort(both, is_stable=False))
    return jax.lax.sort((least, places), is_stable=False, num_keys=2)  # type: ignore[return-value]


def _by_top_k(cursor: Cursor, bounds: Array, count: int) -> tuple[Array, Array]:
    return cursor.by_top_k(bounds.reshape(len(bounds), -1), count)


def _list_terms(arrays: Any, rotated: Array) -> Array:
    """(3, queries, lists): `Tile.base`, `Tile.along`, and the lengths of `Tile.residuals`."""
    centroids, own = arrays.centroids, jnp.square(rotated).sum(1, keepdims=True)
    if arrays.store.metric != "ip":
        base = centroids.scores(rotated, ip=False)
        # The scores come from a product, which errs in proportion to the squared lengths.
        error = 1e-6 * (own + base)
        return jnp.stack([base - error, jnp.ones_like(base), jnp.sqrt(base + error)])
    base = -rotate.products(rotated, centroids.exact)
    squares = centroids.factors[1:2, : len(centroids)]
    along = jnp.where(squares > 1e-30, -base / squares, 0)
    return jnp.stack([base, along, jnp.sqrt(jnp.maximum(own + along * base, 0) + 1e-6 * own)])


def _bounds(
    rotated: Array, terms: Array, codes: Array, factors: Array, margin: Array, weight: int
) -> Array:
    """Theorem 3.2's lower bounds, (queries, BLOCK, blocks), by the blocks' columns."""
    rounded = jax.lax.reduce_precision(rotated, 8, 7)
    bits = codes[None] >> np.arange(8, dtype=np.uint8)[:, None, None, None] & 1
    products = jnp.einsum(
        "qja,abjc->qcb",
        rounded.reshape(len(rounded), -1, 8).astype(jnp.bfloat16),
        bits.astype(jnp.bfloat16),
        precision=jax.lax.DotAlgorithmPreset.BF16_BF16_F32,
        preferred_element_type=jnp.float32,
    )
    # The signs are bits - 1/2. Rounding the query moves a product by half of the changes at most.
    shift = (jnp.abs(rotated - rounded) - rounded + 1e-6 * jnp.abs(rounded)).sum(1) / 2
    base, along, lengths = terms[:, :, None]
    bias, scale = factors.transpose(1, 2, 0)[:, None, LANE_OF]
    products += shift[:, None, None] + margin * lengths
    return base + along * bias - weight * scale * products


def _shortlist(size: int, code_length: int, k: int) -> int:
    """The rows to measure at a time. More rows, and shorter codes, leave more in doubt."""
    return k + tiles.power_of_two(min(size / 256, 2**18 / code_length), 128, 2048) - 10


def scan_signs(
    arrays: Any,
    settings: Any,
    margin: Array,
    estimate: Estimator,
    is_exact: bool,
    sizes: fused_scan.Sizes,
    **inputs: Array,
) -> Hits:
    """Searches `ListArrays` with the `Settings` and the inputs of a `Plan`.

    Args:
      margin: how far a product of a query's unit residual and the signs may be from the truth.
      estimate: it measures rows where the store has none.
      is_exact: if not, a neighbour can be lost to a bin of `approx_min_k`.
      sizes: those of the platform.
    """
    store, k, all_blocks = arrays.store, settings.k, _Blocks.of(arrays)
    total, code_length = len(arrays.blocks), arrays.rotation.shape[1]
    is_refined = settings.bits > 1 or store.rows is not None
    length = _shortlist(total * BLOCK, code_length, k) if is_refined else fused_scan.shortlist(k)
    some = min(len(inputs["queries"]), fused_scan.FEW_QUERIES if is_exact else MOST_QUERIES)
    if (whole := fused_scan.STORED_SCORES // (total * BLOCK)) >= fused_scan.FEW_QUERIES:
        some = min(some, whole)  # Then all batches share one transposed copy of the codes.
    some = max(min(some, fused_scan.STEP_VALUES // (length * code_length)), 1)
    most = min(sizes.rows(some, code_length, False), fused_scan.STORED_SCORES // max(some, 8))
    steps = -(-total * BLOCK // most)
    width = -(-total // steps)

    def search(raw: Array, allowed: Allowed | None, radii: Array | None) -> Hits:
        queries = store.queries(raw)
        ceilings, count = queries.ceilings(radii), len(raw)
        centred = queries.points - arrays.center[None]
        rotated = rotate.forward(centred, arrays.rotation, settings.dense, are_queries=True)
        terms = _list_terms(arrays, rotated)

        def offer(number: Array, progress: Progress) -> Progress:
            first, is_new = fused_scan.piece(number, width, total)
            whole = all_blocks, arrays.blocks, arrays.block_factors
            blocks, codes, factors = jax.tree.map(
                lambda x: jax.lax.dynamic_slice_in_dim(x, first, width), whole
            )
            wanted = (LANE_OF[:, None] < jnp.where(is_new, blocks.sizes[None], 0))[None]
            if allowed is not None:
                words = allowed.windows(blocks.firsts[None], BLOCK).reshape(-1, 1, width)
                wanted &= masks.has_bit(words, LANE_OF[None, :, None])
            own = terms if terms.shape[2] == 1 else terms[:, :, blocks.lists]
            bounds = _bounds(rotated, own, codes, factors, margin, 1 + (store.metric != "ip"))

            def measure(_: Array, places: Array, __: Array) -> tuple[Array, Array]:
                columns, block = jnp.divmod(places, width)
                lanes = columns % 2 * (BLOCK // 2) + columns // 2  # See `scan.COLUMNS`.
                if terms.shape[2] == 1:
                    lists, firsts = jnp.zeros_like(block), blocks.firsts[0] + BLOCK * block
                else:
                    lists, firsts = blocks.lists[block], blocks.firsts[block]
                rows = firsts + lanes
                if store.rows is None:
                    signs = codes[block, :, columns], factors[block, :, lanes]
                    return rows, estimate(rotated, lists, rows, *signs)
                return rows, frame.distances(store, queries.points, rows)

            return tiles.settle(
                progress,
                ceilings,
                queries.valid,
                partial(pick, jnp.where(wanted, bounds, jnp.inf)),
                measure,
                width=width * BLOCK,
                shortlist=length,
                dim=store.dim,
                some=count,
                select=_by_top_k if is_exact else _by_bins,
            )

        start = Progress.start(count, k)
        progress = offer(0, start) if steps == 1 else loops.fori_loop(steps, offer, start)
        scanned = allowed.counts_for(count) if allowed else arrays.starts[-1, 0]
        return queries.hits(progress.nearest, scanned, progress.reranked)

    return in_batches(search, TILE_VALUES // some, **inputs)
