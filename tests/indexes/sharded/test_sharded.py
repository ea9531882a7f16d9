"""Sharded indexes on the four CPU devices of one process."""

import os
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import rabitq_jax as rq
from rabitq_jax.io.index_files import migrations
from rabitq_jax.kernels import backends
from tests import index_bytes, reference
from tests.release import samples

VECTORS, QUERIES = reference.clustered(4003, 32)
TRUTH = reference.neighbors(VECTORS, QUERIES)
COLLECTIVE = re.compile(
    r"= (\S+) (all-gather|all-reduce|all-to-all|collective-\w+|reduce-scatter|send|recv)[-\w]*\("
)


def row_of(count):
    return Mesh(np.array(jax.devices()[:count]), ("shards",))


@pytest.fixture(scope="module")
def index():
    return rq.ShardedIndex.build(VECTORS, mesh=row_of(4), kind=rq.IVFIndex, metric="l2")


def test_ids_are_global_and_distances_exact(index):
    found = index.search(QUERIES, 10, nprobe=1000)
    assert isinstance(found.ids, np.ndarray) and found.ids.dtype == np.int64
    assert reference.recall(found.ids, TRUTH) >= 0.995
    exact = np.take_along_axis(reference.distances(VECTORS, QUERIES), found.ids, 1)
    np.testing.assert_allclose(found.distances, exact, rtol=1e-5)
    assert (found.scanned == len(VECTORS)).all()
    assert len(index) == index.describe()["size"] == len(VECTORS)
    np.testing.assert_array_equal(index.ids, np.arange(len(VECTORS)))


def test_recall_is_no_lower_than_unsharded_even_on_sorted_input():
    vectors, queries = reference.clustered(20_000, 32, 300)
    vectors = vectors[np.argsort(vectors[:, 0])]
    truth = rq.exact_search(vectors, queries).ids
    whole, sharded = rq.IVFIndex.build(vectors), rq.ShardedIndex.build(vectors, mesh=row_of(4))
    for nprobe in (1, 6):
        plain, split = (x.search(queries, nprobe=nprobe).ids for x in (whole, sharded))
        assert reference.recall(truth, plain) < 1
        assert reference.recall(split, truth) >= reference.recall(plain, truth)


@pytest.mark.parametrize(
    "kind, options, effort",
    [
        (rq.GraphIndex, {"metric": "cosine"}, 20),
        (rq.ProjectionIndex, {"metric": "ip", "m": 64, "configuration": "sym"}, 4),
    ],
)
def test_other_kinds_answer_as_their_shards_do_alone(kind, options, effort):
    vectors, setting = VECTORS[:1001], {kind.effort_name: effort}
    index = rq.ShardedIndex.build(vectors, mesh=row_of(2), kind=kind, **options)
    assert len(index.stack.forms) == 1  # So one shard is padded.
    alone = [
        kind.build(vectors[shard.ids], ids=shard.ids, **options).search(QUERIES, **setting)
        for shard in index.shards.values()
    ]
    found = index.search(QUERIES, **setting)
    merged = np.sort(np.hstack([each.distances for each in alone]))[:, :10]
    assert np.isclose(found.distances, merged).mean() > 0.99
    truth = reference.neighbors(vectors, QUERIES, metric=index.metric)
    whole = kind.build(vectors, **options).search(QUERIES, **setting)
    assert reference.recall(found.ids, truth) >= reference.recall(whole.ids, truth) > 0.3


def test_sets_of_tokens():
    lengths = np.random.default_rng(0).integers(1, 9, 301)
    documents = np.split(VECTORS[: lengths.sum()], np.cumsum(lengths)[:-1])
    queries = np.split(QUERIES[:12], [5, 6])
    exact = np.array([[-(q @ d.T).max(1).sum() for d in documents] for q in queries])
    options = {"kind": rq.MultiVectorIndex, "rerank": "float32", "features": 64}
    index = rq.ShardedIndex.build(documents[:299], mesh=row_of(2), **options)
    assert index.nbytes < 1.01 * sum(shard.nbytes for shard in index.shards.values())
    index = index.add(documents[299:]).tune(queries, k=5, recall=0.3)
    np.testing.assert_allclose(
        index.search(queries, k=301).distances, np.sort(exact), rtol=1e-4, atol=1e-3
    )
    search = jax.jit(lambda x, *queries: x.search(*queries, k=5, candidates=40))
    found = search(index, QUERIES[:12], np.int32([5, 1, 6]))
    assert reference.recall(found.ids, np.argsort(exact)[:, :5]) > 0.85
    np.testing.assert_allclose(
        found.distances, np.take_along_axis(exact, np.asarray(found.ids), 1), rtol=1e-4
    )
    with pytest.raises(ValueError, match="document 7 has no tokens"):
        index.add([*documents[:7], VECTORS[:0]])


