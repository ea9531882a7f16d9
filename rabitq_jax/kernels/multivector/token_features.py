"""The feature map of the least-squares encoder, summed over each set of tokens."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from rabitq_jax.core import loops, memory
from rabitq_jax.core.node import Array, Node, OptionalArray
from rabitq_jax.kernels.call import Kernel, Operands
from rabitq_jax.kernels.common.rotate import matmul
from rabitq_jax.kernels.multivector.chamfer import with_derivative
from rabitq_jax.kernels.multivector.spans import STEP_VALUES, Pieces, in_blocks

GROUP = 32


class RoundedWeights(Node):
    """W in bytes, for products with unit tokens less `center`, which are rounded too.

    Attributes:
      levels: int8 (features / GROUP, dim / 4, GROUP, 4), from -63 to 63.
      factors: float32 (3, features): each column's step, b + <center, W>, and 128 Σ levels.
      center: float32 (dim,).
    """

    levels: Array
    factors: Array
    center: Array


class FeatureMap(Operands):
    """ψ(x) = |x| f(x W / |x| + b), which scales with x as max_p <x,p> does.

    Attributes:
      weights: float32 (features / GROUP, dim, GROUP): W, in groups of columns.
      biases: float32 (features,), b.
      means: float32 (features,), with which f(z) = relu(z)² - means. Where it is None, f = relu.
      rounded: if given, C++ multiplies by these, which is faster and errs by about 2%.
    """

    weights: Array
    biases: Array
    means: OptionalArray = None
    rounded: RoundedWeights | None = None

    @classmethod
    def pack(
        cls, weights: np.ndarray, biases: np.ndarray, means: np.ndarray | None = None
    ) -> "FeatureMap":
        """From (dim, features) weights."""
        return cls(weights.reshape(len(weights), -1, GROUP).swapaxes(0, 1).copy(), biases, means)

    def with_rounding(self, center: np.ndarray) -> "FeatureMap":
        """On the host. `center` is the mean of the unit tokens."""
        weights = np.hstack(list(np.asarray(self.weights)))
        steps = np.maximum(np.abs(weights).max(0) / 63, 1e-30)
        levels = np.pad(np.rint(weights / steps), ((0, -len(weights) % 4), (0, 0)))
        biases = np.asarray(self.biases) + np.einsum("i,ij->j", center, weights)
        factors = np.stack([steps, biases, 128 * levels.sum(0)]).astype(np.float32)
        levels = levels.reshape(-1, 4, len(self.weights), GROUP).transpose(2, 0, 3, 1)
        rounded = RoundedWeights(levels.astype(np.int8, order="C"), factors, center)
        return self.replace(rounded=memory.on_device(rounded))

    def sum(self, tokens: Array, spans: Array) -> Array:
        """Σψ(x) for each set, float32 (sets, features). It is differentiable."""
        return _sum_features(tokens, spans, self)


def _of_tokens(tokens: Array, features: FeatureMap) -> Array:
    """ψ of (pieces, size, dim) tokens, which is 0 for a token of zeros."""
    peaks = jax.lax.stop_gradient(jnp.abs(tokens).max(-1, keepdims=True))
    small = jnp.where(peaks > 0, tokens / jnp.where(peaks > 0, peaks, 1), 1)
    lengths = peaks * jnp.linalg.norm(small, axis=-1, keepdims=True)
    weights = features.weights.swapaxes(0, 1).reshape(tokens.shape[-1], -1)
    psi = jax.nn.relu(matmul(tokens, weights) + lengths * features.biases[None, None])
    if features.means is None:
        return psi
    return psi * (psi / jnp.where(lengths > 0, lengths, 1)) - lengths * features.means[None, None]


def _formula(tokens: Array, spans: Array, features: FeatureMap) -> Array:
    blocks, width = in_blocks(tokens, len(spans)), len(features.biases)
    steps = Pieces.of(blocks, spans).in_steps(STEP_VALUES // (blocks.shape[1] * width), len(spans))

    @partial(jax.checkpoint, prevent_cse=False)
    def add(sums: Array, some: Pieces) -> tuple[Array, None]:
        psi = _of_tokens(some.tokens(blocks), features)
        return sums.at[some.owners].add(psi.sum(1), mode="drop", indices_are_sorted=True), None

    with loops.varying_like(tokens, spans, features):
        sums = loops.varying(jnp.zeros((len(spans), width), jnp.float32))
    return jax.lax.scan(add, sums, steps)[0]


def _twin(features: FeatureMap, _: Any, query_spans: Array, query_tokens: Array) -> tuple[Array]:
    return (_formula(query_tokens[0], query_spans, features),)


_KERNEL = Kernel("token_features", _twin, ragged=True)


@with_derivative(_formula)
def _sum_features(tokens: Array, spans: Array, features: FeatureMap) -> Array:
    results = {"features": ((len(spans), len(features.biases)), np.float32)}
    return _KERNEL({"query_spans": spans, "query_tokens": tokens[None]}, features, results)[0]
