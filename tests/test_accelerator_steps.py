"""The accelerator's branch of Chamfer, the encoders and the builds, under a TPU's simulation."""

import dataclasses

import jax
import numpy as np
import pytest

import rabitq_jax as rq
from experiments.shared.device_simulation import Device
from rabitq_jax.core import keys
from rabitq_jax.kernels.common import masks, tiles
from rabitq_jax.kernels.common.masks import Allowed
from rabitq_jax.kernels.multivector import candidates, chamfer, chamfer_search
from rabitq_jax.muvera.sets import TokenSets, spans_of
from rabitq_jax.muvera.token_store import TokenStore
from rabitq_jax.rotation import Rotation
from tests import muvera_reference, reference
from tests.muvera.test_fde import DIM, MEAN, naive
from tests.muvera_reference import flat, padded, ragged

# Sets that end before, at and after the edges of blocks, and one that covers many.
LENGTHS = [1, 31, 32, 33, 2, 200, 64, 29, 3, 97]


def on_tpu(function):
    return jax.jit(Device("windows")(function))


def test_long_running_sums():
    values = np.random.default_rng(0).integers(9, size=tiles.SHORT_SUM + 5, dtype=np.int32)
    np.testing.assert_array_equal(on_tpu(tiles.running_sums)(values), values.cumsum())


def test_chamfer_and_its_gradient_are_exact_in_many_steps(monkeypatch):
    monkeypatch.setattr(chamfer, "STEP_VALUES", 1024)
    monkeypatch.setattr(chamfer, "QUERY_TOKENS", 16)
    queries = [np.abs(x) + 5 for x in ragged([3, 0, 40, 7], 6)]
    documents = [-np.abs(x) for x in ragged([0, *LENGTHS, 0], 6, seed=1)]  # All products are < 0.
    (q, q_lengths), (p, lengths) = padded(queries), flat(documents)

    def total(q, p):
        scores = rq.chamfer(q, q_lengths, p, lengths)
        return scores[:, 1:-1].sum(), scores

    (to_q, to_p), scores = on_tpu(jax.grad(total, (0, 1), has_aux=True))(q, p)
    np.testing.assert_allclose(scores, muvera_reference.chamfer(queries, documents), rtol=1e-5)
    asked, expected = np.concatenate(queries), np.zeros_like(p)
    best = [a + (asked @ p[a : a + n].T).argmax(1) for a, n in spans_of(lengths)[1:-1]]
    np.add.at(expected, np.array(best), asked[None])
    np.testing.assert_allclose(to_p, expected, rtol=1e-5)
    np.testing.assert_allclose(to_q[~np.isnan(q)], p[best].sum(0).ravel(), rtol=1e-5)
    assert not np.asarray(to_q)[np.isnan(q)].any()


@pytest.mark.parametrize(
    ("precision", "bits", "is_listed"),
    [("float32", 0, True), ("float16", 0, False), ("int8", 8, False), ("codes", 5, True)],
)
def test_stored_tokens_are_ranked_exactly(precision, bits, is_listed, monkeypatch):
    monkeypatch.setattr(chamfer_search, "LARGE", chamfer_search.LARGE._replace(values=1 << 17))
    sets = TokenSets.of("tokens", [x + 0.3 for x in ragged(LENGTHS * 7, 10)])
    store = TokenStore.plan(sets, keys.as_key(0), precision, bits).filled(sets)
    kept = store.take(np.arange(len(sets)))
    queries = [*ragged([1, 32, 33, 70], 10, seed=1), -np.abs(ragged([5], 10)[0])]
    scores = muvera_reference.chamfer(queries, np.split(kept.tokens, kept.spans[1:, 0]))

    random = np.random.default_rng(0)
    allowed, listed = random.random(scores.shape) < 0.7, None
    allow = Allowed.of(masks.pack(allowed))
    if is_listed:
        listed = np.int32([[-1, *random.permutation(len(sets))[:40]] for _ in queries])
        allowed &= (listed[:, :, None] == np.arange(len(sets))).any(1)
    search = on_tpu(lambda *q: store.search(TokenSets.of("queries", *q), 5, allow, listed))
    rows, distances, work = search(*flat(queries))
    scores = np.where(allowed, scores, -np.inf)
    np.testing.assert_allclose(distances, np.sort(-scores)[:, :5], rtol=1e-5, atol=1e-5)
    np.testing.assert_allclose(distances, -np.take_along_axis(scores, rows, 1), 1e-5, 1e-5)
    np.testing.assert_array_equal(work[:, 1], allowed.sum(1))


