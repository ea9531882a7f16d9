"""The RaBitQ quantizer (Gao and Long 2024), with the multi-bit codes of Gao et al. 2025."""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rabitq_jax import grid
from rabitq_jax.core import checks, compiled, keys, loops
from rabitq_jax.core.node import Array, Node, static
from rabitq_jax.kernels.backends import backend
from rabitq_jax.kernels.common import scan
from rabitq_jax.kernels.common.rotate import matmul
from rabitq_jax.kernels.common.store import check_rows
from rabitq_jax.rabitq import query
from rabitq_jax.rotation import Rotation


class Codes(Node):
    """Encoded vectors. Below, o is the unit vector along x - c, and ō its codeword.

    Attributes:
      planes: uint8 (n, bits, D / 8), the top bit first. `planes[:, 0]` is the 1-bit code x̄_b.
      residual_norms: (n,), |x - c|.
      alignment: (n,), <ō,o>.
      grid_norms: (n,), |y|, where ō = y / |y|.
      centroid_products: (n,), <c,o>.
      centroid: (dim,), c.
    """

    planes: Array
    residual_norms: Array
    alignment: Array
    grid_norms: Array
    centroid_products: Array
    centroid: Array

    def __len__(self) -> int:
        return self.planes.shape[0]


class Estimate(NamedTuple):
    """Estimated distances and their confidence interval, each (queries, vectors)."""

    distances: Array
    lower: Array
    upper: Array


