"""Searches and traced builds lower for accelerators, without our kernels and in bounded memory."""

import math
import re

import jax
import numpy as np
import pytest
from flax import nnx

import rabitq_jax as rq
from rabitq_jax import nn
from rabitq_jax.kernels.common import costs, fused_scan
from rabitq_jax.kernels.common.search import TILE_VALUES
from tests import reference

ROWS, DOCUMENTS, GROWTH, QUERIES = 611, 47, 500, 10_000
PLAIN_XLA = ("AllocateBuffer", "ApproxTopK")
VECTORS = reference.clustered(ROWS, 32)[0]


def shaped(*shape, dtype=np.float32):
    return jax.ShapeDtypeStruct(shape, dtype)


def grown(index):
    """The shapes of an index with many more rows, which lowering needs no contents for."""

    def grow(leaf):
        rows = len(leaf) * (
            GROWTH if len(leaf) in (ROWS, ROWS + 1, DOCUMENTS, DOCUMENTS + 1) else 1
        )
        return shaped(rows, *leaf.shape[1:], dtype=leaf.dtype)

    return jax.tree.map(lambda leaf: grow(leaf) if leaf.ndim else leaf, index)


def lowered(function, arguments, platforms):
    return jax.export.export(jax.jit(function), platforms=platforms)(*arguments).mlir_module()


def largest_array(module):
    shapes = set(re.findall(r"tensor<((?:\d+x)+)", module))
    return max(math.prod(map(int, shape[:-1].split("x"))) for shape in shapes)


def index_case(kind, **options):
    def case():
        index = kind.build(VECTORS, **options)
        return lambda x, q: x.search(q, k=10).ids, grown(index), shaped(QUERIES, 32)

    return case


def filtered_case():
    index = rq.IVFIndex.build(VECTORS).add(VECTORS[:3]).remove([5])
    allow = index.prepare_filter(range(0, ROWS, 2))
    return lambda x, q, a: x.search(q, allow=a, radius=9.0).ids, index, shaped(QUERIES, 32), allow


def sharded_case():
    mesh = jax.make_mesh((2,), ("shards",))
    index = rq.ShardedIndex.build(VECTORS[:610], mesh=mesh, kind=rq.FlatIndex)
    return lambda x, q: x.search(q).ids, index, shaped(QUERIES, 32)


def exact_case():
    return lambda q: rq.exact_search(VECTORS, q).ids, shaped(QUERIES, 32)


