"""Trains a projection to few dimensions through the quantizer, and reports its 1-bit recall.

python examples/train_projection.py --data=FILE     # real vectors, in any format that rabitq reads

The projection starts as PCA. It is trained twice, with and without the quantizer in the loss, to
keep each vector's cosine neighbours. Recall is on held-out queries, from the codes alone.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from absl import app, flags
from flax import nnx

import rabitq_jax as rq
from rabitq_jax import nn

K = 10
TEMPERATURE = 0.05


class Projection(nnx.Module):
    def __init__(self, mean: np.ndarray, axes: np.ndarray, seed: int):
        self.mean, self.axes = nn.Frozen(jnp.asarray(mean)), nnx.Param(jnp.asarray(axes))
        # Noisy scores call for a softer softmax. Without a temperature of its own, training would
        # get one by crowding the vectors together, which a straight-through gradient finds free.
        self.log_temperature = nnx.Param(jnp.log(jnp.float32(TEMPERATURE)))
        self.quantize = nn.Quantize(axes.shape[1], bits=1, metric="cosine", rngs=nnx.Rngs(seed))

    def __call__(self, vectors: jax.Array) -> jax.Array:
        projected = (vectors - self.mean[...][None]) @ self.axes[...]
        return projected / jnp.linalg.norm(projected, axis=1, keepdims=True)


@nnx.jit(static_argnames="quantized")
def train_step(
    model: Projection,
    optimizer: nnx.Optimizer,
    queries: jax.Array,
    documents: jax.Array,
    quantized: bool,
) -> None:
    """Makes each query's softmax over the documents like the one in the original space."""
    wanted = jax.nn.softmax(queries @ documents.T / TEMPERATURE)

    def loss(model: Projection) -> jax.Array:
        stored = model.quantize(model(documents)) if quantized else model(documents)
        logits = model(queries) @ stored.T / jnp.exp(model.log_temperature[...])
        return optax.softmax_cross_entropy(logits, wanted).mean()

    optimizer.update(model, nnx.grad(loss)(model))


def recalls(model: Projection, vectors: np.ndarray, queries: np.ndarray, truth: np.ndarray) -> str:
    stored, asked = model(vectors), np.asarray(model(queries))
    shares = []
    for candidates in (stored, model.quantize(stored)):
        found = rq.exact_search(np.asarray(candidates), asked, K, metric="ip").ids
        shares.append((found[:, :, None] == truth[:, None]).any(2).mean())
    return f"recall@{K} {shares[0]:.3f} in float32, {shares[1]:.3f} at 1 bit"


def run(vectors: np.ndarray, dim: int, steps: int, batch: int = 512, seed: int = 0) -> None:
    random = np.random.default_rng(seed)
    vectors = np.asarray(vectors, np.float32)[random.permutation(len(vectors))]
    vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
    queries, vectors = np.split(vectors, [min(1000, len(vectors) // 10)])
    truth = rq.exact_search(vectors, queries, K, metric="cosine").ids
    anchors = vectors[: min(len(vectors), 8192)]
    neighbors = rq.exact_search(vectors, anchors, K + 1, metric="cosine").ids[:, 1:]

    mean = vectors.mean(0)
    axes = np.linalg.eigh(np.cov(anchors.T))[1][:, -dim:].astype(np.float32)
    print("before training:", recalls(Projection(mean, axes, seed), vectors, queries, truth))
    for quantized in (False, True):
        model, random = Projection(mean, axes, seed), np.random.default_rng([seed, 1])
        schedule = optax.cosine_decay_schedule(3e-3, steps)
        optimizer = nnx.Optimizer(model, optax.adam(schedule), wrt=nnx.Param)
        for _ in range(steps):
            rows = random.integers(len(anchors), size=batch // 4)
            near = neighbors[rows[:, None], random.integers(K, size=(len(rows), 4))].ravel()
            train_step(model, optimizer, anchors[rows], vectors[near], quantized)
        how = "through the quantizer" if quantized else "without the quantizer"
        print(f"trained {how}:", recalls(model, vectors, queries, truth))


def main(_: list[str]) -> None:
    given = flags.FLAGS
    run(rq.read_vectors(given.data).vectors, given.dim, given.steps, seed=given.seed)


if __name__ == "__main__":
    flags.DEFINE_string("data", None, "A file of vectors.", required=True)
    flags.DEFINE_integer("dim", 64, "The dimension after the projection.", lower_bound=1)
    flags.DEFINE_integer("steps", 500, "Training steps.", lower_bound=1)
    flags.DEFINE_integer("seed", 0, "Seeds every draw.", lower_bound=0)
    app.run(main)
