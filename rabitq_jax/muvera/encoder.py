"""What the encoders of token sets have in common."""

from dataclasses import KW_ONLY
from typing import Any, Self

from rabitq_jax.core import checks
from rabitq_jax.core.node import Array, Node, static
from rabitq_jax.muvera.sets import TokenSets


class Encoder(Node):
    """Turns sets into vectors whose inner product ranks documents as Chamfer similarity does.

    Sets are flat (tokens, dim) rows with lengths, a padded (sets, length, dim) array with lengths,
    or a list of matrices. Up to rounding, a set's encoding depends on neither its batch nor its
    padding. That of an empty set is zero. NaN or infinity in a token is an error; under `jit` it
    spoils only that set's encoding.
    """

    _: KW_ONLY
    output_dim: int = static()

    @property
    def dim(self) -> int:
        """The dimension of the tokens."""
        raise NotImplementedError

    def describe(self) -> dict[str, Any]:
        """Settings worth showing to a user."""
        raise NotImplementedError

    def _inspect(self) -> None:
        super()._inspect()
        checks.integer("output_dim", self.output_dim, 1)

    def for_queries(self) -> Self:
        """Without whatever only documents need."""
        return self

    def queries(self, sets: TokenSets) -> Array:
        """`encode_queries` for checked sets."""
        raise NotImplementedError

    def documents(self, sets: TokenSets) -> Array:
        """`encode_documents` for checked sets."""
        raise NotImplementedError

    def encode_queries(self, tokens: Any, lengths: Any = None) -> Array:
        """float32 (sets, output_dim)."""
        sets = TokenSets.checked("tokens", tokens, lengths, self.dim)
        return checks.like(self.queries(sets), sets.tokens)

    def encode_documents(self, tokens: Any, lengths: Any = None) -> Array:
        """float32 (sets, output_dim)."""
        sets = TokenSets.checked("tokens", tokens, lengths, self.dim)
        return checks.like(self.documents(sets), sets.tokens)
