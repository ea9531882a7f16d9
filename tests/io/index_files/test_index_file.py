import contextlib
import errno
import fcntl
import functools
import gc
import os
import resource
import signal
import stat
import subprocess
import sys
import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import psutil
import pytest

import rabitq_jax as rq
from rabitq_jax.core import mapping
from rabitq_jax.core.node import Node
from rabitq_jax.indexes.ids import Ids
from rabitq_jax.io import atomic
from rabitq_jax.io.errors import FileFormatError
from rabitq_jax.io.index_files import index_file
from rabitq_jax.rotation import Rotation
from tests import reference
from tests.index_bytes import join, split
from tests.release import samples

VECTORS, QUERIES = reference.clustered(300, 24)


@pytest.fixture(scope="module")
def index():
    built = rq.IVFIndex.build(VECTORS[:280], ids=np.arange(280) + 2**40)
    return built.add(VECTORS[280:]).remove([2**40 + 3])


@pytest.fixture
def path(index, tmp_path):
    index.save(tmp_path / "index")
    return tmp_path / "index"


def assert_same(a, b):
    a, b = (x._for_file() if isinstance(x, Node) else x for x in (a, b))  # Without spare rows.
    assert jax.tree.structure(a) == jax.tree.structure(b)
    for x, y in zip(jax.tree.leaves(a), jax.tree.leaves(b), strict=True):
        np.testing.assert_array_equal(np.asarray(x), np.asarray(y), strict=True)


def test_an_index_comes_back_whole(index, path):
    loaded = rq.load(path)
    assert_same(loaded, index)
    assert_same(loaded.search(QUERIES), index.search(QUERIES))


def test_the_documented_layout_is_the_real_one(index, path):
    path.write_bytes(join(*split(path.read_bytes())))
    assert_same(rq.load(path), index)


@pytest.mark.skipif(sys.platform != "linux", reason="it lists the process's maps")
def test_a_loaded_index_holds_no_descriptor_and_its_map_ends_with_it(path):
    def descriptors_and_maps():
        gc.collect()
        process = psutil.Process()
        lists = process.open_files(), process.memory_maps(grouped=False)
        return [sum(each.path == str(path) for each in found) for found in lists]

    loaded = [index_file.load_on_host(path) for _ in range(3)]
    assert descriptors_and_maps() == [0, 3]
    seed = loaded[0].seed
    del loaded
    assert descriptors_and_maps() == [0, 1] and not seed.flags.writeable
    del seed
    assert descriptors_and_maps() == [0, 0]


def test_a_file_that_cannot_be_mapped_is_named(path):
    with open(path, "rb") as file, pytest.raises(PermissionError, match=f"mapped.*{path.name}"):
        mapping.map_file(file, writable=True)


def test_arrays_are_aligned_views_of_the_file(path):
    leaves = [np.asarray(leaf) for leaf in jax.tree.leaves(rq.load(path)) if leaf.size]
    assert all(leaf.ctypes.data % 64 == 0 for leaf in leaves)
    with open(path, "r+b") as file:
        file.write(b"\x07" * path.stat().st_size)
    assert all(set(leaf.tobytes()) == {7} for leaf in leaves)


@pytest.mark.parametrize(
    "array",
    [
        np.arange(35, dtype=np.float32).reshape(5, 7).T,
        np.arange(9, dtype=np.uint8)[::2],
        np.arange(6).astype(jnp.bfloat16),
        np.array([2**62 + 1]),
        np.array(3, np.int32),
        np.zeros((4, 0), bool),
    ],
)
def test_any_layout_and_width_is_kept(array, tmp_path):
    index_file.save(Ids(array), tmp_path / "node")
    assert_same(rq.load(tmp_path / "node"), Ids(array))


def test_large_arrays_are_not_copied(tmp_path):
    big = np.lib.format.open_memmap(tmp_path / "big.npy", "w+", np.int32, (2000, 5001))
    big[:, ::1000] = np.arange(2000)[:, None]
    tracemalloc.start()
    for view in big, big[:, 1:]:
        index_file.save(Ids(view), tmp_path / "node")
        loaded = rq.load(tmp_path / "node")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < big.nbytes / 2
    assert np.array_equal(loaded.words, big[:, 1:])


def test_every_truncation_and_changed_byte_is_noticed(tmp_path):
    path = tmp_path / "node"
    index_file.save(Ids(np.arange(5, dtype=np.int32)), path)
    data = path.read_bytes()
    changed = [data[:i] + bytes([data[i] ^ 4]) + data[i + 1 :] for i in range(len(data))]
    for number, damaged in enumerate([*(data[:i] for i in range(len(data))), *changed, data * 2]):
        (path := tmp_path / f"node{number}").write_bytes(damaged)
        with pytest.raises(FileFormatError, match=path.name):
            rq.load(path)


