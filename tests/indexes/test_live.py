"""Indexes that grow, churn and drift, past the size from which additions join their structure."""

import pickle
import threading

import jax
import numpy as np
import pytest

import rabitq_jax as rq
from rabitq_jax.io.index_files.labels import Labels
from rabitq_jax.kernels.backends import use_backend
from rabitq_jax.kernels.ivf.list_encode import encode, encode_fast
from tests import reference
from tests.kinds import effort

VECTORS, QUERIES = reference.clustered(24_000, 24, queries=100)
EDITED = {
    "ivf": (rq.IVFIndex, {}),
    "ivf-ip": (rq.IVFIndex, {"metric": "ip"}),
    "ivf-4-bits": (rq.IVFIndex, {"metric": "cosine", "bits": 4}),
    "flat": (rq.FlatIndex, {}),
    "graph": (rq.GraphIndex, {}),
    "graph-ip": (rq.GraphIndex, {"metric": "ip"}),
    "graph-rabitq": (rq.GraphIndex, {"routing": "rabitq"}),
    "graph-peos": (rq.GraphIndex, {"routing": "peos", "builder": "hnsw", "metric": "cosine"}),
}
each_edited = pytest.mark.parametrize(("kind", "settings"), EDITED.values(), ids=EDITED)
both = pytest.mark.parametrize("kind", [rq.IVFIndex, rq.GraphIndex])


def recall_of(index, vectors, queries=QUERIES, **options):
    """Each id is its row of `vectors`."""
    truth = index.ids[reference.neighbors(vectors[index.ids], queries, metric=index.metric)]
    return reference.recall(index.search(queries, **options).ids, truth)


def grown(index, vectors, first, end, step=250, window=None):
    for start in range(first, end, step):
        ids = np.arange(start, min(start + step, end))
        index = index.add(vectors[ids], ids=ids)
        index = index.remove(ids - window) if window else index
    return index


