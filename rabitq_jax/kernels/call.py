"""The one adapter between Python and the C++ kernels. Every array and setting goes by name."""

import contextlib
import itertools
from collections.abc import Callable, Iterator, Mapping
from contextvars import ContextVar
from functools import cached_property, lru_cache, partial
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rabitq_jax import _native  # type: ignore[attr-defined]
from rabitq_jax.core import checks, compiled, loops
from rabitq_jax.core.arrays import is_traced
from rabitq_jax.core.node import Array, Node
from rabitq_jax.kernels import backends

Results = Mapping[str, tuple[tuple[int, ...], Any]]  # The shape and dtype of each output.
Settings = Any  # A NamedTuple of numbers and words.
LARGEST_BATCH = 1024  # Of concrete rows in one compiled call.
TARGET = "rabitq_jax"
jax.ffi.register_ffi_target(TARGET, _native.ffi_handler(), platform="cpu")


class NoSettings(NamedTuple):
    pass


NO_SETTINGS = NoSettings()
_NO_BUFFERS = _native.Buffers({}, False)
_holds_errors = ContextVar("holds errors", default=False)


@contextlib.contextmanager
def errors_held() -> Iterator[None]:
    """A kernel that is traced here does not raise. If it fails, all its integers are negative."""
    token = _holds_errors.set(True)
    try:
        yield
    finally:
        _holds_errors.reset(token)


class Operands(Node):
    """A node that a kernel reads again and again. Its leaves are looked up only once."""

    # Where it is passed by itself: the name that it has as a field of other operands.
    operand_name: ClassVar[str] = ""

    @cached_property
    def buffers(self) -> Any:
        return _buffers(self)


def named_leaves(tree: Any) -> dict[str, Array]:
    """Each array by the path of its field, such as "store.rows". None is left out."""
    if isinstance(tree, Operands) and tree.operand_name:
        tree = {tree.operand_name: tree}
    leaves, outline = jax.tree.flatten(tree)
    return dict(zip(_names(outline), leaves, strict=True))


@lru_cache(maxsize=512)
def _names(outline: Any) -> list[str]:
    pairs = jax.tree.leaves_with_path(outline.unflatten(range(outline.num_leaves)))
    return [jax.tree_util.keystr(path, simple=True, separator=".") for path, _ in pairs]


def host_views(arrays: Mapping[str, Array | None]) -> dict[str, np.ndarray] | None:
    """The arrays as C++ takes them, or None if any is traced or on an accelerator."""
    views = {}
    for name, array in arrays.items():
        if type(array) is np.ndarray and (flags := array.flags).c_contiguous and flags.aligned:
            views[name] = array
        elif isinstance(array, jax.core.Tracer) or not backends.on_cpu(array):
            return None
        elif array is not None:
            views[name] = np.require(array, requirements=["C", "A", "E"])
    return views


def _buffers(tree: Any) -> Any:
    views = host_views(named_leaves(tree))
    return None if views is None else _native.Buffers(views, False)


def buffers_of(shared: Any) -> Any:
    """The leaves of a pytree, held for C++, or None if any is traced or on an accelerator."""
    return shared.buffers if isinstance(shared, Operands) else _buffers(shared)


