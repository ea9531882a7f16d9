"""Applies a random rotation. `rabitq_jax.rotation` draws one."""

import math
from functools import lru_cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

from rabitq_jax.core.arrays import namespace
from rabitq_jax.core.node import Array
from rabitq_jax.kernels.call import Kernel

ROUNDS = 4
DENSE_SIZE, DENSE_WORK = 1024, 1 << 28


def matmul(a: Array, b: Array) -> Array:
    """A product in full float32, which accelerators otherwise round."""
    return jnp.matmul(a, b, precision=jax.lax.Precision.HIGHEST)


def products(a: Array, b: Array) -> Array:
    """The inner products of all pairs of rows: (..., n, dim) and (..., m, dim) to (..., n, m)."""
    return jnp.einsum("...nd,...md->...nm", a, b, precision=jax.lax.Precision.HIGHEST)


def rounded_products(points: Array, rows: Array) -> Array:
    """(queries, dim) and (..., dim) to float32 (queries, ...), with both rounded to bfloat16."""
    return jax.lax.dot_general(
        points.astype(jnp.bfloat16),
        rows.astype(jnp.bfloat16),
        (((1,), (rows.ndim - 1,)), ((), ())),
        precision=jax.lax.DotAlgorithmPreset.BF16_BF16_F32,
        preferred_element_type=jnp.float32,
    )


def hadamard(x: Array) -> Array:
    """The orthogonal Hadamard transform of the last axis, whose length is a power of two."""
    shape, left = x.shape, x.shape[-1]
    while left > 1:  # A Kronecker factor at a time, each moving its axis to the front.
        factor = min(left, 64)
        matrix = (scipy.linalg.hadamard(factor) / math.sqrt(factor)).astype(np.float32)
        x = matmul(x.reshape(*shape[:-1], shape[-1] // factor, factor), matrix)
        x = x.swapaxes(-1, -2).reshape(shape)
        left //= factor
    return x


def _transform_end(x: Array, round_: int) -> Array:
    block = 1 << (x.shape[-1].bit_length() - 1)
    place = slice(-block, None) if round_ % 2 else slice(block)
    return x.at[..., place].set(hadamard(x[..., place]))


def _mix_halves(x: Array) -> Array:
    """Carries what one transform leaves out into the next. A power of two needs none of it."""
    if x.shape[-1].bit_count() == 1:
        return x
    a, b = namespace(x).split(x, 2, axis=-1)
    return namespace(x).concatenate([a + b, a - b], axis=-1) * math.sqrt(0.5)


@lru_cache(maxsize=8)
def _round_matrix(size: int, round_: int) -> np.ndarray:
    """`_transform_end` and then `_mix_halves`, as one matrix."""
    block, matrix = 1 << (size.bit_length() - 1), np.eye(size)
    place = slice(-block, None) if round_ % 2 else slice(block)
    matrix[place, place] = scipy.linalg.hadamard(block) / math.sqrt(block)
    return _mix_halves(matrix).astype(np.float32)


def forward(x: Array, weights: Array, dense: bool, are_queries: bool = False) -> Array:
    """(..., dim) to (..., size). `weights` is a (dim, size) matrix, or (ROUNDS, size) signs.

    A small batch of a search's queries takes each round as one product. Its time, and the time to
    compile it, go by the number of its steps.
    """
    if dense:
        return matmul(x, weights)
    if len(weights) != ROUNDS:
        raise ValueError(f"a Hadamard rotation has {ROUNDS} rows of signs, not {len(weights)}")
    size = weights.shape[1]
    x = jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, size - x.shape[-1])])
    is_small = are_queries and size <= DENSE_SIZE and x.size * size <= DENSE_WORK
    for round_ in range(ROUNDS):
        x *= jnp.broadcast_to(weights[round_], x.shape)
        if is_small:
            x = matmul(x, _round_matrix(size, round_ % 2))
        else:
            x = _mix_halves(_transform_end(x, round_))
    return x


def backward(x: Array, weights: Array, dense: bool, dim: int) -> Array:
    """The transpose of `forward`."""
    if dense:
        return matmul(x, weights.T)
    for round_ in reversed(range(ROUNDS)):
        x = _transform_end(_mix_halves(x), round_) * jnp.broadcast_to(weights[round_], x.shape)
    return x[..., :dim]


class _Settings(NamedTuple):
    dense: bool


def _twin(shared: dict[str, Array], settings: _Settings, vectors: Array) -> tuple[Array]:
    return (forward(vectors - shared["center"][None], shared["rotation"], settings.dense),)


_KERNEL = Kernel("rotate", _twin)


def rotate(vectors: Array, center: Array, weights: Array, dense: bool) -> Array:
    """`forward(vectors - center)` for a float32 matrix, in C++ and without a gradient."""
    results = {"rotated": ((len(vectors), weights.shape[1]), np.float32)}
    shared = {"center": center, "rotation": weights}
    return _KERNEL({"vectors": vectors}, shared, results, _Settings(dense))[0]
