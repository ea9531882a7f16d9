"""The program that searches a mesh: each device its own shard, then one gather of their top k."""

import contextlib
from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

from rabitq_jax.core import compiled
from rabitq_jax.core.node import Array
from rabitq_jax.indexes.filters import Filter, mask_widths
from rabitq_jax.indexes.search import merge
from rabitq_jax.indexes.sharded.stack import Stack
from rabitq_jax.kernels.call import errors_held
from rabitq_jax.kernels.common import shard_check
from rabitq_jax.kernels.common.search import Hits

DISAGREED = -1  # The work of a search in which the processes had different arguments.


def has_wide_ids(stack: Stack) -> bool:
    return any(s.ids.words.shape[1] == 2 for shard in stack.outlines for s in shard.segments)


def _widest_masks(stack: Stack) -> list[int]:
    widths = [mask_widths(outline.segments) for outline in stack.outlines]
    return [max(w[i] for w in widths if i < len(w)) for i in range(max(map(len, widths)))]


def prepare_filter(stack: Stack, layout: Array, allow: Any) -> Filter:
    """A filter whose masks are those of the shards, widened to match and split over the mesh."""
    placement, shards = stack.placement, stack.shards
    allow = list(allow) if isinstance(allow, Iterator) else allow
    filters = placement.each(lambda number: shards[number].prepare_filter(allow))
    owners = next(iter(filters.values())).owners
    placement.agree("number of filters", len(next(iter(filters.values())).masks[0]))

    def widened(own: Filter, segment: int, width: int) -> np.ndarray:
        mask = own.masks[segment] if segment < len(own.masks) else own.masks[0][:, :0]
        return np.pad(mask, ((0, 0), (0, width - mask.shape[1])))

    masks = tuple(
        placement.split({number: widened(own, *place) for number, own in filters.items()})
        for place in enumerate(_widest_masks(stack))
    )
    return Filter(
        masks, layout, min(placement.gather_facts(filters, lambda own: own.share)), owners
    )


def check_filter(stack: Stack, layout: Array, allow: Filter) -> None:
    """Refuses a stale filter. Where a trace hides that, the search finds nothing instead."""
    allow.check(_widest_masks(stack), layout)
    if len(allow.masks[0]) % stack.placement.count:
        raise ValueError("this filter was prepared for another index; prepare it again")


@partial(compiled.jit, static_argnums=(5, 6, 7))
def search(
    stack: Stack,
    layout: Array,
    queries: tuple[Array, ...],
    radius: Array | None,
    allow: Filter | None,
    k: int,
    options: tuple[tuple[str, Any], ...],
    _backend: str,  # Part of jit's cache key.
) -> Hits:
    """`shard.search(*queries, k=k, **options)` on all shards, merged. Queries are one batch."""
    placement = stack.placement
    whole, split = PartitionSpec(), PartitionSpec(placement.axes)
    id_type = jnp.int64 if has_wide_ids(stack) else jnp.int32

    def on_device(own: tuple, shared: tuple) -> Hits:
        (parts, masks), (form_of, layout, queries, radius, filter_layout, owners) = own, shared

        def search_as(form: int) -> Hits:
            shard = stack.shard(form, parts).replace(layout=layout)
            given = dict(options) | ({} if radius is None else {"radius": radius})
            if allow is not None:
                pairs = zip(masks, mask_widths(shard.segments), strict=False)
                fitted = tuple(mask[:, :width] for mask, width in pairs)
                given["allow"] = Filter(fitted, filter_layout, allow.share, owners)
            with errors_held():
                found = shard.search(*queries, k=k, **given)  # type: ignore[attr-defined]
            return found.ids.astype(id_type), found.distances, found.work

        branches = [partial(search_as, form) for form in range(len(stack.forms))]
        hits = jax.lax.switch(form_of[jax.lax.axis_index(placement.axes)], branches)
        stamp = _stamp(queries, radius, options) if placement.spans_processes else jnp.int32(0)
        return _merged(hits, stamp, placement.axes)

    masks, of_filter = (
        ((), (None, None)) if allow is None else (allow.masks, (allow.layout, allow.owners))
    )
    shared = jax.lax.stop_gradient((stack.form_of, layout, queries, radius, *of_filter))
    if placement.mesh.explicit_axes:
        shared = jax.sharding.reshard(shared, NamedSharding(placement.mesh, whole))
    # A kernel's call does not say along which axes its results vary, so that goes unchecked.
    return jax.shard_map(
        on_device, mesh=placement.mesh, in_specs=(split, whole), out_specs=whole, check_vma=False
    )((jax.lax.stop_gradient(stack.arrays), masks), shared)


@contextlib.contextmanager
def explained(stack: Stack, queries: tuple, k: int, options: tuple) -> Iterator[None]:
    """Where the program says only that a shard failed, raises that shard's own error."""

    def search_alone(number: int) -> None:
        try:
            stack.shards[number].search(*queries, k=k, **dict(options))  # type: ignore[attr-defined]
        except ValueError as error:
            raise ValueError(f"shard {number}: {error}") from None

    try:
        yield
    except jax.errors.JaxRuntimeError as error:
        if "the search of shard" in str(error):
            stack.placement.each(search_alone)
        raise


def _words(array: Array) -> Array:
    """The bits of a matrix as int32."""
    width = array.shape[1] * array.dtype.itemsize // 4
    return jax.lax.bitcast_convert_type(array, jnp.int32).reshape(len(array), width)


def _stamp(queries: tuple[Array, ...], radius: Array | None, options: tuple) -> Array:
    """A checksum of the arguments. JAX takes it on trust that all processes give the same."""
    total = jnp.int32(0)
    text = np.frombuffer(repr(options).encode(), np.uint8).astype(np.int32)
    for array in jax.tree.leaves((queries, radius, text)):
        words = _words(array.reshape(-1, 1)).ravel()
        mixed = (words ^ (words >> 15)) * (2 * jnp.arange(len(words), dtype=jnp.int32) + 1)
        total = 31 * total + mixed.sum(dtype=jnp.int32)
    return total


def _merged(hits: Hits, stamp: Array, axes: tuple[str, ...]) -> Hits:
    """The best k of all devices. Everything travels in one message."""
    (count, k), id_type = hits[0].shape, hits[0].dtype
    message = jnp.concatenate([*map(_words, hits), jnp.full((count, 1), stamp)], axis=1)
    gathered = jax.lax.all_gather(message, axes, axis=1)
    gathered = shard_check.checked(gathered, gathered[..., -3:-1])
    ends = message.shape[1] - np.array([k + 3, 3, 1])
    ids, distances, work, stamps = jnp.split(gathered, ends, axis=2)
    total = gathered.shape[1] * k
    ids = ids.reshape((count, total) if id_type == jnp.int32 else (count, total, 2))
    ids = jax.lax.bitcast_convert_type(ids, id_type)
    distances = jax.lax.bitcast_convert_type(distances.reshape(count, total), jnp.float32)
    # The sum of the shards' work saturates, as a kernel's count does.
    most = np.iinfo(np.int32).max
    overflows = work.astype(jnp.float32).sum(1) > 0.999 * most
    work = jnp.where(overflows, most, work.sum(1, dtype=jnp.int32))
    ids, distances, work = merge([(ids, distances, work)], k)
    agreed = (stamps == stamp).all(1)
    return (
        jnp.where(agreed, ids, -1),
        jnp.where(agreed, distances, jnp.inf),
        jnp.where(agreed, work, DISAGREED),
    )
