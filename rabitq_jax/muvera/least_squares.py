"""A fitted encoder of token sets, after LEMUR (Jääsaari et al.)."""

from typing import Any, Self

import jax.numpy as jnp
import numpy as np
import scipy.linalg
import threadpoolctl

from rabitq_jax.core import checks, compiled, keys, memory
from rabitq_jax.core.node import Array, Node
from rabitq_jax.kernels.backends import is_native, native_kernels
from rabitq_jax.kernels.common.rotate import matmul
from rabitq_jax.kernels.multivector import chamfer
from rabitq_jax.kernels.multivector.token_features import GROUP, FeatureMap
from rabitq_jax.muvera.encoder import Encoder
from rabitq_jax.muvera.sets import TokenSets, encode_in_chunks, spans_of

MAX_FEATURES = 4096
# A feature is zero below this many standard deviations, where it is linear and where it is squared.
THRESHOLD, SQUARED_THRESHOLD = 0.75, -0.5
CONSTANT = 0.075  # The constant feature, over the typical length of the others together.
MAX_ROUNDING = 0.05  # The error of rounded features, over their spread, up to which they serve.
STRONG_DIRECTION = 0.8  # The length of the mean unit token from which it counts as shared.
RIDGE = 0.03  # Relative to the mean of the Gram matrix's diagonal.


class Regression(Node):
    """Least squares from ψ(x) to any function of x, given its values at some tokens.

    Attributes:
      probes: float32 (probes, dim), unit tokens.
      solver: float32 (probes, features), Ψ (ΨᵀΨ + λI)⁻¹.
    """

    probes: Array
    solver: Array