@pytest.mark.parametrize("bits", [5, 8])
def test_the_candidates_are_the_best_allowed_codes(bits, monkeypatch):
    monkeypatch.setattr(candidates, "TILE_VALUES", 1)
    vectors, queries = reference.clustered(300, 96)
    lists = rq.FlatIndex.build(vectors, "ip", rerank="codes", bits=bits).main.structure
    allowed = np.random.default_rng(0).random((len(queries), 300)) < np.linspace(0, 1, 40)[:, None]
    plan = lists.plan(20, 1, Allowed.of(masks.pack(allowed)))
    search = dataclasses.replace(plan, kernel=candidates.candidate_search)
    rows, distances, work = on_tpu(search)(queries)
    exact, expected, _ = plan(queries)
    rounding = 2e-3 * np.abs(expected[exact >= 0]).max()
    np.testing.assert_allclose(distances, expected, atol=rounding)
    assert (np.take_along_axis(allowed, rows, 1) | (rows < 0)).all() and (
        rows == exact
    ).mean() > 0.8
    np.testing.assert_array_equal(work[:, 0], allowed.sum(1))


def test_a_large_store_has_whole_blocks():
    store = TokenStore.plan(TokenSets.of("tokens", ragged([3], 4)), keys.as_key(0), "int8")
    assert [len(store.blank(n).rows) for n in (1001, 300_001)] == [1001, 300_032]


def test_the_default_multivector_search_keeps_its_recall_after_a_removal():
    documents, queries = muvera_reference.corpus(1500, queries=60)
    index = rq.MultiVectorIndex.build(documents, encoder="least_squares").tune(queries, recall=0.97)
    removed = np.arange(0, len(documents), 50)
    found = on_tpu(lambda index, *q: index.search(*q))(index.remove(removed), *padded(queries))
    scores = muvera_reference.chamfer(queries, documents)
    scores[:, removed] = -np.inf
    assert reference.recall(found.ids, np.argsort(-scores)[:, :10]) >= 0.95
    assert (found.reranked < len(documents) / 2).all() and not np.isin(found.ids, removed).any()


@pytest.mark.parametrize(
    ("options", "is_document"),
    [
        ({"mean": MEAN}, True),
        ({"mean": MEAN, "center_queries": True}, False),
        ({"projection_dim": None, "fill_empty": False, "final_dim": 50}, True),
    ],
)
def test_the_fde_equals_a_naive_loop_and_a_bad_token_spoils_only_its_set(options, is_document):
    options = {"repetitions": 3, "simhash_bits": 4, "projection_dim": 5} | options
    fde, sets = rq.FDE.create(0, DIM, **options), ragged([0, *LENGTHS], DIM)
    sets[2][7, 0] = np.nan
    found = on_tpu(fde.encode_documents if is_document else fde.encode_queries)(*flat(sets))
    assert np.isnan(found[2]).any()
    expected = [naive(fde, x, is_document) for x in sets[:2] + sets[3:]]
    np.testing.assert_allclose(np.delete(found, 2, 0), expected, atol=3e-5)


def test_the_fde_has_the_gradient_that_it_has_on_a_cpu():
    fde, (tokens, lengths) = rq.FDE.create(0, DIM, 3, 4, 5), padded(ragged([1, 9, 0, 30], DIM))
    gradient = jax.grad(lambda x: (fde.encode_documents(x, lengths) ** 2).sum())
    np.testing.assert_allclose(on_tpu(gradient)(tokens), jax.jit(gradient)(tokens), atol=1e-4)


def test_many_rows_get_the_rotation_and_the_codes_that_the_host_gives_them():
    vectors, rotation = reference.clustered(500, 100)[0], Rotation.create(0, 100)
    quantizer = rq.RaBitQ.create(0, 100, 4)

    def steps(x):
        return rotation.apply(x), rotation.invert(rotation.apply_fast(x)), quantizer.encode(x)

    rotated, back, codes = on_tpu(steps)(vectors)
    np.testing.assert_allclose(rotated, rotation.apply_fast(vectors), atol=1e-4)
    np.testing.assert_allclose(back, vectors, atol=1e-4)
    assert (codes.planes != quantizer.encode(vectors).planes).mean() < 1e-3


@pytest.mark.parametrize("kind", [rq.FlatIndex, rq.IVFIndex])
def test_an_index_that_is_built_there_serves_the_host(kind):
    vectors, queries = (x + 100 for x in reference.clustered(2000, 32))
    index = jax.device_get(on_tpu(kind.build)(vectors))
    truth = reference.neighbors(vectors, queries)
    assert reference.recall(index.search(queries).ids, truth) >= 0.95
