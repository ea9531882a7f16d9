import numpy as np
import pytest

import rabitq_jax as rq
from rabitq_jax.kernels.backends import use_backend
from tests import reference
from tests.kinds import each_metric

VECTORS, QUERIES = reference.clustered(3000, 100)


@each_metric
def test_exact_search_equals_float64(backend, metric):
    found = rq.exact_search(VECTORS, QUERIES, 5, metric=metric)
    expected = reference.distances(VECTORS, QUERIES, metric)
    np.testing.assert_array_equal(found.ids, np.argsort(expected, axis=1)[:, :5])
    np.testing.assert_allclose(found.distances, np.sort(expected)[:, :5], rtol=1e-4, atol=1e-6)


def test_exact_search_reads_large_inputs_in_pieces(monkeypatch):
    monkeypatch.setattr("rabitq_jax.indexes.exact.PIECE_VALUES", 70_000)
    found = rq.exact_search(VECTORS, QUERIES)
    np.testing.assert_array_equal(found.ids, reference.neighbors(VECTORS, QUERIES))


@each_metric
def test_the_bound_prunes_most_vectors_and_keeps_the_neighbours(native_backend, metric):
    found = rq.IVFIndex.build(VECTORS, metric).search(QUERIES, 100, nprobe=10**6)
    assert reference.recall(found.ids, reference.neighbors(VECTORS, QUERIES, 100, metric)) >= 0.999
    assert (found.scanned == len(VECTORS)).all()
    assert 100 <= found.reranked.min() and found.reranked.max() < 200


def test_a_wider_bound_reranks_more_and_finds_more():
    vectors, queries = np.split(np.random.default_rng(0).normal(size=(3050, 100)), [3000])
    index, truth = rq.FlatIndex.build(vectors, bits=1), reference.neighbors(vectors, queries)
    narrow, paper, wide = (index.search(queries, epsilon=epsilon) for epsilon in (0, 1.9, 5))
    recalls = [reference.recall(found.ids, truth) for found in (narrow, paper, wide)]
    assert recalls[0] < 0.9 < 0.97 < recalls[1] <= recalls[2] == 1
    assert narrow.reranked.sum() < paper.reranked.sum() < wide.reranked.sum()


@pytest.mark.parametrize(
    ("metric", "settings"),
    [
        ("l2", {"rotation": "haar"}),
        ("ip", {"bits": 3, "rerank": "codes"}),
        ("cosine", {"bits": 1, "rerank": "codes"}),
    ],
)
def test_the_twin_gives_the_kernels_answer(metric, settings):
    index = rq.IVFIndex.build(VECTORS, metric, nlist=8, **settings)
    native = index.search(QUERIES, nprobe=2, epsilon=5)
    with use_backend("jax"):
        twin = index.search(QUERIES, nprobe=2, epsilon=5)
    np.testing.assert_array_equal(twin.scanned, native.scanned)
    rounded = settings.get("bits") == 1  # Then the result shows that only C++ rounds the query.
    assert reference.recall(twin.ids, native.ids) > (0.95 if rounded else 0.99)
    np.testing.assert_allclose(twin.distances, native.distances, 2e-3, 0.01 if rounded else 1e-4)


@pytest.mark.parametrize("metric", ["l2", "ip"])
def test_more_bits_never_hurt_without_vectors(metric):
    lengths = np.random.default_rng(0).lognormal(0, 0.5, (len(VECTORS), 1))
    vectors = (VECTORS + 3) * lengths
    truth = reference.distances(vectors, QUERIES + 3, metric)
    errors = []
    for bits in (1, 3, 4, 7, 8):
        found = rq.IVFIndex.build(vectors, metric, bits=bits, rerank="codes").search(QUERIES + 3)
        errors.append(np.abs(found.distances - np.take_along_axis(truth, found.ids, 1)).mean())
    assert errors == sorted(errors, reverse=True)
    assert errors[-1] < errors[0] / 40


def test_what_is_kept_decides_the_size():
    kept = [
        rq.IVFIndex.build(VECTORS, bits=4, rerank=r).nbytes for r in ("float32", "float16", "codes")
    ]
    assert kept[0] - kept[1] == VECTORS.nbytes / 2
    assert kept[2] < VECTORS.nbytes / 2


