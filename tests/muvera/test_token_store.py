import numpy as np
import pytest

from rabitq_jax.core import keys
from rabitq_jax.kernels.common import masks
from rabitq_jax.kernels.common.masks import Allowed
from rabitq_jax.muvera.sets import TokenSets
from rabitq_jax.muvera.token_store import TokenStore
from tests import muvera_reference as reference
from tests.muvera_reference import ragged

KEY = keys.as_key(0)


def store_of(documents, precision, bits=8):
    sets = TokenSets.of("tokens", documents)
    return TokenStore.plan(sets, KEY, precision, bits).filled(sets)


def decoded(store):
    sets = store.take(np.arange(len(store)))
    return np.split(sets.tokens, np.cumsum(sets.lengths)[:-1])


def check_against_decoded_tokens(store, queries, k=5):
    scores = reference.chamfer(queries, decoded(store))
    rows, distances, _ = store.search(TokenSets.of("queries", queries), k, None)
    np.testing.assert_allclose(distances, np.sort(-scores)[:, :k], rtol=1e-4, atol=1e-4)
    np.testing.assert_allclose(distances, -np.take_along_axis(scores, rows, 1), 1e-4, 1e-4)


@pytest.mark.parametrize(
    "precision, bits, dim",
    [("float32", 0, 7), ("float16", 0, 65), ("int8", 8, 7), ("int8", 8, 128), ("codes", 7, 100)],
)
def test_search_is_exact_for_the_tokens_as_kept(backend, precision, bits, dim):
    documents = [d + 0.3 for d in ragged([1, 5, 8, 9, 33, 70] * 20, dim)]
    queries = ragged([1, 16, 17, 24, 25, 40], dim, seed=1)
    queries += [np.repeat(queries[0], 32, axis=0), -np.abs(queries[1])]
    check_against_decoded_tokens(store_of(documents, precision, bits), queries)


def test_long_documents_and_more_results_than_products_are_kept_for(native_backend):
    documents = ragged([255, 256, 257, 600, 3] * 12, 16)
    for store in store_of(documents, "int8"), store_of(documents, "codes", 4):
        check_against_decoded_tokens(store, ragged([70, 2, 1100], 16, seed=1), k=40)


@pytest.mark.parametrize("bits", range(1, 9))
def test_every_code_width_unpacks(native_backend, bits):
    store = store_of(ragged([3, 40] * 8, 100), "codes", bits)
    check_against_decoded_tokens(store, ragged([5], 100, seed=1))


def test_byte_sums_do_not_wrap_at_high_dimension(native_backend):
    ones = np.ones((2, 10_240), np.float32)
    documents = [ones * sign for sign in (1, -1, 0.5, -0.5, 0.1, -0.1, 0)]
    check_against_decoded_tokens(store_of(documents, "int8"), [ones, -ones], k=2)


def test_error_falls_with_precision_and_codes_are_unbiased():
    documents = ragged([20] * 50, 100)
    tokens, errors = np.concatenate(documents), []
    for setting in [("codes", 1), ("codes", 4), ("int8",), ("float16",), ("float32",)]:
        kept = np.concatenate(decoded(store_of(documents, *setting)))
        errors.append(np.linalg.norm(kept - tokens, axis=1).mean())
        assert abs((kept * tokens).sum(1).mean() - 1) < 0.01
    assert (np.array(errors) <= [0.8, 0.11, 0.007, 0.0003, 0]).all()


def test_candidates_and_masks_limit_the_search(backend):
    documents, queries = ragged([4] * 40, 8), ragged([3, 0, 2, 2], 8, seed=1)
    queries[3][1, 1] = np.inf
    candidates = np.int32([[3, -1, 35, 7], [1, 2, 3, 4], [-1, -1, 9, 7], [1, 2, 3, 4]])
    allowed = Allowed.of(masks.pack(np.arange(40)[None] != 7))
    sets = TokenSets.of("queries", queries)
    rows, _, work = store_of(documents, "int8").search(sets, 3, allowed, candidates)
    assert [set(row) - {-1} for row in rows] == [{3, 35}, set(), {9}, set()]
    assert work[:, 1].tolist() == [2, 0, 1, 0]


@pytest.mark.parametrize(
    "damage",
    [
        lambda a: a.replace(spans=a.spans + np.int32([10**6, 0])),
        lambda a: a.replace(spans=-a.spans),
        lambda a: a.replace(spans=a.spans[:2], radii=a.radii[:2]),
        lambda a: a.replace(rows=a.rows[:5]),
        lambda a: a.replace(scales=a.scales[:5]),
        lambda a: a.replace(radii=a.radii[:1]),
        lambda a: a.replace(bits=0),
        lambda a: a.replace(bits=3),
    ],
)
def test_a_damaged_store_is_an_error(native_backend, damage):
    store = store_of(ragged([4] * 6, 8), "int8")
    store = store.replace(arrays=damage(store.arrays))
    with pytest.raises(ValueError):
        store.search(TokenSets.of("queries", ragged([3], 8)), 1, None, np.int32([[0, 5]]))
