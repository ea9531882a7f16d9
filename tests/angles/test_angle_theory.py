"""The closed forms against plain NumPy samples, and against the paper's formulas as printed."""

import math

import numpy as np
import pytest
from scipy import integrate, special

from rabitq_jax.angles import theory
from rabitq_jax.rabitq import theory as rabitq_theory

SAMPLES = 100_000
NOISE = 4 * 0.5 / math.sqrt(SAMPLES)


def sphere(seed, *shape):
    points = np.random.default_rng(seed).normal(size=shape)
    return points / np.linalg.norm(points, axis=-1, keepdims=True)


@pytest.mark.parametrize("dim", [3, 4, 20])
def test_laws_hold_for_references_at_a_given_angle(dim):
    alignment, cosine = 0.6, 0.3
    references = np.c_[np.full(SAMPLES, alignment), 0.8 * sphere(0, SAMPLES, dim - 1)]
    other, third = np.zeros((2, dim))
    other[:2], third[:3] = (cosine, math.sqrt(1 - cosine**2)), (0.0, 0.6, 0.8)
    k1 = references @ other
    grid = np.linspace(-1, 1, 9)
    below = (k1[:, None] <= grid).mean(0)
    np.testing.assert_allclose(theory.k1_cdf(grid, cosine, alignment, dim), below, atol=NOISE)
    passed = (k1[:, None] / alignment >= grid).mean(0)
    chance = theory.k2_pass_probability(grid, cosine, alignment, dim)
    np.testing.assert_allclose(chance, passed, atol=NOISE)
    margin = cosine / np.linalg.norm(other - third)
    ordered = (k1 > references @ third).mean()
    assert theory.k1_order_probability(margin, alignment, dim) == pytest.approx(ordered, abs=NOISE)
    for miss in (0.5, 0.1, 0.0):
        missed = k1 / alignment < theory.k2_threshold(cosine, alignment, dim, miss)
        assert missed.mean() == pytest.approx(miss, abs=NOISE)


def test_kernels_are_constant_at_the_boundary():
    np.testing.assert_array_equal(theory.k1_cdf([0.4, 0.5, 0.6], 1.0, 0.5, 8), [0, 1, 1])
    np.testing.assert_array_equal(theory.k2_pass_probability([0.4, 0.5, 0.6], 0.5, 1, 8), [1, 1, 0])


@pytest.mark.parametrize(("dim", "m", "levels"), [(12, 4, 4), (128, 256, 8), (300, 2048, 1)])
def test_expected_alignment_is_lemma_b1(dim, m, levels):
    sub, log = dim // levels, math.lgamma
    constant = math.exp(log(sub / 2) - log((sub - 1) / 2)) / math.sqrt(math.pi)

    def integrand(y):
        below = special.betainc((sub - 1) / 2, (sub - 1) / 2, (1 + y) / 2)
        return y * below ** (m - 1) * constant * (1 - y * y) ** ((sub - 3) / 2)

    gammas = math.exp(log((sub + 1) / 2) + log(dim / 2) - log(sub / 2) - log((dim + 1) / 2))
    printed = m * math.sqrt(levels) * gammas * integrate.quad(integrand, -1, 1, points=[0, 0.2])[0]
    assert theory.expected_alignment(dim, m, levels) == pytest.approx(printed, rel=1e-6)
    assert theory.expected_alignment(dim, m, levels, "sym") > printed


@pytest.mark.parametrize("sub_dim", [1, 2, 5])
def test_expected_alignment_matches_samples(sub_dim):
    points = sphere(0, SAMPLES, 2 * sub_dim).reshape(SAMPLES, 2, 1, sub_dim)
    products = (points * sphere(1, SAMPLES, 2, 4, sub_dim)).sum(-1) / math.sqrt(2)
    for kind, values in (("ran", products), ("sym", np.abs(products[..., :2]))):
        sampled = values.max(-1).sum(-1).mean()
        expected = theory.expected_alignment(2 * sub_dim, 4, 2, kind)
        assert expected == pytest.approx(sampled, abs=NOISE)


def test_hypercube_has_rabitqs_alignment():
    expected = rabitq_theory.expected_alignment(128)
    assert theory.expected_alignment(128, 2, 128, "sym") == pytest.approx(expected)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: theory.k1_cdf(0, 1.5, 0.5, 8), "cosine must be"),
        (lambda: theory.k1_cdf(0, 0.5, np.nan, 8), "alignment must be"),
        (lambda: theory.k1_cdf(0, 0.5, 0.5, 2), "dim must be at least 3"),
        (lambda: theory.k2_pass_probability(0, 0.5, 0.0, 8), "above 0"),
        (lambda: theory.miss_quantile(0.7, 8), "miss must be"),
        (lambda: theory.expected_alignment(8, 3, kind="sym"), "m must be even"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