@pytest.mark.parametrize(
    ("vectors", "stored"),
    [
        (np.rint(np.abs(VECTORS)), "uint8"),
        (VECTORS.astype(np.float16), "float16"),
        (np.vstack([np.rint(np.abs(VECTORS)), VECTORS[:1]]), "float32"),
    ],
)
def test_vectors_are_narrowed_only_without_loss(vectors, stored):
    index = rq.IVFIndex.build(vectors)
    assert index.describe()["reranks from"] == stored
    assert not index.search(vectors[-50:], 1).distances.any()


def test_float16_holds_data_far_from_the_origin():
    index = rq.FlatIndex.build(VECTORS + 30_000, rerank="float16")
    found = index.search(QUERIES + 30_000)
    assert reference.recall(found.ids, reference.neighbors(VECTORS, QUERIES)) > 0.98


def test_tight_clusters_far_apart():
    random = np.random.default_rng(0)
    centres = 3000 * random.normal(size=(4, 100))
    vectors, queries = (x + centres[np.arange(len(x)) % 4] for x in (VECTORS, QUERIES))
    found = rq.IVFIndex.build(vectors).search(queries, nprobe=8)
    assert reference.recall(found.ids, reference.neighbors(vectors, queries)) > 0.97


def test_lists_of_one_member():
    index = rq.IVFIndex.build(VECTORS[:50], nlist=1000)
    found = index.search(VECTORS[:50], 3, nprobe=1)
    expected = np.sort(reference.distances(VECTORS[:50], VECTORS[:50]))[:, :3]
    np.testing.assert_allclose(found.distances, expected, rtol=1e-5)


def test_more_blocks_than_one_round_holds():
    vectors, queries = reference.clustered(70_000, 8, queries=5)
    found = rq.FlatIndex.build(vectors).search(queries, 10_000)
    assert reference.recall(found.ids, reference.neighbors(vectors, queries, 10_000)) > 0.999


def test_compacting_codes_adds_no_error():
    index = rq.IVFIndex.build(VECTORS[:2900], bits=3, rerank="codes").remove(np.arange(100))
    before = index.search(QUERIES, nprobe=10**6)
    after = index.add(VECTORS[2900:]).compact()
    old = after.search(QUERIES, nprobe=10**6, allow=np.arange(2900))
    np.testing.assert_array_equal(old.ids, before.ids)
    np.testing.assert_array_equal(old.distances, before.distances)
    np.testing.assert_array_equal(after.search(VECTORS[2900:], 1).ids[:, 0], np.arange(2900, 3000))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"metric": "manhattan"}, "metric must be one of"),
        ({"rerank": "int4"}, "rerank must be one of"),
        ({"bits": 0}, "bits must be from 1 to 8"),
        ({"nlist": 0}, "nlist must be from 1"),
        ({"code_length": 10**9}, "code_length"),
    ],
)
def test_bad_settings_are_refused(settings, message):
    with pytest.raises(ValueError, match=message):
        rq.IVFIndex.build(VECTORS, **settings)


@pytest.mark.parametrize(
    ("kind", "settings", "options"),
    [
        (rq.IVFIndex, {}, {"nprobe": 30}),
        (rq.IVFIndex, {"metric": "ip", "bits": 1}, {"recall": 0.99}),
        (rq.IVFIndex, {"rerank": "codes"}, {"allow": np.arange(0, 20_000, 3)}),
        (rq.FlatIndex, {}, {"epsilon": 8}),  # So many rows pass that some are examined early.
    ],
)
def test_a_query_gets_the_same_answer_whichever_others_share_its_lists(kind, settings, options):
    vectors, queries = reference.clustered(20_000, 100, queries=150)
    index = kind.build(vectors, **settings)
    together = index.search(queries, **options)
    alone = [index.search(query, **options) for query in queries]
    np.testing.assert_array_equal(together.ids, [found.ids for found in alone])
    np.testing.assert_array_equal(together.work, [found.work for found in alone])
    rows = options.get("allow", np.arange(len(vectors)))
    truth = rows[reference.neighbors(vectors[rows], queries, metric=index.metric)]
    assert reference.recall(together.ids, truth) >= 0.94