def collectives(function, *arguments):
    compiled = jax.jit(function).lower(*arguments).compile()
    return COLLECTIVE.findall(compiled.as_text()), compiled.memory_analysis()


@pytest.mark.parametrize("updated", [False, True])
def test_only_the_top_k_travel_and_nothing_is_copied(index, updated):
    index = index.add(VECTORS[:1]) if updated else index  # Then the shards differ in form.
    assert len(index.stack.forms) == 1 + updated
    found, memory = collectives(lambda x, q: x.search(q, k=5).ids, index, QUERIES[:3])
    ((shape, kind),) = found
    assert kind == "all-gather" and shape.startswith("s32")
    assert np.prod(list(map(int, re.findall(r"\d+", shape.split("{")[0])[1:]))) == 4 * 3 * 13
    assert memory.temp_size_in_bytes < index.shards[0].nbytes / 20
    hoisted = 8 * 64 * 64 * 4  # Newer JAX passes the twins' Hadamard matrices as arguments.
    assert memory.argument_size_in_bytes < index.nbytes / 3 + hoisted


def test_that_reading_of_the_program_notices_a_gather(index):
    whole = NamedSharding(index.mesh, PartitionSpec())
    rows = max(index.stack.arrays, key=np.size)
    found, _ = collectives(lambda x: jax.lax.with_sharding_constraint(x, whole), rows)
    assert [kind for _, kind in found] == ["all-gather"] and str(len(rows)) in found[0][0]


def test_jit_vmap_and_the_pure_jax_path_agree(index):
    expected = index.search(QUERIES, nprobe=1000)
    search = jax.jit(jax.vmap(lambda x, q: x.search(q, nprobe=1000).ids, (None, 0)))
    spoiled = jnp.asarray(QUERIES).at[3, 0].set(jnp.nan)
    ids = np.asarray(search(index, spoiled))
    assert (ids[3] == -1).all()
    np.testing.assert_array_equal(np.delete(ids, 3, 0), np.delete(expected.ids, 3, 0))
    on_device = index.search(
        jax.device_put(QUERIES.reshape(4, 10, 32), jax.devices()[1]), nprobe=1000
    )
    assert isinstance(on_device.ids, jax.Array)
    np.testing.assert_array_equal(on_device.ids, expected.ids.reshape(4, 10, 10))
    with backends.use_backend("jax"):
        assert reference.recall(index.search(QUERIES, nprobe=1000).ids, expected.ids) >= 0.995


def test_filters_and_radius(index):
    allowed = np.arange(0, len(VECTORS), 50)
    truth = allowed[reference.neighbors(VECTORS[allowed], QUERIES)]
    np.testing.assert_array_equal(index.search(QUERIES, allow=allowed).ids, truth)
    search = jax.jit(lambda x, q, allow: x.search(q, allow=allow).ids)
    prepared = index.prepare_filter(allowed)
    np.testing.assert_array_equal(search(index, QUERIES, prepared), truth)
    other = rq.ShardedIndex.build(VECTORS, mesh=row_of(4), ids=np.arange(len(VECTORS)) + 1)
    with pytest.raises(ValueError, match="prepare it again"):
        other.search(QUERIES, allow=prepared)
    assert (search(other, QUERIES, prepared) == -1).all()

    own = index.search(QUERIES[:2], k=3, allow=[[7, 4002], []]).ids
    assert [sorted(row) for row in own.tolist()] == [[-1, 7, 4002], [-1, -1, -1]]
    exact = np.sort(reference.distances(VECTORS, QUERIES))
    near = index.search(QUERIES, nprobe=1000, radius=exact[:, 2:4].mean(1)).ids
    np.testing.assert_array_equal(near, np.where(np.arange(10)[None] < 3, TRUTH, -1))


def test_updates_match_a_dictionary(tmp_path):
    model = dict(enumerate(VECTORS[:203]))
    index = rq.ShardedIndex.build(VECTORS[:203], mesh=row_of(2), kind=rq.FlatIndex)

    def check():
        ids = np.array(sorted(model))
        np.testing.assert_array_equal(index.ids, ids)
        truth = ids[reference.neighbors([model[i] for i in ids], QUERIES)]
        assert reference.recall(index.search(QUERIES).ids, truth) >= 0.995

    index = index.add(QUERIES[:1], [2**40]).remove(range(0, 100, 3)).add(QUERIES[1:4])
    model = {i: x for i, x in model.items() if i not in range(0, 100, 3)}
    model |= {2**40 + i: QUERIES[i] for i in range(4)}
    index = index.add(QUERIES[4:5], ids=[3])
    model[3] = QUERIES[4]
    check()
    with pytest.raises(ValueError, match="2\\*\\*31"):
        index.search(jnp.asarray(QUERIES))
    with pytest.raises(ValueError, match="id 101 is already"):
        index.add(QUERIES[:2], ids=[999, 101])
    with pytest.raises(ValueError, match="id 6 is not"):
        index.remove([1, 6])
    index.save(tmp_path)
    index = rq.load(tmp_path).remove([2**40 + i for i in range(4)]).compact()
    model = {i: x for i, x in model.items() if i < 2**40}
    check()
    assert index.describe()["added since build"] == index.describe()["removed since build"] == 0
    assert index.add(QUERIES[:1]).ids[-1] == 2**40 + 4


