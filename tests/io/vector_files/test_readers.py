import json
import struct
import tracemalloc
import zipfile

import h5py
import jax.numpy as jnp
import numpy as np
import pytest
import safetensors.numpy
import scipy.sparse

from rabitq_jax import FileFormatError, read_vectors

X = np.random.default_rng(0).normal(size=(6, 5)).astype(np.float32)
BYTES = np.arange(30).reshape(6, 5) * 4
WORDS = ["a", "b", "é", "d", "e", "f"]


def vecs(array):
    return b"".join(struct.pack("<i", len(row)) + row.tobytes() for row in array)


def big_ann(array):
    return struct.pack("<II", *array.shape) + array.tobytes()


def write_archive(path, arrays, **options):
    if path.suffix == ".npz":
        (np.savez_compressed if options else np.savez)(path, **arrays)
    elif path.suffix == ".safetensors":
        safetensors.numpy.save_file(arrays, path)
    else:
        with h5py.File(path, "w", userblock_size=512) as file:
            for name, array in arrays.items():
                file.create_dataset(name, data=array, **options)
    return path


def write_parquet(path, **columns):
    arrow = pytest.importorskip("pyarrow")
    pytest.importorskip("pyarrow.parquet").write_table(arrow.table(columns), path, row_group_size=4)
    return path


@pytest.mark.parametrize(
    "ending, encode, array",
    [
        ("fvecs", vecs, X),
        ("ivecs", vecs, BYTES.astype(np.int32)),
        ("bvecs", vecs, BYTES.astype(np.uint8)),
        ("fbin", big_ann, X),
        ("f16bin", big_ann, X.astype(np.float16)),
        ("u8bin", big_ann, BYTES.astype(np.uint8)),
        ("i8bin", big_ann, -BYTES.astype(np.int8)),
        ("ibin", big_ann, BYTES.astype(np.int32)),
    ],
)
def test_raw_formats_are_mapped_and_checked(tmp_path, ending, encode, array):
    (path := tmp_path / f"x.{ending}").write_bytes(encode(array))
    vectors = read_vectors(path).vectors
    assert isinstance(vectors, np.memmap) and vectors.dtype == array.dtype
    assert np.array_equal(vectors, array)
    for size in 0, 3, 7, len(encode(array)) - 1:
        (short := tmp_path / f"short.{ending}").write_bytes(encode(array)[:size])
        with pytest.raises(FileFormatError, match=f"short.{ending}: .*(cut short|empty)"):
            read_vectors(short)


def test_a_row_of_another_dimension_is_named(tmp_path):
    (path := tmp_path / "x.fvecs").write_bytes(vecs([*X[:3], X[3, :4], *X[4:]]))
    with pytest.raises(FileFormatError, match="row 3 claims 4"):
        read_vectors(path)


def test_big_ann_ground_truth_gives_its_ids(tmp_path):
    (path := tmp_path / "gt").write_bytes(big_ann(BYTES.astype(np.int32)) + X.tobytes())
    assert np.array_equal(read_vectors(path, file_format="ibin").vectors, BYTES)


@pytest.mark.parametrize("array", [X, X.astype(">f8"), np.asfortranarray(X), X[0]])
def test_npy_under_any_name(tmp_path, array):
    with open(tmp_path / "x.dat", "wb") as file:
        np.save(file, array)
    vectors = read_vectors(tmp_path / "x.dat").vectors
    assert isinstance(vectors, np.memmap) and np.array_equal(vectors, np.atleast_2d(array))


@pytest.mark.parametrize(
    "array, message",
    [
        (np.array([[1], None], object), "pickled"),
        (X.astype(complex), "not real numbers"),
        (np.zeros((0, 4)), "no vectors"),
        (np.zeros((1, 1, 1, 1)), "no vectors"),
        (np.zeros((1, 70_000), np.uint8), "limit is 65,536"),
    ],
)
def test_other_arrays_are_refused(tmp_path, array, message):
    np.save(tmp_path / "x.npy", array)
    with pytest.raises(FileFormatError, match=message):
        read_vectors(tmp_path / "x.npy")


def test_a_huge_npy_header_is_not_allocated(tmp_path):
    (tmp_path / "x.npy").write_bytes(b"\x93NUMPY\2\0" + struct.pack("<I", 2**31) + bytes(99))
    tracemalloc.start()
    with pytest.raises(FileFormatError, match="header is damaged"):
        read_vectors(tmp_path / "x.npy")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**24


