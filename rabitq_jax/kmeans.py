"""Lloyd's k-means, in memory proportional to the points and the centroids."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from rabitq_jax.core import keys, loops, progress
from rabitq_jax.core.node import Array
from rabitq_jax.kernels.common.centroids import Centroids

IDLE_SHARE = 16  # A centroid is idle with less than one in this many of its fair share of points.
EARLY, FEWEST_POINTS = 7, 16  # The rounds that may skip points, and what each centroid keeps.
SPLIT_STEP = 1 / 16  # It then moves this far from a busy centroid towards one of its points.


def kmeans(
    random: np.random.Generator, points: np.ndarray, count: int, iterations: int = 10
) -> np.ndarray:
    """Centroids (count, dim) of at least `count` float32 points.

    The dimension must be a multiple of 32. The points should be centred, rotated, and in random
    order.
    """
    everything, centroids = points, points[keys.sample(random, len(points), count)]
    with progress.bar("Clustering", iterations, "rounds") as bar:
        for left in reversed(range(iterations)):
            # The early rounds move the centroids far, so a part of the points serves them.
            stride = min(1 << left // 3, max(len(everything) // (FEWEST_POINTS * count), 1), 4)
            points = everything[: len(everything) // (stride if iterations - left <= EARLY else 1)]
            labels, distances = (found[:, 0] for found in Centroids.pack(centroids).nearest(points))
            sizes = np.bincount(labels, minlength=count)
            weights = (1 / sizes[labels]).astype(np.float32)
            members = scipy.sparse.csc_array(
                (weights, labels, np.arange(len(points) + 1)), shape=(count, len(points))
            )
            centroids = np.where(sizes[:, None] > 0, members @ points, centroids)
            if left:
                _reseed(random, centroids, points, labels, sizes, distances)
            bar.update()
    return centroids


def _reseed(
    random: np.random.Generator,
    centroids: np.ndarray,
    points: np.ndarray,
    labels: np.ndarray,
    sizes: np.ndarray,
    distances: np.ndarray,
) -> None:
    """Moves centroids with almost no members into large clusters, which they then split."""
    idle = np.flatnonzero(sizes <= len(points) // (IDLE_SHARE * len(centroids)))
    chances = np.where(distances > 0, sizes[labels].astype(np.float64), 0)
    if len(idle) and chances.any():
        chosen = random.choice(len(points), len(idle), p=chances / chances.sum())
        hosts = centroids[labels[chosen]]
        centroids[idle] = hosts + (points[chosen] - hosts) * SPLIT_STEP


def traced_kmeans(key: Array, points: Array, count: int, iterations: int = 10) -> Array:
    """`kmeans` in JAX, for a typed key."""

    weighted = jnp.pad(points, ((0, 0), (0, 1)), constant_values=1)  # One scatter also counts them.

    def move(round_: Array, centroids: Array) -> Array:
        labels, distances = (found[:, 0] for found in Centroids.pack(centroids).nearest(points))
        sums = jax.ops.segment_sum(weighted, labels, count)
        sums, sizes = sums[:, :-1], sums[:, -1]
        centroids = jnp.where(sizes[:, None] > 0, sums / jnp.maximum(sizes, 1)[:, None], centroids)
        idle = (sizes <= len(points) // (IDLE_SHARE * count)) & (round_ < iterations - 1)

        def reseeded() -> Array:
            chances = jnp.where(distances > 0, sizes[labels], 0)
            chosen = jax.random.choice(
                jax.random.fold_in(key, round_), len(points), (count,), p=chances
            )
            hosts = centroids[labels[chosen]]
            return jnp.where(
                idle[:, None], hosts + (points[chosen] - hosts) * SPLIT_STEP, centroids
            )

        return loops.cond(idle.any() & (distances > 0).any(), reseeded, lambda: centroids)

    with loops.varying_like(jax.random.key_data(key), points):
        return loops.fori_loop(iterations, move, points[:count])