@each_edited
def test_every_version_matches_its_dictionary(kind, settings, tmp_path):
    """Writes go to the newest version, to older ones and to loaded ones, in a seeded order."""
    random, fresh = np.random.default_rng(1), iter(range(1500, len(VECTORS)))
    index = kind.build(VECTORS[:1500], **settings)
    versions = [(index, {id_: id_ for id_ in range(1500)}, None)]
    for step in range(60):
        index, model, _ = versions[random.integers(len(versions)) if step % 10 == 9 else -1]
        action = random.choice(["add", "upsert", "remove", "reload"], p=[0.3, 0.35, 0.3, 0.05])
        count, model = random.choice([1, 7, 60, 350]), dict(model)
        held = random.choice(list(model), min(count, len(model) // 3), replace=False).tolist()
        if action == "remove":
            index = index.remove(held)
            model = {id_: row for id_, row in model.items() if id_ not in set(held)}
        elif action == "reload":
            index.save(tmp_path / f"{step}")
            index = rq.load(tmp_path / f"{step}")
        else:
            rows = [next(fresh) for _ in held]
            ids = held if action == "upsert" else [row << 33 * (step > 40) for row in rows]
            index = getattr(index, action)(VECTORS[rows], ids=ids)
            model |= dict(zip(ids, rows, strict=True))
        versions.append((index, model, index.search(QUERIES[:20], **effort(index, 12))))
    assert any(index.main.structure.occupied for index, _, _ in versions)
    for index, model, found in versions[1:]:
        ids, vectors = np.array(sorted(model)), VECTORS[[model[id_] for id_ in sorted(model)]]
        assert index.ids.tolist() == ids.tolist() and len(index) == len(ids)
        again = index.search(QUERIES[:20], **effort(index, 12))
        np.testing.assert_array_equal(again.ids, found.ids)
        np.testing.assert_array_equal(again.distances, found.distances)
        truth = ids[reference.neighbors(vectors, QUERIES[:20], metric=index.metric)]
        assert reference.recall(index.search(QUERIES[:20], **effort(index)).ids, truth) >= 0.99
        if index.metric == "cosine":
            vectors = vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
        np.testing.assert_allclose(index.get(ids), vectors, rtol=1e-5)


@each_edited
def test_an_index_grown_from_nothing_is_like_a_fresh_one(kind, settings):
    index = grown(kind.build(VECTORS[:0], **settings), VECTORS, 0, 9000)
    fresh = kind.build(VECTORS[:9000], **settings)
    assert recall_of(index, VECTORS) >= 0.94
    work = [each.search(QUERIES) for each in (index, fresh)]
    # Under ip a grown graph needs 2.7 to 4 times the work, over five keys.
    most = 4.5 if (kind, index.metric) == (rq.GraphIndex, "ip") else 3
    assert (work[0].scanned + work[0].reranked).mean() <= most * (
        work[1].scanned + work[1].reranked
    ).mean()
    assert "measured on" in index.describe()["recall"]


@pytest.mark.parametrize(
    ("kind", "settings", "least"),
    [
        (rq.IVFIndex, {}, 0.94),
        (rq.IVFIndex, {"rerank": "codes"}, 0.93),
        (rq.IVFIndex, {"rerank": "codes", "bits": 6}, 0.88),
        (rq.GraphIndex, {}, 0.94),
    ],
)
def test_a_window_that_drifts_stays_fast_and_small(kind, settings, least):
    drift = np.linspace(0, 12 * VECTORS.std(), 16_000, dtype=np.float32)[:, None]
    vectors, queries = VECTORS[:16_000] + drift, QUERIES + drift[-2000]
    index = grown(kind.build(vectors[:5000], **settings), vectors, 5000, 16_000, window=5000)
    fresh = kind.build(vectors[11_000:], **settings)
    assert recall_of(index, vectors, queries) >= least
    # Without splits, the last list of the drift would hold every row.
    share = 0.15 if index.main.structure.keeps_vectors or "bits" not in settings else 0.4
    assert index.search(queries).scanned.mean() <= (share if kind is rq.IVFIndex else 0.5) * 5000
    assert index.main.occupied <= 1.4 * len(index) and index.nbytes <= 3.5 * fresh.nbytes
    facts = index.describe()
    assert facts["added since build"] == facts["removed since build"] == 11_000


@pytest.mark.parametrize("settings", [{}, {"metric": "ip"}, {"rerank": "codes"}])
def test_a_first_write_that_splits_a_list_keeps_every_row(settings):
    crowd = VECTORS[0] + 0.3 * VECTORS[3000:3600]
    vectors = np.concatenate([VECTORS[:3000], crowd])
    built = rq.IVFIndex.build(vectors[:3000], **settings)
    index = built.add(crowd)
    centroids = [np.asarray(each.main.structure.arrays.centroids.exact) for each in (built, index)]
    assert not np.array_equal(*centroids)
    least = recall_of(built, vectors, nprobe=10**6) - 0.02
    assert recall_of(index, vectors, nprobe=10**6) >= least


@pytest.mark.parametrize("key", range(3))
def test_longer_additions_are_found_under_inner_product(key):
    random = np.random.default_rng(0)
    centers = 3 * random.normal(size=(12, 24))
    spreads = np.where(np.arange(7000) < 6000, 0.4, 2)[:, None]
    vectors = centers[random.integers(12, size=7000)] + spreads * random.normal(size=(7000, 24))
    index = rq.IVFIndex.build(vectors[:6000], "ip", key=key).add(vectors[6000:])
    assert recall_of(index, vectors, vectors[::70]) >= 0.95


def test_a_graph_is_mended_so_that_every_node_is_found():
    index, random = rq.GraphIndex.build(VECTORS[:5000], degree=16), np.random.default_rng(0)
    for first in range(5000, 5900, 300):
        index = index.remove(random.choice(index.ids, len(index) * 3 // 10, replace=False))
        index = index.add(VECTORS[first : first + 300], ids=np.arange(first, first + 300))
        assert index.main.occupied == len(index)
    assert (index.search(VECTORS[index.ids], 1, ef=40).ids[:, 0] == index.ids).mean() >= 0.995


@both
def test_copies_and_a_far_cluster_are_found(kind):
    far = VECTORS[:40] + 50 * VECTORS.std()
    vectors = np.concatenate(
        [VECTORS[:5000], far, np.repeat(VECTORS[:1], 900, 0), VECTORS[5000:6000]]
    )
    index = grown(kind.build(vectors[:4700]), vectors, 4700, len(vectors), step=170)
    assert index.recent is None
    assert index.search(far, 1).ids[:, 0].tolist() == list(range(5000, 5040))
    assert (index.search(VECTORS[0], 20).distances == 0).all()
    own = index.search(VECTORS[5000:6000], 1).distances
    assert (own == 0).mean() >= 0.99


@both
def test_additions_that_a_narrow_store_cannot_hold_lose_nothing(kind):
    pixels = np.rint(np.abs(VECTORS[:6000]) * 10).clip(0, 255)
    index = grown(kind.build(pixels[:4500]), pixels, 4500, 5000)
    assert index.main.structure.arrays.store.rows.dtype == np.uint8
    vectors = np.concatenate([pixels[:5000], pixels[5000:] + np.float32(0.123)])
    index = grown(index, vectors, 5000, 6000, step=50)
    np.testing.assert_array_equal(index.get(np.arange(6000)), vectors)
    assert index.recent is None


@both
def test_a_written_index_answers_alike_under_jit_in_jax_and_from_a_file(kind):
    index = grown(kind.build(VECTORS[:4500]), VECTORS, 4500, 5500, window=4500)
    allow = index.prepare_filter(np.arange(0, 5500, 2))
    for options in ({}, {"allow": allow}):
        found = index.search(QUERIES, **options).ids
        search = jax.jit(lambda index, options: index.search(QUERIES, **options).ids)
        np.testing.assert_array_equal(search(index, options), found)
        loaded = pickle.loads(pickle.dumps(index))
        np.testing.assert_array_equal(loaded.search(QUERIES, **options).ids, found)
        with use_backend("jax"):
            assert reference.recall(index.search(QUERIES, **options).ids, found) >= 0.95
    with pytest.raises(ValueError, match="prepare it again"):
        index.add(VECTORS[:1]).search(QUERIES, allow=allow)


@both
def test_a_file_holds_nothing_of_later_versions(kind):
    index = grown(kind.build(VECTORS[:4500]), VECTORS, 4500, 4750)
    before = pickle.dumps(index)
    later = index.add(VECTORS[-20:])
    assert np.shares_memory(*(x.main.structure.arrays.store.rows for x in (index, later)))
    assert pickle.dumps(index) == before


@both
def test_threads_search_a_version_while_later_ones_are_written(kind):
    index = grown(kind.build(VECTORS[:4500]), VECTORS, 4500, 4750)
    expected, done, answers = index.search(QUERIES).ids, threading.Event(), []

    def read():
        while not done.is_set():
            answers.append(np.array_equal(index.search(QUERIES).ids, expected) and 4749 in index)

    (reader := threading.Thread(target=read)).start()
    try:
        grown(index, VECTORS, 4750, 6000, step=25, window=4750)
    finally:
        done.set()
        reader.join()
    assert answers and all(answers)


def test_a_pending_calibration_is_measured_inside_a_trace_too():
    index = grown(rq.IVFIndex.build(VECTORS[:0]), VECTORS, 0, 8000)
    assert index.pending is not None
    found = jax.jit(lambda index: index.search(QUERIES).ids)(index)
    np.testing.assert_array_equal(found, index.search(QUERIES).ids)
    assert recall_of(index, VECTORS, recall=0.99) >= 0.98


@both
def test_shapes_change_a_logarithmic_number_of_times(kind):
    index, forms = kind.build(VECTORS[:1500]), set()
    for start in range(1500, 12_000, 50):
        index = index.add(VECTORS[start : start + 50])
        leaves, tree = jax.tree.flatten(index)
        forms.add((tree, *(leaf.shape for leaf in leaves)))
    assert len(forms) <= 14
    forms.clear()
    for start in range(12_000, 24_000, 200):
        index = grown(index, VECTORS, start, start + 200, window=12_000)
        forms.add(tuple(leaf.shape for leaf in jax.tree.leaves(index)))
    assert len(forms) <= 3


@pytest.mark.parametrize("inner", ["flat", "ivf", "graph"])
def test_documents_join_the_inner_structure(inner, tmp_path):
    random = np.random.default_rng(0)
    tokens = VECTORS[random.integers(4000, size=(2600, 6))]
    queries = tokens[::26, :3] + 0.1 * VECTORS.std() * random.normal(size=(100, 3, 24))
    index = rq.MultiVectorIndex.build(tokens[:1400], inner=inner, rerank="float32", features=128)
    older = index = grown(index, tokens, 1400, 2000, step=100)
    before = older.search(queries, candidates=80).ids
    index = grown(index, tokens, 2000, 2600, step=100, window=2000)
    assert index.recent is None and index.describe()["tokens"] == 6 * 2000
    np.testing.assert_array_equal(older.search(queries, candidates=80).ids, before)
    scores = np.einsum("qid,pjd->qpij", queries, tokens[600:]).max(3).sum(2)
    truth, found = 600 + np.argsort(-scores, axis=1)[:, :10], index.search(queries)
    assert reference.recall(found.ids, truth) >= 0.92 and found.reranked.mean() < 1000
    for group in (truth < 1400, truth >= 1400):  # Neither old nor new documents are favoured.
        assert (truth[:, :, None] == found.ids[:, None]).any(2)[group].mean() >= 0.9
    index.save(tmp_path / "index")
    loaded = rq.load(tmp_path / "index")
    np.testing.assert_array_equal(loaded.search(queries).ids, found.ids)
    np.testing.assert_array_equal(loaded.get(index.ids), tokens[600:])


def test_a_kind_without_an_editor_is_rebuilt_by_its_additions():
    index = grown(rq.ProjectionIndex.build(VECTORS[:1200]), VECTORS, 1200, 2400, step=100)
    assert len(index.main.ids) >= 0.75 * len(index) and recall_of(index, VECTORS) >= 0.93


def test_a_label_stays_through_an_upsert_but_not_for_a_new_item_with_its_id():
    labels = Labels.of([0, 1, 2], ["a", "b", "c"])
    index = rq.FlatIndex.build(VECTORS[:3]).replace(labels=labels).remove([0, 1])
    index = index.add(VECTORS[3:4], ids=[0]).upsert(VECTORS[4:6], ids=[1, 2])
    assert index.labels([0, 1, 2]) == [None, None, "c"]


def test_k_in_the_place_of_lengths_is_named():
    index = rq.MultiVectorIndex.build(VECTORS[:40].reshape(10, 4, 24))
    with pytest.raises(TypeError, match="pass k=5"):
        index.search([VECTORS[:3]], 5)


@pytest.mark.parametrize("ip", [False, True])
@pytest.mark.parametrize("bits", range(1, 9))
def test_the_native_encoder_gives_the_codes_of_the_grid(bits, ip):
    random = np.random.default_rng(bits)
    centroids, labels = random.normal(size=(5, 192)).astype("f4"), random.integers(5, size=50)
    rotated = centroids[labels] + random.normal(size=(50, 192)).astype("f4")
    rotated[0] = centroids[labels[0]]

    def parts(encoded):
        fine = encoded.fine_codes
        assert (fine is None) == (bits == 1)
        return encoded[:2] + (
            () if fine is None else (fine[:, 12:], fine[:, :12].copy().view("f4"))
        )

    fast, plain = (
        encode_fast(rotated, centroids, labels, bits, ip),
        encode(rotated, centroids[labels], bits, ip),
    )
    for found, expected in zip(parts(fast), parts(plain), strict=True):
        if expected.dtype == np.uint8:
            assert (found == expected).mean() >= 0.999
        else:
            np.testing.assert_allclose(found, expected, rtol=2e-3, atol=0.05)