@pytest.mark.parametrize("ending", ["npz", "h5", "safetensors"])
def test_archives(tmp_path, ending):
    arrays = {"train": X, "test": X[::-1].copy(), "neighbors": BYTES, "ids": np.arange(6) + 2**40}
    path = write_archive(tmp_path / f"x.{ending}", arrays)
    train, test = read_vectors(path), read_vectors(path, queries=True)
    assert isinstance(train.vectors, np.memmap) and np.array_equal(train.vectors, X)
    assert np.array_equal(train.ids, arrays["ids"]) and test.ids is None
    assert np.array_equal(test.vectors, X[::-1])
    assert np.array_equal(read_vectors(path, name="neighbors").vectors, BYTES)
    with pytest.raises(FileFormatError, match="no array named 'x', only .*'test'"):
        read_vectors(path, name="x")
    with pytest.raises(FileFormatError, match="'a', 'b' could be .* --name"):
        read_vectors(write_archive(tmp_path / f"two.{ending}", {"a": X, "b": X}))
    (short := tmp_path / f"short.{ending}").write_bytes(path.read_bytes()[:-40])
    with pytest.raises(FileFormatError, match="not a whole"):
        read_vectors(short)


@pytest.mark.parametrize("ending", ["npz", "h5", "safetensors"])
def test_an_array_for_each_item(tmp_path, ending):
    rows = np.random.default_rng(1).normal(size=(12, 10)).astype(np.float32)

    def read(names, **options):
        arrays = dict(zip(names, rows, strict=False))
        return read_vectors(write_archive(tmp_path / f"{names[0]}.{ending}", arrays), **options)

    found = read(words := [*(f"P{n}" for n in range(11)), "vector"])
    assert np.array_equal(found.vectors, rows) and found.labels == words
    found = read(list(map(str, range(5, 17))))
    assert np.array_equal(found.vectors, rows) and found.ids.tolist() == list(range(5, 17))
    with pytest.raises(FileFormatError, match="9 arrays of 10 numbers may be .* columns"):
        read(words[3:])
    assert np.array_equal(read(words[3:], dim=10).vectors, rows[:9])
    assert np.array_equal(read(words[2:], name="P3").vectors, rows[1:2])


@pytest.mark.parametrize("ending", ["npz", "h5"])
def test_compressed_archives_and_labels(tmp_path, ending):
    arrays = {"emb": X, "words": np.char.encode(WORDS, "utf-8")}
    found = read_vectors(write_archive(tmp_path / f"x.{ending}", arrays, compression="gzip"))
    assert np.array_equal(found.vectors, X) and found.labels == WORDS


def test_bfloat16_tensors(tmp_path):
    path = write_archive(tmp_path / "x.safetensors", {"weight": X.astype(jnp.bfloat16)})
    assert np.array_equal(read_vectors(path).vectors, X.astype(jnp.bfloat16))


@pytest.mark.parametrize("distance, metric", [("angular", "cosine"), (np.bytes_("dot"), "ip")])
def test_hdf5_names_its_metric(tmp_path, distance, metric):
    path = write_archive(tmp_path / "x.hdf5", {"train": X})
    with h5py.File(path, "a") as file:
        file.attrs["distance"] = distance
    assert read_vectors(path).metric == metric


def test_hdf5_that_cannot_be_used(tmp_path):
    with h5py.File(tmp_path / "bits.hdf5", "w") as file:
        file.attrs["distance"], file["train"] = "hamming", BYTES
    with h5py.File(tmp_path / "huge.hdf5", "w") as file:
        file.create_dataset("train", (2**40, 128), "f4", chunks=(16, 128))
    for name, message in ("bits", "hamming"), ("huge", "more than this machine's memory"):
        with pytest.raises(FileFormatError, match=message):
            read_vectors(tmp_path / f"{name}.hdf5")


def test_a_virtual_hdf5_array_needs_its_files(tmp_path):
    part = write_archive(tmp_path / "part.h5", {"x": X})
    layout = h5py.VirtualLayout(X.shape, X.dtype)
    layout[:] = h5py.VirtualSource(part.name, "x", X.shape)
    with h5py.File(tmp_path / "whole.h5", "w") as file:
        file.create_virtual_dataset("x", layout)
    assert np.array_equal(read_vectors(tmp_path / "whole.h5").vectors, X)
    part.unlink()
    with pytest.raises(FileFormatError, match="kept in part.h5, which is missing"):
        read_vectors(tmp_path / "whole.h5")


def test_hdf5_is_read_where_no_interpreter_can_be_started(tmp_path, monkeypatch):
    monkeypatch.setattr("sys.executable", "")
    assert np.array_equal(read_vectors(write_archive(tmp_path / "x.h5", {"train": X})).vectors, X)


@pytest.mark.parametrize("place", ["attribute", "labels"])
def test_hdf5_with_a_damaged_heap_of_strings_does_not_hang(tmp_path, place):
    with h5py.File(path := tmp_path / "x.h5", "w") as file:
        file["train"] = X
        if place == "attribute":
            file.attrs["distance"] = "angular"
        else:
            file["words"] = np.array(list("abcdef"), h5py.string_dtype())
    data = bytearray(path.read_bytes())
    first = data.index(b"GCOL") + 16
    data[first : first + 16] = bytes(16)  # Free space of no size, past which HDF5 never gets.
    path.write_bytes(data)
    with pytest.raises(FileFormatError, match="not a whole HDF5 file"):
        read_vectors(path)


