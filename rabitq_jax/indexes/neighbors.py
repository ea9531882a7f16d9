"""What a search returns."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import jax

from rabitq_jax.core.node import Array


@dataclasses.dataclass
class Neighbors:
    """What a search found, nearest first. It unpacks as in Faiss: `distances, ids = found`.

    As there, `found[1]` is the ids, and not the second query's result.

    Attributes:
      ids: (..., k). A missing result is -1.
      distances: (..., k). Smaller is better under every metric. A missing result is +inf.
      work: (..., 2), which `scanned` and `reranked` name.
      backend: the path that ran: "jax", or the instruction set of the C++ kernels.
    """

    ids: Array
    distances: Array
    work: Array
    backend: str = ""

    @classmethod
    def _of(cls, hits: tuple[Array, ...], backend: str) -> "Neighbors":
        return cls(hits[0], hits[1], hits[2], backend)

    def __iter__(self) -> Iterator[Array]:
        return iter((self.distances, self.ids))

    def __getitem__(self, place: Any) -> Any:
        return (self.distances, self.ids)[place]

    @property
    def scanned(self) -> Array:
        """For each query, the codes scanned or the edges tested."""
        return self.work[..., 0]

    @property
    def reranked(self) -> Array:
        """For each query, the exact distances computed."""
        return self.work[..., 1]

    def _reshape(self, *batch: int) -> "Neighbors":
        """With other leading axes."""
        return jax.tree.map(lambda part: part.reshape(*batch, part.shape[-1]), self)


@dataclasses.dataclass(frozen=True)
class _Remark:
    """Static data that makes no difference to a tree's structure, so that any two results match."""

    text: str = dataclasses.field(compare=False)


jax.tree_util.register_pytree_with_keys(
    Neighbors,
    lambda found: (
        [
            (jax.tree_util.GetAttrKey(name), vars(found)[name])
            for name in ("ids", "distances", "work")
        ],
        _Remark(found.backend),
    ),
    lambda remark, parts: Neighbors._of(tuple(parts), remark.text),
)
