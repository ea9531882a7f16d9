"""Rows of small integers, of any width and without padding, in NumPy or in JAX."""

from collections.abc import Iterator

from rabitq_jax.core.arrays import namespace
from rabitq_jax.core.node import Array


def _fields(bits: int) -> list[int]:
    return [field for field in (8, 4, 2, 1) if bits & field]


def pack(levels: Array, bits: int) -> Array:
    """The low bits of uint8 levels (n, size), as rows. Under 8 bits, `size` is a multiple of 32.

    A level is cut, from the top, into fields of 8, 4, 2 and 1 bits, which follow one another in a
    row. In a field of w bytes, byte j holds coordinates j, j + w and so on, the first lowest.
    """
    parts = []
    for field in _fields(bits):
        bits -= field
        shape = len(levels), 8 // field, levels.shape[1] * field // 8
        values = (levels >> bits & 2**field - 1).reshape(shape)
        parts.append(sum(values[:, i] << i * field for i in range(8 // field)))
    return namespace(levels).concatenate(parts, axis=1)


def unpack(rows: Array, bits: int) -> Array:
    """The inverse of `pack`."""
    xp = namespace(rows)
    size, levels = rows.shape[1] * 8 // bits, 0
    for field in _fields(bits):
        part, rows = rows[:, : size * field // 8], rows[:, size * field // 8 :]
        values = xp.concatenate([part >> shift & 2**field - 1 for shift in range(0, 8, field)], 1)
        levels = levels << field | values
    return levels


def parts(rows: Array, bits: int) -> Iterator[tuple[slice, int, Array]]:
    """Coordinates, a shift and their values. The shifted values add up to `unpack`'s levels."""
    size = rows.shape[1] * 8 // bits
    for field in _fields(bits):
        width, bits = size * field // 8, bits - field
        part, rows = rows[:, :width], rows[:, width:]
        for i in range(8 // field):
            yield slice(i * width, (i + 1) * width), bits, part >> i * field & 2**field - 1