def test_verification_of_the_arrays_can_be_skipped(index, path):
    path.write_bytes(path.read_bytes()[:-8] + bytes(8))
    assert_same(rq.load(path, verify=False), index)


@pytest.mark.parametrize(
    "field, value, message",
    [
        ("effort", "3", "IVFIndex.effort cannot be of type str"),
        ("effort", 10**30, "IVFIndex.effort"),
        ("target", [10], "IVFIndex.target"),
        ("seed", None, "IVFIndex.seed"),
        ("main", {"dtype": "uint8", "shape": [1], "offset": 0}, "IVFIndex.main"),
        ("main", {"class": "Popen", "fields": {}}, "no class 'Popen'"),
        ("main", {"class": "Segment", "fields": {}}, "missing"),
        ("colour", 1, "no field 'colour'"),
        ("seed", {"dtype": "object", "shape": [1], "offset": 0}, "dtype"),
        ("seed", {"dtype": "uint8", "shape": [2**40, 0], "offset": 0}, "impossible shape"),
        ("seed", {"dtype": "uint8", "shape": [-1], "offset": 0}, "impossible shape"),
        ("seed", {"dtype": "uint8", "shape": [9999, 9999], "offset": 0}, "outside the file"),
        ("seed", {"dtype": "uint8", "shape": [1], "offset": 8}, "misaligned"),
    ],
)
def test_a_wrong_header_with_right_checksums_is_refused(path, field, value, message):
    header, body = split(path.read_bytes())
    header["fields"][field] = value
    path.write_bytes(join(header, body))
    with pytest.raises(FileFormatError, match=message):
        rq.load(path)


@pytest.mark.parametrize(
    "data, message",
    [
        (join({}, b"", version=99), "format version 99, but .* upgrade"),
        (join(b" " * (2 << 20), b""), "size of its header"),
        (join(b"[" * 100_000, b""), "damaged"),
        (join(b"3", b""), "describes no object"),
        (b"\x93NUMPY" + bytes(100), "not an index file"),
    ],
    ids=["newer", "long", "deep", "number", "other"],
)
def test_other_files_are_refused(tmp_path, data, message):
    (tmp_path / "file").write_bytes(data)
    with pytest.raises(FileFormatError, match=message):
        rq.load(tmp_path / "file")


@pytest.mark.parametrize(
    "route, value",
    [
        ("main live shape", [9]),
        ("main ids words shape", []),
        ("main structure arrays rotation shape", []),
        ("main structure arrays store metric", "l3"),
        ("main structure arrays centroids exact shape", []),
        ("main structure arrays center shape", []),
        ("main structure bits", 40),
        ("main share", 0.0),
        ("target", [0, 0.5]),
        ("curves", [[10, [[-np.inf, 2, 0.1], [0.99, 4, 0.1]]]]),
    ],
)
def test_parts_that_do_not_fit_are_refused(path, route, value):
    header, body = split(path.read_bytes())
    *steps, last = route.split()
    holder = functools.reduce(lambda part, step: part["fields"][step], steps, header)
    holder.get("fields", holder)[last] = value
    path.write_bytes(join(header, body))
    with pytest.raises(FileFormatError, match="do not fit together"):
        rq.load(path)


def test_a_migration_that_meets_a_list_for_an_array_names_the_damage(path):
    header, body = split(path.read_bytes())
    steps = "main", "structure", "arrays"
    arrays = functools.reduce(lambda part, step: part["fields"][step], steps, header)
    arrays["fields"]["fine_codes"] = [[]]
    path.write_bytes(join(header, body, version=2))
    with pytest.raises(FileFormatError, match="does not fit format version 2"):
        rq.load(path)


def test_an_encoder_of_another_dimension_is_refused(tmp_path):
    samples.build("multivector").save(path := tmp_path / "x")
    header, body = split(data := path.read_bytes())
    structure = header["fields"]["main"]["fields"]["structure"]["fields"]
    structure["encoder"]["fields"]["output_dim"] = 2**31 - 1
    path.write_bytes(join(header, body, version=data[8]))
    with pytest.raises(FileFormatError, match="differ in dimension"):
        rq.load(path)


def test_documents_in_the_place_of_their_encodings_are_refused(tmp_path):
    index = samples.build("multivector")
    nested = index.main.structure.replace(inner=index.main.structure)
    index_file.save(index.replace(main=index.main.replace(structure=nested)), tmp_path / "x")
    with pytest.raises(FileFormatError, match="encodings are held as documents"):
        rq.load(tmp_path / "x")


