"""Search of inverted lists of RaBitQ codes. kernels/ivf/list_search.cc derives the estimates."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp

from rabitq_jax.core.node import Array, OptionalArray
from rabitq_jax.kernels.call import Kernel, Operands
from rabitq_jax.kernels.common import costs, fused_scan, rotate, scan
from rabitq_jax.kernels.common.centroids import Centroids
from rabitq_jax.kernels.common.fused_scan import Sizes
from rabitq_jax.kernels.common.scan import BLOCK
from rabitq_jax.kernels.common.search import Hits
from rabitq_jax.kernels.common.store import Store
from rabitq_jax.kernels.ivf import fine_codes, gathering, sign_scan
from rabitq_jax.kernels.ivf.probing import Tile, about, search_lists

LATER_EPSILON = 2.6  # A query that goes on has many rows near its k-th, where bounds miss most.
LOSSY_EPSILON = 2.33  # Where a scan may lose 1% of the neighbours, its bound may too.


class ListArrays(Operands):
    """The arrays of inverted lists. Rows are numbered list by list; each list starts a new block.

    Attributes:
      store: the vectors, or a store without rows where only codes are kept.
      rotation: the weights of the `Rotation`.
      center: float32 (dim,), subtracted before rotating. Zero under "ip".
      centroids: in the rotated space.
      starts: int32 (lists + 1, 2): each list's first row and first block. The last entry begins
        with the number of rows in all the lists.
      blocks: uint8 (blocks, code length / 8, BLOCK): the 1-bit codes.
      block_factors: float32 (blocks, 2, BLOCK): their bias and s.
      fine_codes: uint8 (rows, row bytes): the multi-bit codes and their factors. None at one bit.
      error_scales: float32 (2,), or None. By how much the 1-bit and the multi-bit estimates err
        more than they would under a random rotation.
      ends: int32 (lists,), the row after each list's last, where lists have room to grow and lie
        in any order. None if each ends where the next starts.
    """

    store: Store
    rotation: Array
    center: Array
    centroids: Centroids
    starts: Array
    blocks: Array
    block_factors: Array
    fine_codes: OptionalArray
    error_scales: OptionalArray = None
    ends: OptionalArray = None


class Settings(NamedTuple):
    metric: str
    dense: bool
    bits: int
    nprobe: int
    depth: int  # Those of a `Stop`, or 0 for none.
    slack: float
    gain: float
    epsilon: float
    fine_epsilon: float
    sign_sine: float  # The typical √(1 - <ō,o>²) of the 1-bit codes,
    fine_sine: float  # that of the multi-bit codes,
    fine_length: float  # and the typical length of their y.
    rough: bool  # Whether C++ may return the estimates of its rounded query, where rows only count.
    k: int


def _deviation(arrays: ListArrays, settings: Settings, fine: bool) -> Array:
    """That of a unit query's product with a code, as an estimate of its product with the row."""
    size = arrays.centroids.exact.shape[1]
    length = settings.fine_length if fine else size**0.5 / 2
    deviation = length * (settings.fine_sine if fine else settings.sign_sine) / (size - 1) ** 0.5
    return deviation * (1 if arrays.error_scales is None else arrays.error_scales[int(fine)])


def _distances(ip: bool, base: Array, biases: Array, products: Array) -> Array:
    """The distances of `Tile`. Under "l2", what float32 cannot tell from 0 is 0."""
    if ip:
        return base + biases - products
    distances = base + biases - 2 * products
    return jnp.where(distances > 1e-5 * base, distances, 0)


