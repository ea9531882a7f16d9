"""Queries that are split over a mesh. Each device searches its own, and nothing is gathered."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import NamedSharding, PartitionSpec

from rabitq_jax.core.node import Array


def _free_axes(mesh: Any) -> list[str]:
    return [name for name in mesh.axis_names if name not in mesh.manual_axes]


def is_spread(array: Any) -> bool:
    """Whether an array is traced on several devices, and not yet inside a `shard_map` of them."""
    if not isinstance(array, jax.core.Tracer):
        return False
    mesh = jax.typeof(array).sharding.mesh
    return bool(mesh.explicit_axes) or (mesh.size > 1 and not mesh.manual_axes)


def over_queries(function: Callable[..., Any], *arrays: Any, split: bool = True) -> Any:
    """`function(*arrays)`, which must give a row for each row of the first, on each device's rows.

    Other arrays are split alike if they have as many rows. Along an Explicit axis the split is that
    of the first array. XLA does not tell a trace how it splits along an Auto axis, so the rows are
    split along each that divides them.
    """
    sharding, count = jax.typeof(arrays[0]).sharding, len(arrays[0])
    mesh, first = sharding.mesh, (*sharding.spec, None)[0]
    axes = [] if first is None or not split else [first] if isinstance(first, str) else list(first)
    for name in mesh.auto_axes if split else ():
        if count % (math.prod(mesh.shape[axis] for axis in axes) * mesh.shape[name]) == 0:
            axes.append(name)

    def spec(array: Array, axes: list[str]) -> PartitionSpec:
        return PartitionSpec(tuple(axes) if axes and len(array) == count else None)

    if mesh.explicit_axes:
        explicit = [name for name in axes if name in mesh.explicit_axes]
        shardings = jax.tree.map(lambda x: NamedSharding(mesh, spec(x, explicit)), arrays)
        arrays = jax.sharding.reshard(arrays, shardings)
    return jax.shard_map(
        function,
        mesh=mesh,
        axis_names=set(_free_axes(mesh)),
        in_specs=jax.tree.map(lambda array: spec(array, axes), arrays),
        out_specs=spec(arrays[0], axes),
    )(*arrays)


def take(table: Array, rows: Array, *columns: int, **options: Any) -> Array:
    """`table[rows, *columns]`, split over any Explicit axes as the rows are."""
    sharding = jax.typeof(rows).sharding
    if sharding.mesh.explicit_axes:
        options["out_sharding"] = sharding
    return jnp.asarray(table).at[rows, *columns].get(**options)