def test_additions_seldom_change_the_program(index):
    programs = set()
    for number in range(40):
        index = index.add(VECTORS[number : number + 1])
        programs.add((jax.tree.structure(index), *map(np.shape, jax.tree.leaves(index))))
    assert len(programs) == 2 and np.ptp(np.asarray(index.sizes)) <= 1


def test_tune_sets_the_effort_of_the_whole_and_is_saved(index, tmp_path):
    queries = reference.clustered(4003, 32, 400)[0][:400] + 1
    truth = reference.neighbors(VECTORS, queries)
    low, high = (index.tune(queries[:300], 10, recall) for recall in (0.6, 0.99))
    assert low.effort < high.effort
    high.save(tmp_path)
    loaded = rq.load(tmp_path)
    assert loaded.effort == high.effort
    assert reference.recall(loaded.search(queries[300:]).ids, truth[300:]) >= 0.98


def test_shards_of_unlike_form_and_size(tmp_path):
    parts = np.abs(VECTORS[:900]).round(), VECTORS[900:1000], VECTORS[1000:1110], VECTORS[:0]
    vectors = np.concatenate(parts)
    ids = np.split(np.random.default_rng(0).permutation(1110), [900, 1000, 1110])
    shards = [rq.FlatIndex.build(part, ids=own) for part, own in zip(parts, ids, strict=True)]
    index = rq.ShardedIndex.from_shards(shards, mesh=row_of(4))
    found = index.search(QUERIES, k=1200)
    assert (found.ids[:, 1110:] == -1).all() and np.isinf(found.distances[:, 1110:]).all()
    exact = reference.distances(vectors[np.argsort(np.concatenate(ids))], QUERIES)
    np.testing.assert_allclose(found.distances[:, :1110], np.sort(exact), rtol=1e-5)
    np.testing.assert_allclose(
        np.take_along_axis(exact, found.ids[:, :1110], 1), np.sort(exact), rtol=1e-5
    )
    assert index.search(QUERIES[:0]).ids.shape == (0, 10)
    with pytest.raises(ValueError, match="is in two shards"):
        rq.ShardedIndex.from_shards([shards[1], shards[1]], mesh=row_of(2))
    with pytest.raises(ValueError, match="needs that many indexes, not 3"):
        rq.ShardedIndex.from_shards(shards[:3], mesh=row_of(4))
    with pytest.raises(ValueError, match="under ip.*under l2"):
        other = rq.FlatIndex.build(parts[2], "ip", ids=ids[2])
        rq.ShardedIndex.from_shards([shards[1], other], mesh=row_of(2))


def test_one_axis_of_an_explicit_mesh_inside_a_gradient():
    mesh = jax.make_mesh((2, 2), ("data", "index"))
    with jax.set_mesh(mesh):
        index = rq.ShardedIndex.build(VECTORS, mesh=mesh, axis="index", kind=rq.FlatIndex)
        queries = jax.device_put(QUERIES, PartitionSpec("data"))

        def loss(queries, index):
            found = index.search(queries)
            return found.distances.sum() + queries.sum(), found.ids

        gradient, ids = jax.jit(jax.grad(loss, has_aux=True))(queries, index)
    assert len(index.shards) == 2 and reference.recall(ids, TRUTH) >= 0.995
    np.testing.assert_array_equal(gradient, np.ones_like(QUERIES))


def test_saving_maps_the_shards_and_replaces_the_old_ones(index, tmp_path):
    rq.ShardedIndex.build(VECTORS[:3], mesh=row_of(2)).save(tmp_path)
    (tmp_path / "notes.txt").write_text("kept")
    index.save(tmp_path)
    assert len(os.listdir(tmp_path)) == 6
    loaded = rq.ShardedIndex.load(tmp_path, mesh=row_of(4))
    np.testing.assert_array_equal(*(x.search(QUERIES, nprobe=1000).ids for x in (loaded, index)))
    if os.path.exists("/proc/self/maps"):
        with open("/proc/self/maps") as maps:
            spans = [line.split()[0].split("-") for line in maps if str(tmp_path) in line]
        for part in max(loaded.stack.arrays, key=np.size).addressable_shards:
            address = part.data.unsafe_buffer_pointer()
            assert any(int(start, 16) <= address < int(end, 16) for start, end in spans)


