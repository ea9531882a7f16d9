"""Builds that go through the disk."""

import errno
import os
import tracemalloc

import h5py
import numpy as np
import pytest

import rabitq_jax as rq
from rabitq_jax.indexes.ivf import disk as stream
from rabitq_jax.io.index_files import index_file
from tests import reference

VECTORS, QUERIES = reference.clustered(3000, 96)


@pytest.fixture(autouse=True)
def small_windows(monkeypatch):
    monkeypatch.setattr(stream, "WINDOW_BYTES", 100_000)


def chunks(vectors=VECTORS):
    yield from np.split(vectors, [1, 1, 700, 2999])


@pytest.mark.parametrize(
    "kind, options",
    [
        (rq.IVFIndex, {}),
        (rq.IVFIndex, {"metric": "ip", "rerank": "codes", "bits": 4}),
        (rq.FlatIndex, {"metric": "cosine", "rerank": "float16"}),
    ],
)
def test_a_stream_gives_the_file_that_build_and_save_give(kind, options, tmp_path):
    kind.build(VECTORS, key=3, **options).save(tmp_path / "expected")
    index = rq.build_on_disk(chunks(), tmp_path / "index", kind=kind, key=3, **options)
    assert (tmp_path / "index").read_bytes() == (tmp_path / "expected").read_bytes()
    assert sorted(os.listdir(tmp_path)) == ["expected", "index"]
    truth = reference.neighbors(VECTORS, QUERIES, metric=index.metric)
    assert reference.recall(index.search(QUERIES).ids, truth) > 0.75


@pytest.mark.parametrize("number", [errno.EOPNOTSUPP, errno.EINVAL, None, errno.ENOSPC])
def test_space_is_reserved_without_posix_fallocate(number, tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError(number, os.strerror(number))

    rq.FlatIndex.build(VECTORS[:300]).save(tmp_path / "expected")
    monkeypatch.setattr(index_file, "PIECE", 10_000)
    monkeypatch.setattr(os, "posix_fallocate", refuse, raising=False)
    if number is None:
        monkeypatch.delattr(os, "posix_fallocate")
    if number == errno.ENOSPC:
        with pytest.raises(OSError, match="No space"):
            rq.build_on_disk(VECTORS[:300], tmp_path / "index", kind=rq.FlatIndex)
    else:
        rq.build_on_disk(VECTORS[:300], tmp_path / "index", kind=rq.FlatIndex)
        assert (tmp_path / "index").read_bytes() == (tmp_path / "expected").read_bytes()


def test_maps_data_sets_and_pairs_are_sources(tmp_path):
    ids = 2**40 + np.arange(3000)[::-1]
    rq.IVFIndex.build(VECTORS, ids=ids).save(tmp_path / "expected")
    np.save(tmp_path / "vectors.npy", VECTORS.astype(np.float64))
    with h5py.File(tmp_path / "vectors.hdf5", "w") as file:
        file["train"] = VECTORS
        for source, given in [
            (np.load(tmp_path / "vectors.npy", mmap_mode="r"), ids),
            (file["train"], ids),
            (zip(chunks(), chunks(ids), strict=True), None),
        ]:
            rq.build_on_disk(source, tmp_path / "index", ids=given)
            assert (tmp_path / "index").read_bytes() == (tmp_path / "expected").read_bytes()


def test_the_vectors_are_never_all_in_memory(tmp_path, monkeypatch):
    monkeypatch.setattr(stream, "WINDOW_BYTES", 1 << 21)

    def peak(build, count):
        random = np.random.default_rng(0)
        source = (random.standard_normal((1000, 96), np.float32) for _ in range(count // 1000))
        tracemalloc.start()
        try:
            assert len(build(source)) == count
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    def on_disk(source):
        return rq.build_on_disk(source, tmp_path / "index", kind=rq.FlatIndex)

    rq.FlatIndex.build(VECTORS)
    growth = peak(on_disk, 100_000) - peak(on_disk, 30_000)
    assert growth < 70_000 * 96 * 4 / 4


def test_mistakes_name_their_cause_and_keep_the_old_file(tmp_path):
    path = tmp_path / "index"
    path.write_bytes(b"old")
    spoiled = VECTORS.copy()
    spoiled[1234, 5] = np.nan
    for source, options, error, message in [
        (chunks(spoiled), {}, ValueError, "row 1234 of vectors"),
        (spoiled, {}, ValueError, "row 1234 of vectors"),
        ([VECTORS, VECTORS[:, :5]], {}, ValueError, r"chunk 1 .* \(rows, 96\)"),
        (iter(VECTORS), {}, ValueError, "chunk 0 .* shape"),
        (iter([]), {}, ValueError, "no vectors"),
        ([(VECTORS[:2], [1, 2]), VECTORS], {}, ValueError, "every chunk has ids"),
        ([(VECTORS[:2], [1, 2])] * 2, {}, ValueError, "1 is repeated"),
        ([(VECTORS[:2], [1, 2])], {"ids": [3, 4]}, ValueError, "its own ids"),
        ("vectors.npy", {}, TypeError, "mmap_mode"),
        (VECTORS, {"kind": "ivf"}, TypeError, "kind must be"),
    ]:
        with pytest.raises(error, match=message):
            rq.build_on_disk(source, path, **options)
    assert os.listdir(tmp_path) == ["index"] and path.read_bytes() == b"old"


def test_a_bad_option_or_path_is_found_before_the_stream_is_spent(tmp_path):
    source = chunks()
    with pytest.raises(FileNotFoundError):
        rq.build_on_disk(source, tmp_path / "absent" / "index")
    with pytest.raises(ValueError, match="metric"):
        rq.build_on_disk(source, tmp_path / "index", metric="manhattan")
    assert sum(map(len, source)) == 2999


@pytest.mark.skipif(not hasattr(os, "posix_fadvise"), reason="needs to drop a file from the cache")
@pytest.mark.parametrize("options", [{}, {"bits": 1}, {"rerank": "codes"}])
def test_a_search_from_the_disk_gives_the_same_answer(options, tmp_path, monkeypatch):
    vectors, queries = reference.clustered(30_000, 96, queries=100)
    index = rq.IVFIndex.build(vectors, **options)
    index.save(path := tmp_path / "index")
    with open(path, "rb") as file:
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
    monkeypatch.setattr(index_file, "physical_memory", lambda: 0)
    found, expected = rq.load(path, verify=False).search(queries), index.search(queries)
    np.testing.assert_array_equal(found.ids, expected.ids)
    np.testing.assert_array_equal(found.work, expected.work)
