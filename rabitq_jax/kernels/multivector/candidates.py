"""The candidates of a multi-vector search, from one list of multi-bit codes under "ip".

Encodings are long and the candidates are many, so an accelerator does not pick codes out. It
multiplies them all, and takes each field of bits where it lies, since a product is linear in them.
"""

from typing import Any

import jax
import jax.numpy as jnp

from rabitq_jax.core import loops
from rabitq_jax.core.node import Array
from rabitq_jax.kernels.call import Kernel
from rabitq_jax.kernels.common import bit_fields, masks
from rabitq_jax.kernels.common.masks import Allowed
from rabitq_jax.kernels.common.rotate import forward, rounded_products
from rabitq_jax.kernels.common.scan import BLOCK, COLUMNS
from rabitq_jax.kernels.common.search import TILE_VALUES, Hits, Nearest, in_batches, smallest
from rabitq_jax.kernels.common.tiles import numbers
from rabitq_jax.kernels.ivf import fine_codes
from rabitq_jax.kernels.ivf.list_search import ListArrays, Settings, list_search
from rabitq_jax.kernels.ivf.probing import about


def _estimates(arrays: ListArrays, bits: int, rotated: Array) -> Array:
    """The estimates of list_search.py, (queries, rows), for whole blocks of rows.

    Levels are exact in bfloat16, and rounding the query errs less than 8-bit codes do.
    """
    count, size = rotated.shape
    residuals, base, along = about(rotated, arrays.centroids.exact, ip=True)
    residuals = jax.lax.reduce_precision(residuals, 8, 7)
    middle = (2**bits - 1) / 2 * residuals.sum(1, keepdims=True)
    by_bit = jnp.moveaxis(residuals.reshape(count, size // 8, 8), 2, 0)
    together = min(4 * max(TILE_VALUES // (2 * BLOCK * size), 1), len(arrays.blocks))

    def step(blocks: Array) -> Array:
        codes = arrays.fine_codes[(BLOCK * blocks[:, None] + numbers(BLOCK)[None]).ravel()]
        signs = arrays.blocks[blocks].swapaxes(1, 2)
        products = sum(rounded_products(by_bit[bit], signs >> bit & 1) for bit in range(8))
        products = 2.0 ** (bits - 1) * jnp.asarray(products)[..., COLUMNS].reshape(count, -1)
        fields = codes[:, fine_codes.FACTOR_BYTES :]
        for place, shift, levels in bit_fields.parts(fields, bits - 1):
            products += 2.0**shift * rounded_products(residuals[:, place], levels)
        _, scales, biases = fine_codes.factors(codes).T
        return base + along * biases[None] - scales[None] * (products - middle)

    steps = -(-len(arrays.blocks) // together)
    found = jax.lax.map(step, numbers(steps * together).reshape(steps, together))
    return found.swapaxes(0, 1).reshape(count, -1)


def _scan(arrays: ListArrays, settings: Settings, **inputs: Any) -> Hits:
    first, end = arrays.starts[0, 0], arrays.starts[1, 0] if arrays.ends is None else arrays.ends[0]
    size = BLOCK * len(arrays.blocks)

    def search(raw: Array, allowed: Allowed | None, _: None) -> Hits:
        queries = arrays.store.queries(raw)
        rotated = forward(queries.points, arrays.rotation, settings.dense, are_queries=True)
        estimates = _estimates(arrays, settings.bits, rotated)[:, :size]
        wanted = ((numbers(size) >= first) & (numbers(size) < end))[None]
        if allowed is not None:
            starts = jnp.zeros((1 if allowed.owners is None else len(raw), 1), jnp.int32)
            wanted &= masks.bits(allowed.windows(starts, size)[:, 0])
        distances, rows = smallest(jnp.where(wanted, estimates, jnp.inf), settings.k)
        nearest = Nearest(jnp.where(distances < jnp.inf, rows, -1), distances)
        return queries.hits(nearest, wanted.sum(1), 0)

    return in_batches(search, (size + arrays.rotation.shape[1]) // 2, **inputs)


def _twin(arrays: ListArrays, settings: Settings, **inputs: Any) -> Hits:
    probe: Any = list_search.twin
    return loops.by_platform(
        lambda: probe(arrays, settings, **inputs), lambda: _scan(arrays, settings, **inputs)
    )


# As `list_search`, but for that branch. It takes no radii, and k is at most the number of rows.
candidate_search = Kernel("list_search", _twin)
