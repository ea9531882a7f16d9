"""Files as pandas, databases and embedding services write them."""

import base64
import bz2
import csv
import gzip
import io
import json
import lzma
import tracemalloc

import h5py
import numpy as np
import pandas as pd
import pyarrow
import pytest
import scipy.io

from rabitq_jax import FileFormatError, read_vectors
from rabitq_jax.io.vector_files import arrow_text, json_lines, text

X = np.random.default_rng(1).normal(size=(7, 10)).round(4).astype(np.float32)
ROWS = X.astype(float).round(4).tolist()
KEYS = ["bus", "train", "vector", "values", "é", "tram", "ferry"]
TEXTS = ["a, b", "# Heading", "12\nPage, 3\nend", 'say "hi"', "at 4 sharp", "10 20", "#tag"]
TOKENS = np.arange(7 * 16).reshape(7, 16).tolist()
BOXES = (X[:, :4] * 100).tolist()


@pytest.fixture
def read(tmp_path):
    def read(name, content, /, **options):
        path = tmp_path / name
        if callable(content):
            content(path)
        else:
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_vectors(path, **options)

    return read


def check(found, labels=None, ids=None):
    assert np.array_equal(found.vectors.astype(np.float32), X) and found.lengths is None
    assert found.labels == labels
    assert ids is None or found.ids.tolist() == list(ids)


def lines(records):
    return "\n".join(map(json.dumps, records))


def as_base64(row):
    return base64.b64encode(row.tobytes()).decode()


