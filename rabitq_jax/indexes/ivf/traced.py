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


@partial(compiled.jit, static_argnums=(3, 4, 5, 6))
def build(
    vectors: Array, key: Array, rotation: Rotation, metric: str, nlist: int, bits: int, rerank: str
) -> tuple[Lists, Array]:
    """As `builder.build`, for checked settings."""
    count, precision = len(vectors), "float16" if rerank == "float16" else "float32"
    store = Store.traced_space(vectors, metric, precision)
    lists = training.without_rows(vectors, store, rotation, bits)
    chunk = checks.CHUNK_VALUES // rotation.size

    def rotate(items: Array) -> tuple[Array, Array]:
        return lists.rotate(vectors[items].astype(jnp.float32))

    centroids = lists.arrays.centroids
    if nlist > 1:
        sample_key, own_key = jax.random.split(jax.random.fold_in(keys.typed(key), 2))
        sample = jax.random.permutation(sample_key, count)[: training.size(nlist, rotation.size)]
        points = rotate(sample)[1] - centroids.exact
        centroids = Centroids.pack(traced_kmeans(own_key, points, nlist) + centroids.exact)
    items = jnp.arange(count, dtype=jnp.int32)
    nearest = loops.map_batches(lambda some: centroids.nearest(rotate(some)[1]), chunk, items)
    labels, distances = (found[:, 0] for found in nearest)
    labels, order = jax.lax.sort((labels, items))
    sizes = jnp.bincount(labels, length=nlist)
    spreads = jnp.bincount(labels, distances[order], length=nlist) / jnp.maximum(sizes, 1)
    centroids = Centroids.pack(centroids.exact, reach(spreads, store))

    def encode_some(some: Array, own_labels: Array) -> tuple[Array | None, Encoded]:
        working, rotated = rotate(some)
        rows = None if rerank == "codes" else (working - store.shift[None]).astype(precision)
        return rows, encode(rotated, centroids.exact[own_labels], bits, metric == "ip")

    rows, encoded = loops.map_batches(encode_some, chunk, order, labels)
    # Each list starts a new block, so there is room for one partly filled block a list.
    starts, room = starts_of(sizes), (count // BLOCK + nlist) * BLOCK
    places = starts[labels, 1] * BLOCK + items - starts[labels, 0]
    codes, factors = (jnp.zeros((room, x.shape[1]), x.dtype).at[places].set(x) for x in encoded[:2])
    arrays = lists.arrays.replace(
        store=store.replace(rows=rows),
        centroids=centroids,
        starts=starts,
        blocks=scan.pack_blocks(codes),
        block_factors=factors[:, :2].reshape(-1, BLOCK, 2).swapaxes(1, 2),
        fine_codes=encoded.fine_codes,
    )
    return training.with_error_scales(lists.replace(arrays=arrays), vectors, order), order
