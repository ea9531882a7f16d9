"""The cost on an accelerator of multi-vector search, builds, layers and the graph walk.

    make accelerator STUDY=accelerator_steps ARGS=--data=wordnet

Each step is timed or modelled as in `accelerator_cost`, and stands beside what a user would write
in its place, or else beside its roofline. The roofline is the longer of two times: that of its
products at the chip's peak, at six passes for float32, and that of reading its inputs and writing
its results once. The token sets are synthetic, in ColBERT's shapes.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx

import rabitq_jax as rq
from experiments import accelerator_cost, harness
from experiments.harness import Option, plots
from experiments.harness.data import synthetic_vector_sets
from experiments.shared import tpu_model, workloads
from experiments.shared.device_cost import Search, modelled, timed
from experiments.shared.workloads import K
from rabitq_jax import nn
from rabitq_jax.indexes.ivf import lists, training
from rabitq_jax.kmeans import traced_kmeans
from rabitq_jax.muvera.sets import TokenSets
from rabitq_jax.rotation import Rotation

DIM, QUERY_TOKENS, LENGTHS, TOPIC = 128, 32, (100, 201), 50  # A topic has so many documents.
QUERIES, CANDIDATES = 32, 256
BATCH, TRAINING_SETS = (
    1000,
    128,
)  # The vectors or sets in one call, and the sets in a training step.
ROUNDS = 10  # Of k-means.
FLOAT32_PASSES = 6


class Step(NamedTuple):
    """A program with its inputs.

    Attributes:
      plain: what a user would write for the same inputs, or None to compare with the roofline.
      products: the multiplications in its matrix products, for the roofline.
      truth: for a search, the ids that it should find.
    """

    name: str
    program: Search
    inputs: Any
    plain: Search | None = None
    products: float = 0
    truth: np.ndarray | None = None


def plain_chamfer(documents: tuple[jax.Array, jax.Array], queries: jax.Array) -> jax.Array:
    """For padded documents and their lengths, at the precision of their type."""
    tokens, lengths = documents
    scores = jnp.einsum(
        "qid,njd->qinj",
        queries.astype(tokens.dtype),
        tokens,
        precision="highest" if tokens.dtype == np.float32 else "default",
        preferred_element_type=jnp.float32,
    )
    inside = jnp.arange(tokens.shape[1])[None] < lengths[:, None]
    return jnp.where(inside[None, None], scores, -jnp.inf).max(3).sum(1)


def brute_force(documents: tuple[jax.Array, jax.Array], queries: jax.Array) -> jax.Array:
    return jax.lax.top_k(plain_chamfer(documents, queries), K)[1]


def chamfer(documents: tuple[jax.Array, jax.Array], queries: jax.Array) -> jax.Array:
    return rq.chamfer(queries, None, *documents)


def gradient(function: Callable[..., jax.Array]) -> Callable[..., Any]:
    """That of the sum of the squares of its results, in its second argument."""
    return jax.grad(lambda *x: jnp.square(function(*x)).sum(), 1)


def arrays_of(sets: harness.VectorSets) -> tuple[np.ndarray, np.ndarray]:
    """The padded documents and the queries."""
    documents = TokenSets.of("tokens", sets.tokens, sets.lengths).stacked(LENGTHS[1] - 1)
    return documents, sets.query_tokens.reshape(-1, QUERY_TOKENS, DIM)


def search_steps(sets: harness.VectorSets) -> Iterator[Step]:
    (padded, queries), index = arrays_of(sets), rq.MultiVectorIndex.build(sets.tokens, sets.lengths)
    plain = brute_force, (padded.astype(jnp.bfloat16), sets.lengths)
    truth = sets.sample(0, 0, QUERIES).truth(K)
    for name, effort in (f"{CANDIDATES} candidates", CANDIDATES), ("all documents", len(padded)):
        search = partial(lambda n, index, q: index.search(q, k=K, candidates=n).ids, effort), index
        for count in QUERIES, 1:
            label = f"MultiVectorIndex, {name}, batch of {count}"
            yield Step(label, search, queries[:count], plain, truth=truth[:count])


def chamfer_steps(sets: harness.VectorSets) -> Iterator[Step]:
    padded, queries = arrays_of(sets)
    ours, plain = (chamfer, (sets.tokens, sets.lengths)), (plain_chamfer, (padded, sets.lengths))
    yield Step(f"chamfer, batch of {QUERIES}", ours, queries[:QUERIES], plain)


def encoder_steps(sets: harness.VectorSets) -> Iterator[Step]:
    queries, some = arrays_of(sets)[1], sets.sample(0, BATCH, 0)
    fde = rq.FDE.create(0, DIM)
    each = fde.repetitions * (fde.simhash_bits + fde.projection_dim)
    yield Step("FDE of queries", (rq.FDE.encode_queries, fde), queries, None, queries.size * each)
    program: Search = lambda fde, x: fde.encode_documents(*x), fde
    inputs = some.tokens, some.lengths
    yield Step("FDE of documents", program, inputs, None, some.tokens.size * each)
    fitted = rq.LeastSquaresEncoder.fit(0, sets.tokens, sets.lengths).for_queries()
    program, each = (rq.LeastSquaresEncoder.encode_queries, fitted), fitted.output_dim
    yield Step("least-squares encoding of queries", program, queries, None, queries.size * each)


def token_gradient_steps(sets: harness.VectorSets) -> Iterator[Step]:
    padded, queries, lengths = (x[:TRAINING_SETS] for x in (*arrays_of(sets), sets.lengths))

    def in_both(function: Callable[..., jax.Array]) -> Search:
        return gradient(lambda n, x: function((x[0], n), x[1])), lengths

    yield Step("chamfer, gradient", in_both(chamfer), (padded, queries), in_both(plain_chamfer))
    layer = nn.FDEEncoder(DIM, rngs=nnx.Rngs(0))
    each = layer.fde.repetitions * (layer.fde.simhash_bits + 2 * layer.fde.projection_dim)
    program = gradient(lambda own, x: own[0](x, own[1], documents=True)), (layer, lengths)
    yield Step("nn.FDEEncoder, gradient", program, padded, None, padded.size * each)


def code_steps(data: harness.Vectors) -> Iterator[Step]:
    x, rotation = data.train, Rotation.create(0, data.dim)
    rotating = x.size * rotation.size
    yield Step("rotation", (Rotation.apply, rotation), x, None, rotating)
    for bits in 1, 4:
        program = rq.RaBitQ.encode, rq.RaBitQ.create(0, data.dim, bits)
        yield Step(f"RaBitQ.encode, bits={bits}", program, x, None, rotating)


def build_steps(data: harness.Vectors) -> Iterator[Step]:
    x, rotation, key = data.train, Rotation.create(0, data.dim), jax.random.key(0)
    size, nlist = rotation.size, lists.default_nlist(len(x))
    points = rotation.apply_fast(x[:: -(-len(x) // training.size(nlist, size))], x.mean(0))
    clustering = ROUNDS * points.size * nlist
    program = partial(traced_kmeans, count=nlist, iterations=ROUNDS), key
    yield Step("k-means", program, points, None, clustering)
    for kind, lists_cost in (rq.FlatIndex, 0), (rq.IVFIndex, clustering + len(x) * size * nlist):
        build = partial(lambda kind, key, x: kind.build(x, data.metric, key=key), kind), key
        yield Step(f"{kind.__name__}.build", build, x, None, x.size * size + lists_cost)


def layer_steps(data: harness.Vectors) -> Iterator[Step]:
    queries, layer = data.test[:BATCH], nn.Quantize(data.dim, 4, rngs=nnx.Rngs(0))
    rotating = 2 * queries.size * layer.quantizer.code_length
    program: Search = gradient(lambda layer, x: layer(x)), layer
    yield Step("nn.Quantize, gradient", program, queries, None, rotating)
    retrieve = nn.Retrieve(rq.FlatIndex.build(data.train, data.metric), K)
    program = gradient(lambda layer, q: layer(q).scores), retrieve
    yield Step("nn.Retrieve, gradient", program, queries, vector_search("brute force", data))


def graph_steps(data: harness.Vectors) -> Iterator[Step]:
    search, plain = (vector_search(name, data) for name in ("GraphIndex", "brute force"))
    for count in BATCH, 8:
        queries, truth = data.test[:count], data.truth(K)[:count]
        yield Step(f"GraphIndex, batch of {len(queries)}", search, queries, plain, truth=truth)


def vector_search(name: str, data: harness.Vectors) -> Search:
    return accelerator_cost.prepared(name, data.train, data.metric, data.test, data.truth(K))


ON_SETS = {
    "multivector": search_steps,
    "chamfer": chamfer_steps,
    "encoders": encoder_steps,
    "token_gradients": token_gradient_steps,
}
ON_VECTORS = {
    "codes": code_steps,
    "builds": build_steps,
    "layers": layer_steps,
    "graph": graph_steps,
}
GROUPS = (*ON_SETS, *ON_VECTORS)


def roofline_ms(step: Step, results: Any, chip: tpu_model.Chip) -> float:
    moved = sum(leaf.nbytes for leaf in jax.tree.leaves((step.program[1], step.inputs, results)))
    return 1e3 * max(2 * FLOAT32_PASSES * step.products / chip.flops, moved / chip.bandwidth)


def row_of(step: Step, measure: Callable[..., Any], chip: str) -> dict[str, Any]:
    results, facts = measure(step.program, step.inputs)
    row: dict[str, Any] = {"step": step.name}
    row["recall"] = "" if step.truth is None else harness.recall(results, step.truth)
    row["ms"] = facts.get("ms", "")
    row["plain ms"] = measure(step.plain, step.inputs)[1]["ms"] if facts and step.plain else ""
    has_roofline = step.plain is None and chip in tpu_model.CHIPS
    row["roofline ms"] = roofline_ms(step, results, tpu_model.CHIPS[chip]) if has_roofline else ""
    return row | facts


@harness.define(
    data="vectors",
    steps=Option(GROUPS, "The groups of steps.", quick=("chamfer",)),
    rows=Option(0, "Rows to sample, or 0 for all.", quick=300),
    documents=Option(5000, "The synthetic sets of tokens.", quick=4),
    chip=Option("v5e", "The TPU to model: v5e, v6e or none.", quick="none"),
)
def study(run: harness.Run, steps: tuple[str, ...], rows: int, documents: int, chip: str) -> None:
    workloads.check_choices("steps", steps, GROUPS)
    workloads.check_choices("chip", (chip,), (*tpu_model.CHIPS, "none"))
    is_real, (figure, (axes,)) = jax.default_backend() != "cpu", plots.panels(1)
    basis = f"timed on {jax.devices()[0].device_kind}" if is_real else f"modelled for {chip}"
    measure = timed if is_real else partial(modelled, chip=chip)
    shapes = DIM, LENGTHS, QUERY_TOKENS, -(-documents // TOPIC)
    sets = synthetic_vector_sets(run.seed, documents, BATCH, *shapes)
    run.datasets.append(sets.describe())
    work: list[tuple[str, Any, Any]] = [("token sets", sets, ON_SETS)]
    work += [(data.name, data, ON_VECTORS) for data in run.vectors(rows, BATCH)]
    for series, (name, data, groups) in enumerate(work):
        chosen = (step for group in steps if group in groups for step in groups[group](data))
        if table := [row_of(step, measure, "none" if is_real else chip) for step in chosen]:
            run.table(f"{name}, {basis}", table)
            plots.dots(axes, {row["step"]: row["ms"] or 0 for row in table}, name, series)
    axes.set(xlabel=f"ms, {basis}", xlim=0)
    plots.legend(figure, 2)
    run.save(figure)


if __name__ == "__main__":
    study.main()
