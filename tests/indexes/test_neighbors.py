import jax
import numpy as np

import rabitq_jax as rq
from tests import reference


def test_a_result_unpacks_as_in_faiss():
    vectors, queries = reference.clustered(100, 8, queries=2)
    found = rq.exact_search(vectors, queries, 3)
    for distances, ids in (
        found,
        (found[0], found[1]),
        found[:],
        jax.jit(lambda found: tuple(found))(found),
    ):
        np.testing.assert_array_equal(ids, reference.neighbors(vectors, queries, 3))
        expected = np.sort(reference.distances(vectors, queries))[:, :3]
        np.testing.assert_allclose(distances, expected, 1e-4)
