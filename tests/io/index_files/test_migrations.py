"""Files and pickles do not depend on the names of classes and modules."""

import json
import pickle
import pickletools
from pathlib import Path

import jax
import numpy as np
import pytest

import rabitq_jax as rq
from rabitq_jax.io.index_files import migrations
from tests.index_bytes import join, split
from tests.release import samples

RELEASED = Path(samples.__file__).parent / "e029f6b"


def test_a_renamed_field_needs_a_migration(tmp_path, monkeypatch):
    header, body = split((RELEASED / "ivf.index").read_bytes())
    header = json.loads(json.dumps(header).replace('"block_factors"', '"former_name"'))
    (path := tmp_path / "index").write_bytes(join(header, body, version=1))
    with pytest.raises(rq.FileFormatError, match="no field 'former_name'"):
        rq.load(path)

    step = migrations.STEPS[1]["ListArrays"]

    def renaming(fields):
        return step({name.replace("former_name", "block_factors"): x for name, x in fields.items()})

    monkeypatch.setitem(migrations.STEPS[1], "ListArrays", renaming)
    queries = samples.data("real")[2]
    found = rq.load(path).search(*queries, k=samples.K).ids
    assert (
        found.tolist() == json.loads((RELEASED / "answers.json").read_text())["ivf"]["default ids"]
    )


@pytest.mark.parametrize("name", samples.INDEXES)
def test_an_absent_part_is_none(name):
    for index in rq.load(RELEASED / f"{name}.index"), samples.build(name):
        assert all(leaf.size for leaf in jax.tree.leaves(index))


@pytest.mark.filterwarnings("ignore:this index cannot reach")
@pytest.mark.parametrize("bits", range(2, 9))
def test_long_codes_of_version_2_keep_every_level(bits):
    """The released files have short codes. Here the old rows are written out bit by bit."""
    vectors = np.random.default_rng(bits).normal(size=(40, 576))
    lists = rq.FlatIndex.build(vectors, bits=bits).main.structure
    arrays = jax.tree.map(np.asarray, lists.arrays)
    factors = arrays.fine_codes[:, :12].copy().view(np.float32)
    y = (lists.decode(np.arange(40)) - arrays.centroids.exact) / factors[:, 1:2]
    levels = np.rint(y + (2**bits - 1) / 2).astype(np.uint8).reshape(40, 9, 64)
    streams = (levels.swapaxes(1, 2)[..., None] >> np.arange(bits) & 1).reshape(40, 64, -1)
    old = np.packbits(streams, axis=2, bitorder="little").swapaxes(1, 2).reshape(40, -1)

    fields = arrays.__getstate__() | {"fine_codes": old, "fine_factors": factors}
    upgraded = type(arrays)(**migrations.upgrade("ListArrays", fields, 2))
    upgraded = migrations.upgrade("Lists", {"arrays": upgraded, "bits": bits}, 2)["arrays"]
    np.testing.assert_array_equal(upgraded.fine_codes, arrays.fine_codes)


def test_a_pickle_holds_the_file_and_names_no_class(tmp_path):
    index = samples.build("ivf")
    index.save(tmp_path / "index")
    values = [value for _, value, _ in pickletools.genops(pickle.dumps(index))]
    assert (tmp_path / "index").read_bytes() in values
    texts = [value for value in values if isinstance(value, str)]
    assert texts == ["rabitq_jax.io.index_files.pickling", "restore"]


def test_a_pickle_keeps_arrays_on_their_side():
    quantizer = rq.RaBitQ.create(0, 4)
    codes = quantizer.encode(np.eye(4))
    quantizer, codes = pickle.loads(pickle.dumps((quantizer, codes)))
    assert isinstance(quantizer.dither, jax.Array) and type(codes.planes) is np.ndarray


def test_a_node_that_no_file_can_hold_is_pickled_too():
    shapes = jax.eval_shape(lambda: rq.RaBitQ.create(0, 4))
    assert pickle.loads(pickle.dumps(shapes)).rotation.weights.shape == (4, 64)
