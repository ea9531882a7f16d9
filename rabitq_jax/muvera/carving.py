"""Ball carving (MUVERA's Appendix C.3): fewer query tokens, for cheaper reranking."""

import jax
import jax.numpy as jnp
import numpy as np

from rabitq_jax.core import compiled, loops
from rabitq_jax.core.node import Array
from rabitq_jax.kernels.multivector.spans import without_padding
from rabitq_jax.muvera.sets import CHUNK_TOKENS, TokenSets, room_for, spans_of


class CarvedQueries(TokenSets):
    """Queries that are encoded whole, but reranked by their `balls`."""

    balls: TokenSets

    @classmethod
    def of_sets(cls, queries: TokenSets, threshold: float) -> "CarvedQueries":
        return cls(
            queries.tokens, queries.spans, carve(queries, threshold), longest=queries.longest
        )

    def __getitem__(self, numbers: np.ndarray | slice) -> "CarvedQueries":
        some = super().__getitem__(numbers)
        return CarvedQueries(some.tokens, some.spans, self.balls[numbers])


def carve(queries: TokenSets, threshold: float) -> TokenSets:
    """Replaces each query's tokens by the sums of greedy clusters.

    The first token that is left takes all others whose product with it is at least `threshold`, τ,
    and so on until none is left. The paper uses 0.7, on unit tokens.
    """
    if queries.traced:
        return _carve(queries.float32(), threshold)
    parts = [queries[:0]]
    with jax.core.eval_context():
        for place in queries.pieces(CHUNK_TOKENS):
            piece = queries[place]
            whole = piece.padded(room_for(len(piece.tokens)), room_for(len(piece), 1))
            parts.append(_carve(whole, threshold)[: len(piece)])
    lengths = np.concatenate([part.lengths for part in parts])
    return TokenSets(np.concatenate([part.tokens for part in parts]), spans_of(lengths))


@compiled.jit
def _carve(queries: TokenSets, threshold: Array) -> TokenSets:
    """Each round carves one ball out of every query. Its sum goes to the query's next row."""
    if not len(queries) or not len(queries.tokens):
        return queries
    tokens, owners = without_padding(queries.tokens, queries.spans)
    count = len(tokens)
    rows, starts = jnp.arange(count, dtype=jnp.int32), queries.spans[:, 0]

    def carve_one(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        left, targets, balls = state
        firsts = jax.ops.segment_min(jnp.where(left, rows, count), owners, len(queries))
        leaders = firsts[owners]
        taken = left & (((tokens * tokens[leaders]).sum(1) >= threshold) | (rows == leaders))
        targets = jnp.where(taken, (starts + balls)[owners], targets)
        return left & ~taken, targets, balls + (firsts < count)

    state = owners < len(queries), jnp.full(count, count, jnp.int32), jnp.zeros_like(starts)
    with loops.varying_like(queries):
        _, targets, balls = loops.while_loop(lambda state: state[0].any(), carve_one, state)
    return TokenSets(jax.ops.segment_sum(tokens, targets, count), jnp.stack([starts, balls], 1))
