"""A traced matrix as a store for `fused_scan`, which reads it where it is."""

import jax.numpy as jnp
import numpy as np

from rabitq_jax.core import loops
from rabitq_jax.core.node import Array
from rabitq_jax.kernels.common.frame import Frame, row_sums
from rabitq_jax.kernels.common.store import Store, scale_for

LEAST_SQUARE, MOST_SQUARE = 2.0**-80, 2.0**100  # A squared length between these is sound.


def in_place(vectors: Array, metric: str) -> tuple[Store, Frame]:
    """The store's `steps` take the rows to the working space, and are NaN for any not `usable`.

    One pass over the matrix shows whether all rows are of ordinary sizes. Only otherwise does a
    second find the largest number in each.
    """
    size, dim = vectors.shape

    def store_of(scale: Array, steps: Array) -> Store:
        return Store(jnp.zeros(dim, jnp.float32), scale, vectors, metric, steps)

    if metric == "cosine":
        squares = row_sums(jnp.square(vectors.astype(jnp.float32)))
        is_sound = ((squares > LEAST_SQUARE) & (squares < MOST_SQUARE)).all()
        steps = loops.cond(is_sound, lambda: 1 / jnp.sqrt(squares), lambda: _unit_steps(vectors))
        store = store_of(jnp.ones(1, jnp.float32), steps)
        return store, Frame.of(store)

    def scaled(peak: Array, is_usable: Array, is_rare: bool) -> tuple[Array, Array, Frame]:
        scale = scale_for(peak)
        steps = jnp.where(is_usable, scale, jnp.nan)
        return scale, steps, Frame.of(store_of(scale, steps), is_rare=is_rare)

    def carefully() -> tuple[Array, Array, Frame]:
        peaks = _peaks(vectors)
        return scaled(jnp.where(peaks < jnp.inf, peaks, 0).max(), peaks < jnp.inf, True)

    peak = _peaks(jnp.stack([vectors[i] for i in np.array([1, 3, 5]) * size // 6])).max()
    guess = scaled(peak, jnp.ones(size, bool), False)
    is_sound = (peak > 0) & (guess[2].squares < MOST_SQUARE).all()
    scale, steps, frame = loops.cond(is_sound, lambda: guess, carefully)
    return store_of(scale, steps), frame


def _peaks(vectors: Array) -> Array:
    """The largest magnitude in each row, or infinity if it has a NaN."""
    values = vectors.astype(jnp.float32)
    return jnp.where(jnp.isfinite(values), jnp.abs(values), jnp.inf).max(1)


def _unit_steps(vectors: Array) -> Array:
    """A row's squares neither overflow nor vanish under one of three factors."""
    values, peaks = vectors.astype(jnp.float32), _peaks(vectors)
    huge, tiny, plain = (x / jnp.linalg.norm(x * values, axis=1) for x in (2.0**-80, 2.0**80, 1.0))
    steps = jnp.where(peaks > 2.0**40, huge, jnp.where(peaks < 2.0**-40, tiny, plain))
    return jnp.where((peaks > 0) & (peaks < jnp.inf), steps, jnp.nan)
