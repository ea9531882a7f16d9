"""Data in the layouts of the papers' own sets."""

import h5py
import numpy as np
import pytest

from experiments import make_datasets
from experiments.harness import cache, loading

RANDOM = np.random.default_rng(0)
TRAIN = RANDOM.integers(0, 256, (300, 8)).astype(np.float32)
TEST = RANDOM.integers(0, 256, (12, 8)).astype(np.float32)


def nearest(train, test, k=5):
    return np.argsort(np.square(test[:, None] - train[None]).sum(-1), axis=1)[:, :k]


def write_vecs(path, rows, dtype):
    path.write_bytes(b"".join(np.int32(len(r)).tobytes() + r.astype(dtype).tobytes() for r in rows))


@pytest.fixture(params=[("fvecs", np.float32), ("bvecs", np.uint8)])
def texmex(request, tmp_path):
    ending, dtype = request.param
    for part, rows in (("base", TRAIN), ("query", TEST), ("learn", TRAIN[:20])):
        write_vecs(tmp_path / f"gist_{part}.{ending}", rows, dtype)
    write_vecs(tmp_path / "gist_groundtruth.ivecs", nearest(TRAIN, TEST), np.int32)
    return str(tmp_path)


def test_a_texmex_folder_loads_unchanged(texmex):
    data = loading.vectors(texmex)
    assert (data.name, data.metric, data.train.dtype) == ("gist", "l2", np.float32)
    np.testing.assert_array_equal(data.train, TRAIN)
    np.testing.assert_array_equal(data.test, TEST)
    np.testing.assert_array_equal(data.neighbors, nearest(TRAIN, TEST))


def test_truth_is_recomputed_for_a_sample_or_another_metric(texmex):
    sample = loading.vectors(texmex, rows=100, queries=4)
    assert sample.train.shape == (100, 8)
    np.testing.assert_array_equal(sample.truth(5), nearest(sample.train, TEST[:4]))
    by_product = loading.vectors(texmex, "ip").truth(5)
    np.testing.assert_array_equal(by_product, np.argsort(-TEST @ TRAIN.T, axis=1)[:, :5])


@pytest.mark.parametrize("header", ["", "300 8\n"], ids=["glove", "word2vec"])
def test_word_vectors_give_held_out_queries(tmp_path, header):
    lines = [f"word{i} {' '.join(map(str, row / 4))}\n" for i, row in enumerate(TRAIN)]
    (tmp_path / "words.txt").write_text(header + "".join(lines))
    data = loading.vectors(str(tmp_path / "words.txt"))
    assert (len(data.train), len(data.test)) == (270, 30)
    assert sorted(np.vstack([data.train, data.test]).tolist()) == sorted((TRAIN / 4).tolist())


def test_a_made_set_is_found_by_name_and_shares_a_cache_only_when_whole(tmp_path, monkeypatch):
    monkeypatch.setenv("RABITQ_DATA", str(tmp_path))
    arrays = make_datasets.with_truth("angular", TRAIN, TEST)
    make_datasets.write(tmp_path / "toy-8-angular.hdf5", arrays)
    data = loading.vectors("toy")
    assert data.metric == "cosine"
    np.testing.assert_allclose(np.linalg.norm(data.train, axis=1), 1, rtol=1e-6)
    np.testing.assert_array_equal(data.truth(5), nearest(data.train, data.test))

    folders = []
    for each in (data, loading.vectors("toy", rows=50), loading.vectors("toy", "l2")):
        with cache.folder_for(each) as folder:
            folders.append(folder)
    assert folders[0] == tmp_path / "indexes/toy-8-angular" and len(set(folders)) == 3
    with pytest.raises(ValueError, match="not multi-vector data"):
        loading.vector_sets("toy")
    with pytest.raises(ValueError, match="make_datasets"):
        loading.vectors("absent")


def test_sets_are_sampled_whole(tmp_path):
    with h5py.File(tmp_path / "sets.hdf5", "w") as file:
        file.update(train=TRAIN, train_lengths=[10, 20] * 10, test=TEST, test_lengths=[4, 4, 4])
    whole = loading.vector_sets(str(tmp_path / "sets.hdf5"))
    sample = whole.sample(0, 7, 2)
    documents = [each.tolist() for each in whole.documents()]
    assert len(sample.lengths) == 7 and all(d.tolist() in documents for d in sample.documents())
    expected = [[(q @ d.T).max(1).sum() for d in sample.documents()] for q in (TEST[:4], TEST[4:8])]
    np.testing.assert_allclose(sample.similarities(), expected)
    with pytest.raises(ValueError, match="needs single vectors"):
        loading.vectors(str(tmp_path / "sets.hdf5"))


def test_a_set_without_its_sources_names_the_command(tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("RABITQ_DATA", str(tmp_path))
    monkeypatch.setattr(make_datasets, "SHARE", tmp_path)
    assert make_datasets.main(["", "fashion"]) == 1
    assert "dataset-fashion-mnist" in capsys.readouterr().err
