"""The choice between the C++ kernels' instruction sets and their pure-JAX twins."""

import contextlib
import os
from collections.abc import Iterator
from contextvars import ContextVar

import jax

from rabitq_jax import _native  # type: ignore[attr-defined]

SUPPORTED: tuple[str, ...] = (*_native.supported_backends(), "jax")
current = ""  # Chosen at first use, so that a bad RABITQ_BACKEND does not fail the import.
_prefers_native = ContextVar("prefers native", default=False)


def _select(name: str) -> None:
    global current
    if name not in SUPPORTED:
        raise ValueError(
            f"the backend {name!r} is unknown or not supported by this CPU; "
            f"unset RABITQ_BACKEND or set it to one of {', '.join(SUPPORTED)}"
        )
    if name != "jax":
        _native.set_backend(name)
    current = name


def backend() -> str:
    """What runs the kernels on a CPU: "avx512", "avx512bw", "avx2", "neon", "portable" or "jax".

    It is the fastest that the CPU supports, unless the variable RABITQ_BACKEND names another.
    """
    if not current:
        _select(os.environ.get("RABITQ_BACKEND") or SUPPORTED[0])
    return current


@contextlib.contextmanager
def use_backend(name: str) -> Iterator[None]:
    """Switches the whole process for a while, for tests and benchmarks.

    A function that `jit` has traced keeps its choice between C++ and JAX.
    """
    before = backend()
    _select(name)
    try:
        yield
    finally:
        _select(before)


@contextlib.contextmanager
def native_kernels() -> Iterator[None]:
    """Has this thread use C++ whatever the backend, for work that would compile dozens of twins."""
    token = _prefers_native.set(True)
    try:
        yield
    finally:
        _prefers_native.reset(token)


def platform_backend() -> str:
    """What runs the kernels on JAX's default platform."""
    return backend() if jax.default_backend() == "cpu" else "jax"


def is_native() -> bool:
    return backend() != "jax" or _prefers_native.get()


def on_cpu(array: object) -> bool:
    """Whether NumPy can view a concrete array."""
    return not isinstance(array, jax.Array) or all(d.platform == "cpu" for d in array.devices())
