"""JAX's loops, for code that may run inside a user's `shard_map`.

There a value's type says along which mesh axes it varies, and a loop's state must start with the
type that it ends with. These loops make it vary as the arguments of `varying_like` do.
"""

import contextlib
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

T = TypeVar("T")
_axes: ContextVar[frozenset] = ContextVar("varying axes", default=frozenset())


def _axes_of(leaf: Any) -> frozenset:
    traced = isinstance(leaf, jax.core.Tracer)
    return jax.typeof(leaf).manual_axis_type.varying if traced else frozenset()


@contextlib.contextmanager
def varying_like(*trees: Any) -> Iterator[None]:
    token = _axes.set(frozenset().union(*map(_axes_of, jax.tree.leaves(trees))))
    try:
        yield
    finally:
        _axes.reset(token)


def varying(tree: T) -> T:
    def cast(leaf: Any) -> Any:
        missing = tuple(sorted(_axes.get() - _axes_of(leaf), key=str))
        return jax.lax.pcast(leaf, missing, to="varying") if missing else leaf

    return jax.tree.map(cast, tree)


def while_loop(goes_on: Callable[[T], Any], step: Callable[[T], T], start: T) -> T:
    return jax.lax.while_loop(goes_on, lambda state: varying(step(state)), varying(start))


def fori_loop(count: Any, step: Callable[[Any, T], T], start: T) -> T:
    """`count` steps, which may be traced. They are numbered in int32."""
    return while_loop(
        lambda state: state[0] < count,
        lambda state: (state[0] + 1, step(*state)),
        (jnp.int32(0), start),
    )[1]


def cond(condition: Any, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    return jax.lax.cond(condition, lambda: varying(if_true()), lambda: varying(if_false()))


def by_platform(on_cpu: Callable[[], T], elsewhere: Callable[[], T]) -> T:
    """Both ways are traced, and one is compiled."""
    return jax.lax.platform_dependent(
        cpu=lambda: varying(on_cpu()), default=lambda: varying(elsewhere())
    )


def equal_steps(count: int, most: int) -> tuple[int, int]:
    """How many steps cover some rows, and their size. A TPU splits such sizes without a copy."""
    if count <= most:
        return 1, max(count, 1)
    multiple = 128 if most > 1024 else 8 if most > 64 else 1
    steps = -(-count // max(most - most % multiple, 1))
    size = multiple * -(-count // (steps * multiple))
    return max(-(-count // max(size, 1)), 1), max(size, 1)


def map_batches(function: Callable[..., T], most: int, *arrays: Any) -> T:
    """`function(*arrays)` on at most `most` rows at a time. It must give a row for each row.

    An array after the first may have a single row, which is repeated, or be None.
    """
    count = len(arrays[0])
    steps, size = equal_steps(count, most)

    def some(numbers: Any) -> T:
        def pick(array: Any) -> Any:
            if not len(array):
                return jnp.zeros((size, *array.shape[1:]), array.dtype)
            if len(array) == count == size:
                return array
            return jnp.asarray(array)[jnp.minimum(numbers, len(array) - 1)]

        return function(*jax.tree.map(pick, arrays))

    numbers = jnp.arange(steps * size, dtype=jnp.int32).reshape(steps, size)
    if steps == 1:
        return jax.tree.map(lambda part: part[:count], some(numbers[0]))
    parts = jax.lax.map(some, numbers)
    return jax.tree.map(lambda part: part.reshape(steps * size, *part.shape[2:])[:count], parts)