class RaBitQ(Node):
    """Codes of 1 to 8 bits a dimension, from which distances are estimated without bias.

    The estimate of <o,q> is <ō,q> / <ō,o> (Theorem 3.2). Its interval reaches
    ε0 √(1 - <ō,o>²) / (<ō,o> √(D - 1)) to each side (Equation 16), and further for the query's
    rounding.
    """

    rotation: Rotation
    dither: Array
    bits: int = static()
    query_bits: int = static()
    epsilon: float = static()
    metric: str = static()

    @classmethod
    def create(
        cls,
        key: Any,
        dim: int,
        bits: int = 1,
        *,
        metric: str = "l2",
        query_bits: int | None = None,
        epsilon: float = 1.9,
        rotation: Any = "hadamard",
        code_length: int | None = None,
    ) -> "RaBitQ":
        """Draws a quantizer.

        Args:
          key: a JAX random key or an integer seed.
          dim: the dimension of the vectors.
          bits: bits a dimension, 1 to 8.
          metric: "l2" (squared), "ip" (negated) or "cosine" (one minus it).
          query_bits: B_q, 1 to 8. The default is the paper's 4 at one bit, and grows with `bits`.
          epsilon: ε0, the interval's half-width in standard deviations.
          rotation: "hadamard", the paper's "haar", or an orthogonal matrix. The estimate is
            unbiased, and its interval holds, only if the rotation is random.
          code_length: D, at least `dim`; rounded up to a multiple of 64. Longer codes err less.
        """
        bits = checks.integer("bits", bits, 1, 8)
        query_bits = min(bits + 3, 8) if query_bits is None else query_bits
        rotation_key, dither_key = jax.random.split(keys.typed(key))
        drawn = Rotation.create(rotation_key, dim, kind=rotation, size=code_length)
        return cls(
            drawn,
            jax.random.uniform(dither_key, (drawn.size,), jnp.float32),
            bits,
            checks.integer("query_bits", query_bits, 1, 8),
            checks.real("epsilon", epsilon, 0, 1000),
            checks.choice("metric", metric, checks.METRICS),
        )

    @property
    def dim(self) -> int:
        return self.rotation.dim

    @property
    def code_length(self) -> int:
        return self.rotation.size

    def encode(self, vectors: Any, centroid: Any = None) -> Codes:
        """Algorithm 1 on (n, dim) vectors.

        Errors grow with the distance from `centroid`, the origin by default, so pass the data's
        mean where it is far from zero. Under cosine it is a centroid of the unit vectors.
        """
        centroid = np.zeros(self.dim, np.float32) if centroid is None else centroid
        centroid = checks.vectors("centroid", centroid, self.dim)
        if centroid.ndim != 1:
            raise ValueError(f"centroid must have shape ({self.dim},), not {centroid.shape}")
        checks.finite("centroid", centroid)
        vectors = checks.numeric("vectors", vectors)
        if isinstance(vectors, jax.core.Tracer):
            if vectors.shape[1:] != (self.dim,):
                raise ValueError(f"vectors must have shape (rows, {self.dim}), not {vectors.shape}")
        else:
            check_rows(checks.matrix("vectors", vectors, self.dim), self.metric)
        codes = _encode(self, checks.float32(vectors), centroid.copy())
        return checks.like(codes, vectors)

    def decode(self, codes: Codes) -> Array:
        """Vectors whose product with any query is the unbiased estimate: c + |x - c| ō / <ō,o>."""
        self._check(codes)
        return checks.like(_decode(self, codes), codes.planes)

    def estimate(
        self,
        codes: Codes,
        queries: Any,
        *,
        key: Any = None,
        epsilon: float | None = None,
        kernel: str = "fast_scan",
    ) -> Estimate:
        """Algorithm 2: the distances from (..., dim) queries to every code, as (..., n).

        No estimate or bound leaves the metric's range: a squared distance is at least 0. That is
        the only bias, and it touches only pairs whose interval reaches the end of the range.

        The queries' rounding is unbiased, so under every kernel the derivative is that of the
        unrounded estimate. The variance that rounding adds to the interval is held constant.

        Args:
          codes: from this quantizer's `encode`.
          queries: the query vectors.
          key: draws the queries' rounding afresh. By default the quantizer's own draws are used,
            so a query gets the same answer in any batch.
          epsilon: overrides the quantizer's ε0.
          kernel: "fast_scan" or "bitwise", which give the same integers, or "float", which leaves
            the queries unrounded.
        """
        self._check(codes)
        checks.choice("kernel", kernel, (*query.KERNELS, "float"))
        epsilon = self.epsilon if epsilon is None else checks.real("epsilon", epsilon, 0, 1000)
        queries = checks.vectors("queries", queries, self.dim)
        checks.finite("queries", queries)
        flat = queries.reshape(-1, self.dim)
        uniform = self.dither[None]
        if key is not None:
            uniform = jax.random.uniform(keys.typed(key), (len(flat), self.code_length), "float32")
        found = _estimate(self, codes, flat, uniform, epsilon, kernel, backend())
        shape = (*queries.shape[:-1], len(codes))
        return Estimate(*(part.reshape(shape) for part in checks.like(found, queries)))

    def inner_products(self, codes: Codes, queries: Array) -> tuple[Array, Array]:
        """Estimates of <x,q> and the half-widths of their intervals, each (queries, n).

        With `encode`, this is what an index asks of a `quantizer=`.
        """
        if self.metric == "cosine":
            raise ValueError("codes under 'cosine' do not keep lengths; use another metric")
        found = self.replace(metric="ip").estimate(codes, queries, kernel="float")
        return -found.distances, found.upper - found.distances

    def _check(self, codes: Codes) -> None:
        if not isinstance(codes, Codes):
            raise TypeError(f"codes must come from encode, not be a {type(codes).__name__}")
        wanted = (self.bits, self.code_length // 8), (self.dim,)
        if (codes.planes.shape[1:], codes.centroid.shape) != wanted:
            raise ValueError("these codes come from a quantizer with another dimension or bits")

    def _residuals(self, vectors: Array, centroid: Array) -> Array:
        if self.metric == "cosine":
            vectors = grid.directions(vectors, grid.norms(vectors))
        return vectors - centroid


def _split(residuals: Array) -> tuple[Array, Array]:
    """The length and the direction of each."""
    lengths = grid.norms(residuals)
    return lengths, grid.directions(residuals, lengths)


@compiled.jit
def _encode(quantizer: RaBitQ, vectors: Array, centroid: Array) -> Codes:
    rotated = quantizer.rotation.for_rows(len(vectors))

    def encode_some(some: Array) -> tuple[Array, ...]:
        lengths, units = _split(quantizer._residuals(some, centroid[None]))
        turned = rotated(lambda rotation: rotation.apply(units))
        levels, _, alignment, grid_norms = grid.encode(turned, quantizer.bits)
        planes = [scan.pack_bits(levels >> bit & 1) for bit in reversed(range(quantizer.bits))]
        return jnp.stack(planes, 1), lengths, alignment, grid_norms, (centroid[None] * units).sum(1)

    parts = loops.map_batches(encode_some, checks.CHUNK_VALUES // quantizer.code_length, vectors)
    planes, lengths, alignment, grid_norms, products = parts
    return Codes(planes, lengths, alignment, grid_norms, products, centroid)


def _combine_planes(values: Array) -> Array:
    """Σ 2^bit (value of that bit's plane), for planes on axis 1 with the top bit first."""
    bits = values.shape[1]
    return jnp.stack([values[:, i] << (bits - 1 - i) for i in range(bits)]).sum(0, values.dtype)


def _codewords(codes: Codes) -> Array:
    """ō in the rotated space, (n, D)."""
    levels = _combine_planes(scan.unpack_bits(codes.planes))
    return grid.points(levels, codes.planes.shape[1]) / codes.grid_norms[:, None]


@compiled.jit
def _decode(quantizer: RaBitQ, codes: Codes) -> Array:
    stretch = codes.residual_norms / codes.alignment
    return codes.centroid[None] + stretch[:, None] * quantizer.rotation.invert(_codewords(codes))


def _codeword_products(
    quantizer: RaBitQ, codes: Codes, rounded: query.QuantizedQueries, kernel: str
) -> Array:
    """<ō,q̄> by Equation (20), with 2y = 2 * levels - top in place of 2 x_b - 1."""
    count, bits, width = codes.planes.shape
    top = 2**bits - 1
    products = query.bit_products(
        rounded.levels, quantizer.query_bits, codes.planes.reshape(count * bits, width), kernel
    ).reshape(len(rounded.levels), count, bits)
    # Centring each plane's product first keeps the sums exact in float32.
    centred = 2 * products - rounded.levels.sum(1, dtype=jnp.int32)[:, None, None]
    weights = 2 ** np.arange(bits, dtype=np.float32)[None, None, ::-1]
    ones = scan.count_ones(codes.planes)
    code_sums = (2 * _combine_planes(ones) - top * 8 * width).astype(jnp.float32)
    twice = rounded.step * (centred.astype(jnp.float32) * weights).sum(-1)
    return (twice + rounded.low * code_sums[None]) / (2 * codes.grid_norms[None])


def _unrounded_products(quantizer: RaBitQ, codes: Codes, queries: Array) -> Array:
    return matmul(quantizer.rotation.apply(queries), _codewords(codes).T)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _residual_products(
    kernel: str, quantizer: RaBitQ, codes: Codes, residuals: Array, uniform: Array
) -> tuple[Array, Array]:
    """|r| <ō,q̄> for each query's residual r = |r| q, and the variance that rounding gave q̄."""
    lengths, units = _split(residuals)
    if kernel == "float":
        products = _unrounded_products(quantizer, codes, units)
        return lengths[:, None] * products, jnp.zeros_like(lengths[:, None])
    rotation = quantizer.rotation  # The Hadamard kernel is ten times as fast as XLA's.
    rotated = rotation.apply(units) if rotation.dense else rotation.apply_fast(units)
    rounded = query.quantize(rotated, quantizer.query_bits, uniform)
    products = _codeword_products(quantizer, codes, rounded, kernel)
    return lengths[:, None] * products, rounded.variance


@_residual_products.defjvp
def _expected_derivative(kernel: str, primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    """The products' mean over the rounding is <ō,r>, which is linear in r even at r = 0."""
    products, variance = _residual_products(kernel, *primals)
    _, change = jax.jvp(_unrounded_products, primals[:3], tangents[:3])
    return (products, variance), (change, jnp.zeros_like(variance))


@partial(compiled.jit, static_argnums=(5, 6))
def _estimate(
    quantizer: RaBitQ,
    codes: Codes,
    queries: Array,
    uniform: Array,
    epsilon: Array,
    kernel: str,
    _backend: str,  # Part of jit's cache key.
) -> Estimate:
    centroid = codes.centroid[None]
    if quantizer.metric == "ip":
        # <q,x> = <q,c> + a <c,x-c> + <q-ac,x-c> for any a. The projection leaves least to estimate,
        # whatever the query's length.
        axis = grid.directions(centroid, grid.norms(centroid))
        along = (queries * axis).sum(1, keepdims=True)
        residuals = quantizer._residuals(queries, along * axis)
    else:
        residuals = quantizer._residuals(queries, centroid)
    products, rounding_variance = _residual_products(kernel, quantizer, codes, residuals, uniform)
    lengths, norms = grid.norms(residuals)[:, None], codes.residual_norms[None]
    variance = (1 - codes.alignment[None] ** 2) / (quantizer.code_length - 1) + rounding_variance

    weight, bounds = norms / codes.alignment[None], (-math.inf, math.inf)
    if quantizer.metric == "ip":
        centroid_norm = grid.norms(centroid)[0]
        shares = codes.centroid_products[None] / jnp.where(centroid_norm > 0, centroid_norm, 1)
        base = -along * (centroid_norm + norms * shares)
    elif quantizer.metric == "l2":
        base, weight, bounds = lengths**2 + norms**2, 2 * weight, (0, math.inf)
    else:  # Between unit vectors, 1 - cos is half the squared distance. A zero query is at 1.
        zero = (grid.norms(queries) == 0).astype(jnp.float32)[:, None]
        base, bounds = (lengths**2 + norms**2 + zero) / 2, (0, 2)
    distances = base - weight * products
    half_width = weight * (epsilon * jnp.sqrt(variance) * lengths)
    parts = distances, distances - half_width, distances + half_width
    return Estimate(*(jnp.clip(part, *bounds) for part in parts))
