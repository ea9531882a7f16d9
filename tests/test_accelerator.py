"""The TPU's branch of each search, under a simulation of its rounding and its `approx_min_k`."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rabitq_jax as rq
from experiments.shared import device_simulation
from experiments.shared.device_simulation import BINNINGS, LANES, Device
from experiments.shared.tpu_model import Counting
from rabitq_jax.kernels.common import costs, fused_scan
from rabitq_jax.kernels.ivf import gathering, sign_scan
from tests import reference

SIZE, DIM = 9001, 24
TIGHT = reference.clustered(SIZE, DIM)
NOISE, QUERY_NOISE = (np.random.default_rng(len(x)).standard_normal(x.shape, "f") for x in TIGHT)
VECTORS, QUERIES = TIGHT[0] + 5 * NOISE, TIGHT[1] + 5 * QUERY_NOISE
FAR = np.where(np.arange(SIZE) % 3, 0, 3000).astype(np.float32)[:, None]


def in_one_bin(vectors):
    """Four queries have their neighbours 2,048 rows apart, and two more 128 rows apart."""
    vectors = vectors.copy()
    for number, query in enumerate(QUERIES[:6]):
        rows = number + (2048 * np.arange(5) if number < 4 else 128 * np.arange(3))
        vectors[rows] = query + 0.1 * NOISE[rows]
    return vectors


# All have one shape, so that they share their programs.
DATA = {
    "plain": (VECTORS, QUERIES),
    "tight clusters": TIGHT,
    "sorted": (VECTORS[np.argsort(VECTORS[:, 0] // 8 * 1000 + VECTORS[:, 1])], QUERIES),
    "near-copies": (VECTORS[np.arange(SIZE) // 60] + 1e-2 * NOISE, QUERIES),
    "copies": (VECTORS[np.arange(SIZE) % 16], np.vstack([VECTORS[:8], QUERIES[8:]])),
    "a large offset": (VECTORS + 1000, QUERIES + 1000),
    "a far cluster": (VECTORS + FAR, QUERIES + FAR[:40]),
    "integers": (np.rint(3 * TIGHT[0]), np.rint(3 * TIGHT[1])),
    "tiny": (VECTORS * np.float32(1e-18), QUERIES * np.float32(1e-18)),
    "in one bin": (in_one_bin(VECTORS), QUERIES),
}


def on_tpu(function, binning="windows"):
    return jax.jit(Device(binning)(function))


@functools.cache
def exact_search(metric, k=10):
    return on_tpu(lambda x, q: rq.exact_search(x, q, k, metric=metric))


@functools.cache
def index_search(binning="windows", **options):
    return on_tpu(lambda index, q: index.search(q, **options), binning)


def recall(found, vectors, queries, metric="l2", allowed=True):
    """By distance, so that any tied row will do. The distances returned must be the true ones."""
    exact = np.where(allowed, reference.distances(vectors, queries, metric), np.inf)
    ids = np.asarray(found.ids)
    assert all(len(set(row)) == len(row) for row in ids.tolist()) and (ids >= 0).all()
    own, last = np.take_along_axis(exact, ids, 1), np.sort(exact)[:, ids.shape[1] - 1, None]
    rounding = 1e-5 * np.abs(last) + 1e-6 * (metric == "cosine")
    assert (np.abs(found.distances - own) <= 10 * rounding).all()
    return (own <= last + rounding).mean()


@pytest.mark.parametrize(
    ("size", "k", "target"), [(116_000, 16, 0.99), (9001, 10, 0.95), (300, 1, 0.9)]
)
def test_the_simulation_has_as_many_bins_as_xla(size, k, target):
    least = functools.partial(
        jax.lax.approx_min_k, k=k, recall_target=target, aggregate_to_topk=False
    )
    bins = jax.eval_shape(least, jax.ShapeDtypeStruct((8, size), np.float32))[0].shape[1]
    assert bins == LANES * -(-size // (LANES * device_simulation.reduction(size, k, target)))


@pytest.mark.parametrize("binning", BINNINGS)
def test_the_simulation_loses_a_value_that_shares_a_bin_and_rounds_a_product(binning):
    values = np.ones((1, 4096), np.float32)
    values[0, [5, 5 + 256, 700]] = -3, -2, -1
    found = on_tpu(lambda x: jax.lax.approx_min_k(x, 2, recall_target=0.9), binning)(values)
    assert found[1].tolist() == [[5, 700]]
    x = np.full((1, 1), 1 + 2**-10, np.float32)
    assert on_tpu(jnp.matmul, binning)(x, x) == 1
    assert on_tpu(functools.partial(jnp.matmul, precision="highest"), binning)(x, x) > 1


@pytest.mark.parametrize("metric", ["l2", "ip", "cosine"])
@pytest.mark.parametrize("name", DATA)
@pytest.mark.parametrize("count", [40, fused_scan.FEW_QUERIES])
def test_exact_search_is_exact(name, metric, count):
    data = DATA[name][0], DATA[name][1][:count]
    assert recall(exact_search(metric)(*data), *data, metric) == 1


@pytest.mark.parametrize("metric", ["l2", "ip", "cosine"])
@pytest.mark.parametrize("factor", [0, 1e-25, 1e25])
def test_exact_search_does_not_trust_the_rows_that_it_samples(metric, factor):
    vectors = VECTORS.copy()
    vectors[np.array([1, 3, 5]) * SIZE // 6] *= np.float32(factor)
    scale = np.float32(1e-12 if factor != 1e-25 else 1)
    data, usable = (vectors * scale, QUERIES * scale), vectors.any(1) | (metric != "cosine")
    if factor < 1 or metric == "cosine":  # Beside such a row, float32 has no room for the others.
        with np.errstate(invalid="ignore"):
            assert recall(exact_search(metric)(*data), *data, metric, usable) == 1
    else:
        data = data[0], np.repeat(data[0][SIZE // 2][None], len(QUERIES), 0)
        best = reference.distances(*data, metric).argmin(1)
        np.testing.assert_array_equal(exact_search(metric)(*data).ids[:, 0], best)


@pytest.mark.parametrize("metric", ["l2", "cosine"])
def test_exact_search_leaves_out_bad_rows_and_queries(metric):
    vectors, queries = VECTORS.copy(), QUERIES.copy()
    vectors[[SIZE // 6, SIZE // 2, 17], 3], queries[5] = (np.nan, np.inf, -np.inf), np.nan
    found, good = exact_search(metric)(vectors, queries), np.arange(len(queries)) != 5
    assert (found.ids[5] == -1).all()
    found = jax.tree.map(lambda x: np.asarray(x)[good], found)
    assert recall(found, VECTORS, QUERIES[good], metric, np.isfinite(vectors).all(1)) == 1


def test_exact_search_in_several_tiles_and_batches_and_for_a_large_k(monkeypatch):
    monkeypatch.setattr(fused_scan, "STORED", fused_scan.Sizes(16 * fused_scan.MOST_BINS))
    monkeypatch.setattr(fused_scan, "TILE_VALUES", 2500 * DIM)
    for data in (DATA["in one bin"], DATA["a far cluster"]):
        assert recall(exact_search("l2", 300)(*data), *data) == 1


def test_fewer_rows_than_k_are_all_found():
    found = exact_search("l2")(VECTORS[:3], QUERIES[:2])
    np.testing.assert_array_equal(found.ids[:, :3], reference.neighbors(VECTORS[:3], QUERIES[:2]))
    assert (found.ids[:, 3:] == -1).all() and np.isposinf(found.distances[:, 3:]).all()


@pytest.mark.parametrize("binning", BINNINGS)
@pytest.mark.parametrize("name", DATA)
def test_the_default_search_keeps_its_recall(name, binning):
    vectors, queries = DATA[name]
    found = index_search(binning)(rq.FlatIndex.build(vectors), queries)
    assert recall(found, vectors, queries) >= 0.95
    assert (found.scanned == SIZE).all() and (found.reranked == fused_scan.shortlist(10)).all()


def test_the_scan_is_repeated_only_where_the_rounding_is_too_coarse():
    device = Counting("windows")
    search, repeated = jax.jit(device(lambda index, q: index.search(q))), set()
    for name, (vectors, queries) in DATA.items():
        device.trips.clear()
        search(rq.FlatIndex.build(vectors), queries)
        jax.effects_barrier()
        if any(path.endswith("b1") for path in device.trips):
            repeated.add(name)
    assert repeated == {"tight clusters", "near-copies", "copies", "a far cluster"}


@pytest.mark.parametrize("metric", ["l2", "ip", "cosine"])
def test_rows_in_list_order_keep_their_recall(metric):
    vectors, queries = np.rint(4 * VECTORS).clip(-128, 127), 4 * QUERIES
    found = index_search()(rq.IVFIndex.build(vectors, metric), queries)
    assert recall(found, vectors, queries, metric) >= 0.95


@pytest.mark.parametrize("options", [{"recall": 0.99}, {"k": 50}], ids=str)
def test_a_search_that_bins_could_spoil_is_exact(options):
    vectors, queries = DATA["in one bin"]
    index = rq.FlatIndex.build(vectors)
    assert recall(index_search()(index, queries), vectors, queries) < 1
    assert recall(index_search(**options)(index, queries), vectors, queries) == 1


@pytest.mark.parametrize(("options", "least"), [({}, 0.95), ({"recall": 0.99}, 1)], ids=str)
def test_a_written_index_heeds_filters_removals_and_a_radius(options, least):
    random = np.random.default_rng(0)
    index = rq.IVFIndex.build(VECTORS[:6000]).add(VECTORS[6000:]).remove(np.arange(0, SIZE, 7))
    allowed = random.random((len(QUERIES), SIZE)) < 0.3
    allow = index.prepare_filter(list(map(np.flatnonzero, allowed)))
    search = on_tpu(
        lambda index, allow, radius: index.search(QUERIES, allow=allow, radius=radius, **options)
    )
    found = search(index, allow, np.full(len(QUERIES), np.inf, np.float32))
    assert recall(found, VECTORS, QUERIES, allowed=allowed & (np.arange(SIZE) % 7 > 0)) >= least
    near = search(index, allow, np.asarray(found.distances[:, 3]))
    np.testing.assert_array_equal(near.ids[:, :4], found.ids[:, :4])
    assert (near.ids[:, 4:] == -1).all()


def test_codes_alone_and_the_graph_walk_keep_their_recall():
    for index in (rq.IVFIndex.build(VECTORS, rerank="codes"), rq.GraphIndex.build(VECTORS[:2000])):
        truth = reference.neighbors(VECTORS[: len(index)], QUERIES)
        assert reference.recall(index_search()(index, QUERIES).ids, truth) >= 0.93


@pytest.fixture
def way(request, monkeypatch):
    """Has the lists searched in one way, whatever the shapes."""
    monkeypatch.setattr(costs, f"of_{request.param}", lambda *_: 0)
    if request.param == "sign_scan":  # In several pieces and batches.
        monkeypatch.setattr(fused_scan, "STORED_SCORES", 1 << 17)
        monkeypatch.setattr(sign_scan, "MOST_QUERIES", 24)
    return request.param


def in_way(way, **options):
    """Programs are cached by their shapes and settings, so each way has a k of its own."""
    k = {"sign_scan": 9, "gathering": 8, "probing": 7}[way]
    return index_search(k=k, **options)


@pytest.mark.parametrize("way", ["sign_scan", "gathering"], indirect=True)
@pytest.mark.parametrize("name", DATA)
def test_the_ways_for_few_queries_keep_their_recall(name, way):
    vectors, queries = DATA[name][0][:8992], DATA[name][1]  # So many can be gathered in tiles.
    index = rq.IVFIndex.build(vectors, nlist=64, bits=1)
    assert gathering.tile_rows(index.main.structure.arrays.store) == 32
    found = in_way(way, nprobe=12)(index, queries)
    on_cpu = recall(index.search(queries, found.ids.shape[1], nprobe=12), vectors, queries)
    assert recall(found, vectors, queries) >= (0.97 if way == "sign_scan" else on_cpu)
    assert (found.scanned == len(vectors)).all() == (way == "sign_scan")


@pytest.mark.parametrize("way", ["sign_scan", "gathering"], indirect=True)
@pytest.mark.parametrize(("metric", "target"), [("l2", 0.995), ("ip", 0.95), ("cosine", 0.95)])
def test_those_ways_heed_the_target_writes_filters_and_a_radius(way, metric, target):
    index = rq.IVFIndex.build(VECTORS[:6000], metric).add(VECTORS[6000:])
    index = index.remove(np.arange(0, SIZE, 7))
    allowed = np.random.default_rng(0).random((len(QUERIES), SIZE)) < 0.7
    allow, k = index.prepare_filter(list(map(np.flatnonzero, allowed))), 8 + (way == "sign_scan")
    search = on_tpu(lambda x, allow, r: x.search(QUERIES, k, allow=allow, radius=r, recall=target))
    found = search(index, allow, np.full(len(QUERIES), np.inf, np.float32))
    allowed &= np.arange(SIZE) % 7 > 0
    assert np.take_along_axis(allowed, np.asarray(found.ids), 1).all()
    assert recall(found, VECTORS, QUERIES, metric, allowed) >= target
    near = search(index, allow, np.asarray(found.distances[:, 3]))
    assert (near.ids[:, :4] == found.ids[:, :4]).mean() >= target and (near.ids[:, 4:] == -1).all()


@pytest.mark.parametrize(("kind", "metric", "bits"), [("IVF", "ip", 4), ("Flat", "l2", 1)])
def test_a_scan_of_codes_alone_gives_the_estimates_that_probing_does(
    monkeypatch, kind, metric, bits
):
    index = getattr(rq, f"{kind}Index").build(VECTORS, metric, bits=bits, rerank="codes")
    effort = {"nprobe": index.describe()["nlist"]} if kind == "IVF" else {}
    monkeypatch.setattr(costs, "of_sign_scan", lambda *_: 0)
    found = in_way("sign_scan", **effort)(index, QUERIES)
    monkeypatch.setattr(costs, "of_sign_scan", lambda *_: np.inf)
    expected = in_way("probing", **effort)(index, QUERIES)
    assert (found.reranked != expected.reranked).any()
    same = np.asarray(found.ids[:, :7] == expected.ids)
    assert same.mean() >= 0.97
    np.testing.assert_allclose(found.distances[:, :7][same], expected.distances[same], 1e-4)
