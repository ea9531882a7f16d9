"""`search_radius`, which returns every hit."""

import jax
import numpy as np
import pytest

import rabitq_jax as rq
from tests import muvera_reference, reference
from tests.kinds import each_kind, each_metric

VECTORS, QUERIES = reference.clustered(1500, 24, queries=12)
COUNTS = np.array([0, 1, 2, 31, 32, 33, 100, 512, 513, 1000, 1499, 7])


def radii_for(distances, counts):
    """Halfway between each query's last hit and the next."""
    ordered, rows = np.sort(distances), np.arange(len(counts))
    before = np.where(counts > 0, ordered[rows, counts - 1], ordered[:, 0] - 1)
    return (before + ordered[rows, counts]) / 2


def check(found, distances, radii):
    np.testing.assert_array_equal(np.diff(found.offsets), (distances <= radii[:, None]).sum(1))
    for row, first, end in zip(distances, found.offsets, found.offsets[1:], strict=False):
        assert set(found.ids[first:end]) == set(np.argsort(row)[: end - first])
        expected = np.sort(row)[: end - first]
        np.testing.assert_allclose(found.distances[first:end], expected, 1e-4, 1e-4)


@each_kind
@each_metric
def test_every_hit_is_found(kind, metric):
    index = kind.build(VECTORS[:1400], metric).add(VECTORS[1400:])
    distances = reference.distances(VECTORS, QUERIES, metric)
    radii = radii_for(distances, COUNTS)
    check(index.search_radius(QUERIES, radii), distances, radii)
    allow = np.random.default_rng(0).random(distances.shape) < 0.5
    found = index.remove([3]).search_radius(QUERIES, radii, allow=allow)
    check(found, np.where(allow & (np.arange(1500) != 3), distances, np.inf), radii)


@each_kind
@pytest.mark.parametrize("metric", ["l2", "cosine"])
def test_radius_0_finds_all_duplicates(kind, metric):
    scales = (1, 1, 1) if metric == "l2" else (1, 3, 0.7)
    index = kind.build(np.concatenate([VECTORS[:400] * np.float32(s) for s in scales]), metric)
    found = index.search_radius(VECTORS[:400], 0)
    expected = np.arange(1200).reshape(3, 400).T
    np.testing.assert_array_equal(np.sort(found.ids.reshape(400, 3)), expected)
    assert (found.distances == 0).all()


def test_radius_0_on_each_backend_and_under_jit(backend):
    index = rq.IVFIndex.build(VECTORS, "cosine")
    found = jax.jit(lambda index: index.search(3 * VECTORS[:200], 2, radius=0).ids)(index)
    np.testing.assert_array_equal(found, np.c_[np.arange(200), np.full(200, -1)])


def test_shards_and_token_sets():
    distances = reference.distances(VECTORS, QUERIES)
    index = rq.ShardedIndex.build(VECTORS, mesh=jax.make_mesh((4,), ("shards",)))
    check(index.search_radius(QUERIES, radii := radii_for(distances, COUNTS)), distances, radii)
    documents, queries = muvera_reference.corpus(100, queries=4)
    distances = -muvera_reference.chamfer(queries, documents)
    radii = radii_for(distances, np.array([0, 5, 40, 99]))
    index = rq.MultiVectorIndex.build(documents, features=32, rerank="float32")
    check(index.search_radius(queries, radius=radii), distances, radii)


def test_edges_and_refusals():
    index = rq.FlatIndex.build(VECTORS)
    assert index.search_radius(QUERIES[0], np.inf).offsets.tolist() == [0, 1500]
    assert index.search_radius(QUERIES[:0], 1.0).offsets.tolist() == [0]
    assert rq.FlatIndex.build(VECTORS[:0]).search_radius(QUERIES[0], 9.0).ids.size == 0
    for call, error, message in [
        (lambda: index.search_radius(QUERIES, [1, 2]), ValueError, "one for each query"),
        (lambda: index.search_radius(QUERIES, np.nan), ValueError, "NaN"),
        (lambda: index.search_radius(QUERIES, None), TypeError, "needs a radius"),
        (lambda: jax.jit(index.search_radius)(QUERIES, 1.0), TypeError, "k, radius="),
    ]:
        with pytest.raises(error, match=message):
            call()


@pytest.mark.parametrize("kind", [rq.IVFIndex, rq.GraphIndex])
@each_metric
def test_a_radius_does_not_stop_the_default_search_sooner(kind, metric):
    random = np.random.default_rng(0)
    vectors, queries = (random.standard_normal((n, 16), np.float32) for n in (6000, 200))
    index = kind.build(vectors, metric)
    found = index.search(queries)
    near = index.search(queries, radius=found.distances[:, 1])
    np.testing.assert_array_equal(near.ids[:, :2], found.ids[:, :2])
