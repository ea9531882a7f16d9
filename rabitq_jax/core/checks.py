"""Checks on what users pass in, and the limits that they enforce."""

import math
import numbers
import operator
from collections.abc import Collection, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from rabitq_jax.core.arrays import is_traced
from rabitq_jax.core.node import Array

MAX_DIM = 65_536
MAX_ROWS = 2**31 - 1024
MAX_K = 1_000_000
MAX_RESULTS = 2**31  # Queries times k, in one call.
METRICS = ("l2", "ip", "cosine")
CHUNK_VALUES = 1 << 20  # Large arrays are read in pieces of about this many numbers.


def integer(name: str, value: Any, low: int, high: float = math.inf) -> int:
    """`value` as an int from `low` to `high`."""
    if type(value) is not int:
        if isinstance(value, jax.core.Tracer):
            raise TypeError(f"{name} must be a Python integer under jit; mark it static")
        if isinstance(value, bool) or not hasattr(value, "__index__"):
            raise TypeError(f"{name} must be an integer, not {value!r}")
        value = operator.index(value)
    if not low <= value <= high:
        span = f"at least {low:,}" if high == math.inf else f"from {low:,} to {high:,}"
        raise ValueError(f"{name} must be {span}, not {value:,}")
    return value


def real(name: str, value: Any, low: float, high: float = math.inf) -> float:
    """`value` as a float from `low` to `high`."""
    if isinstance(value, np.ndarray | jax.Array) and not isinstance(value, jax.core.Tracer):
        value = value.item() if value.size == 1 else value
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a Python number, not {value!r}")
    if not low <= float(value) <= high:
        raise ValueError(f"{name} must be from {low:g} to {high:g}, not {value}")
    return float(value)


def choice(name: str, value: Any, options: Collection[str]) -> str:
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, not {value!r}")
    return value


def numeric(name: str, value: Any) -> Array:
    """An array of real numbers in its own dtype: JAX arrays as they are, the rest as NumPy's."""
    if type(value) is np.ndarray and value.dtype.kind in "fiub":
        return value
    if not isinstance(value, np.ndarray | jax.Array):
        value = _without_torch(value)
        try:
            value = np.asarray(value)
        except jax.errors.TracerArrayConversionError:
            value = jnp.asarray(value)
        except ValueError as error:
            raise ValueError(f"{name} must be an array with rows of equal length") from error
    if value.dtype == object and value.size:
        value = _from_objects(name, _stacked(name, np.asarray(value)))
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries; fill or drop them")
    if not any(
        jnp.issubdtype(value.dtype, kind) for kind in (jnp.floating, jnp.integer, jnp.bool_)
    ):
        raise TypeError(f"{name} must hold real numbers, not {value.dtype}")
    return value


def _without_torch(value: Any) -> Any:
    """With tensors, alone or as the rows of a list, in a form that NumPy can take."""
    if hasattr(value, "detach"):  # NumPy takes neither gradients nor torch's bfloat16.
        value = value.detach().cpu()
        return np.asarray(value.float() if value.is_floating_point() else value)
    if isinstance(value, list | tuple) and value and not isinstance(value[0], numbers.Number):
        return [_without_torch(row) for row in value]
    return value


def _stacked(name: str, column: np.ndarray) -> np.ndarray:
    """The array for a column of arrays, which pandas, Polars and Arrow give as objects."""
    if column.ndim == 2 and column.shape[1] == 1 and hasattr(column[0, 0], "__len__"):
        column = column[:, 0]  # A table of that one column.
    if column.ndim != 1 or all(isinstance(x, str) or not hasattr(x, "__len__") for x in column):
        return column
    rows: list[Array] = []
    for number, row in enumerate(column):
        if row is None or np.isscalar(row) or not hasattr(row, "__len__"):
            raise ValueError(f"row {number} of {name} is {row!r:.40}, not a vector; drop it")
        rows.append(numeric(f"row {number} of {name}", row))
        if rows[-1].shape != rows[0].shape:
            raise ValueError(
                f"row {number} of {name} has shape {rows[-1].shape}, but row 0 has {rows[0].shape}"
            )
    return np.stack(rows)


