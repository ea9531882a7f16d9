import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from rabitq_jax import RaBitQ
from rabitq_jax.angles import AngleKernel, Configuration
from tests import reference

VECTORS, QUERIES = reference.clustered(12, 10, queries=6)


def unit(x):
    return x / np.linalg.norm(x, axis=-1, keepdims=True)


@pytest.fixture(scope="module")
def kernel():
    return AngleKernel.create(0, 10, m=6, levels=3)


@pytest.mark.parametrize("rotation", ["haar", "hadamard"])
def test_kernels_equal_their_definitions(rotation):
    kernel = AngleKernel.create(0, 10, m=6, levels=3, rotation=rotation)
    assert kernel.size == {"haar": 12, "hadamard": 64}[rotation]
    matrix = np.asarray(kernel.rotation.apply(jnp.eye(10)), np.float64)
    np.testing.assert_allclose(matrix @ matrix.T, np.eye(10), atol=1e-5)
    levels = np.asarray(kernel.configuration.vectors)
    joined = np.array([np.concatenate(parts) for parts in itertools.product(*levels)])
    members = joined[:, : kernel.size] @ matrix.T

    def nearest(points):
        return members[(points @ members.T).argmax(1)]

    q, v = unit(QUERIES), unit(VECTORS)
    alignment = (v * nearest(v)).sum(1)
    references = kernel.reference(VECTORS)
    np.testing.assert_allclose(references.alignment, alignment, atol=1e-5)
    np.testing.assert_allclose(kernel.k1(QUERIES, VECTORS), nearest(q) @ v.T, atol=1e-5)
    products = kernel.k1_inner_product(QUERIES, VECTORS)
    np.testing.assert_allclose(products, nearest(q) @ VECTORS.T, atol=1e-4)
    k2 = kernel.k2(QUERIES, references)
    np.testing.assert_allclose(k2, q @ nearest(v).T / alignment, atol=1e-5)
    assert type(k2) is type(products) is np.ndarray


def test_k2_on_the_hypercube_is_rabitqs_estimator():
    vectors, queries = map(unit, reference.clustered(12, 64, queries=6))
    quantizer = RaBitQ.create(0, 64, metric="ip", rotation="haar")
    codes = quantizer.encode(vectors)
    estimate = quantizer.estimate(codes, queries, kernel="float")
    kernel = AngleKernel(quantizer.rotation, Configuration.create(1, 64, m=2, levels=64))
    references = kernel.reference(vectors)
    np.testing.assert_allclose(references.alignment, codes.alignment, atol=1e-5)
    np.testing.assert_allclose(kernel.k2(queries, references), -estimate.distances, atol=1e-5)


def test_jit_and_vmap_equal_the_plain_call(kernel):
    def both(kernel, query, vector):
        return kernel.k1(query, vector[None])[0], kernel.k2(query, kernel.reference(vector[None]))[
            0
        ]

    pairs = jax.vmap(jax.vmap(both, (None, None, 0)), (None, 0, None))
    k1, k2 = jax.jit(pairs)(kernel, QUERIES, VECTORS)
    np.testing.assert_allclose(k1, kernel.k1(QUERIES, VECTORS), atol=1e-5)
    np.testing.assert_allclose(k2, kernel.k2(QUERIES, kernel.reference(VECTORS)), atol=1e-5)


def test_lengths_do_not_matter_and_zero_gives_zero(kernel):
    queries, vectors = QUERIES * np.float32(1e30), VECTORS * np.float32(1e-30)
    queries[0] = vectors[0] = 0
    for function in (kernel.k1, lambda q, v: kernel.k2(q, kernel.reference(v))):
        expected = function(QUERIES, VECTORS).copy()
        expected[0] = expected[:, 0] = 0
        np.testing.assert_allclose(function(queries, vectors), expected, atol=1e-5)


def test_bad_input_is_named(kernel):
    broken = VECTORS.copy()
    broken[3, 1] = np.nan
    with pytest.raises(ValueError, match="row 3 of vectors"):
        kernel.reference(broken)
    with pytest.raises(ValueError, match="queries must have shape"):
        kernel.k1(QUERIES[:, :9], VECTORS)
    with pytest.raises(ValueError, match="vectors must have shape"):
        kernel.k1(QUERIES, VECTORS[0])
    with pytest.raises(TypeError, match="must come from reference"):
        kernel.k2(QUERIES, VECTORS)
    references = kernel.reference(VECTORS)
    with pytest.raises(ValueError, match=r"codes of shape \(n, 3\)"):
        kernel.k2(QUERIES, references._replace(codes=references.codes[:, :2]))
    with pytest.raises(ValueError, match="rotation='hadamard'"):
        AngleKernel.create(0, 20_000)