class Kernel:
    """The C++ function in xla_ffi/kernels/FAMILY/NAME.cc, with its twin in JAX.

    Concrete arrays on a CPU go straight to C++. A trace gets an XLA FFI call for CPUs and the twin
    for other platforms. The twin is called as `twin(shared, settings, **per_row, **extra)`, and
    returns a tuple of arrays. A kernel that only builds indexes on the host has none.

    Args:
      name: the C++ function, or None where there is only the twin.
      twin: the same computation in JAX.
      ragged: whether the rows are ascending spans of one matrix, and so cannot be repeated.
    """

    def __init__(
        self,
        name: str | None,
        twin: Callable[..., tuple[Array, ...]] | None = None,
        *,
        ragged: bool = False,
    ):
        self.name, self.twin, self.ragged = name, twin, ragged
        self._jitted = compiled.jit(self._traced, static_argnums=(3, 4))

    @property
    def is_native(self) -> bool:
        """Whether a CPU runs the C++."""
        return self.twin is None or (self.name is not None and backends.is_native())

    def __call__(
        self,
        per_row: Mapping[str, Array | None],
        shared: Any,
        results: Results,
        settings: Settings = NO_SETTINGS,
        progress: Callable[[int], object] | None = None,
        extra: Mapping[str, Array | None] | None = None,
    ) -> tuple[Array, ...]:
        """Runs the kernel. Returns NumPy arrays unless `per_row` or a trace calls for JAX's.

        Args:
          per_row: inputs with one row for each row of the results. All but the first may have a
            single row instead, or be None. Under `vmap` these are joined into one batch. Leave
            this empty where rows are not independent.
          shared: a node or a dict that holds the other inputs.
          results: the outputs.
          settings: a NamedTuple.
          progress: told how much is done, whenever the kernel reports.
          extra: inputs like `shared` that change from call to call.
        """
        extra = dict(extra or {})
        buffers = buffers_of(shared) if self.is_native else None
        if buffers and (views := host_views({**per_row, **extra})) is not None:
            made = {name: np.empty(*result) for name, result in results.items()}
            _native.run(self.name, views, buffers, made, settings._asdict(), progress)
            outputs = tuple(made.values())
            if not any(isinstance(array, jax.Array) for array in per_row.values()):
                return outputs
            return checks.like(outputs, *per_row.values())
        if self.twin is None:
            raise TypeError(f"{self.name} takes arrays on the host: call it outside jit")

        # Shapes without their rows, so that a batch of any size can be made of them.
        shapes = tuple((n, shape[bool(per_row) :], dtype) for n, (shape, dtype) in results.items())
        form = _Form(tuple(per_row), shapes, self.is_native, _holds_errors.get())

        def run(*rows: Array | None) -> tuple[Array, ...]:
            return self._jitted(rows, extra, shared, settings, form)

        rows = tuple(per_row.values())
        few_shapes = rows and not self.ragged and not is_traced(rows, extra, shared)
        return checks.like(_in_few_shapes(run, rows) if few_shapes else run(*rows), *rows)

    def on_host(
        self,
        inputs: Mapping[str, np.ndarray | None],
        outputs: Mapping[str, np.ndarray],
        settings: Settings = NO_SETTINGS,
    ) -> None:
        """Runs the C++ at once, into contiguous NumPy arrays. It may read those too."""
        backends.backend()
        present = {name: array for name, array in inputs.items() if array is not None}
        _native.run(self.name, present, _NO_BUFFERS, outputs, settings._asdict(), None)

    def _traced(
        self, rows: tuple, extra: dict, shared: Any, settings: Settings, form: "_Form"
    ) -> tuple[Array, ...]:
        def twin(rows: tuple, extra: dict, shared: Any) -> tuple[Array, ...]:
            assert self.twin is not None
            named = dict(zip(form.rows, rows, strict=True))
            return loops.varying(tuple(self.twin(shared, settings, **named, **extra)))

        def custom_call(rows: tuple, extra: dict, shared: Any) -> tuple[Array, ...]:
            named = dict(zip(form.rows, rows, strict=True))
            inputs = named_leaves(named | extra) | named_leaves(shared)
            count = (len(rows[0]),) if rows else ()
            shapes = [
                jax.ShapeDtypeStruct(count + shape, dtype) for _, shape, dtype in form.outputs
            ]
            pairs = settings._asdict().items()
            outputs = jax.ffi.ffi_call(TARGET, shapes)(
                *inputs.values(),
                kernel=self.name,
                inputs="".join(f"{name} " for name in inputs),
                outputs="".join(f"{name} " for name, _, _ in form.outputs),
                settings="".join(f"{n}={v} " if isinstance(v, str) else f"{n} " for n, v in pairs),
                numbers=np.array([0 if isinstance(v, str) else v for v in (*settings, 0)], float),
                holds_error=np.bool_(form.holds_error),
            )
            return loops.varying(tuple(outputs))

        @jax.custom_batching.custom_vmap
        def call(*arguments: Any) -> tuple[Array, ...]:
            with loops.varying_like(arguments):
                if form.native:
                    return jax.lax.platform_dependent(*arguments, cpu=custom_call, default=twin)
                return twin(*arguments)

        call.def_vmap(partial(_mapped, call, self.ragged))
        return call(*jax.lax.stop_gradient((rows, extra, shared)))


class _Form(NamedTuple):
    """What a compiled call needs to know besides its arrays and settings."""

    rows: tuple[str, ...]
    outputs: tuple[tuple[str, tuple[int, ...], Any], ...]
    native: bool
    holds_error: bool


def _mapped(
    call: Callable[..., tuple], ragged: bool, size: int, mapped: list, *arguments: Any
) -> tuple[tuple, tuple]:
    """`vmap` of a kernel: one larger batch where only rows are mapped, and otherwise a loop.

    Either way an array that is not mapped, such as the index, is not copied.
    """
    rows, flags = arguments[0], mapped[0]
    count = rows[0].shape[flags[0]] if rows else 0
    pairs = [(array, flag) for array, flag in zip(rows, flags, strict=True) if array is not None]
    joinable = all(array.shape[1] == count for array, flag in pairs if flag)
    if rows and joinable and not ragged and not any(jax.tree.leaves(mapped[1:])):

        def joined(place: int, array: Array, flag: bool) -> Array:
            if array is None or (place and not flag and len(array) == 1):
                return array
            array = array if flag else jnp.broadcast_to(array, (size, *array.shape))
            return array.reshape(size * count, *array.shape[2:])

        batch = tuple(map(joined, range(len(rows)), rows, flags))
        outputs = tuple(x.reshape(size, count, *x.shape[1:]) for x in call(batch, *arguments[1:]))
    else:
        leaves, tree = jax.tree.flatten(arguments)
        flags = jax.tree.leaves(mapped)

        def call_one(own: list[Array]) -> tuple:
            parts = iter(own)
            pairs = zip(leaves, flags, strict=True)
            return call(*jax.tree.unflatten(tree, [next(parts) if f else x for x, f in pairs]))

        outputs = jax.lax.map(call_one, list(itertools.compress(leaves, flags)))
    return outputs, (True,) * len(outputs)


def _in_few_shapes(run: Callable[..., tuple], rows: tuple) -> tuple[np.ndarray, ...]:
    """Runs concrete rows in batches whose size is a power of two, so that few programs serve."""
    rows = jax.tree.map(np.asarray, rows)
    count, parts = len(rows[0]), []
    for first in range(0, max(count, 1), LARGEST_BATCH):
        size = min(count - first, LARGEST_BATCH)
        numbers = np.minimum(first + np.arange(size and 1 << (size - 1).bit_length()), count - 1)
        with jax.core.eval_context():
            outputs = run(*(x if x is None or len(x) == 1 else x[numbers] for x in rows))
        parts.append([np.asarray(output)[:size] for output in outputs])
    return tuple(map(np.concatenate, zip(*parts, strict=True)))
