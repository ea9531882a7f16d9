"""Small indexes: codes alone, a budget of bytes, and graphs without their vectors."""

import jax
import numpy as np
import pytest

import rabitq_jax as rq
from rabitq_jax.kernels import backends
from tests import reference
from tests.kinds import each_metric

VECTORS, QUERIES = reference.clustered(6000, 96, queries=100)


def recall(index, vectors=VECTORS, queries=QUERIES, **options):
    truth = reference.neighbors(vectors, queries, metric=index.metric)
    return reference.recall(index.search(queries, **options).ids, truth)


@pytest.mark.parametrize("bits", range(2, 9))
def test_codes_hold_each_bit_once(bits):
    """A vector adds its bits, five factors and its id."""
    small, large = (rq.FlatIndex.build(VECTORS[:n], rerank="codes", bits=bits) for n in (64, 384))
    assert (large.nbytes - small.nbytes) / 320 == 96 * bits / 8 + 24


@each_metric
@pytest.mark.parametrize("bits", range(1, 9))
def test_every_width_decodes_closely_and_estimates_as_its_twin_does(bits, metric):
    index = rq.FlatIndex.build(VECTORS[:300], metric, rerank="codes", bits=bits)
    kept, given = index.get(np.arange(300)), VECTORS[:300]
    if metric == "cosine":
        given = given / np.linalg.norm(given, axis=1, keepdims=True)
    error = np.linalg.norm(kept - given) / np.linalg.norm(given - given.mean(0))
    assert 2.0**-bits < error < 2.6 * 2.0**-bits
    with backends.use_backend("jax"):
        twin = index.search(QUERIES[:8], 300)
    spread = np.ptp(twin.distances)
    for backend in backends.SUPPORTED[:-1]:
        with backends.use_backend(backend):
            found = index.search(QUERIES[:8], 300)
        np.testing.assert_allclose(
            found.distances, twin.distances, atol=spread * (1e-5 if bits > 1 else 0.01)
        )


@pytest.mark.filterwarnings("ignore:this index cannot reach")
@pytest.mark.parametrize("kind", [rq.IVFIndex, rq.FlatIndex])
def test_a_budget_is_kept_and_used(kind):
    kept = []
    for budget in (40, 70, 130, 260, 600):
        index = kind.build(VECTORS, bytes_per_vector=budget)
        assert 0.6 * budget < index.nbytes / len(index) < 1.02 * budget
        kept.append((index.describe()["reranks from"], recall(index, recall=1.0)))
    names, recalls = zip(*kept, strict=True)
    assert names == ("codes", "codes", "codes", "float16", "float32")
    assert recalls[0] < recalls[1] < recalls[2] <= recalls[3] <= recalls[4]


def test_a_budget_knows_that_bytes_are_kept_as_bytes():
    pixels = np.clip(np.rint(8 * VECTORS + 128), 0, 255)
    assert rq.IVFIndex.build(pixels, bytes_per_vector=150).describe()["reranks from"] == "uint8"


def test_a_budget_works_in_a_trace():
    def search(vectors):
        return rq.FlatIndex.build(vectors, bytes_per_vector=125).search(QUERIES).ids

    found = jax.jit(search)(VECTORS[:500])
    assert reference.recall(found, reference.neighbors(VECTORS[:500], QUERIES)) > 0.97


def test_a_budget_that_cannot_be_kept_is_refused():
    with pytest.raises(ValueError, match="at least 25 .* not 10"):
        rq.FlatIndex.build(VECTORS, bytes_per_vector=10)
    with pytest.raises(ValueError, match="leave out bits"):
        rq.IVFIndex.build(VECTORS, bytes_per_vector=100, bits=2)


@each_metric
def test_a_graph_of_codes_is_small_and_finds_the_neighbours(metric, tmp_path):
    index = rq.GraphIndex.build(VECTORS, metric, rerank="codes")
    assert index.describe().items() >= {"rerank": "codes", "routing": "rabitq"}.items()
    assert index.nbytes / len(index) < 96 + 64 + 128 + 12 + 20  # The last is for the entry points.
    assert recall(index) >= 0.94
    found, exact = index.search(QUERIES), reference.distances(VECTORS, QUERIES, metric)
    expected = np.take_along_axis(exact, found.ids, 1)
    np.testing.assert_allclose(found.distances, expected, atol=0.02 * exact.std())
    index.save(tmp_path / "index")
    np.testing.assert_array_equal(rq.load(tmp_path / "index").search(QUERIES).ids, found.ids)
    few = index.search(QUERIES[:8], allow=np.arange(200))
    assert reference.recall(few.ids, np.argsort(exact[:8, :200])[:, :10]) >= 0.95
    with backends.use_backend("jax"):
        assert reference.recall(index.search(QUERIES[:8]).ids, found.ids[:8]) >= 0.97
        np.testing.assert_array_equal(index.search(QUERIES[:8], allow=np.arange(200)).ids, few.ids)


@pytest.mark.parametrize("metric", ["l2", "cosine"])
def test_changes_add_no_error_to_a_graph_of_codes(metric):
    index = rq.GraphIndex.build(VECTORS[:5000], metric, rerank="codes")
    before = index.get(np.arange(4000))
    for first in range(5000, 6000, 250):
        index = index.add(VECTORS[first : first + 250]).compact()
    index = index.remove(np.arange(5500, 6000)).add(VECTORS[5500:], ids=np.arange(5500, 6000))
    given = VECTORS / (np.linalg.norm(VECTORS, axis=1, keepdims=True) if metric == "cosine" else 1)
    errors = [np.linalg.norm(x - given[:4000]) for x in (before, index.get(np.arange(4000)))]
    assert errors[1] < 1.03 * errors[0] and recall(index) >= 0.94


def test_a_graph_of_codes_says_when_bytes_are_too_coarse():
    centers = np.random.default_rng(0).normal(size=(10, 96)).astype(np.float32) * 1e3
    with pytest.warns(UserWarning, match="cannot reach recall"):
        rq.GraphIndex.build(VECTORS[:1000] + centers[np.arange(1000) % 10], rerank="codes")
