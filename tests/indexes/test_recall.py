"""The default search, and `recall=`, where queries or data are hard."""

import functools
import warnings

import jax
import numpy as np
import pytest

import rabitq_jax as rq
from rabitq_jax.kernels import backends
from tests import muvera_reference, reference
from tests.kinds import each_kind, each_metric, effort

adaptive = pytest.mark.parametrize("kind", [rq.IVFIndex, rq.GraphIndex], ids=lambda x: x.kind)
RANDOM = np.random.default_rng(0)
POINTS = (RANDOM.normal(size=(8600, 14)) @ RANDOM.normal(size=(14, 48))).astype(np.float32)
VECTORS, QUERIES = POINTS[:8000], POINTS[8000:]


@functools.cache
def built(kind, metric="l2"):
    return kind.build(VECTORS, metric)


@functools.cache
def order(metric="l2"):
    return reference.neighbors(VECTORS, QUERIES, 2010, metric)


def stated_recall(index):
    return float(index.describe()["recall"].split()[0])


def without_nearest(hidden, count, metric="l2"):
    allow = np.ones((count, len(VECTORS)), bool)
    np.put_along_axis(allow, order(metric)[:count, :hidden], False, 1)
    return allow, order(metric)[:count, hidden : hidden + 10]


@adaptive
@each_metric
@pytest.mark.parametrize("hidden", [100, 500, 2000])
def test_the_nearest_rows_are_excluded(kind, metric, hidden):
    allow, truth = without_nearest(hidden, 100, metric)
    found = built(kind, metric).search(QUERIES[:100], allow=allow)
    assert reference.recall(found.ids, truth) >= 0.93


@adaptive
def test_the_jax_path_stops_by_the_same_rule(kind):
    # With more rows hidden, so small a graph gives way to a scan.
    index, (allow, truth) = built(kind), without_nearest(200 if kind is rq.IVFIndex else 20, 64)
    native = index.search(QUERIES[:64], allow=allow)
    with backends.use_backend("jax"):
        found = index.search(QUERIES[:64], allow=allow)
    assert reference.recall(found.ids, truth) >= 0.93
    assert found.reranked.mean() < len(VECTORS) / 4  # It was no scan.
    if kind is rq.IVFIndex:
        assert found.scanned.mean() == pytest.approx(native.scanned.mean(), rel=0.3)


def test_a_given_effort_is_spent_as_given():
    index, (allow, truth) = built(rq.IVFIndex), without_nearest(500, 100)
    fixed = index.search(QUERIES[:100], nprobe=index.effort, allow=allow)
    assert reference.recall(fixed.ids, truth) < 0.85
    with pytest.raises(ValueError, match="either recall or nprobe"):
        index.search(QUERIES, nprobe=3, recall=0.9)
    with pytest.raises(ValueError, match="recall"):
        index.search(QUERIES, recall=95)


@adaptive
def test_search_remove_the_hits_and_repeat(kind):
    shares = []
    for query, ranked in zip(QUERIES[:12], order(), strict=False):
        index = built(kind)
        for _ in range(40):
            found = index.search(query).ids
            shares.append(np.isin(found, ranked[:10]).mean())
            index, ranked = index.remove(found), ranked[~np.isin(ranked, found)]
    assert np.mean(shares) >= 0.93


def test_hiding_each_page_of_results(backend):
    allow, shares = np.ones((16, len(VECTORS)), bool), []
    for _ in range(30):
        found = built(rq.IVFIndex).search(QUERIES[:16], allow=allow).ids
        truth = [ranked[own[ranked]][:10] for ranked, own in zip(order(), allow, strict=False)]
        shares.append(reference.recall(found, truth))
        np.put_along_axis(allow, found, False, 1)
    assert np.mean(shares) >= 0.93


@adaptive
def test_near_copies_do_not_fool_calibration(kind):
    copies = np.repeat(VECTORS[:700], 12, 0)
    copies += np.random.default_rng(1).normal(0, 0.2, copies.shape).astype(np.float32)
    index = kind.build(copies)
    found = reference.recall(index.search(QUERIES).ids, reference.neighbors(copies, QUERIES))
    assert found >= 0.93 and stated_recall(index) == pytest.approx(found, abs=0.04)


