import pickle

import numpy as np
import pytest

from tests import reference

pytest.importorskip("sklearn")
from sklearn import base, neighbors, pipeline  # noqa: E402

from rabitq_jax.integrations.sklearn import NeighborsTransformer  # noqa: E402

VECTORS, QUERIES = reference.clustered(300, 24)


@pytest.mark.parametrize("mode", ["distance", "connectivity"])
@pytest.mark.parametrize("metric", ["euclidean", "sqeuclidean", "cosine"])
def test_it_gives_scikit_learns_own_graph(metric, mode):
    ours = NeighborsTransformer(4, mode=mode, metric=metric, effort=300)
    theirs = neighbors.KNeighborsTransformer(n_neighbors=4, mode=mode, metric=metric)
    for graphs in (
        [each.fit_transform(VECTORS.astype(float)) for each in (ours, theirs)],
        [each.transform(QUERIES) for each in (ours, theirs)],
    ):
        assert np.array_equal(graphs[0].indices, graphs[1].indices)
        np.testing.assert_allclose(graphs[0].data, graphs[1].data, rtol=1e-4, atol=1e-4)


def test_it_works_in_a_cloned_and_pickled_pipeline():
    classes = VECTORS[:, 0] > 0
    model = pipeline.make_pipeline(
        NeighborsTransformer(effort=300, random_state=np.random.RandomState(0)),
        neighbors.KNeighborsClassifier(metric="precomputed"),
    )
    model = pickle.loads(pickle.dumps(base.clone(model).fit(VECTORS, classes)))
    exact = neighbors.KNeighborsClassifier().fit(VECTORS, classes)
    assert np.array_equal(model.predict(QUERIES), exact.predict(QUERIES))


def test_mistakes_are_named():
    with pytest.raises(ValueError, match="not fitted"):
        NeighborsTransformer().transform(QUERIES)
    with pytest.raises(ValueError, match="metric must be one of"):
        NeighborsTransformer(metric="manhattan").fit(VECTORS)
    with pytest.raises(ValueError, match="301 neighbours"):
        NeighborsTransformer(300).fit_transform(VECTORS)