WRITERS = {
    "x.csv": lambda frame, path: frame.to_csv(path, index=False),
    "x.tsv": lambda frame, path: frame.to_csv(path, sep="\t"),
    "x.jsonl": lambda frame, path: frame.to_json(path, orient="records", lines=True),
    "x.parquet": lambda frame, path: frame.to_parquet(path),
    "x.feather": lambda frame, path: frame.to_feather(path),
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_table_format_follows_one_rule(read, name):
    def table(options=None, **columns):
        frame = pd.DataFrame({"text": TEXTS, "n": 3, "rating": X[:, 0], **columns})
        return read(name, lambda path: WRITERS[name](frame, path), **options or {})

    series = {f"e{n}": X[:, n] for n in range(10)}
    check(table(tokens=TOKENS, bbox=BOXES, features=ROWS), TEXTS)
    check(table(bbox=BOXES, text_embedding=list(map(str, ROWS))), TEXTS)
    check(table(counts=TOKENS, **series), TEXTS)
    check(table(embedding=[[row] for row in ROWS]), TEXTS)
    check(table(embedding=list(map(as_base64, X))), TEXTS)
    check(table({"name": "b"}, a=(-X).tolist(), b=ROWS), TEXTS)
    check(table({"columns": "e0:e9"}, a=(-X).tolist(), **series), TEXTS)
    assert table(embedding=TOKENS, bbox=BOXES).vectors.tolist() == TOKENS
    assert "vectors from features" in table(tokens=TOKENS, features=ROWS).notes
    with pytest.raises(FileFormatError, match="any of 'a', 'b' .* --name"):
        table(a=ROWS, b=ROWS)
    with pytest.raises(FileFormatError, match="'a', 'e0 to e9' .* --name or --columns="):
        table(a=ROWS, **series)
    for row in 0, 1, 6:  # A row without its vector is never passed over.
        with pytest.raises(FileFormatError, match=r"(line|row) \d"):
            table(embedding=[*ROWS[:row], None, *ROWS[row + 1 :]])
    with pytest.raises(FileFormatError):
        table(bbox=BOXES, embedding=None)
    places = [row[:10] for row in TOKENS]
    with pytest.raises(FileFormatError, match="values and indices are sparse .* --name=values"):
        table(indices=places, values=ROWS)
    check(table({"name": "values"}, indices=places, values=ROWS), TEXTS)
    check(table(sparse_indices=places, sparse_values=ROWS, values=ROWS), TEXTS)


SPELLINGS = {
    "numpy": str,
    "repr": repr,
    "scalars": lambda row: str(list(row)),
    "tensor": lambda row: f"tensor({row.tolist()}, device='cuda:0')",
    "postgres": lambda row: "{" + ",".join(map(str, row)) + "}",
    "r": lambda row: f"c{tuple(row.tolist())}",
    "julia": lambda row: f"Float32{row.tolist()}",
    "bars": lambda row: "|".join(map(str, row)),
    "strings": lambda row: str(list(map(str, row))),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
@pytest.mark.parametrize("block", [text.BLOCK, 400])
def test_vectors_in_cells(read, monkeypatch, spelling, block):
    monkeypatch.setattr(text, "BLOCK", block)
    for order in 1, -1:
        rows = [("text", "e"), *zip(TEXTS, map(SPELLINGS[spelling], X), strict=True)]
        csv.writer(file := io.StringIO()).writerows(row[::order] for row in rows)
        check(read("x.csv", file.getvalue()), TEXTS)


def test_sets_in_cells(read):
    found = read("x.csv", f'id,e\n4,"{ROWS[:1]}"\n9,"{ROWS[1:]}"\n')
    assert np.array_equal(found.vectors, X) and found.lengths.tolist() == [1, 6]


def test_an_elided_vector_is_refused(read):
    with pytest.raises(FileFormatError, match=r"line 2: '\.\.\.' stands for numbers"):
        read("x.csv", f'text,e\na,"{np.linspace(0, 1, 2000)}"\n')


@pytest.mark.parametrize("dress", ["{n}:{x}", "{x}f", "x={x}"])
def test_a_column_of_classes_does_not_pass_for_the_vectors(read, dress):
    cells = [[dress.format(n=n, x=x) for n, x in enumerate(row, 1)] for row in ROWS]
    with pytest.raises(FileFormatError, match="10 columns hold text like .* --columns"):
        read("x.txt", "".join(f"{n % 2} {' '.join(row)}\n" for n, row in enumerate(cells)))


def test_the_vectors_of_spark_and_elasticsearch(read):
    def spark(indices):
        rows = [{"type": 1, "indices": indices, "values": row} for row in ROWS]
        return pd.DataFrame({"features": rows}).to_parquet

    check(read("dense.parquet", spark(None)))
    with pytest.raises(FileFormatError, match="features.values and features.indices are sparse"):
        read("sparse.parquet", spark(list(range(10))))
    hits = [{"_index": "a", "_source": {"t": t, "e": e}} for t, e in zip(TEXTS, ROWS, strict=True)]
    check(read("hits.json", json.dumps({"hits": {"hits": hits}})), TEXTS)
    with pytest.raises(FileFormatError, match="line 20, column 1 .* jq -c"):
        read("jq.json", "\n".join(json.dumps(hit | {"n": 1}, indent=1) for hit in hits))


def test_tables_of_other_programs(read):
    spaced = [" ".join(map(str, row)) for row in ROWS]
    words = ['"open', "b", '"c" d', "e", "f", "g", "h"]
    copied = "".join(
        f"{9 * n}\t{w}\t{r}\n" for n, (w, r) in enumerate(zip(words, ROWS, strict=True))
    )
    check(read("copy.tsv", copied + "\\.\n"), words, range(0, 63, 9))
    check(read("kaldi.txt", "".join(map("{}  [ {} ]\n".format, KEYS, spaced))), KEYS)
    names = " ".join(f'"V{n}"' for n in range(1, 11)) + "\n"
    check(read("r.txt", names + "".join(map('"{}" {}\n'.format, KEYS, spaced))), KEYS)
    with pytest.raises(FileFormatError, match="SQL dump"):
        read("dump.sql", "COPY items (id, text, e) FROM stdin;\n" + copied)


def test_skipped_lines_are_reported(read):
    found = read("x.csv", "x,y\n1.5,2\n# a note\n3,4.5\nx,y\n5,6\n")
    assert len(found) == 3 and "on line 3 and 1 more" in "".join(found.notes)


DATA = [{"object": "embedding", "index": n, "embedding": row} for n, row in enumerate(ROWS)]
BY_KEY = dict(zip(KEYS, ROWS, strict=True))
DOCUMENTS = {
    "columns": {"ids": KEYS, "embeddings": ROWS, "years": list(range(7)), "uris": None},
    "map": BY_KEY,
    "inner map": {"embedding_dict": BY_KEY, "ref_doc_id": dict.fromkeys(KEYS, "d"), "more": {}},
    "map of records": {"vectors": {key: {"values": row} for key, row in BY_KEY.items()}},
    "hits": {"hits": {"hits": [{"_id": k, "_source": {"v": v}} for k, v in BY_KEY.items()]}},
    "pairs": list(BY_KEY.items()),
    "words in rows": [[key, *row] for key, row in BY_KEY.items()],
    "payloads": [{"vector": row, "payload": {"text": key}} for key, row in BY_KEY.items()],
}


@pytest.mark.parametrize("name", DOCUMENTS)
def test_json_documents(read, name):
    check(read("x.json", json.dumps(DOCUMENTS[name])), KEYS)
    check(read("x", json.dumps(DOCUMENTS[name], indent=1)), KEYS)


@pytest.mark.parametrize("orient", ["columns", "index", "split", "records", "table"])
def test_pandas_json(read, orient):
    frame = pd.DataFrame({"text": TEXTS, "embedding": ROWS})
    check(read("x.json", frame.to_json(orient=orient)), TEXTS)
    check(read("x", frame.to_json(orient=orient)), TEXTS)


@pytest.mark.parametrize("orient", ["columns", "index", "split", "records", "table"])
def test_pandas_json_with_a_column_for_each_number(read, orient):
    frame = pd.DataFrame(ROWS).add_prefix("e")
    check(read("x.json", frame.assign(text=TEXTS).to_json(orient=orient)), TEXTS)
    check(read("x.json", frame.to_json(orient=orient), dim=10))
    if orient in ("columns", "index"):
        check(read("x.json", frame.set_axis(KEYS).to_json(orient=orient), dim=10), KEYS)
        with pytest.raises(FileFormatError, match="may be rows or columns"):
            read("x.json", frame.to_json(orient=orient))


def test_json_rows_that_start_with_ids(read):
    check(read("x.jsonl", lines(enumerate(ROWS, 5))), ids=range(5, 12))
    flat = lines([n, *row] for n, row in enumerate(ROWS, 5))
    check(read("x.jsonl", flat), ids=range(5, 12))
    for options in {"label_column": "none"}, {"dim": 11}:
        assert read("x.jsonl", flat, **options).vectors[:, 0].tolist() == list(range(5, 12))


def test_a_flat_list_is_cut_by_its_shape(read):
    data = sum(ROWS, [])
    check(read("x.json", json.dumps({"dims": [7, 10], "type": "float32", "data": data})))
    check(read("x.json", json.dumps({"outputs": [{"shape": [7, 10], "data": data}]})))
    found = read("x.json", json.dumps({"shape": [1, 7, 10], "data": data}))
    assert np.array_equal(found.vectors, X) and found.lengths.tolist() == [7]


def test_a_single_record_is_one_item(read):
    for name in "x.json", "x.jsonl":
        found = read(name, json.dumps({"id": 3, "vector": ROWS[0], "other": ROWS[1]}))
        assert np.array_equal(found.vectors, X[:1]) and found.ids.tolist() == [3]
        assert read(name, json.dumps({"id": 3, "embedding": ROWS})).lengths.tolist() == [7]


def test_responses_of_embedding_services(read):
    check(read("x.json", json.dumps({"data": DATA, "model": "m", "took": 3})), None, range(7))
    check(read("x.jsonl", lines([{"data": DATA[:3]}, {"data": DATA[3:]}])))
    check(
        read("x.jsonl", lines({key: row} for key, row in zip("abcdefg", ROWS, strict=True))),
        [*"abcdefg"],
    )
    batch = [
        {"id": f"request-{key}", "custom_id": key, "response": {"body": {"data": [each]}}}
        for key, each in zip(KEYS, DATA, strict=True)
    ]
    check(read("x.jsonl", lines(batch)), KEYS)
    check(read("x.json", json.dumps(batch)), KEYS)
    with pytest.raises(FileFormatError, match="line 8 has no field 'embedding'"):
        read("x.jsonl", lines([*batch, {"custom_id": "failed", "response": None}]))
    with pytest.raises(FileFormatError, match="row 2 has 1 numbers"):
        read("x.json", json.dumps(BY_KEY | {"vector": [0.5]}))


@pytest.mark.parametrize("compress", [gzip.compress, bz2.compress, lzma.compress, "zstd"])
def test_compressed_streams(read, compress):
    if compress == "zstd":
        compress = lambda data: pyarrow.compress(data, "zstd", asbytes=True)  # noqa: E731
    data = compress(lines({"id": key, "e": row} for key, row in BY_KEY.items()).encode())
    check(read("x", data), KEYS)
    with pytest.raises(FileFormatError, match="not a whole"):
        read("x", data[:-20])


@pytest.mark.parametrize("end", [b"", b"\n"])
def test_word2vec_binary(read, end):
    rows = (key.encode() + b" " + row.tobytes() + end for key, row in zip(KEYS, X, strict=True))
    data = b"7 10\n" + b"".join(rows)
    check(read("x.bin", data), KEYS)
    check(read("x.bin.gz", gzip.compress(data)), KEYS)
    for damaged, message in (data[:-3], "cut short .* row 6"), (b"6" + data[1:], "more follows"):
        with pytest.raises(FileFormatError, match=message):
            read("x.bin", damaged)


def test_arrow_streams_and_structs(read):
    table = pyarrow.table({"id": KEYS, "out": [{"dense": row, "n": 1} for row in ROWS]})
    with pyarrow.ipc.new_stream(file := io.BytesIO(), table.schema) as writer:
        writer.write_table(table, max_chunksize=3)
    check(read("x.arrow", file.getvalue()), KEYS)
    with pytest.raises(FileFormatError, match="not a whole Arrow"):
        read("x.arrow", file.getvalue()[:-60])
    with pytest.raises(FileFormatError, match="more follows the end of its stream"):
        read("x.arrow", 2 * file.getvalue())


def test_matlab(read, tmp_path):
    def version_7_3(path):
        with h5py.File(path, "w", userblock_size=512) as file:
            for name, array in {"X": X.T, "ids": np.arange(7.0)[None] + 5}.items():
                file.create_dataset(name, data=array).attrs["MATLAB_class"] = np.bytes_("double")
        with open(path, "r+b") as file:
            file.write(b"MATLAB 7.3 MAT-file")

    arrays = {"X": X, "words": np.array(KEYS, object), "ids": np.arange(7) + 5}
    check(read("x.mat", lambda path: scipy.io.savemat(path, arrays)), KEYS, range(5, 12))
    check(read("y.mat", version_7_3), None, range(5, 12))
    with pytest.raises(FileFormatError, match="not a whole MATLAB"):
        read("z.mat", (tmp_path / "x.mat").read_bytes()[:200])


def test_pickled_ids_are_named(read, tmp_path):
    with pytest.raises(FileFormatError, match="its ids are pickled .* --label_column=none"):
        read("x.npz", lambda path: np.savez(path, e=X, ids=np.array(KEYS, object)))
    check(read_vectors(tmp_path / "x.npz", label_column="none"))


def test_shards(tmp_path):
    frame = pd.DataFrame({"id": range(20, 27), "text": TEXTS, "e": list(X)})
    for number, rows in (2, slice(3)), (10, slice(3, 7)):
        frame[rows].to_parquet(tmp_path / f"train-{number}.parquet")
    (tmp_path / "dataset_info.json").write_text("{}")
    check(read_vectors(tmp_path), TEXTS, range(20, 27))
    frame.assign(e=BOXES).to_parquet(tmp_path / "test-0.parquet")
    with pytest.raises(FileFormatError, match=r"unlike .* pattern .*test-\*.parquet"):
        read_vectors(tmp_path)
    check(read_vectors(tmp_path / "train-*.parquet"), TEXTS, range(20, 27))
    with pytest.raises(FileFormatError, match="train-2.parquet has 10 dimensions"):
        read_vectors(tmp_path / "*.parquet")


def test_shards_that_are_missing_are_reported(tmp_path):
    for name in "0-of-3.parquet", "1-of-3.parquet.incomplete", "2-of-3.parquet", "_SUCCESS":
        pd.DataFrame({"e": ROWS}).to_parquet(tmp_path / name)
    assert read_vectors(tmp_path).notes == (
        "2 files",
        "left out the files '1-of-3.parquet.incomplete'",
        "only 2 of the 3 shards were found",
    )


@pytest.mark.parametrize("gap, comma", [(" ", ", "), (": ", ", "), (":", ","), ("=", ";")])
def test_a_label_does_not_take_in_the_first_coordinate(read, gap, comma):
    def table(labels):
        return "\n".join(map(str.__add__, labels, (comma.join(map(str, row)) for row in ROWS)))

    with pytest.raises(FileFormatError, match="may hold a coordinate"):
        read("x.txt", table(key + gap for key in KEYS))
    check(read("x.txt", table(key + "\t" for key in KEYS)), KEYS)
    papers = [f"arXiv:2104.0866{n}" for n in range(7)]
    check(read("x.txt", table(paper + comma for paper in papers)), papers)


@pytest.mark.parametrize("comma, end", [(" ", ";"), (",", ";"), (",", ";;;"), (",", ":word")])
def test_the_last_coordinate_does_not_become_a_label(read, comma, end):
    content = "".join(comma.join(map(str, row)) + end + "\n" for row in ROWS)
    with pytest.raises(FileFormatError, match="may hold a coordinate.* --label_column=10"):
        read("x.txt", content)
    found = read("x.txt", content, label_column=10)
    assert np.array_equal(found.vectors, X[:, :-1])


@pytest.mark.parametrize("name, indent", [("x.json", None), ("x.json", 1), ("x.jsonl", None)])
def test_a_repeated_key_does_not_drop_a_vector(read, name, indent):
    content = json.dumps({1: ROWS[0], "1": ROWS[1], **BY_KEY}, indent=indent)
    with pytest.raises(FileFormatError, match="key '1' is repeated"):
        read(name, content)


@pytest.mark.parametrize("title", ["Article {}", "{} Main St", "Top {} songs"])
@pytest.mark.parametrize("header", [True, False])
def test_a_number_in_a_title_is_no_coordinate(read, title, header):
    titles = [title.format(n) for n in range(7)]
    frame = pd.DataFrame(X).add_prefix("e")
    check(read("first.csv", frame.set_axis(titles).to_csv(header=header)), titles)
    check(read("last.csv", frame.assign(t=titles).to_csv(header=header, index=False)), titles)


@pytest.mark.parametrize("line", ["{0} {1}", "{1} {0}", "{0} [{1}]"])
def test_a_word_and_a_list_with_commas_keep_every_coordinate(read, line):
    rows = (line.format(key, ",".join(map(str, row))) for key, row in zip(KEYS, ROWS, strict=True))
    check(read("x.txt", "\n".join(rows)), KEYS)


@pytest.mark.parametrize("name", ["x.csv", "x.tsv", "x.jsonl"])
def test_a_long_file_is_never_in_memory_whole(tmp_path, monkeypatch, name):
    monkeypatch.setattr(text, "BLOCK", 1 << 15)
    monkeypatch.setattr(json_lines, "SAMPLE_ROWS", 10)
    monkeypatch.setattr(json_lines, "BATCH_NUMBERS", 1 << 12)
    row = np.random.default_rng(0).integers(-99, 99, 256) / 8
    vector = ",".join(map(str, row))
    line = {"x.csv": vector, "x.tsv": f"a\t[{vector}]", "x.jsonl": f'{{"e": [{vector}]}}'}[name]
    (tmp_path / name).write_text(f"{line}\n" * 2500)
    tracemalloc.start()
    vectors = read_vectors(tmp_path / name).vectors
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2 * vectors.nbytes and np.array_equal(vectors, np.tile(row, (2500, 1)))


@pytest.mark.parametrize("separator", [",", "\t", ";"])
def test_arrow_and_the_rows_agree(read, monkeypatch, separator):
    """In small blocks, which end inside quotes, and of which Arrow takes the regular ones."""
    frame = pd.DataFrame(np.tile(X, (20, 1))).add_prefix("e").assign(text=TEXTS * 20)
    content = frame.to_csv(sep=separator, decimal=",."[separator != ";"])
    parse, taken = arrow_text.parse, []
    monkeypatch.setattr(text, "BLOCK", 500)
    for each in lambda *x: taken.append(own := parse(*x)) or own, lambda *_: None:
        monkeypatch.setattr(arrow_text, "parse", each)
        found = read("x.csv", content)
        assert np.array_equal(found.vectors, np.tile(X, (20, 1))) and found.labels == TEXTS * 20
        assert found.ids.tolist() == list(range(140))
    assert any(taken)


def test_a_decimal_mark_that_shows_late_holds_for_blocks_parsed_ahead(read, monkeypatch):
    monkeypatch.setattr(text, "BLOCK", 100)
    whole, commas, points = "1\t2\n" * 300, "1,5\t2\n" * 20, "1.5\t2\n" * 20
    for late in commas, points:
        found = read("x.tsv", whole + late + whole)
        assert found.vectors[:, 0].tolist() == [1] * 300 + [1.5] * 20 + [1] * 300
    with pytest.raises(FileFormatError, match="line 351"):
        read("x.tsv", whole + commas + whole[:120] + points)


def test_an_empty_arrow_list_with_a_damaged_offset_does_not_abort(tmp_path):
    kind = pyarrow.list_(pyarrow.float64())
    offsets, none = pyarrow.py_buffer(np.int32([0x60000])), pyarrow.array([], "float64")
    damaged = pyarrow.Array.from_buffers(kind, 0, [None, offsets], children=[none])
    sets = pyarrow.ListArray.from_arrays(np.int32([0, 0, 0]), damaged)
    batch = pyarrow.record_batch({"tokens": sets})
    with pyarrow.ipc.new_stream(tmp_path / "sets.arrow", batch.schema) as writer:
        writer.write_batch(batch)
    with pytest.raises(FileFormatError, match="sets.arrow"):
        read_vectors(tmp_path / "sets.arrow")


def test_a_separator_character_before_an_id_is_white_space(tmp_path):
    (tmp_path / "rows.csv").write_text("\x1f1,0.5,2.5\n2,1.5,3.5\n3,2.5,4.5\n")
    assert read_vectors(tmp_path / "rows.csv").vectors.tolist() == [
        [0.5, 2.5],
        [1.5, 3.5],
        [2.5, 4.5],
    ]


def test_a_field_of_mostly_lists_after_a_number_is_no_label(read):
    others = [0] + [[1, 2]] * 6
    lines = [
        json.dumps({"extra": x, "embedding": row}) for x, row in zip(others, ROWS, strict=True)
    ]
    check(read("mixed.jsonl", "\n".join(lines)))
