import csv
import io
import json
import re
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest

import rabitq_jax as rq
from rabitq_jax.cli import output, search
from rabitq_jax.cli.main import COMMANDS, main
from rabitq_jax.indexes import kinds
from tests import reference

VECTORS, QUERIES = reference.clustered(300, 24)
LABELS = ["=1+1", "007", "café, noir", 'say "hi"', "two\nlines", *(f"w{n}" for n in range(5, 300))]
SMALL = {"projection": ["--m=64", "--configuration=sym"]}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cli")
    np.save(folder / "x.npy", VECTORS)
    np.save(folder / "q.npy", QUERIES)
    np.save(folder / "narrow.npy", QUERIES[:, 1:])
    np.save(folder / "nan.npy", np.where(np.arange(300)[:, None] == 7, np.nan, VECTORS))
    unit = VECTORS / np.linalg.norm(VECTORS, axis=1, keepdims=True)
    np.savez(folder / "sets.npz", tokens=unit, lengths=np.tile([2, 3, 5], 30))
    with open(folder / "x.csv", "w", encoding="utf-8", newline="") as file:
        rows = ([2**40 + n, LABELS[n], *VECTORS[n]] for n in range(300))
        csv.writer(file).writerows([["id", "name", *(f"e{n}" for n in range(24))], *rows])
    assert main(["build", str(folder / "x.csv"), str(folder / "named")]) == 0
    (folder / "cut").write_bytes((folder / "named").read_bytes()[:-1])
    return folder


@pytest.fixture
def rabitq(folder, capsys, monkeypatch):
    """Runs a command line in this process, and returns what it printed."""
    monkeypatch.chdir(folder)

    def run(line, *more, status=0):
        capsys.readouterr()
        returned, printed = main([*line.split(), *more]), capsys.readouterr()
        assert returned == status, printed.err
        assert not (status and printed.out)
        return printed.err if status else printed.out

    return run


def records(text):
    return [json.loads(line) for line in text.splitlines()]


@pytest.mark.parametrize(
    "kind", [k for k, c in kinds.all_kinds().items() if not kinds.takes_sets(c)]
)
def test_each_kind_is_built_described_and_searched(rabitq, kind):
    rabitq(f"build x.npy {kind} --kind={kind} --metric=cosine", *SMALL.get(kind, []))
    facts = json.loads(rabitq(f"info {kind} --format=json"))
    assert (facts["kind"], facts["size"], facts["metric"]) == (kind, 300, "cosine")
    effort = [f"--{name}=300" for name in [kinds.named(kind).effort_name] if name]
    found = records(rabitq(f"search {kind} q.npy --format=jsonl", *effort))
    truth = reference.neighbors(VECTORS, QUERIES, metric="cosine")
    assert reference.recall([each["ids"] for each in found], truth) > 0.98
    nearest = reference.distances(VECTORS, QUERIES, "cosine").min(1)
    np.testing.assert_allclose([each["distances"][0] for each in found], nearest, atol=1e-5)


def test_sets_of_vectors(rabitq):
    assert "multivector index of 90 sets" in rabitq("build sets.npz sets")
    found = records(rabitq("search sets sets.npz --k=1 --candidates=90 --format=jsonl"))
    assert [each["ids"] for each in found] == [[n] for n in range(90)]
    assert len(records(rabitq("search sets q.npy --format=jsonl"))) == 1
    assert rabitq("bench sets.npz --k=3").count("1.0000")


def test_ids_and_labels_reach_every_format(rabitq, monkeypatch):
    monkeypatch.setattr(search, "MAX_BATCH", 64)
    found = records(rabitq("search named x.csv --k=1 --format=jsonl"))
    assert (
        [each["labels"][0] for each in found] == [each["query_label"] for each in found] == LABELS
    )
    assert [each["ids"][0] for each in found] == list(range(2**40, 2**40 + 300))
    rows = list(csv.DictReader(io.StringIO(rabitq("search named x.npy -k 1 --format=csv"))))
    assert [row["label"] for row in rows] == ["'=1+1", "'007", *LABELS[2:]]
    assert [row["query"] for row in rows] == [str(n) for n in range(300)]
    table = rabitq("search named x.npy --k=1").splitlines()
    assert len(table) == 301 and table[0].split() == ["query", "rank", "id", "distance", "label"]
    assert table[5].split() == ["4", "1", str(2**40 + 4), "0", r"two\nlines"]
    assert rabitq("search named x.npy --k=1 --output=found.csv") == ""
    assert Path("found.csv").read_bytes().startswith(b"\xef\xbb\xbfquery,rank")


def test_labels_outlive_updates_in_python(folder, tmp_path):
    rq.load(folder / "named").remove([2**40]).add(QUERIES[:1], ids=[5]).compact().save(
        tmp_path / "i"
    )
    assert rq.load(tmp_path / "i").labels([[2**40 + 2, 5, -1]]) == [["café, noir", None, None]]


@pytest.mark.parametrize(
    "label", ["=A1", " +1", "-x", "@a", "\tx", "'a", "007", "1e5", "3/4", "MAR1", "1 May", "TRUE"]
)
def test_what_a_spreadsheet_would_convert_is_marked_as_text(label):
    assert output.spreadsheet_text(label) == f"'{label}"


@pytest.mark.parametrize("label", ["", "may", "3M", "doc-12", "a=b", "#tag", "e", "true story"])
def test_plain_labels_are_left_alone(label):
    assert output.spreadsheet_text(label) == label


