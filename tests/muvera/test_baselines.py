"""Ball carving and the SV heuristic, against loops written from the paper."""

import jax
import numpy as np
import pytest

from rabitq_jax.muvera.carving import carve
from rabitq_jax.muvera.sets import TokenSets
from rabitq_jax.muvera.single_vector import sv_candidates
from tests.muvera_reference import padded, ragged


def greedy_balls(tokens, threshold):
    left, balls = list(tokens), []
    while left:
        leader, *rest = left
        balls.append(sum((x for x in rest if x @ leader >= threshold), leader))
        left = [x for x in rest if x @ leader < threshold]
    return np.reshape(balls, (-1, tokens.shape[1]))


@pytest.mark.parametrize("threshold", [-2.0, 0.3, 0.7, 2.0])
def test_carving_equals_the_greedy_loop(threshold):
    queries = ragged([12, 0, 1, 30], 4)
    expected = [greedy_balls(q, threshold) for q in queries]
    sets = TokenSets.of("queries", *padded(queries))
    for found in (carve(sets, threshold), jax.jit(carve)(sets, threshold)[:]):
        assert found.lengths.tolist() == [len(balls) for balls in expected]
        np.testing.assert_allclose(found.tokens, np.concatenate(expected), atol=1e-5)


@pytest.mark.parametrize("deduplicate", [False, True])
@pytest.mark.parametrize("count", [7, 2000])
def test_sv_takes_each_tokens_neighbours_in_turn(deduplicate, count):
    documents, queries = ragged([90, 0, 5, 1] * 3, 8), ragged([1, 0, 4], 8, seed=1)
    owners = np.repeat(np.arange(12), [len(d) for d in documents])
    sets = TokenSets.of("queries", queries), TokenSets.of("tokens", documents)
    for query, found in zip(
        queries, sv_candidates(*sets, count, deduplicate=deduplicate), strict=True
    ):
        order = owners[np.argsort(-query @ np.concatenate(documents).T, axis=1)].T.ravel().tolist()
        expected = list(dict.fromkeys(order)) if deduplicate else order
        assert found.tolist() == (expected + [-1] * count)[:count]