def multivector_case(**options):
    """All queries are encoded at once, so the encodings here are short enough for the bound."""

    def case():
        index = rq.MultiVectorIndex.build(VECTORS, np.full(DOCUMENTS, ROWS // DOCUMENTS), **options)
        arguments = grown(index), shaped(QUERIES, 8, 32), shaped(QUERIES, dtype=np.int32)
        return lambda x, *queries: x.search(*queries, candidates=20).ids, *arguments

    return case


def chamfer_case():
    queries = shaped(100, 32, 32), shaped(100, dtype=np.int32)
    documents = shaped(300_000, 32), shaped(5000, dtype=np.int32)
    return jax.value_and_grad(lambda *x: rq.chamfer(*x).sum()), *queries, *documents


def build_case(kind, **options):
    def function(key, vectors, queries):
        return kind.build(vectors, key=key, **options).search(queries).ids

    return lambda: (function, jax.random.key(0), shaped(ROWS * GROWTH, 32), shaped(QUERIES, 32))


def multivector_build_case():
    def function(*sets):
        index = rq.MultiVectorIndex.build(*sets[:2], repetitions=2)
        return index.search(*sets[2:], candidates=20).ids

    lengths = shaped(2000, dtype=np.int32)
    return function, shaped(2000, 40, 32), lengths, shaped(2000, 8, 32), lengths


def layer_case(make, *shape, **options):
    def function(layer, x):
        return sum(part.sum() for part in jax.tree.leaves(layer(x, **options))[-2:])

    return lambda: (jax.value_and_grad(function, 1), make(nnx.Rngs(0)), shaped(*shape))


def features_case():
    encoder = rq.LeastSquaresEncoder.fit(0, VECTORS, [ROWS], features=128)
    return rq.LeastSquaresEncoder.encode_queries, encoder, shaped(QUERIES, 32, 32)


def traced_exact_case():
    return lambda *x: rq.exact_search(*x).ids, shaped(ROWS * GROWTH, 32), shaped(QUERIES, 32)


CASES = {
    "flat": index_case(rq.FlatIndex),
    "ivf": index_case(rq.IVFIndex),
    "ivf-codes": index_case(rq.IVFIndex, rerank="codes", metric="ip"),
    "ivf-filtered": filtered_case,
    "graph": index_case(rq.GraphIndex),
    "projection": index_case(rq.ProjectionIndex, m=64, configuration="sym", depth=128),
    "multivector": multivector_case(features=64),
    "multivector-fde": multivector_case(
        repetitions=2, fill_empty=True, center="none", inner="pq", rerank="codes"
    ),
    "sharded": sharded_case,
    "exact": exact_case,
    "chamfer": chamfer_case,
    "build-flat": build_case(rq.FlatIndex),
    "build-ivf": build_case(rq.IVFIndex, bits=4),
    "build-projection": build_case(rq.ProjectionIndex),
    "build-multivector": multivector_build_case,
    "exact-traced": traced_exact_case,
    "features": features_case,
    "nn-quantize": layer_case(lambda rngs: nn.Quantize(32, 4, rngs=rngs), 5 * QUERIES, 32),
    "nn-fde": layer_case(lambda rngs: nn.FDEEncoder(32, rngs=rngs), 300, 200, 32, documents=True),
    "nn-retrieve": layer_case(lambda _: nn.Retrieve(rq.FlatIndex.build(VECTORS)), QUERIES, 32),
}


# On a TPU these are one fused product for each batch of queries, whose scores are never stored.
SCANS = {"flat", "ivf", "projection", "exact-traced"}
MOST_LOOPS = 5  # Over batches, over tiles, and three for the few queries that are left in doubt.
# The loops of these programs go over batches and over tiles, and never over single sets or rows.
LOOPS = {"chamfer": 6, "features": 1, "nn-quantize": 1, "nn-fde": 3}


@pytest.mark.parametrize("name", CASES)
def test_lowers_for_cuda_and_tpu(name):
    check_lowering(name, *CASES[name]())


@pytest.mark.parametrize(("way", "k"), [("of_sign_scan", 3), ("of_gathering", 4)])
def test_the_ways_for_few_queries_lower_inside_a_shard_map(monkeypatch, way, k):
    """Each has a k of its own, since programs are cached by their shapes and settings."""
    monkeypatch.setattr(costs, way, lambda *_: 0)
    mesh = jax.make_mesh((2,), ("queries",), (jax.sharding.AxisType.Auto,))
    specs = {"in_specs": (jax.P(), jax.P("queries")), "out_specs": jax.P("queries")}
    search = jax.shard_map(lambda x, q: x.search(q, k, nprobe=2).ids, mesh=mesh, **specs)
    check_lowering("ivf", search, rq.IVFIndex.build(VECTORS), shaped(16, 32))


def check_lowering(name, function, *arguments):
    jitted = jax.jit(function)
    modules = {platform: lowered(jitted, arguments, [platform]) for platform in ("cuda", "tpu")}
    for module in modules.values():
        targets = set(re.findall(r"custom_call @([\w.]+)", module))
        assert all(x.startswith(("mhlo.", "xla.sdy.", *PLAIN_XLA)) for x in targets), targets
        assert name not in SCANS or 1 <= module.count("stablehlo.while") <= MOST_LOOPS
        assert module.count("stablehlo.while") <= LOOPS.get(name, 16)
        products = re.findall(r"stablehlo\.dot_general.*xf32>, .*", module)
        assert all("HIGHEST" in product for product in products)  # The default would round them.
    largest_input = max(math.prod(leaf.shape) for leaf in jax.tree.leaves(arguments))
    assert largest_array(modules["cuda"]) <= max(largest_input, 3 * TILE_VALUES)
    assert largest_array(modules["tpu"]) <= max(largest_input, 1.1 * fused_scan.FUSED.scores)


def test_those_checks_notice_our_kernel_and_a_whole_distance_matrix():
    function, *arguments = exact_case()
    if rq.backend() != "jax":
        with pytest.raises(ValueError, match="rabitq_jax"):
            lowered(function, arguments, ["cpu"])
    arguments = shaped(QUERIES, 32), shaped(ROWS * GROWTH, 32)
    module = lowered(lambda q, x: (q @ x.T).argmax(1), arguments, ["cuda", "tpu"])
    assert largest_array(module) == QUERIES * ROWS * GROWTH
