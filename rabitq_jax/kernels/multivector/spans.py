"""Ragged sets of tokens in JAX, where no shape may depend on their lengths.

Sets are a float32 matrix of tokens with int32 spans (sets, 2): each set's first row and its length.
Spans ascend and do not overlap. Rows outside them are padding, and may hold anything.
"""

from typing import NamedTuple

import jax.numpy as jnp

from rabitq_jax.core import loops
from rabitq_jax.core.node import Array
from rabitq_jax.kernels.common.tiles import numbers, power_of_two, running_sums

STEP_VALUES = 1 << 21  # In the largest array of one step of a loop over pieces.


def in_steps(array: Array, most: int, fill: int = 0) -> Array:
    """(n, ...) as (steps, up to `most`, ...), with `fill` at the end. There is a step."""
    steps, size = loops.equal_steps(len(array), most)
    spare = [(0, steps * size - len(array))] + [(0, 0)] * (array.ndim - 1)
    return jnp.pad(array, spare, constant_values=fill).reshape(steps, size, *array.shape[1:])


def _reached(places: Array, size: int) -> Array:
    """For each number under `size`, how many of the places are at most that."""
    return running_sums(jnp.zeros(size, jnp.int32).at[places].add(1, mode="drop"))


def without_padding(tokens: Array, spans: Array) -> tuple[Array, Array]:
    """The tokens with zeros for padding, and the set of each, len(spans) for padding."""
    # A row in set i is past 2 i + 1 of the sets' starts and ends.
    edges = _reached(jnp.concatenate([spans[:, 0], spans[:, 0] + spans[:, 1]]), len(tokens))
    inside = edges & 1 == 1
    return jnp.where(inside[:, None], tokens, 0), jnp.where(inside, edges >> 1, len(spans))


class Pieces(NamedTuple):
    """Sets cut into pieces of one size. A piece is one set's part of an aligned block of rows.

    A reduction over each set is then a dense one over each piece, and a scatter of the pieces'
    results. An accelerator gathers and scatters one index at a time, however little it moves.

    Attributes:
      blocks: int32 (pieces,), the block of each.
      inside: bool (pieces, size), the rows of the block that are its set's.
      owners: int32 (pieces,), ascending. The spare pieces at the end have the number of sets.
    """

    blocks: Array
    inside: Array
    owners: Array

    @classmethod
    def of(cls, blocks: Array, spans: Array) -> "Pieces":
        """For tokens that are `in_blocks`."""
        size = blocks.shape[1]
        count = len(blocks) + (len(spans) if size > 1 else 0)
        starts, lengths = jnp.pad(spans, ((0, 1), (0, 0))).T
        firsts, ends = starts // size, starts + lengths
        counts = jnp.where(lengths > 0, (ends - 1) // size + 1 - firsts, 0)
        through = running_sums(counts)
        owners = _reached(through[:-1], count)
        shifts, starts, ends = jnp.stack([firsts + counts - through, starts, ends], 1)[owners].T
        own = jnp.minimum(numbers(count) + shifts, len(blocks) - 1)
        rows = size * own[:, None] + numbers(size)[None]
        return cls(own, (rows >= starts[:, None]) & (rows < ends[:, None]), owners)

    def in_steps(self, most: int, sets: int) -> "Pieces":
        """With a leading axis for a loop that takes up to `most` at a time."""
        return Pieces(*map(in_steps, self, (most,) * 3, (0, 0, sets)))

    def tokens(self, blocks: Array) -> Array:
        """(pieces, size, dim), with zeros in the rows that are not the set's."""
        return jnp.where(self.inside[..., None], blocks[self.blocks], 0)


def in_blocks(tokens: Array, sets: int, per_set: int = 4) -> Array:
    """(blocks, size, dim). A set of the mean length fills `per_set` or more, and wastes one."""
    rows, dim = tokens.shape
    size = power_of_two(rows / max(sets, 1) / per_set, 1, 128)
    return jnp.pad(tokens, ((0, -rows % size if rows else size), (0, 0))).reshape(-1, size, dim)
