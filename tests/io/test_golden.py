"""Files that were saved earlier must still load and answer the same."""

import json

import numpy as np
import pytest

import rabitq_jax as rq
from rabitq_jax.indexes import kinds
from tests.make_golden import FOLDER, K


@pytest.mark.parametrize("kind", kinds.all_kinds())
def test_a_committed_index_answers_the_same(kind, native_backend):
    index = rq.load(FOLDER / f"{kind}.index")
    expected = json.loads((FOLDER / f"{kind}.json").read_text())
    assert (index.kind, len(index)) == (kind, expected["size"])
    found = index.search(*map(np.array, expected["queries"]), k=K)
    assert found.ids.tolist() == expected["ids"]
    np.testing.assert_allclose(found.distances, expected["distances"], rtol=1e-4, atol=1e-4)
    assert index.labels(found.ids) == expected["labels"]
