"""Builds inverted lists inside a trace. Every shape follows from those of the input."""

from functools import partial

import jax
import jax.numpy as jnp

from rabitq_jax.core import checks, compiled, keys, loops
from rabitq_jax.core.node import Array
from rabitq_jax.indexes.ivf import training
from rabitq_jax.indexes.ivf.lists import reach
from rabitq_jax.indexes.ivf.structure import Lists
from rabitq_jax.indexes.ivf.writer import starts_of
from rabitq_jax.kernels.common import scan
from rabitq_jax.kernels.common.centroids import Centroids
from rabitq_jax.kernels.common.scan import BLOCK
from rabitq_jax.kernels.common.store import Store
from rabitq_jax.kernels.ivf.list_encode import Encoded, encode
from rabitq_jax.kmeans import traced_kmeans
from rabitq_jax.rotation import Rotation


def _by_key(values: Array) -> tuple[Array, ...]:
    """The values in order, and their places."""
    return jax.lax.sort((values, jnp.arange(len(values), dtype=jnp.int32)), 0, False, num_keys=2)


@partial(compiled.jit, static_argnums=(3, 4, 5, 6))
def build(
    vectors: Array, key: Array, rotation: Rotation, metric: str, nlist: int, bits: int, rerank: str
) -> tuple[Lists, Array]:
    """As `builder.build`, for checked settings."""
    count, precision = len(vectors), "float16" if rerank == "float16" else "float32"
    store = Store.traced_space(vectors, metric, precision)
    lists = training.without_rows(vectors, store, rotation, bits)
    chunk, rotated = checks.CHUNK_VALUES // rotation.size, rotation.for_rows(count)

    def rotate(some: Array) -> tuple[Array, Array]:
        working = store.to_working(some.astype(jnp.float32))
        return working, rotated(lambda own: own.apply_fast(working, lists.arrays.center))

    centroids, order = lists.arrays.centroids, jnp.arange(count, dtype=jnp.int32)
    labels, sizes = jnp.zeros_like(order), jnp.full(1, count, jnp.int32)
    if nlist > 1:
        sample_key, own_key = jax.random.split(jax.random.fold_in(keys.typed(key), 2))
        shuffled = _by_key(jax.random.bits(sample_key, (count,), jnp.uint32))[1]
        sample = shuffled[: training.size(nlist, rotation.size)]
        points = rotate(vectors[sample])[1] - centroids.exact
        centroids = Centroids.pack(traced_kmeans(own_key, points, nlist) + centroids.exact)

        def assign(items: Array) -> Array:
            return centroids.nearest(rotate(vectors[items])[1])[0][:, 0]

        labels, order = _by_key(loops.map_batches(assign, chunk, order))
        sizes = jnp.bincount(labels, length=nlist)

    def encode_some(items: Array, own_labels: Array) -> tuple[Array | None, Encoded, Array]:
        working, points = rotate(vectors[items])
        rows = None if rerank == "codes" else (working - store.shift[None]).astype(precision)
        own = centroids.exact[own_labels] if nlist > 1 else centroids.exact
        return rows, encode(points, own, bits, metric == "ip"), jnp.square(points - own).sum(1)

    rows, encoded, distances = loops.map_batches(encode_some, chunk, order, labels)
    # Each list starts a new block, so there is room for one partly filled block a list.
    starts, room = starts_of(sizes), (count // BLOCK + nlist) * BLOCK
    if nlist > 1:
        spreads = jnp.bincount(labels, distances, length=nlist) / jnp.maximum(sizes, 1)
        places = (starts[:, 1] * BLOCK - starts[:, 0])[labels] + jnp.arange(count, dtype=jnp.int32)
        codes, factors = (
            jnp.zeros((room, x.shape[1]), x.dtype)
            .at[places]
            .set(x, indices_are_sorted=True, unique_indices=True)
            for x in encoded[:2]
        )
    else:
        spreads = distances.mean(keepdims=True)
        codes, factors = (jnp.pad(x, ((0, room - count), (0, 0))) for x in encoded[:2])
    centroids = Centroids.pack(centroids.exact, reach(spreads, store))
    arrays = lists.arrays.replace(
        store=store.replace(rows=rows),
        centroids=centroids,
        starts=starts,
        blocks=scan.pack_blocks(codes),
        block_factors=factors[:, :2].reshape(-1, BLOCK, 2).swapaxes(1, 2),
        fine_codes=encoded.fine_codes,
    )
    return training.with_error_scales(lists.replace(arrays=arrays), vectors, order), order
