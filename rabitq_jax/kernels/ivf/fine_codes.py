"""A row of multi-bit codes: three float32 factors, then the `bit_fields` of all but the signs.

The factors are the bias, s, and the bias without <y, c>. They share the row so that a search waits
for one page, of memory or of a disk, and not two. The signs are the 1-bit code.
"""

import numpy as np

from rabitq_jax.core.arrays import namespace
from rabitq_jax.core.node import Array
from rabitq_jax.kernels.common import bit_fields

FACTOR_BYTES = 12


def row_bytes(size: int, bits: int) -> int:
    return FACTOR_BYTES + size * (bits - 1) // 8


def joined(factors: Array, fields: Array) -> Array:
    return namespace(factors, fields).concatenate([factors.view(np.uint8), fields], axis=1)


def factors(rows: Array) -> Array:
    """float32 (n, 3)."""
    return rows[:, :FACTOR_BYTES].copy().view(np.float32)


def points(rows: Array, signs: Array, bits: int) -> Array:
    """The codes' y, from their rows and their signs as uint8 zeros and ones."""
    levels = signs << bits - 1 | bit_fields.unpack(rows[:, FACTOR_BYTES:], bits - 1)
    return levels.astype(np.float32) - (2**bits - 1) / 2
