"""Mines hard negatives from an index inside a jitted training step, with no host callback.

python examples/hard_negatives.py                   # synthetic documents
python examples/hard_negatives.py --data=FILE

A query is a document seen through an unknown linear map, with noise. A query encoder learns to find
that document, against the ones that the index now ranks highest.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from absl import app, flags
from flax import nnx

import rabitq_jax as rq
from rabitq_jax import nn

TEMPERATURE = 0.1


class Retriever(nnx.Module):
    def __init__(self, index: rq.IVFIndex, negatives: int, rngs: nnx.Rngs):
        self.encode = nnx.Linear(index.dim, index.dim, use_bias=False, rngs=rngs)
        self.retrieve = nn.Retrieve(index, k=negatives)


@nnx.jit
def train_step(
    model: Retriever,
    optimizer: nnx.Optimizer,
    queries: jax.Array,
    positives: jax.Array,
    positive_ids: jax.Array,
) -> jax.Array:
    def loss(model: Retriever) -> jax.Array:
        encoded = model.encode(queries)
        mined = model.retrieve(encoded)  # The search runs here, as part of the compiled step.
        negative = jnp.where(mined.ids == positive_ids[:, None], -jnp.inf, mined.scores)
        positive = (encoded * positives).sum(1, keepdims=True)
        logits = jnp.concatenate([positive, negative], axis=1) / TEMPERATURE
        return -jax.nn.log_softmax(logits)[:, 0].mean()

    value, gradient = nnx.value_and_grad(loss)(model)
    optimizer.update(model, gradient)
    return value


def set_up(documents: np.ndarray, steps: int, seed: int) -> tuple[Retriever, nnx.Optimizer]:
    model = Retriever(rq.IVFIndex.build(documents, "ip", key=seed), 16, nnx.Rngs(seed))
    schedule = optax.cosine_decay_schedule(0.03, steps)
    return model, nnx.Optimizer(model, optax.adam(schedule), wrt=nnx.Param)


def run(documents: np.ndarray, steps: int, batch: int = 128, seed: int = 0) -> tuple[float, float]:
    """The share of held-out queries whose document is ranked first, before and after."""
    random = np.random.default_rng(seed)
    documents = np.asarray(documents, np.float32)
    documents = documents / np.linalg.norm(documents, axis=1, keepdims=True)
    count, dim = documents.shape
    hidden_map = np.linalg.qr(random.normal(size=(dim, dim)))[0]
    held_out, training = np.split(random.permutation(count), [min(1000, count // 10)])

    def queries_for(ids: np.ndarray) -> np.ndarray:
        noise = random.normal(size=(len(ids), dim)) * 0.3 / np.sqrt(dim)
        return (documents[ids] @ hidden_map + noise).astype(np.float32)

    model, optimizer = set_up(documents, steps, seed)
    test_queries = queries_for(held_out)

    def accuracy() -> float:
        found = model.retrieve.index.search(np.asarray(model.encode(test_queries)), k=1)
        return float((found.ids[:, 0] == held_out).mean())

    before = accuracy()
    for _ in range(steps):
        ids = random.choice(training, batch).astype(np.int32)
        train_step(model, optimizer, queries_for(ids), documents[ids], ids)
    return before, accuracy()


def main(_: list[str]) -> None:
    given = flags.FLAGS
    if given.data:
        documents = rq.read_vectors(given.data).vectors
    else:
        random = np.random.default_rng(given.seed)
        documents = random.normal(size=(200, 64))[random.integers(200, size=20_000)]
        documents += random.normal(size=documents.shape)
    before, after = run(documents, given.steps, seed=given.seed)
    print(f"held-out queries whose document is first: {before:.3f} before, {after:.3f} after")


if __name__ == "__main__":
    flags.DEFINE_string("data", None, "A file of document vectors. By default, a synthetic set.")
    flags.DEFINE_integer("steps", 300, "Training steps.", lower_bound=1)
    flags.DEFINE_integer("seed", 0, "Seeds every draw.", lower_bound=0)
    app.run(main)
