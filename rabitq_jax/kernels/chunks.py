"""Cuts arrays into equal chunks of rows, in sizes that a TPU splits and joins without a copy."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from rabitq_jax.core.node import Array


def in_steps(array: Array, most: int, fill: int = 0) -> Array:
    """(n, ...) as (steps, up to about `most`, ...), with `fill` at the end. There is a step."""
    steps = max(-(-len(array) // max(most, 1)), 1)
    size = max(-(-len(array) // steps), 1)
    size += -size % (128 if size > 1024 else 8 if size > 64 else 1)
    steps = max(-(-len(array) // size), 1)
    spare = [(0, steps * size - len(array))] + [(0, 0)] * (array.ndim - 1)
    return jnp.pad(array, spare, constant_values=fill).reshape(steps, size, *array.shape[1:])


def map_rows(function: Callable[..., Any], most: int, *arrays: Array) -> Any:
    """`function(*arrays)` on a chunk at a time. It must give a row for each row, and take zeros."""
    if (count := len(arrays[0])) <= most:
        return function(*arrays)
    parts = jax.lax.map(lambda some: function(*some), [in_steps(x, most) for x in arrays])
    return jax.tree.map(lambda part: part.reshape(-1, *part.shape[2:])[:count], parts)
