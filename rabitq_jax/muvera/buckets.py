"""The blocks of a fixed dimensional encoding: what each set's tokens come to in each bucket."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp

from rabitq_jax.core import loops
from rabitq_jax.core.node import Array
from rabitq_jax.kernels.common.tiles import numbers
from rabitq_jax.kernels.multivector.spans import STEP_VALUES, Pieces, in_blocks

MOST_DENSE_BITS = 8  # A product's cost grows with the number of buckets, and a scatter's does not.


class Buckets(NamedTuple):
    """How blocks are made.

    Attributes:
      bits: there are 2^bits buckets in each repetition.
      width: the numbers in a block.
      averages: whether a block is the mean of its tokens, and not their sum.
      fills: whether an empty one takes the first of the set's tokens at the least Hamming distance.
    """

    bits: int
    width: int
    averages: bool
    fills: bool

    def blocks(self, hashes: Array, values: Array, spans: Array, owners: Array) -> Array:
        """(sets, R x 2^bits x width).

        Args:
          hashes: int32 (tokens, R), each token's buckets.
          values: (tokens, R x width), or (tokens, width) if all repetitions have the same.
          spans: those of the sets.
          owners: each token's set, as `without_padding` gives it.
        """
        scattered = partial(self._by_scatter, hashes, values, owners, len(spans))
        if self.bits > MOST_DENSE_BITS or not len(spans):
            return scattered()
        with loops.varying_like(hashes, values, spans):
            return loops.by_platform(scattered, partial(self._by_products, hashes, values, spans))

    def _by_scatter(self, hashes: Array, values: Array, owners: Array, sets: int) -> Array:
        """The slots of padding fall past the end."""
        (tokens, count), bits, width = hashes.shape, self.bits, self.width
        values = jnp.broadcast_to(values.reshape(tokens, -1, width), (tokens, count, width))
        groups = owners[:, None] * count + numbers(count)[None]
        slots, size = (groups << bits) + hashes, sets * count << bits
        members = jnp.zeros(size, jnp.float32).at[slots].add(1, mode="drop")
        blocks = jnp.zeros((size, width), jnp.float32)
        if self.fills:
            nearest, exists = _nearest_tokens(slots, sets * count, bits)
            repetition = (numbers(size) >> bits) % count
            rows = jnp.where(exists & (members == 0), nearest * count + repetition, slots.size)
            # Without the barrier, XLA computes each row number again for every column.
            rows = jax.lax.optimization_barrier(rows)
            blocks = values.reshape(-1, width).at[rows].get(mode="fill", fill_value=0)
        blocks = blocks.at[slots].add(values, mode="drop")
        if self.averages:
            blocks /= jnp.maximum(members, 1)[:, None]
        return blocks.reshape(sets, (count << bits) * width)

    def _by_products(self, hashes: Array, values: Array, spans: Array) -> Array:
        """In each piece and repetition, a matrix of zeros and ones multiplies the values."""
        (tokens, count), sets, buckets = hashes.shape, len(spans), 1 << self.bits
        hashes, values = (in_blocks(x, sets, per_set=1) for x in (hashes, values))
        size, none = hashes.shape[1], (self.bits + 1) * tokens
        together = STEP_VALUES // (count * buckets * max(size, self.width))
        steps = Pieces.of(hashes, spans).in_steps(together, sets)

        def keys(some: Pieces) -> Array:
            """Hamming distance x tokens + token, (pieces, R, buckets, size)."""
            own = hashes[some.blocks].swapaxes(1, 2)[:, :, None]
            distances = jax.lax.population_count(own ^ numbers(buckets)[None, None, :, None])
            rows = (size * some.blocks[:, None] + numbers(size)[None])[:, None, None]
            return jnp.where(some.inside[:, None, None], distances * tokens + rows, none)

        def lower(least: Array, some: Pieces) -> tuple[Array, None]:
            own = keys(some).min(3).reshape(len(some.owners), -1)
            return least.at[some.owners].min(own, mode="drop", indices_are_sorted=True), None

        # A token is in a bucket if its key is at most the limit. Keys under `tokens` are its own.
        limits = None
        if self.fills:
            least = loops.varying(jnp.full((sets, count * buckets), none - 1, jnp.int32))
            limits = jnp.maximum(jax.lax.scan(lower, least, steps)[0], tokens - 1)

        @partial(jax.checkpoint, prevent_cse=False)
        def add(sums: Array, some: Pieces) -> tuple[Array, None]:
            pieces = len(some.owners)
            limit = (
                tokens - 1 if limits is None else limits[some.owners].reshape(pieces, count, -1, 1)
            )
            members = (keys(some) <= limit).astype(jnp.float32)
            own = some.tokens(values).reshape(pieces, size, -1, self.width)
            if self.averages:  # A column of ones counts the members.
                own = jnp.pad(own, ((0, 0),) * 3 + ((0, 1),), constant_values=1)
            found = jnp.einsum("prkt,ptrw->pwrk", members, own, precision=jax.lax.Precision.HIGHEST)
            found = found.reshape(pieces, -1)
            return sums.at[some.owners].add(found, mode="drop", indices_are_sorted=True), None

        sums = jnp.zeros((sets, (self.width + self.averages) * count * buckets), jnp.float32)
        sums = jax.lax.scan(add, loops.varying(sums), steps)[0].reshape(sets, -1, count * buckets)
        if self.averages:
            sums = sums[:, :-1] / jnp.maximum(jax.lax.stop_gradient(sums[:, -1:]), 1)
        return sums.swapaxes(1, 2).reshape(sets, -1)


def _nearest_tokens(slots: Array, groups: int, bits: int) -> tuple[Array, Array]:
    """For each bucket, the first of its set's tokens at the least Hamming distance, if it has any.

    Hamming distance is a sum over bits, so the minimum can be taken one bit at a time. A key is
    distance x tokens + token.
    """
    count = len(slots)
    numbers = jnp.broadcast_to(jnp.arange(count, dtype=jnp.int32)[:, None], slots.shape)
    none = (bits + 1) * count
    best = jnp.full(groups << bits, none, jnp.int32).at[slots].min(numbers, mode="drop")
    best = best.reshape(groups, 1 << bits).T  # Buckets first, so that each step is on long rows.
    for bit in range(bits):
        pairs = jax.lax.optimization_barrier(best).reshape(1 << bits - bit - 1, 2, groups << bit)
        best = jnp.minimum(pairs, pairs[:, ::-1] + count)
    best = best.reshape(1 << bits, groups).T.ravel()
    return best % count, best < none
