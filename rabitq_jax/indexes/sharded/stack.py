"""Holds one index a device as arrays that are split over a mesh.

`shard_map` runs one program on arrays of one shape, but shards are built apart. Those that differ
only in length are padded to match. Any that still differ (one has recent additions, another keeps
its rows as bytes) have another *form*, and the program has a branch for each form.
"""

import json
from collections.abc import Mapping, Sequence
from functools import cached_property, lru_cache
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from rabitq_jax.core import memory
from rabitq_jax.core.node import Array, Node, static
from rabitq_jax.indexes.base import Index
from rabitq_jax.indexes.ids import Ids
from rabitq_jax.indexes.segment import Segment
from rabitq_jax.indexes.sharded.mesh import Placement, put
from rabitq_jax.io.index_files import schema
from rabitq_jax.kernels.common.centroids import Centroids

Slot = tuple[str, str, tuple[int, ...]]  # A leaf's path, dtype and shape.


class Stack(Node):
    """The shards of a mesh.

    Attributes:
      arrays: for each slot, the shards' leaves joined along axis 0. A shard whose form does not use
        the slot has zeros there, which on a CPU take no memory.
      form_of: int32 (shards,), each shard's place in `forms`.
      forms: the distinct shards as JSON, with a dtype and a shape in place of each array.
    """

    arrays: tuple[Array, ...]
    form_of: Array
    forms: tuple[str, ...] = static()
    placement: Placement = static()

    @classmethod
    def of(cls, shards: Mapping[int, Index], placement: Placement) -> Self:
        """From this process's shards."""
        shards = {s: put(x, placement.local[s][0]) for s, x in _aligned(shards, placement).items()}
        described = placement.gather_facts(shards, describe_form)
        forms = tuple(sorted(set(described)))
        held = {
            number: dict(zip(_slots(shard), jax.tree.leaves(shard), strict=True))
            for number, shard in shards.items()
        }

        def part(number: int, slot: Slot) -> Array:
            leaf = held[number].get(slot)
            leaf = memory.zeros(slot[2], jnp.dtype(slot[1])) if leaf is None else leaf
            return leaf if leaf.ndim else leaf[None]

        arrays = [placement.split({s: part(s, slot) for s in shards}) for slot in all_slots(forms)]
        form_of = placement.replicated(np.array([forms.index(f) for f in described], np.int32))
        stack = cls(tuple(arrays), form_of, forms, placement)
        stack.__dict__["shards"] = shards  # The same arrays, and what the shards have cached.
        return stack

    @property
    def outlines(self) -> list[Index]:
        """An index of each form, good for its settings and shapes but not its contents."""
        return [_outline(form) for form in self.forms]

    def shard(self, form: int, parts: Sequence[Array]) -> Index:
        """The index that one device's parts of `arrays` stand for."""
        outline = _outline(self.forms[form])
        held = dict(zip(all_slots(self.forms), parts, strict=True))

        def leaf(slot: Slot) -> Array:
            return held[slot] if slot[2] else held[slot][0]

        return jax.tree.unflatten(jax.tree.structure(outline), map(leaf, _slots(outline)))

    @cached_property
    def shards(self) -> dict[int, Index]:
        """This process's shards, by number."""
        if self.traced:
            raise TypeError("under jit a sharded index can only be searched")
        parts = [{p.device: p.data for p in array.addressable_shards} for array in self.arrays]
        form_of, local = np.asarray(self.form_of), self.placement.local
        if any(devices[0] not in part for part in parts for devices in local.values()):
            raise ValueError("the arrays of this index were moved off its mesh")
        return {s: self.shard(form_of[s], [part[local[s][0]] for part in parts]) for s in local}


def describe_form(shard: Index) -> str:
    return json.dumps(schema.describe(shard, lambda x: {"dtype": x.dtype.name, "shape": x.shape}))


@lru_cache(maxsize=256)
def _outline(form: str) -> Index:
    def blank(entry: dict[str, Any]) -> np.ndarray:
        return np.broadcast_to(np.zeros((), jnp.dtype(entry["dtype"])), entry["shape"])

    return schema.restore(json.loads(form), blank)


def _slots(node: Node) -> list[Slot]:
    leaves = jax.tree.leaves_with_path(node)
    return [(jax.tree_util.keystr(path), leaf.dtype.name, leaf.shape) for path, leaf in leaves]


@lru_cache(maxsize=64)
def all_slots(forms: tuple[str, ...]) -> list[Slot]:
    return sorted({slot for form in forms for slot in _slots(_outline(form))})


def _aligned(shards: Mapping[int, Index], placement: Placement) -> dict[int, Index]:
    """The shards, with the main segments that are alike padded to the longest of them."""
    facts = placement.gather_facts(
        shards, lambda shard: (_likeness(shard.main), _lengths(shard.main))
    )
    families: dict[str, list[list[int]]] = {}
    for likeness, lengths in facts:
        families.setdefault(likeness, []).append(lengths)

    def align(number: int) -> Index:
        family = np.array(families[facts[number][0]])
        *lengths, rows, has_mask = family.max(0).tolist()
        masked = has_mask or family[:, -2].min() < rows
        return shards[number].replace(main=_padded(shards[number].main, lengths, rows, masked))

    return placement.each(align)


def _likeness(segment: Segment) -> str:
    """All that padding must leave as it is. A centroid of zeros would be ranked like any other."""
    structure = segment.structure
    arrays = [(path, dtype, shape[1:]) for path, dtype, shape in _slots(structure)]
    nodes = jax.tree.leaves(structure, is_leaf=lambda node: isinstance(node, Centroids))
    centroids = [len(node) for node in nodes if isinstance(node, Centroids)]
    return json.dumps([arrays, structure.describe(), centroids])


def _lengths(segment: Segment) -> list[int]:
    leaves = [len(leaf) if leaf.ndim else 0 for leaf in jax.tree.leaves(segment.structure)]
    return [*leaves, len(segment.ids), segment.live is not None]


def _padded(segment: Segment, lengths: list[int], rows: int, masked: bool) -> Segment:
    """With zeros after each array's rows, and dead rows after the last."""

    def pad(leaf: Array, length: int) -> Array:
        return memory.padded(leaf, length) if leaf.ndim and len(leaf) != length else leaf

    if _lengths(segment)[:-2] != lengths:
        leaves, tree = jax.tree.flatten(segment.structure)
        segment = segment.replace(structure=jax.tree.unflatten(tree, map(pad, leaves, lengths)))
    spare = rows - len(segment.ids)
    if not spare and (segment.live is not None or not masked):
        return segment
    live = np.pad(segment.is_live(), (0, spare))
    ids = Ids.of(np.pad(segment.ids.values, (0, spare), constant_values=-1))
    # No search comes upon the padding, so it does not count against the share of live rows.
    return segment.with_live(live).replace(ids=ids, share=segment.share)