def test_a_failed_save_keeps_the_old_index(index, tmp_path, monkeypatch):
    index.save(tmp_path)
    before, save = sorted(os.listdir(tmp_path)), rq.IVFIndex.save

    def fill_the_disk(shard, path):
        if "shard-2" in path:
            raise OSError("No space left on device")
        save(shard, path)

    monkeypatch.setattr(rq.IVFIndex, "save", fill_the_disk)
    with pytest.raises(OSError, match="No space"):
        index.remove([0]).save(tmp_path)
    assert sorted(os.listdir(tmp_path)) == before and len(rq.load(tmp_path)) == len(index)


def test_wrong_meshes_and_missing_shards_are_named(index, tmp_path):
    with pytest.raises(ValueError, match="not a sharded index"):
        rq.load(tmp_path)
    index.save(tmp_path)
    with pytest.raises(ValueError, match="has 4 shards, but the mesh has 2"):
        rq.load(tmp_path, mesh=row_of(2))
    first, second = (next(tmp_path.glob(f"shard-{number}-*")) for number in (1, 2))
    os.replace(second, first)
    with pytest.raises(ValueError, match="is not shard 1 of this index"):
        rq.load(tmp_path)
    first.unlink()
    with pytest.raises(ValueError, match="shard 1 of 4 is missing"):
        rq.load(tmp_path)
    with pytest.raises(TypeError, match="mesh must be"):
        rq.ShardedIndex.build(VECTORS, mesh=jax.devices())
    with pytest.raises(ValueError, match="axis must name"):
        rq.ShardedIndex.build(VECTORS, mesh=row_of(2), axis="model")
    with jax.set_mesh(row_of(2)), pytest.raises(ValueError, match="another mesh"):
        index.search(QUERIES)


def test_one_damaged_shard_fails_the_search_and_leaves_no_device_waiting(index):
    shards = index.shards
    main = shards[2].main
    arrays = main.structure.arrays
    starts = np.asarray(arrays.starts) + np.int32([0, 10**6])
    lists = main.structure.replace(arrays=arrays.replace(starts=starts))
    shards[2] = shards[2].replace(main=main.replace(structure=lists))
    damaged = rq.ShardedIndex.from_shards(list(shards.values()), mesh=row_of(4))
    with pytest.raises(ValueError, match="shard 2: the index is damaged"):
        damaged.search(QUERIES)
    with pytest.raises(jax.errors.JaxRuntimeError, match="search of shard 2 failed"):
        np.asarray(jax.jit(lambda x, q: x.search(q).ids)(damaged, QUERIES))
    assert reference.recall(index.search(QUERIES).ids, TRUTH) > 0.9


@pytest.mark.parametrize("name", ["flat-codes-4", "graph", "projection", "multivector-pq"])
def test_sound_shards_of_each_kind_pass_the_check_at_load(name, tmp_path):
    index = rq.ShardedIndex.from_shards([samples.build(name)], mesh=row_of(1))
    index.save(tmp_path)
    np.testing.assert_array_equal(rq.load(tmp_path).ids, index.ids)


def test_a_shard_with_an_array_of_the_wrong_type_is_refused_at_load(index, tmp_path):
    index.save(tmp_path)
    (path,) = tmp_path.glob("shard-1-*")
    header, body = index_bytes.split(path.read_bytes())
    arrays = header["fields"]["main"]["fields"]["structure"]["fields"]["arrays"]["fields"]
    arrays["blocks"]["dtype"] = "int8"
    path.unlink()
    path.write_bytes(index_bytes.join(header, body, version=migrations.VERSION))
    with pytest.raises(rq.FileFormatError, match="shard-1.* is damaged: blocks must be uint8"):
        rq.load(tmp_path)


def test_bad_input_is_named(index):
    spoiled = VECTORS.copy()
    spoiled[1234] = np.inf
    with pytest.raises(ValueError, match="row 1234 of vectors"):
        rq.ShardedIndex.build(spoiled, mesh=row_of(4))
    with pytest.raises(ValueError, match="row 1234 of vectors"):
        index.add(spoiled)
    with pytest.raises(ValueError, match="row 4 of queries"):
        index.search(spoiled[1230:1240])
    with pytest.raises(ValueError, match="shape"):
        index.search(QUERIES[:, :5])
    with pytest.raises(ValueError, match="nprobe must be"):
        index.search(QUERIES, nprobe=0)
    with pytest.raises(TypeError, match="'ef'"):
        index.search(QUERIES, ef=10)
    with pytest.raises(TypeError, match="kind must be"):
        rq.ShardedIndex.build(VECTORS, mesh=row_of(4), kind="ivf")
    with pytest.raises(TypeError, match="mark it static"):
        jax.jit(lambda x, nprobe: x.search(QUERIES, nprobe=nprobe))(index, 3)