def test_build_options_reach_the_library(rabitq):
    Path("words.txt").write_text("".join(f"w{n}\r\n" for n in range(300)), "utf-16")
    rabitq("build x.npy tuned --nlist 5 --seed=3 --on-disk --labels=words.txt --tune=x.npy --k=3")
    index, same = rq.load("tuned"), rq.IVFIndex.build(VECTORS, key=3, nlist=5)
    assert index.target == (3, 0.95) and index.labels([299]) == ["w299"]
    assert np.array_equal(index.layout, same.layout)


def test_filters_and_short_results(rabitq):
    Path("some.txt").write_text(f"{2**40 + 5}\n\n{2**40 + 9}\n")
    found = records(rabitq("search named q.npy --allow=some.txt --k=99999 --format=jsonl"))
    assert all(sorted(each["labels"]) == ["w5", "w9"] for each in found)
    assert len(rabitq("search named x.npy --radius=0.001 --format=csv").split('"w')) == 296


def test_bench_uses_the_files_own_queries_and_truth(rabitq):
    truth = reference.neighbors(VECTORS, QUERIES, metric="ip")
    truth[:20] = reference.neighbors(VECTORS, -QUERIES[:20], metric="ip")
    with h5py.File("set.hdf5", "w") as file:
        file.attrs["distance"] = "dot"
        file["train"], file["test"], file["neighbors"] = VECTORS, QUERIES, truth
    assert re.search(r"flat, ip.*default +0.5000", rabitq("bench set.hdf5 --kind=flat"), re.DOTALL)
    assert re.search(r"default +1.0000", rabitq("bench set.hdf5 --kind=flat --metric=l2"))
    assert rq.load("named").metric == "l2" and ", ip, " in rabitq("build set.hdf5 dot")


def test_bench_counts_ties_and_holds_queries_out(rabitq):
    np.save("twice.npy", np.repeat(VECTORS[:100], 3, axis=0))
    printed = rabitq("bench twice.npy")
    assert "270 vectors of 24 dimensions; 30 queries held out" in printed
    recalls = [float(recall) for recall in re.findall(r"\d +([01]\.\d{4})", printed)]
    assert recalls == sorted(recalls) and recalls[0] < 0.95 and recalls[-1] > 0.99


def test_bench_without_data_is_labelled_synthetic_and_draws(rabitq):
    pytest.importorskip("matplotlib")
    assert rabitq("bench --size=300 --queries=20 --kind=ivf,flat --plot=c.svg").startswith(
        "synthetic"
    )
    assert all(word in Path("c.svg").read_text() for word in ("synthetic", "recall@10", "flat"))


@pytest.mark.parametrize(
    "line, status, message",
    [
        ("find", 2, "'find' is not a command"),
        ("build x.npy", 2, "usage: rabitq build VECTORS INDEX"),
        ("build x.npy new --nlists=3", 2, "Did you mean: nlist"),
        ("build x.npy new --kind=tree", 2, "graph"),
        ("build x.npy new --degree=8", 2, "--degree is for graph indexes, not for ivf"),
        ("build x.npy new --recall=0.9", 2, "--tune"),
        ("build x.csv new --metric=l3", 1, "metric must be one of"),
        ("build x.npy x.npy", 2, "also an input"),
        ("build named x.npy", 2, "not an index"),
        ("build x.npy no/new", 1, "does not exist"),
        ("build absent.npy new", 1, "absent.npy: No such file"),
        ("build nan.npy named", 1, "nan.npy: row 7"),
        ("build sets.npz new --kind=ivf", 1, "need a multivector index"),
        ("build x.npy new --kind=multivector", 1, "takes sets"),
        ("build q.npy new --labels=x.csv", 1, "302 lines"),
        ("search q.npy named", 1, "not an index file"),
        ("search named narrow.npy", 1, "narrow.npy: .* 23 dimensions, but 24"),
        ("search named nan.npy", 1, "nan.npy: row 7"),
        ("search named q.npy --k=0", 2, "k=0"),
        ("search named q.npy --nprobe=0 --format=csv", 1, "nprobe must be"),
        ("search named q.npy --ef=9", 2, "--ef is for graph"),
        ("search named q.npy --allow=x.csv", 1, "x.csv: line 1"),
        ("search named q.npy --output=named", 2, "also an input"),
        ("info cut", 1, "cut is damaged"),
        ("bench nan.npy", 1, "nan.npy: row 7"),
        ("bench --plot=curve", 2, "--plot must end in"),
    ],
)
def test_a_mistake_gives_one_line_and_changes_nothing(rabitq, folder, line, status, message):
    before = {path: path.read_bytes() for path in folder.iterdir()}
    assert re.fullmatch(f"rabitq: .*{message}.*\n", rabitq(line, status=status))
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


def test_how_a_file_was_read_is_reported(folder, tmp_path, capsys):
    assert main(["build", str(folder / "x.csv"), str(tmp_path / "index")]) == 0
    assert "line 1 taken as a heading; ids from id; labels from name" in capsys.readouterr().err


def test_help_describes_every_flag(rabitq):
    assert all(f"rabitq {name}" in rabitq("--help") for name in COMMANDS)
    assert re.search(r"--nlist +\[ivf\] the number of lists", rabitq("build --help"))
    assert re.search(r"--delimiter +what separates", rabitq("help search"))


def test_a_pipeline_ends_quietly_when_its_reader_leaves(folder):
    command = [sys.executable, "-m", "rabitq_jax", "search", folder / "named", "-", "--k=300"]
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen(command, cwd=Path(rq.__file__).parents[1], **pipes) as process:
        np.savetxt(process.stdin, QUERIES)
        process.stdin.close()
        assert process.stdout.readline().split()[0] == b"query"
        process.stdout.close()
        assert b"Error" not in process.stderr.read()
    assert process.returncode == 141
