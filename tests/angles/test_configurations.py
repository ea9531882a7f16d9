import itertools

import jax
import numpy as np
import pytest

from rabitq_jax.angles import Configuration, theory
from rabitq_jax.angles.configurations import KINDS


@pytest.mark.parametrize("kind", KINDS)
def test_reference_is_the_best_of_all_joined_vectors(kind):
    configuration = Configuration.create(1, 35, kind=kind, m=40, levels=2, trials=1)
    vectors = np.asarray(configuration.vectors, np.float64)
    assert vectors.shape == (2, 40, 18)
    assert np.array_equal(vectors[:, :20], -vectors[:, 20:]) == (kind != "ran")
    if kind == "gaussian":
        assert vectors.std() == pytest.approx(1, abs=0.1)
    else:
        np.testing.assert_allclose(np.linalg.norm(vectors, axis=-1), 0.5**0.5, rtol=1e-5)
    if kind in ("pol", "hadamard"):  # One whole cross-polytope, and two pairs from the next.
        for level in vectors:
            np.testing.assert_allclose(2 * level[:18] @ level[:18].T, np.eye(18), atol=1e-5)
            assert abs(level[18] @ level[19]) < 1e-5
            assert np.abs(2 * level[:18] @ level[18]).max() < 0.99

    points = np.random.default_rng(0).normal(size=(9, 35))
    padded = np.pad(points, [(0, 0), (0, 1)])
    joined = np.array([np.concatenate(pair) for pair in itertools.product(*vectors)])
    cosines = padded @ joined.T / np.linalg.norm(points, axis=1, keepdims=True)
    codes, alignment = configuration.reference(points)
    np.testing.assert_array_equal(codes @ [40, 1], cosines.argmax(1))
    np.testing.assert_allclose(alignment, cosines.max(1), rtol=1e-5)
    np.testing.assert_allclose(
        configuration.reference_vectors(points), joined[cosines.argmax(1)], atol=1e-6
    )
    products = np.einsum("nld,lmd->nlm", padded.reshape(9, 2, 18), vectors)
    np.testing.assert_allclose(configuration.project(points), products, atol=1e-5)


def test_selection_finds_a_better_covering():
    # Two squares in the plane are best an eighth of a turn apart: a regular octagon.
    best = Configuration.create(0, 2, kind="pol", m=8, trials=64)
    x, y = np.asarray(best.vectors)[0].T
    gaps = np.diff(np.sort(np.degrees(np.arctan2(y, x))))
    np.testing.assert_allclose(gaps, 45, atol=4)
    assert best.mean_alignment(1) == pytest.approx(np.sinc(1 / 8), abs=1e-3)


def test_sampled_alignment_of_the_hypercube_has_its_closed_form():
    sampled = Configuration.create(0, 12, m=2, levels=12).mean_alignment(0)
    assert sampled == pytest.approx(theory.expected_alignment(12, 2, 12, "sym"), abs=3e-3)


def test_key_decides_the_draw():
    first, again, other = (Configuration.create(k, 8, m=4) for k in (3, jax.random.key(3), 4))
    assert np.array_equal(first.vectors, again.vectors)
    assert not np.array_equal(first.vectors, other.vectors)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"m": 7}, "m must be even"),
        ({"m": 0}, "m must be at least 1"),
        ({"m": 2**30}, "smaller m"),
        ({"levels": 9}, "levels must be from 1 to 8"),
        ({"kind": "cube"}, "must be one of"),
        ({"kind": "hadamard"}, "use 'pol'"),
        ({"trials": 0}, "trials"),
    ],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises(ValueError, match=message):
        Configuration.create(0, 8, **settings)
