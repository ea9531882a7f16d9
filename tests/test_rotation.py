import jax
import numpy as np
import pytest
import scipy.linalg

from rabitq_jax.rotation import Rotation


def dense_form(rotation):
    """The fast rotation as a float64 matrix, straight from its definition."""
    size = rotation.size
    block = 2 ** int(np.log2(size))
    x = np.eye(rotation.dim, size)
    for round_, signs in enumerate(np.asarray(rotation.weights)):
        x = x * signs
        place = slice(size - block, size) if round_ % 2 else slice(0, block)
        x[:, place] = x[:, place] @ scipy.linalg.hadamard(block) / np.sqrt(block)
        if block < size:
            a, b = np.split(x, 2, axis=1)
            x = np.hstack([a + b, a - b]) / np.sqrt(2)
    return x


@pytest.mark.parametrize("dim", [7, 100, 190, 500, 784])
def test_the_fast_rotation_follows_its_definition(backend, dim):
    rotation = Rotation.create(3, dim)
    x = np.random.default_rng(0).normal(size=(5, dim)).astype(np.float32)
    np.testing.assert_allclose(rotation.apply_fast(x), x @ dense_form(rotation), atol=2e-5)


@pytest.mark.parametrize(("kind", "dim"), [("haar", 100), ("hadamard", 190), ("hadamard", 65_536)])
def test_rotations_keep_products_and_can_be_undone(kind, dim):
    rotation = Rotation.create(jax.random.key(1), dim, kind=kind)
    x = np.random.default_rng(0).normal(size=(4, dim)).astype(np.float32) / np.float32(dim**0.5)
    rotated = rotation.apply_fast(x)
    np.testing.assert_allclose(rotated @ rotated.T, x @ x.T, atol=1e-5)
    np.testing.assert_allclose(jax.jit(Rotation.invert)(rotation, rotated), x, atol=1e-5)


def test_keys_in_every_form_agree():
    forms = 5, jax.random.key(5), jax.random.PRNGKey(5)
    first, *others = (np.asarray(Rotation.create(key, 64).weights) for key in forms)
    assert all(np.array_equal(first, other) for other in others)
    assert not np.array_equal(first, Rotation.create(6, 64).weights)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"dim": 0}, "dim must be from 1"),
        ({"dim": 65_537}, "65,536"),
        ({"dim": 100, "size": 64}, "code_length"),
        ({"dim": 60_000, "kind": "haar"}, "hadamard"),
        ({"dim": 8, "kind": "fourier"}, "rotation must be one of"),
    ],
)
def test_bad_settings_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        Rotation.create(0, **arguments)
