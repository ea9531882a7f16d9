"""Sets of rows as bits: uint32 (sets, words), with row r at bit r % 32 of word r // 32."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rabitq_jax.core.arrays import namespace
from rabitq_jax.core.node import Array

_BITS = np.uint32(1) << np.arange(32, dtype=np.uint32)


class Allowed(NamedTuple):
    """The rows that each query may return. In its place, None allows every row.

    Attributes:
      masks: uint32 (filters, words).
      counts: int32 (filters,), the rows in each.
      owners: int32 (queries,), the mask of each query. None if there is one for all.
      share: a static guess at the share of the rows that the narrowest mask allows.
    """

    masks: Array
    counts: Array
    owners: Array | None = None
    share: float = 1.0

    @classmethod
    def of(cls, masks: Array, owners: Array | None = None, share: float = 1.0) -> "Allowed":
        """Without `owners`, there is one mask, or one for each query."""
        if owners is None and len(masks) > 1:
            owners = np.arange(len(masks), dtype=np.int32)
        return cls(masks, count(masks), owners, share)

    def for_queries(self, numbers: Array | slice) -> "Allowed":
        return self if self.owners is None else self._replace(owners=self.owners[numbers])

    def words(self, places: Array) -> Array:
        """In JAX: each query's words at (queries or 1, ...) places. Those past the end are 0."""
        owners = 0 if self.owners is None else self.owners.reshape(-1, *[1] * (places.ndim - 1))
        return self.masks.at[owners, places].get(mode="fill", fill_value=0)

    def allows(self, rows: Array) -> Array:
        """In JAX: whether each query may return each of its (queries or 1, ...) rows."""
        return has_bit(self.words(rows >> 5), rows)

    def windows(self, firsts: Array, size: int) -> Array:
        """In JAX: the bits of `size` rows from each of (queries, n) first rows, as words."""
        steps = jnp.arange(size // 32 + 1, dtype=jnp.int32)[None, None]
        words = self.words((firsts >> 5)[..., None] + steps)
        shift = (firsts & 31).astype(jnp.uint32)[..., None]
        return words[..., :-1] >> shift | words[..., 1:] << 1 << 31 - shift

    def before(self, rows: Array) -> Array:
        """In JAX: how many rows each query may return of those before its (queries, n) rows."""
        sums = jnp.bitwise_count(self.masks).astype(jnp.int32).cumsum(1, dtype=jnp.int32)
        owners = 0 if self.owners is None else self.owners[:, None]
        rest = jnp.bitwise_count(self.words(rows >> 5) >> (rows & 31).astype(jnp.uint32))
        return sums.at[owners, rows >> 5].get(mode="clip") - rest

    def counts_for(self, queries: int) -> Array:
        """In JAX: the number of rows that each query may return."""
        owners = jnp.zeros(queries, jnp.int32) if self.owners is None else self.owners
        return self.counts[owners]

    def shares(self, queries: int, size: Array) -> Array:
        """In JAX: `coarse_share` for each query."""
        counts = jnp.clip(self.counts_for(queries), 1, size).astype(jnp.float32)
        powers = jnp.round(jnp.log2(jnp.asarray(size, jnp.float32) / counts)).astype(jnp.int32)
        return jnp.ldexp(jnp.float32(1), -powers)


def coarse_share(count: int, size: int) -> float:
    """count / size to the nearest power of 2, so that it can be static and seldom change."""
    return 2.0 ** round(math.log2(max(count, 1) / max(size, 1)))


def word_count(rows: int) -> int:
    return -(-rows // 32)


def count(masks: Array) -> Array:
    """The set bits along the last axis, as int32."""
    return namespace(masks).bitwise_count(masks).sum(-1, dtype=np.int32)


def pack(allowed: Array) -> Array:
    """Booleans (..., rows) to words (..., ceil(rows / 32))."""
    xp = namespace(allowed)
    if spare := -allowed.shape[-1] % 32:
        allowed = xp.concatenate([allowed, xp.zeros((*allowed.shape[:-1], spare), bool)], axis=-1)
    return xp.packbits(allowed, axis=-1, bitorder="little").view(np.uint32)


def unpack(mask: Array | None, rows: int) -> np.ndarray:
    """The booleans of a mask's first row. None stands for every row."""
    if mask is None:
        return np.ones(rows, bool)
    bytes_ = np.ascontiguousarray(np.asarray(mask)[0]).view(np.uint8)
    return np.unpackbits(bytes_, count=rows, bitorder="little").view(bool)


def rows_of(mask: np.ndarray) -> np.ndarray:
    """The rows in a mask's first set, ascending."""
    words = np.flatnonzero(mask[0])
    bits = np.flatnonzero(np.unpackbits(mask[0, words].view(np.uint8), bitorder="little"))
    return 32 * words[bits >> 5] + (bits & 31)


def contains(mask: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Whether each row is in a mask's first set."""
    return (mask[0, rows >> 5] >> (rows & 31) & 1).astype(bool)


def count_between(mask: np.ndarray, firsts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """The number of rows of a mask's first set in each of some runs of rows."""
    words = np.append(mask[0], np.uint32(0))
    through = np.cumsum(np.bitwise_count(words), dtype=np.int32)

    def before(rows: np.ndarray) -> np.ndarray:
        return through[rows >> 5] - np.bitwise_count(words[rows >> 5] >> (rows & 31))

    return before(ends) - before(firsts)


def toggle(mask: np.ndarray, rows: np.ndarray) -> None:
    """Flips the bits of distinct rows in a mask's first set."""
    if len(rows) == 1:  # As in most upserts, where the general form takes ten times as long.
        word, bit = divmod(rows.item(), 32)
        mask[0, word] ^= 1 << bit
    else:
        np.bitwise_xor.at(mask[0], rows >> 5, _BITS[rows & 31])


def intersect(a: Array | None, b: Array | None) -> Array | None:
    return b if a is None else a if b is None else a & b


def lowest(counts: Array) -> Array:
    """In JAX: words whose lowest bits are set, from 0 to 32 of them."""
    return jnp.where(counts > 0, ~jnp.uint32(0) >> (32 - counts).astype(jnp.uint32), 0)


def has_bit(words: Array, rows: Array) -> Array:
    """In JAX: each row's bit in its own word."""
    return (words >> (rows & 31).astype(jnp.uint32) & 1).astype(bool)


def bits(words: Array) -> Array:
    """In JAX: (..., words) to booleans (..., 32 x words)."""
    places = jax.lax.broadcasted_iota(jnp.uint32, (*words.shape, 32), words.ndim)
    return has_bit(words[..., None], places).reshape(*words.shape[:-1], 32 * words.shape[-1])
