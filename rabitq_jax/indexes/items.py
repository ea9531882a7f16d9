"""The two kinds of item that an index holds: vectors, and sets of tokens."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils

from rabitq_jax.core import checks
from rabitq_jax.core.arrays import is_traced
from rabitq_jax.core.node import Array
from rabitq_jax.indexes.structure import Structure
from rabitq_jax.kernels.common.store import check_rows, usable
from rabitq_jax.kernels.multivector.spans import without_padding
from rabitq_jax.muvera.sets import TokenSets, room_for, spans_of
from rabitq_jax.muvera.token_store import Corpus


class Vectors:
    """The items of a single-vector index."""

    @staticmethod
    def items(name: str, dim: int | None, values: Any, lengths: Any = None) -> np.ndarray:
        """Concrete items, which an array of numbers can index."""
        if lengths is not None:
            raise TypeError("only a MultiVectorIndex takes lengths; give the rest by keyword")
        return checks.matrix(name, values, dim)

    @staticmethod
    def none(dim: int) -> tuple[Array, ...]:
        """No queries, as `search` takes them."""
        return (np.zeros((0, dim), np.float32),)

    @staticmethod
    def arguments(items: np.ndarray) -> tuple[Array, ...]:
        """Items as `build` and `add` take them."""
        return (items,)

    @staticmethod
    def check(items: np.ndarray, metric: str) -> None:
        """Refuses a bad item by its number in the whole input, which a shard does not know."""
        check_rows(items, metric)

    @staticmethod
    def sample(items: np.ndarray) -> np.ndarray:
        """Items as the queries of a planned search."""
        return checks.float32(items)

    @staticmethod
    def join(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return np.concatenate([first, checks.float32(second)])

    @staticmethod
    def placeholder(no_items: np.ndarray) -> np.ndarray:
        """One item of the right dimension, for the dead row of an empty index."""
        return np.ones((1, no_items.shape[1]), np.float32)

    @staticmethod
    def usable(items: Array, structure: Structure) -> Array:
        """In JAX: which items a build outside a trace would not have refused."""
        rotation = structure.given_parts().get("rotation")
        return usable(jnp.asarray(items), structure.metric) & (
            not rotation or rotation.is_orthogonal()
        )

    @staticmethod
    def batch(dim: int, queries: Any) -> tuple[tuple[Array, ...], tuple[int, ...]]:
        """Checked queries as arrays that `search` takes under jit, and the shape of their batch."""
        queries = checks.numeric("queries", queries)
        if not is_traced(queries):
            queries = gathered(queries)
        queries = checks.vectors("queries", queries, dim)
        checks.finite("queries", queries)
        return (queries if queries.ndim == 2 else queries.reshape(-1, dim),), queries.shape[:-1]


class Sets:
    """The items of a multi-vector index. The methods are those of `Vectors`."""

    @staticmethod
    def items(name: str, dim: int | None, values: Any, lengths: Any = None) -> TokenSets:
        if (sets := TokenSets.of(name, values, lengths, dim)).traced:
            raise TypeError(f"{name} must be concrete arrays: call this outside jit")
        return sets

    @staticmethod
    def none(dim: int) -> tuple[Array, ...]:
        return np.zeros((0, dim), np.float32), np.zeros(0, np.int32)

    @staticmethod
    def arguments(items: TokenSets) -> tuple[Array, ...]:
        return items.tokens, items.lengths

    @staticmethod
    def check(items: TokenSets, metric: str) -> None:
        items.check_finite("tokens")
        if not items.lengths.all():
            raise ValueError(f"document {np.argmin(items.lengths)} has no tokens; leave it out")

    @staticmethod
    def sample(items: TokenSets) -> TokenSets:
        items.check_finite("queries")
        return items[:]

    @staticmethod
    def join(first: TokenSets, second: TokenSets) -> TokenSets:
        tokens = np.concatenate([first[:].tokens, second[:].tokens])
        spans = spans_of(np.concatenate([first.lengths, second.lengths]))
        return first.replace(tokens=tokens, spans=spans)

    @staticmethod
    def placeholder(no_items: Corpus) -> Corpus:
        tokens = np.ones((1, no_items.dim), np.float32)
        return Corpus(tokens, spans_of(np.ones(1, np.int32)), queries=no_items.queries)

    @staticmethod
    def usable(items: Corpus, structure: Structure) -> Array:
        tokens, owners = without_padding(jnp.asarray(items.tokens), items.spans)
        bad = ~jnp.isfinite(tokens.astype(jnp.float32)).all(1)
        return (items.lengths > 0) & ~jnp.zeros(len(items), bool).at[owners].max(bad, mode="drop")

    @staticmethod
    def batch(dim: int, tokens: Any, lengths: Any) -> tuple[tuple[Array, ...], tuple[int, ...]]:
        sets = TokenSets.checked("query_tokens", tokens, lengths, dim)
        if sets.traced:
            return (tokens, lengths), (len(sets),)
        sets = sets[:]
        longest = room_for(int(sets.lengths.max(initial=1)), 32)  # Few shapes, few compilations.
        return (sets.stacked(longest), sets.lengths), (len(sets),)


def gathered(array: Array) -> np.ndarray:
    """A concrete array on the host, even if other processes hold parts of it."""
    if isinstance(array, jax.Array) and not (
        array.is_fully_addressable or array.is_fully_replicated
    ):
        return multihost_utils.process_allgather(array, tiled=True)
    return np.asarray(array)
