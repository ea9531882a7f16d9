import jax
import numpy as np
import pytest

import rabitq_jax as rq
from rabitq_jax.muvera.least_squares import RIDGE
from rabitq_jax.muvera.sets import TokenSets
from tests import muvera_reference as reference
from tests.muvera_reference import corpus, padded

DOCUMENTS, QUERIES = corpus(300)


@pytest.fixture(scope="module", params=["squares", "ramps"])
def encoder(request):
    sets = TokenSets.checked("tokens", DOCUMENTS, None)
    return rq.LeastSquaresEncoder.fit_to(0, sets, None, request.param == "squares")


def features(encoder, tokens):
    own, lengths = encoder.features, np.linalg.norm(np.float64(tokens), axis=1, keepdims=True)
    ramps = np.maximum(
        tokens / lengths @ np.hstack(np.float64(own.weights)) + np.float64(own.biases), 0
    )
    return lengths * (ramps if own.means is None else ramps**2 - np.float64(own.means))


def test_a_query_is_the_sum_of_its_features(encoder, backend):
    expected = [features(encoder, 3 * q).sum(0) for q in QUERIES]
    np.testing.assert_allclose(
        encoder.encode_queries([3 * q for q in QUERIES]), expected, atol=1e-4, rtol=1e-4
    )


@pytest.mark.parametrize("dim", [30, 128])
def test_rounded_weights_give_nearly_the_same_features(native_backend, dim):
    sets = list(np.random.default_rng(0).normal(size=(40, 11, dim)).astype(np.float32))
    encoder = rq.LeastSquaresEncoder.fit(0, sets)
    rounded = encoder.for_queries()
    assert rounded.features.rounded is not None
    queries = [sets[0] * 1e-20, sets[1][:1], sets[2] * 1e15]
    for found, query in zip(rounded.encode_queries(queries), queries, strict=True):
        expected = features(encoder, query).sum(0)
        assert 0 < np.linalg.norm(found - expected) < 0.04 * np.linalg.norm(expected)


def test_a_document_solves_the_ridge_problem(encoder):
    probes = np.float64(encoder.regression.probes)
    psi, maxima = features(encoder, probes), reference.chamfer(probes[:, None], DOCUMENTS[:3])
    penalty = np.sqrt(RIDGE * np.square(psi).sum(0).mean()) * np.eye(encoder.output_dim)
    solved = np.linalg.lstsq(np.vstack([psi, penalty]), np.pad(maxima, ((0, len(penalty)), (0, 0))))
    np.testing.assert_allclose(encoder.encode_documents(DOCUMENTS[:3]), solved[0].T, atol=2e-5)


def test_products_follow_chamfer_similarity(encoder):
    products = encoder.encode_queries(QUERIES) @ encoder.encode_documents(DOCUMENTS).T
    exact = reference.chamfer(QUERIES, DOCUMENTS)
    assert np.median([np.corrcoef(p, e)[0, 1] for p, e in zip(products, exact, strict=True)]) > 0.9
    assert abs(products.mean() / exact.mean() - 1) < 0.05


def test_padding_and_empty_sets_under_jit_and_grad(encoder):
    sets = [DOCUMENTS[0], np.zeros((0, 32), np.float32), DOCUMENTS[1]]
    tokens, lengths = padded(sets)
    for encode in (type(encoder).encode_queries, type(encoder).encode_documents):

        def total(tokens, encoder, lengths, encode=encode):
            return (found := encode(encoder, tokens, lengths)).sum(), found

        gradient, found = jax.jit(jax.grad(total, has_aux=True))(tokens, encoder, lengths)
        np.testing.assert_allclose(found, encode(encoder, sets), atol=1e-5)
        assert not found[1].any()
        # Both encodings scale with the tokens, so Euler's identity gives the gradient along them.
        np.testing.assert_allclose((gradient * np.nan_to_num(tokens)).sum(), found.sum(), rtol=1e-3)


def test_mistakes_are_refused(encoder):
    with pytest.raises(ValueError, match="no tokens"):
        rq.LeastSquaresEncoder.fit(0, np.zeros((0, 4)), [0])
    with pytest.raises(ValueError, match="features"):
        rq.LeastSquaresEncoder.fit(0, DOCUMENTS, features=0)
    with pytest.raises(ValueError, match="queries only"):
        encoder.for_queries().encode_documents(DOCUMENTS)