@adaptive
def test_queries_unlike_the_data(kind):
    vectors = reference.clustered(8000, 48)[0]
    queries = np.random.default_rng(1).normal(0, vectors.std(), (200, 48)).astype(np.float32)
    found = kind.build(vectors).search(queries)
    assert reference.recall(found.ids, reference.neighbors(vectors, queries)) >= 0.93


@pytest.mark.parametrize("sigma", [0.5, 1.5])
def test_a_graph_under_ip_with_varied_norms(sigma):
    vectors = VECTORS * np.random.default_rng(1).lognormal(0, sigma, (len(VECTORS), 1))
    index = rq.GraphIndex.build(vectors, "ip")
    truth = reference.neighbors(vectors, QUERIES[:50], 400, "ip")
    for k in (10, 100, 400):
        assert reference.recall(index.search(QUERIES[:50], k).ids, truth[:, :k]) >= 0.93
    walk = index.search(QUERIES[0], 200, ef=300)  # The graph itself leads to the short vectors.
    assert walk.scanned > 0 and reference.recall([walk.ids], truth[:1, :200]) >= 0.97


def test_a_graph_gives_way_to_a_scan_at_large_k(backend):
    found = built(rq.GraphIndex).search(QUERIES[:4], 2000)
    assert reference.recall(found.ids, order()[:4, :2000]) >= 0.999
    assert (found.scanned == 0).all()  # It tested no edge.


@each_kind
@pytest.mark.parametrize("k", [1, 10, 60])
def test_a_requested_recall_is_met_and_less_costs_less(kind, k):
    index, work = built(kind), []
    for recall in (0.8, 0.9, 0.99):
        found = index.search(QUERIES, k, recall=recall)
        assert reference.recall(found.ids, order()[:, :k]) >= recall - 0.02
        work.append(found.scanned.mean())
    assert work[0] < work[2] or not kind.effort_name


def test_a_requested_recall_of_token_sets_of_shards_and_under_jit():
    documents, queries = muvera_reference.corpus(1500, queries=150)
    index = rq.MultiVectorIndex.build(documents, features=64, rerank="float32")
    truth = rq.exact_search(VECTORS, QUERIES).ids
    sharded = rq.ShardedIndex.build(VECTORS, mesh=jax.make_mesh((2,), ("shards",)))
    best = np.argsort(-rq.chamfer(queries, None, documents, None))[:, :10]
    for recall in (0.8, 0.99):
        assert reference.recall(index.search(queries, recall=recall).ids, best) >= recall - 0.02
        found = jax.jit(lambda x, recall=recall: x.search(QUERIES, recall=recall).ids)(sharded)
        assert reference.recall(found, truth) >= recall - 0.02


@adaptive
def test_a_tuned_target_survives_every_change(kind, tmp_path):
    vectors = reference.clustered(6000, 48)[0]
    queries = np.random.default_rng(1).normal(0, vectors.std(), (900, 48)).astype(np.float32)
    index = kind.build(vectors[:3000]).tune(queries[:500], k=20, recall=0.99)
    index.add(vectors[3000:]).remove(range(100)).save(tmp_path / "index")
    truth = 100 + reference.neighbors(vectors[100:], queries[500:], 20)
    for each in (changed := rq.load(tmp_path / "index"), changed.compact()):
        assert reference.recall(each.search(queries[500:], 20).ids, truth) >= 0.98
        assert "at k=20, measured on 500 sample queries" in each.describe()["recall"]


@each_kind
def test_rounding_that_merges_close_points_is_reported(kind):
    random = np.random.default_rng(0)
    points = random.uniform(-90, 90, (10, 2))[random.integers(10, size=2200)]
    vectors, queries = np.split(points + random.normal(0, 0.01, (2200, 2)), [2000])
    with pytest.warns(UserWarning, match="cannot reach recall 0.96.*rerank='float32'") as caught:
        index = kind.build(vectors, "l2", rerank="float16")
    assert caught[0].filename == __file__
    found = index.search(queries, **effort(index)).ids
    assert (
        stated_recall(index) < 0.7 > reference.recall(found, reference.neighbors(vectors, queries))
    )
    with pytest.raises(ValueError, match="cannot assure recall 0.99 .* keep more bits"):
        index.tune(queries, recall=0.99)
    with pytest.warns(UserWarning, match="cannot reach recall 0.9:"):
        index.search(queries, recall=0.9)
    with warnings.catch_warnings(action="error"):
        kind.build(VECTORS[:2000], "l2", rerank="float16").search(QUERIES, recall=0.99)
