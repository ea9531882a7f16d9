"""The random rotation that RaBitQ and the angle-testing kernels share."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from rabitq_jax.core import checks, compiled, keys, loops
from rabitq_jax.core.arrays import is_traced, namespace
from rabitq_jax.core.node import Array, Node, static
from rabitq_jax.kernels.common import rotate

KINDS = ("hadamard", "haar")
GIVEN = "matrix"  # The kind of a user's own.
TOLERANCE = 1e-3  # By which its rows may fail to be orthonormal.
MAX_HAAR_SIZE = 16_384  # Its matrix then takes a gigabyte.
MAX_MATRIX_SIZE = 4096  # Up to here, an accelerator applies a matrix sooner than the transforms.


@partial(compiled.jit, static_argnums=(1, 2))
def orthonormal_rows(key: Array, rows: int, size: int) -> Array:
    """The first `rows` rows of a Haar-distributed orthogonal matrix of order `size`."""
    q, r = jnp.linalg.qr(jax.random.normal(key, (size, rows), jnp.float32))
    return (q * jnp.where(jnp.diagonal(r) < 0, -1, 1).astype(jnp.float32)[None]).T


@partial(compiled.jit, static_argnums=1)
def _signs(key: Array, size: int) -> Array:
    return jax.random.rademacher(key, (rotate.ROUNDS, size), jnp.float32)


class Rotation(Node):
    """An isometry from `dim` dimensions into `size`, a multiple of 32: P⁻¹ after zero padding.

    "haar" is the papers' uniformly random rotation, at dim x size operations a vector. "hadamard"
    is four rounds of random signs and Hadamard transforms, at O(size log size). It is not uniform,
    but the estimator's law on it is tested to be the same. "matrix" is a user's own.
    """

    weights: Array
    dim: int = static()
    kind: str = static()

    def __post_init__(self) -> None:
        if self.kind not in (*KINDS, GIVEN):
            raise ValueError(
                f"a rotation's kind must be 'hadamard', 'haar' or 'matrix', not {self.kind!r}; "
                "pass your own orthogonal matrix as rotation=matrix"
            )

    @classmethod
    def create(
        cls, key: Any, dim: int, *, kind: Any = "hadamard", size: int | None = None
    ) -> "Rotation":
        """Draws a rotation. `size` defaults to `dim`, and is rounded up to a multiple of 64.

        In place of a name, `kind` can be a matrix W with orthonormal rows, for x -> x @ W.
        """
        dim = checks.integer("dim", dim, 1, checks.MAX_DIM)
        size = dim if size is None else checks.integer("code_length", size, dim, checks.MAX_DIM)
        size += -size % 64
        if not isinstance(kind, str):
            return cls._given(kind, dim, size)
        if checks.choice("rotation", kind, KINDS) == "hadamard":
            return cls(_signs(keys.typed(key), size), dim, kind)
        if size > MAX_HAAR_SIZE:
            raise ValueError(
                f"a Haar rotation has at most {MAX_HAAR_SIZE:,} dimensions, not {size:,}; "
                "use rotation='hadamard'"
            )
        return cls(orthonormal_rows(keys.typed(key), dim, size), dim, kind)

    @classmethod
    def _given(cls, given: Any, dim: int, size: int) -> "Rotation":
        if isinstance(given, Rotation) and not given.dense:
            if given.dim != dim or given.size < size or given.weights.shape[0] != rotate.ROUNDS:
                raise ValueError(f"rotation must take {dim} dimensions to {size}, but is {given}")
            return given
        matrix = checks.vectors("rotation", given.weights if isinstance(given, Rotation) else given)
        if matrix.ndim != 2 or len(matrix) != dim or not dim <= matrix.shape[1] <= checks.MAX_DIM:
            raise ValueError(f"rotation must be a ({dim}, {dim}) matrix, not {matrix.shape}")
        matrix = matrix if is_traced(matrix) else np.asarray(matrix)
        spare = max(size - matrix.shape[1], -matrix.shape[1] % 64)
        rotation = cls(namespace(matrix).pad(matrix, ((0, 0), (0, spare))), dim, GIVEN)
        if not is_traced(matrix) and not rotation.is_orthogonal():
            raise ValueError(
                f"rotation must be orthogonal, but W @ W.T is more than {TOLERANCE} from the "
                "identity; take the Q of numpy.linalg.qr(W), and do not whiten"
            )
        return rotation

    def is_orthogonal(self) -> Array:
        if self.kind != GIVEN:
            return True
        xp, weights = namespace(self.weights), self.weights
        gram = weights @ weights.T if xp is np else rotate.products(weights, weights)
        return xp.abs(gram - xp.eye(self.dim, dtype=np.float32)).max() <= TOLERANCE

    @property
    def size(self) -> int:
        return self.weights.shape[-1]

    @property
    def dense(self) -> bool:
        return self.kind != "hadamard"

    def _inspect(self) -> None:
        if self.weights.ndim != 2:
            raise ValueError("a rotation's weights must be a matrix")

    def apply(self, vectors: Array) -> Array:
        """(..., dim) to (..., size), in differentiable JAX."""
        return self._in_bulk(vectors, lambda own: rotate.forward(vectors, own.weights, own.dense))

    def invert(self, rotated: Array) -> Array:
        """(..., size) to (..., dim)."""
        return self._in_bulk(
            rotated, lambda own: rotate.backward(rotated, own.weights, own.dense, own.dim)
        )

    def apply_fast(self, vectors: Array, center: Array | None = None) -> Array:
        """`apply(vectors - center)` for a float32 matrix, on the SIMD kernel, with no gradient."""
        center = np.zeros(self.dim, np.float32) if center is None else center
        return self._in_bulk(
            vectors, lambda own: rotate.rotate(vectors, center, own.weights, own.dense)
        )

    def for_rows(self, count: int) -> Callable[[Callable[["Rotation"], Any]], Any]:
        """In a trace: calls a function with the platform's best form for so many rows in all.

        On an accelerator that is the matrix, which is made here and so outside any loop over them.
        """
        if self.dense or self.size > MAX_MATRIX_SIZE or count < 2 * self.size:
            return lambda function: function(self)
        weights = rotate.forward(jnp.eye(self.dim, dtype=jnp.float32), self.weights, False)
        matrix = Rotation(weights, self.dim, GIVEN)
        return lambda function: loops.by_platform(
            partial(function, self), partial(function, matrix)
        )

    def _in_bulk(self, vectors: Array, function: Callable[["Rotation"], Array]) -> Array:
        if not is_traced(vectors):
            return function(self)
        return self.for_rows(vectors.size // vectors.shape[-1])(function)


def hashed_hadamard(key: Any, dim: int, multiple: int = 64) -> Rotation:
    """A Hadamard rotation into a `multiple` of dimensions, itself one of 32, and at least 64.

    Its signs are hashes of the key, in NumPy or in JAX. Compiling `jax.random` would take longer
    than a small build.
    """
    dim = checks.integer("dim", dim, 1, checks.MAX_DIM)
    key = keys.as_key(key)
    xp, size = namespace(key), max(dim + -dim % multiple, 64)
    words = xp.arange(rotate.ROUNDS * size, dtype=np.uint32)
    for half in np.uint32(0x9E3779B9), key[0], key[1]:  # Each round is MurmurHash3's finalizer.
        words = words + half
        words = (words ^ words >> 16) * np.uint32(0x85EBCA6B)
        words = (words ^ words >> 13) * np.uint32(0xC2B2AE35)
        words = words ^ words >> 16
    signs = (words >> 31).astype(np.float32) * 2 - 1
    return Rotation(signs.reshape(rotate.ROUNDS, size), dim, "hadamard")