@pytest.mark.parametrize("word", ["train_lengths", "train_counts", "lengths"])
def test_sets_of_vectors(tmp_path, word):
    arrays = {"train": X, word: np.array([2, 4]), "test": X[:3], "test_counts": np.array([3])}
    path = write_archive(tmp_path / "x.npz", arrays)
    assert read_vectors(path).lengths.tolist() == [2, 4]
    assert read_vectors(path, queries=True).lengths.tolist() == [3]
    with pytest.raises(FileFormatError, match="add up to 5"):
        read_vectors(write_archive(tmp_path / "y.npz", arrays | {word: np.array([2, 3])}))


def test_padding_is_dropped(tmp_path):
    arrays = {"tokens": X.reshape(2, 3, 5), "lengths": np.array([1, 2])}
    assert np.array_equal(
        read_vectors(write_archive(tmp_path / "x.npz", arrays)).vectors, X[[0, 3, 4]]
    )


def test_parquet(tmp_path):
    found = read_vectors(
        write_parquet(tmp_path / "x.parquet", id=range(5, 11), word=WORDS, e=list(X))
    )
    assert np.array_equal(found.vectors, X) and found.labels == WORDS and found.ids[0] == 5
    sets = read_vectors(write_parquet(tmp_path / "y.parquet", e=[X[:2].tolist(), X[2:].tolist()]))
    assert np.array_equal(sets.vectors, X) and sets.lengths.tolist() == [2, 4]


@pytest.mark.parametrize(
    "last, message",
    [(None, "row 5 has a null"), ([1.0, None], "row 5 has a null"), ([1.0], "row 5 has 1 numbers")],
)
def test_parquet_errors_give_the_row(tmp_path, last, message):
    with pytest.raises(FileFormatError, match=message):
        read_vectors(write_parquet(tmp_path / "x.parquet", e=[[1.0, 2.0]] * 5 + [last]))


def test_json(tmp_path):
    records = [{"id": w, "year": 1, "embedding": x.tolist()} for w, x in zip(WORDS, X, strict=True)]
    files = {
        "a.jsonl": "\r\n\r\n".join(map(json.dumps, records)).encode("utf-16"),
        "b.json": json.dumps(records, indent=1).encode("utf-8-sig"),
        "c.json": "\n".join(map(json.dumps, records)).encode(),
        "d": "\n".join(map(json.dumps, X.tolist())).encode(),
    }
    for name, data in files.items():
        (tmp_path / name).write_bytes(data)
        found = read_vectors(tmp_path / name)
        assert np.array_equal(found.vectors, X) and found.labels == (None if name == "d" else WORDS)
    (tmp_path / "late.jsonl").write_text('{"v": [1]}\n{"v": [2], "label": "b"}')
    assert read_vectors(tmp_path / "late.jsonl").labels == ["", "b"]
    (tmp_path / "sets.jsonl").write_text(f"{X[:2].tolist()}\n{X[2:].tolist()}")
    assert read_vectors(tmp_path / "sets.jsonl").lengths.tolist() == [2, 4]


@pytest.mark.parametrize(
    "line, message",
    [
        ('{"v": [1, 2', "line 3, column 12 is not JSON"),
        ('{"v": [1]}', "line 3 has 1 numbers, but the first has 2"),
        ('{"w": [1, 2]}', "line 3 has no field 'v'"),
        ('{"v": [1, true]}', "line 3 has true"),
        ('{"v": [1, {"$numberDouble": "2"}]}', "line 3 has an object"),
        ('{"v": [1, NaN]}', "line 3 has NaN"),
        ('{"v": [1, 1%s]}' % ("0" * 400), "line 3 .* beyond float32"),
        ('{"v": []}', "line 3 holds neither"),
    ],
    ids=range(8),
)
def test_json_errors_give_the_line(tmp_path, line, message):
    (tmp_path / "x.jsonl").write_text('{"v": [1, 2]}\n\n' + line)
    with pytest.raises(FileFormatError, match=f"x.jsonl: {message}"):
        read_vectors(tmp_path / "x.jsonl")


def test_files_of_other_kinds_are_named(tmp_path):
    with zipfile.ZipFile(tmp_path / "book.xlsx", "w") as book:
        book.writestr("sheet.xml", "")
    (tmp_path / "index").write_bytes(b"RABITQJX")
    (tmp_path / "raw.bin").write_bytes(BYTES.astype(np.int32).tobytes())
    scipy.sparse.save_npz(tmp_path / "sparse.npz", scipy.sparse.csr_array(X))
    for name, message in (
        ("sparse.npz", "sparse matrix"),
        ("book.xlsx", "CSV"),
        ("index", "saved index"),
        ("raw.bin", "--file_format"),
    ):
        with pytest.raises(FileFormatError, match=message):
            read_vectors(tmp_path / name)
    with pytest.raises(FileNotFoundError):
        read_vectors(tmp_path / "absent.hdf5")
