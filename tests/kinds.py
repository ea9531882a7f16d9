"""The index kinds that hold one vector an item. The shared tests run on each."""

import pytest

import rabitq_jax  # noqa: F401  Defines the subclasses.
from rabitq_jax.indexes.vector_index import VectorIndex

KINDS = sorted(VectorIndex.__subclasses__(), key=lambda kind: kind.kind)
each_kind = pytest.mark.parametrize("kind", KINDS, ids=lambda kind: kind.kind)
each_metric = pytest.mark.parametrize("metric", ["l2", "ip", "cosine"])


def effort(index, amount=10**9):
    """The keyword that sets an index's effort; by default, to more than it can use."""
    return {index.effort_name: amount} if index.effort_name else {}