def test_the_parts_of_every_node_are_inspected(index, tmp_path):
    recent = index.main
    fde = rq.FDE.create(0, 4, repetitions=1, simhash_bits=2, projection_dim=2)
    for broken in (
        index.replace(recent=recent.replace(structure=recent.structure.replace(bits=40))),
        fde.replace(hyperplanes=np.zeros((1, 70, 4), np.float32)),
        index.replace(main=recent.replace(ids=Ids.blank(0, wide=False), live=None)),
        fde.replace(output_dim=0),
        fde.replace(mean=np.zeros(5, np.float32)),
        fde.replace(sketch_slots=np.zeros((1, 8), np.int32), sketch_signs=np.ones(1, np.int8)),
        rq.MultiVectorIndex(**index.__getstate__()),
        Rotation(np.zeros(64, np.float32), 3, "haar"),
    ):
        index_file.save(broken, tmp_path / "broken")
        with pytest.raises(FileFormatError, match="do not fit together"):
            rq.load(tmp_path / "broken")


def test_what_could_not_be_loaded_is_not_saved(index, tmp_path):
    with pytest.raises(TypeError, match="Rotation.dim"):
        index_file.save(Rotation(np.zeros(3), [3], "haar"), tmp_path / "node")
    with pytest.raises(TypeError, match="outside jit"):
        jax.eval_shape(lambda traced: traced.save(tmp_path / "node"), index)
    assert not os.listdir(tmp_path)


def test_saving_over_the_mapped_file_keeps_the_open_index(index, path):
    opened = rq.load(path)
    opened.remove([2**40]).save(path)
    assert_same(opened, index)
    assert len(rq.load(path)) == len(index) - 1


@pytest.mark.parametrize("nameless", [True, False])
def test_a_failed_write_keeps_the_old_file(index, path, monkeypatch, nameless):
    if not nameless:
        monkeypatch.delattr(os, "O_TMPFILE", raising=False)
        index.save(path)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (5000, limits[1]))  # As a full disk does.
    try:
        with pytest.raises(OSError, match="nothing was replaced.*index"):
            index.remove([2**40]).save(path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert_same(rq.load(path), index)
    assert os.listdir(path.parent) == ["index"]


@pytest.mark.parametrize(
    "number, expected",
    [(0, "full full"), (errno.ENOTSUP, "full plain full plain"), (errno.EIO, "full")],
)
def test_the_drives_cache_is_flushed_where_that_takes_a_call(path, monkeypatch, number, expected):
    def full(descriptor, command):
        calls.append("full" if command == fcntl.F_FULLFSYNC else command)
        if number:
            raise OSError(number, os.strerror(number))

    calls = []
    monkeypatch.setattr(fcntl, "F_FULLFSYNC", 51, raising=False)
    monkeypatch.setattr(fcntl, "fcntl", full)
    monkeypatch.setattr(os, "fsync", lambda _: calls.append("plain"))
    with contextlib.suppress(OSError), atomic.replacing(path) as file:
        file.write(b"new")
    assert calls == expected.split()  # For the file, and then for its folder.
    assert (path.read_bytes() == b"new") == (number != errno.EIO)


def test_a_killed_write_keeps_the_old_file(index, path):
    script = (
        f"import os, runpy\nwith runpy.run_path({atomic.__file__!r})['replacing']({str(path)!r})"
        " as file:\n file.write(bytes(1 << 20)); os.kill(os.getpid(), 9)"
    )
    assert subprocess.run([sys.executable, "-c", script]).returncode == -signal.SIGKILL
    assert_same(rq.load(path), index)


def test_permissions_and_links_are_ordinary(index, path):
    (plain := path.with_name("plain")).touch()
    assert path.stat().st_mode == plain.stat().st_mode
    path.chmod(0o640)
    (link := path.with_name("link")).symlink_to(path)
    index.remove([2**40]).save(link)
    assert link.is_symlink() and stat.S_IMODE(path.stat().st_mode) == 0o640
    assert len(rq.load(path)) == len(index) - 1


def test_impossible_destinations_are_named(index, tmp_path):
    os.mkfifo(tmp_path / "pipe")
    for name, message in [(".", "is a folder"), ("no/index", "does not exist"), ("pipe", "pipe")]:
        with pytest.raises(OSError, match=message):
            index.save(tmp_path / name)
    with contextlib.ExitStack() as stack, pytest.raises(OSError, match="is a device or a pipe"):
        ends = [stack.enter_context(open(end, "rb")) for end in os.pipe()]
        index.save(f"/dev/fd/{ends[1].fileno()}")