def _from_objects(name: str, array: np.ndarray) -> np.ndarray:
    """The array for Python's numbers, which a frame of nullable or mixed columns gives."""
    if array.dtype != object:
        return array
    if all(issubclass(kind, numbers.Real) for kind in set(map(type, array.flat))):
        return np.array(array.tolist())
    odd = next(x for x in array.flat if not isinstance(x, numbers.Real))
    remedy = "; call its toarray()" if hasattr(odd, "toarray") else ""
    raise TypeError(f"{name} must hold real numbers, not {type(odd).__name__}{remedy}")


def float32(value: Array) -> Array:
    """Contiguous float32 values. Those beyond its range become infinite."""
    if type(value) is np.ndarray and value.dtype == np.float32 and value.flags.carray:
        return value
    if isinstance(value, jax.Array):
        return value.astype(jnp.float32)
    with np.errstate(over="ignore"):
        return np.require(value, np.float32, ["C", "A", "E"])


def vectors(name: str, value: Any, dim: int | None = None) -> Array:
    """Float32 vectors along the last axis, on the side (NumPy or JAX) that they came from."""
    array = numeric(name, value)
    if array.ndim == 0 or dim not in (None, array.shape[-1]):
        raise ValueError(f"{name} must have shape (..., {dim or 'dim'}), not {array.shape}")
    return float32(array)


def matrix(name: str, value: Any, dim: int | None = None) -> np.ndarray:
    """A (rows, dim) NumPy array in its own dtype and layout. Read it through `chunks`."""
    array = numeric(name, value)
    if isinstance(array, jax.core.Tracer):
        raise TypeError(f"{name} must be a concrete array: call this outside jit")
    if array.ndim != 2 or dim not in (None, array.shape[1]):
        raise ValueError(f"{name} must have shape (rows, {dim or 'dim'}), not {array.shape}")
    integer(f"the dimension of {name}", array.shape[1], 1, MAX_DIM)
    integer(f"the number of {name}", array.shape[0], 0, MAX_ROWS)
    return np.asarray(array)


def rows(name: str, value: Any) -> Array:
    """As `matrix`, but a tracer passes."""
    array = numeric(name, value)
    if not isinstance(array, jax.core.Tracer):
        return matrix(name, array)
    matrix(name, np.broadcast_to(np.float32(0), array.shape))
    return array


def finite(name: str, array: Array, first_row: int = 0) -> None:
    """Refuses NaN and infinity, naming the row. Tracers pass."""
    if isinstance(array, jax.core.Tracer):
        return
    good = np.isfinite(np.asarray(array))
    if not good.all():
        row = first_row + int(np.argmin(good.all(axis=-1)))
        raise ValueError(
            f"row {row} of {name} has NaN, infinity or a value beyond float32; drop or repair it"
        )


def chunks(array: np.ndarray, rows: int | None = None) -> Iterator[tuple[slice, np.ndarray]]:
    """The rows of a matrix as float32, a piece at a time, each with its place."""
    rows = rows or max(1, CHUNK_VALUES // array.shape[1])
    for start in range(0, len(array), rows):
        place = slice(start, min(start + rows, len(array)))
        yield place, float32(array[place])


def like(result: Any, *inputs: Any) -> Any:
    """A pytree of arrays as JAX arrays if any input is one, and as NumPy arrays otherwise."""
    on_device = any(isinstance(value, jax.Array) for value in inputs) or is_traced(result)
    if not on_device:
        return jax.tree.map(np.asarray, result)
    # Unlike jnp.asarray, device_put compiles nothing.
    return jax.tree.map(lambda x: x if isinstance(x, jax.Array) else jax.device_put(x), result)