class LeastSquaresEncoder(Encoder):
    """Turns a set of tokens into one vector, so that their inner product is about Chamfer(Q,P).

    A query is Σ_q ψ(q), for a feature map ψ. A document is the w that best gives
    <w,ψ(x)> ≈ max_p <x,p> on sampled tokens x. It needs far fewer dimensions than an `FDE`, but
    takes longer to encode a document, and suits only queries like the sample.
    """

    features: FeatureMap
    regression: Regression | None

    @classmethod
    def fit(
        cls, key: Any, tokens: Any, lengths: Any = None, *, features: int | None = None
    ) -> Self:
        """Fits an encoder to sample sets: queries if there are many, or else documents.

        Args:
          key: a JAX random key or an integer seed.
          tokens: flat rows, a padded array or a list of matrices.
          lengths: one for each set.
          features: the size of an encoding, rounded up to a multiple of 32. By default 2,048, or
            less for under 262,144 tokens.
        """
        return cls.fit_to(key, TokenSets.checked("tokens", tokens, lengths), features)

    @classmethod
    def fit_to(cls, key: Any, sets: TokenSets, features: int | None, squares: bool = True) -> Self:
        """`fit` for checked sets. Without `squares`, the features are never squared."""
        if sets.traced:
            raise TypeError("tokens must be a concrete array: call this outside jit")
        if not np.asarray(sets.lengths).any():
            raise ValueError("there are no tokens to fit an encoder to")
        features = feature_count(sets, features)
        drawn = sets.sample_tokens(keys.generator(key, 2), features + probe_count(features))
        with threadpoolctl.threadpool_limits(1):  # The last bits would depend on the thread count.
            fitted, probes, solver = _fit(drawn.astype(np.float64), features, squares)
        parts = memory.on_device((fitted, Regression(probes, solver)))
        return cls(*parts, output_dim=features)

    @property
    def dim(self) -> int:
        return self.features.weights.shape[1]

    def describe(self) -> dict[str, Any]:
        return {"encoder": "least_squares", "encoding dim": self.output_dim}

    def for_queries(self) -> Self:
        """Without the regression, and with rounded weights where those are good enough."""
        if self.regression is None:
            return self
        probes = np.asarray(self.regression.probes)
        probes = probes[:: -(-len(probes) // 256)]
        choices = self.features, self.features.with_rounding(probes.mean(0))
        with native_kernels():
            exact, rough = (_each(features, probes) for features in choices)
        errors, spreads = (
            np.linalg.norm(x, axis=1) for x in (rough - exact, exact - exact.mean(0))
        )
        is_close = np.quantile(errors, 0.9) < MAX_ROUNDING * np.median(spreads)
        return self.replace(features=choices[int(is_close)], regression=None)

    def with_regression(self, key: Any, sets: TokenSets) -> Self:
        """The same features, with a regression on the tokens of other sets."""
        count = probe_count(self.output_dim)
        tokens = sets.sample_tokens(keys.generator(key, 2), count).astype(np.float64)
        probes, gains = _units(tokens), np.ones(self.output_dim, np.float32)
        split = count // 4 * (self.features.means is None and _share_direction(probes))
        probes[:split] = _units(tokens - tokens.mean(0))[:split]
        psi = _each(self.features.replace(rounded=None), probes)
        if split:  # Takes back the gain of `_fit`, which would change what the ridge holds down.
            own = self.output_dim - self.output_dim // 4
            gains[own:] = np.clip(psi[:split, own:].std() / (psi[split:, :own].std() or 1), 1, 100)
        with threadpoolctl.threadpool_limits(1):
            solver = _ridge(psi / gains) / gains
        return self.replace(regression=memory.on_device(Regression(probes, solver)))

    def queries(self, sets: TokenSets) -> Array:
        if not is_native():  # The twin holds the features of every token at once.
            return encode_in_chunks(_sum_features, self.features, sets, self.output_dim)
        return _sum_features(self.features, sets.float32())

    def documents(self, sets: TokenSets) -> Array:
        if self.regression is None:
            raise ValueError("this encoder was kept for queries only; fit another for documents")
        return encode_in_chunks(_regress, self.regression, sets, self.output_dim)


def feature_count(sets: TokenSets, given: int | None) -> int:
    """The given number once checked, or one that leaves several tokens for each probe."""
    if given is not None:
        return -(-checks.integer("features", given, 1, MAX_FEATURES) // GROUP) * GROUP
    total = np.asarray(sets.lengths).sum()
    return 2048 if total >= 262_144 else 1024 if total >= 32_768 else 256 if total >= 4096 else 64


def probe_count(features: int) -> int:
    """Each probe costs a product with every document token, and past 8,192 they gain little."""
    return min(8 * features, max(4 * features, 8192))


def _each(features: FeatureMap, tokens: np.ndarray) -> np.ndarray:
    return np.asarray(features.sum(tokens, spans_of(np.ones(len(tokens), np.int32))))


def _units(tokens: np.ndarray) -> np.ndarray:
    lengths = np.linalg.norm(tokens, axis=1, keepdims=True)
    return (tokens / np.where(lengths > 0, lengths, 1)).astype(np.float32)


def _share_direction(units: np.ndarray) -> bool:
    return bool(np.linalg.norm(units.mean(0)) >= STRONG_DIRECTION)


def _ridge(psi: np.ndarray) -> np.ndarray:
    gram = psi.T @ psi
    gram[np.diag_indices_from(gram)] += RIDGE * gram.diagonal().mean() + 1e-6
    return scipy.linalg.cho_solve(scipy.linalg.cho_factor(gram), psi.T).T


def _fit(
    tokens: np.ndarray, features: int, squares: bool
) -> tuple[FeatureMap, np.ndarray, np.ndarray]:
    """The features, the probes and the solver, from a token for each feature and each probe.

    Where the tokens share a strong direction, queries may or may not share it too. A quarter of the
    features and probes then stand for tokens without it.
    """
    units = _units(tokens)
    axis = units.mean(0)
    if not _share_direction(units):
        return (_fit_squares if squares else _fit_ramps)(units, features)

    spare = features // 4
    own, split = features - spare, len(tokens) // 4
    shared, centred = units[split:], _units(tokens[:split] - tokens.mean(0))
    weights, biases = _directions(shared, own, THRESHOLD)
    # A term that is about zero for tokens with the direction silences these features for the rest.
    level = axis @ axis
    gates = np.percentile(centred @ weights + biases, 99, axis=0).clip(0).astype(np.float32) / level
    other_weights, other_biases = _directions(centred, spare, THRESHOLD)
    weights = np.hstack([weights + np.outer(axis, gates), other_weights])
    biases = np.concatenate([biases - level * gates, other_biases])
    probes = np.concatenate([shared[own:], centred[spare:]])
    solver = _ridge(np.maximum(probes @ weights + biases, 0))

    # Both parts of a document's encoding should vary alike, or rounding would drown the smaller.
    trial = tokens[:256] / (np.abs(tokens[:256]).max() or 1)
    encodings = (trial @ probes.T).reshape(32, 8, -1).max(1) @ solver
    first, second = (part.std(0).mean() for part in np.split(encodings, [own], axis=1))
    gain = np.float32(np.clip(second / first, 1, 100) if first > 0 else 1)
    gains = np.where(np.arange(features) < own, np.float32(1), gain)
    return FeatureMap.pack(weights * gains, biases * gains), probes, solver / gains


def _fit_ramps(units: np.ndarray, features: int) -> tuple[FeatureMap, np.ndarray, np.ndarray]:
    (weights, biases), probes = _directions(units, features, THRESHOLD), units[features:]
    return (
        FeatureMap.pack(weights, biases),
        probes,
        _ridge(np.maximum(probes @ weights + biases, 0)),
    )


def _fit_squares(units: np.ndarray, features: int) -> tuple[FeatureMap, np.ndarray, np.ndarray]:
    """Squares fit better than straight ramps. The first feature is constant.

    Without their means, a query's sum is far shorter, so codes estimate its products better.
    """
    weights, biases = _directions(units, features, SQUARED_THRESHOLD, rounds=3)
    probes = units[features:]
    psi = np.square(np.maximum(probes @ weights + biases, 0))
    means = psi.mean(0)
    psi -= means
    psi[:, 0] = constant = max(CONSTANT * float(np.linalg.norm(psi.std(0))), 1)
    weights[:, 0], biases[0], means[0] = 0, 0, -constant
    return FeatureMap.pack(weights, biases, means), probes, _ridge(psi)


def _directions(
    units: np.ndarray, count: int, threshold: float, rounds: int = 0
) -> tuple[np.ndarray, np.ndarray]:
    """W and b. Each feature responds to one of the first tokens, in whitened coordinates.

    That gives a better fit than Gaussian weights do, and ignores any direction that all share.
    Rounds of spherical k-means then move each to the middle of the tokens around it.
    """
    mean = units.mean(0)
    centred = units - mean
    _, spreads, right = scipy.linalg.svd(centred[: 2 * count], False, lapack_driver="gesvd")
    gains = 1 / np.sqrt(spreads**2 + 0.01 * np.mean(spreads**2) + 1e-12)
    whitened = centred @ (right.T * gains)
    directions = whitened[:count].copy()
    for _ in range(rounds):
        own = _units(directions)
        labels = [(part @ own.T).argmax(1) for part in np.array_split(whitened, 16)]
        directions *= 1e-3  # Keeps one that no token chooses.
        np.add.at(directions, np.concatenate(labels), whitened)
    weights = (directions @ right).T
    weights = np.ascontiguousarray(weights / np.maximum((centred @ weights).std(0), 1e-6))
    return weights, -mean @ weights - np.float32(threshold)


def _sum_features(features: FeatureMap, sets: TokenSets) -> Array:
    return features.sum(sets.tokens, sets.spans)


@compiled.jit
def _regress(regression: Regression, sets: TokenSets) -> Array:
    alone = spans_of(np.ones(len(regression.probes), np.int32))
    maxima = chamfer.chamfer(regression.probes, sets.tokens, alone, sets.spans)
    return matmul(jnp.where(sets.lengths[:, None] > 0, maxima.T, 0), regression.solver)
