"""Users' 64-bit ids, held in 32-bit arrays so that JAX cannot narrow them."""

import operator
from collections.abc import Callable, Iterator, Set, ValuesView
from functools import cached_property
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import xxhash

from rabitq_jax.core import memory, parallel
from rabitq_jax.core.arrays import extremes
from rabitq_jax.core.node import Array, Node
from rabitq_jax.kernels.common.id_chains import IdChains

MAX_ID = 2**63 - 1


class MissingId(KeyError, ValueError):
    """An id that was asked for is not in the index."""

    __str__ = ValueError.__str__  # A KeyError's message would be in quotes.


def as_id(value: Any) -> np.ndarray:
    """The one id that is equal to a value, or no id."""
    try:
        number = operator.index(value)
    except TypeError:
        number = -1
    return np.array([number] if 0 <= number <= MAX_ID else [], np.int64)


def as_ids(name: str, value: Any) -> np.ndarray:
    """An int64 array of the same shape."""
    if type(value) is np.ndarray and value.dtype == np.int64:
        return value
    if isinstance(value, jax.core.Tracer):
        raise TypeError(f"{name} must be concrete; under jit, pass index.prepare_filter(ids)")
    ids = np.asarray(list(value) if isinstance(value, Set | ValuesView | Iterator) else value)
    if ids.size and (ids.dtype.kind not in "iu" or ids.max() > MAX_ID):
        raise (ValueError if ids.dtype.kind in "uO" else TypeError)(
            f"{name} must be integers from 0 to 2**63 - 1, but are {ids.dtype}"
        )
    return ids.astype(np.int64, copy=False)


def new_ids(value: Any, count: int, first: int) -> np.ndarray:
    """Checked ids for `count` new items. By default they count up from `first`."""
    if value is None:
        if first + count - 1 > MAX_ID:
            raise ValueError("the default ids would pass 2**63 - 1; pass ids=")
        return np.arange(count, dtype=np.int64) + min(first, MAX_ID)
    ids = as_ids("ids", value)
    if ids.shape != (count,):
        raise ValueError(f"ids must have shape ({count},), one for each item, not {ids.shape}")
    if count == 1 and ids[0] >= 0:
        return ids
    ordered = np.sort(ids)
    if count and ordered[0] < 0:
        raise ValueError(f"ids must not be negative, but one is {ordered[0]}")
    if len(repeated := ordered[1:][ordered[1:] == ordered[:-1]]):
        raise ValueError(f"ids must be distinct, but {repeated[0]} is repeated")
    return ids


def check_held(ids: np.ndarray, held: np.ndarray) -> None:
    if not held.all():
        raise MissingId(f"the id {ids[~held][0]} is not in the index")


def check_new(ids: np.ndarray, next_id: int, held: Callable[[np.ndarray], np.ndarray]) -> None:
    """Refuses to add a live id. None from `next_id` up is in use."""
    if len(ids) and extremes(ids)[0] < next_id and len(taken := ids[held(ids)]):
        raise ValueError(f"the id {taken[0]} is already in the index; remove it first")


def check_live(ids: np.ndarray, held: np.ndarray) -> None:
    """Refuses to remove an id that is not there."""
    if np.count_nonzero(held) < len(held):
        raise ValueError(f"the id {ids[~held][0]} is not in the index, so none were removed")


class Ids(Node):
    """The id of each row, and then -1 for row -1. The id of a row that is not live means nothing.

    Attributes:
      words: int32 (rows + 1, 1), or (rows + 1, 2) with the low word first where ids need 64 bits.
    """

    words: Array

    in_words: ClassVar[bool] = True  # Whether `at` reads `words`, so that C++ can do it instead.

    @classmethod
    def of(cls, ids: np.ndarray) -> "Ids":
        words = cls.blank(len(ids), ids.max(initial=0) >= 2**31)
        words.values[:] = ids
        return memory.on_device(words)

    @classmethod
    def blank(cls, rows: int, wide: bool) -> "Ids":
        """On the host, with -1 for every row."""
        words = memory.zeros((rows + 1, 1 + int(wide)), np.int32)
        words[:] = -1
        return cls(words)

    def __len__(self) -> int:
        return self.words.shape[0] - 1

    @property
    def is_wide(self) -> bool:
        return self.words.shape[1] == 2

    @cached_property
    def _words(self) -> np.ndarray:
        return np.ascontiguousarray(self.words)

    @cached_property
    def _table(self) -> np.ndarray:
        return self._words.view(np.int64 if self.is_wide else np.int32)[:, 0]

    @property
    def values(self) -> np.ndarray:
        """The ids of all rows, on the host."""
        return self._table[:-1]

    @cached_property
    def chains(self) -> IdChains:
        return IdChains.of(self._words)

    def rows_of(self, ids: np.ndarray, live: np.ndarray | None) -> np.ndarray:
        """The row of each of (n,) ids among those in the mask `live`, or -1."""
        return self.chains.find(self._words, ids, live)

    def at(self, rows: Array) -> Array:
        """The ids of rows: int64 for NumPy rows, and as wide as JAX allows for JAX rows."""
        if type(rows) is np.ndarray:
            return self._table.take(rows, mode="wrap").astype(np.int64)
        if not self.is_wide:  # A TPU would copy the whole table to gather rows of one word.
            return parallel.take(self.words, rows, 0)
        check_x64()
        return jax.lax.bitcast_convert_type(parallel.take(self.words, rows), jnp.int64)


def check_x64() -> None:
    if not jax.config.read("jax_enable_x64"):
        raise ValueError(
            "this index has ids from 2**31 up, which JAX arrays cannot hold; "
            "search with NumPy queries outside jit, or turn on jax_enable_x64"
        )


def as_words(value: int) -> np.ndarray:
    """A 64-bit number as uint32 (2,), the low word first."""
    return np.array([value & 0xFFFFFFFF, value >> 32], np.uint32)


def from_words(words: Array) -> int:
    return int.from_bytes(words.tobytes(), "little")


def digest(*arrays: np.ndarray) -> int:
    """A 64-bit hash of the arrays' bytes."""
    return xxhash.xxh3_64_intdigest(b"".join([array.tobytes() for array in arrays]))