def _bounds(arrays: ListArrays, settings: Settings, tile: Tile) -> Array:
    """Theorem 3.2's lower bounds, or the estimates where no vectors are kept.

    A product of floats costs the same at any number of bits, so this reads the longest codes at
    once, and needs no rounded query.
    """
    size, fine = arrays.centroids.exact.shape[1], settings.bits > 1
    blocks = tile.first_block + jnp.arange(len(tile.rows) // BLOCK, dtype=jnp.int32)
    if fine:
        rows = arrays.fine_codes[tile.rows]
        y = fine_codes.points(rows, scan.bits_of(arrays.blocks[blocks]), settings.bits)
        _, scale, bias = fine_codes.factors(rows).T
        products, epsilon = rotate.products(tile.residuals, y), jnp.float32(settings.fine_epsilon)
    else:  # These codes' bias includes their product with the centroid.
        signs = scan.signs_of(arrays.blocks[blocks])
        bias, scale = arrays.block_factors[blocks].swapaxes(0, 1).reshape(2, -1)
        products, epsilon = rotate.products(tile.rotated / 2, signs), jnp.float32(settings.epsilon)
        if settings.depth:
            epsilon = jnp.where(tile.later, max(settings.epsilon, LATER_EPSILON), epsilon)
    if arrays.store.rows is not None:
        lengths = jnp.linalg.norm(tile.residuals, axis=1, keepdims=True)
        # This allows for float32, where a query is far nearer to its centroid than to the origin.
        rounding = 0 if fine else 1e-6 * jnp.linalg.norm(tile.rotated, axis=1, keepdims=True)
        epsilon = jnp.sqrt(epsilon**2 + 2 * tile.caution)
        products += epsilon * _deviation(arrays, settings, fine) * lengths + rounding * size**0.5
    ip = settings.metric == "ip"
    return _distances(ip, tile.base, tile.along * bias[None], scale[None] * products)


def _estimates(
    arrays: ListArrays,
    settings: Settings,
    rotated: Array,
    lists: Array,
    rows: Array,
    sign_codes: Array,
    sign_factors: Array,
) -> Array:
    """`_bounds` for codes alone, where each query has rows of its own. See `Estimator`."""
    ip, own = settings.metric == "ip", rotated[:, None]
    residuals, base, along = about(own, arrays.centroids.exact[lists], ip)
    signs = scan.unpack_bits(sign_codes)
    if settings.bits > 1:
        codes = arrays.fine_codes[rows.ravel()]
        y = fine_codes.points(codes, signs.reshape(rows.size, -1), settings.bits)
        _, scale, bias = fine_codes.factors(codes).T.reshape(3, *rows.shape)
        products = (residuals * y.reshape(signs.shape)).sum(2)
    else:
        bias, scale = jnp.moveaxis(sign_factors, 2, 0)
        products = (own * (signs.astype(jnp.float32) - 0.5)).sum(2)
    return _distances(ip, base[..., 0], along[..., 0] * bias, scale * products)


def _scan_signs(
    arrays: ListArrays, settings: Settings, is_exact: bool, sizes: Sizes, inputs: dict
) -> Hits:
    is_last = arrays.store.rows is None and settings.bits == 1  # No better distance follows.
    epsilon = settings.epsilon if is_exact else min(settings.epsilon, LOSSY_EPSILON)
    margin = 0 if is_last else epsilon * _deviation(arrays, settings, fine=False)
    estimate = partial(_estimates, arrays, settings)
    return sign_scan.scan_signs(arrays, settings, margin, estimate, is_exact, sizes, **inputs)


def _twin(
    is_exact: bool, arrays: ListArrays, settings: Settings, tiers: Array = None, **inputs: Array
) -> Hits:
    """A CPU probes the codes. An accelerator takes the way that costs least for these shapes."""
    store, bounds = arrays.store, partial(_bounds, arrays, settings)
    size = len(arrays.blocks) * BLOCK if store.rows is None else store.size
    probe = partial(
        search_lists, arrays, settings, bounds, size, settings.bits <= 2, tiers, **inputs
    )
    (nlist, code_length), count = arrays.centroids.exact.shape, len(inputs["queries"])
    probed = size * settings.nprobe / nlist

    def fused(sizes: Sizes) -> Hits:
        signs = partial(_scan_signs, arrays, settings, is_exact, sizes, inputs)
        ways = {signs: costs.of_sign_scan(size, code_length, nlist, count)}
        if store.rows is None:
            ways[probe] = costs.of_probing(store.dim, count, probed)
        else:
            rows = partial(store.fused_scan, settings.k, is_exact, sizes, **inputs)
            gather = partial(gathering.gather_lists, arrays, settings, tiers, **inputs)
            ways[rows] = costs.of_row_scan(store, count)
            ways[gather] = costs.of_gathering(store, gathering.tile_rows(store), count, probed)
        return min(ways, key=ways.__getitem__)()

    return fused_scan.by_platform(probe, fused, count, size, store.dim)


# They differ only where an accelerator scans. The second can lose a neighbour to `approx_min_k`.
list_search = Kernel("list_search", partial(_twin, True))
lossy_list_search = Kernel("list_search", partial(_twin, False))
