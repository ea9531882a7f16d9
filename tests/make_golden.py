"""Writes tests/golden: a tiny saved index of each kind, with queries and its answers to them.

    python -m tests.make_golden [KIND...]

Run it for a new kind or a new format version only. The files stand for the ones that users have.
"""

import json
import sys
from pathlib import Path

import numpy as np

from rabitq_jax.indexes import kinds
from rabitq_jax.io.labels import Labels
from tests import reference

FOLDER = Path(__file__).parent / "golden"
ITEMS, ADDED, DIM, K = 64, 4, 20, 5
SETTINGS = {
    "flat": {"metric": "cosine", "rerank": "codes", "bits": 4},
    "ivf": {"metric": "l2", "nlist": 6},
    "graph": {"metric": "l2", "levels": 8},
    "multivector": {"encoder": "fde", "repetitions": 2, "simhash_bits": 2, "projection_dim": 8},
    "projection": {"metric": "ip", "m": 32, "configuration": "sym"},
}


def data(kind):
    """The arguments of `build`, of `add` and of `search`."""
    sets = kinds.takes_sets(kinds.named(kind))
    counts = ITEMS, ADDED, 6
    lengths = [np.arange(count) % 3 + 1 if sets else np.ones(count, int) for count in counts]
    ends = np.cumsum([each.sum() for each in lengths])
    parts = np.split(reference.clustered(ends[-1], DIM)[0].round(2), ends[:-1])
    return [(rows, each) if sets else (rows,) for rows, each in zip(parts, lengths, strict=True)]


def build(kind, **settings):
    """An index with all that a file can hold: wide ids, labels, additions and removals."""
    items, more, _ = data(kind)
    ids = 2**40 + 3 * np.arange(len(items[-1]))
    index = kinds.named(kind).build(*items, ids=ids, **SETTINGS.get(kind, {}) | settings)
    index = index.replace(labels=Labels.of(ids, [f"n° {id_ % 1000}" for id_ in ids]))
    return index.add(*more, ids=np.arange(ADDED)).remove(ids[::9])


def write(kind):
    index, queries = build(kind), data(kind)[2]
    index.save(FOLDER / f"{kind}.index")
    found = index.search(*queries, k=K)
    answers = {
        "queries": [np.round(array.tolist(), 2).tolist() for array in queries],
        "size": len(index),
        "ids": found.ids.tolist(),
        "distances": found.distances.astype(str).astype(float).tolist(),
        "labels": index.labels(found.ids),
    }
    lines = ",\n".join(f' "{name}": {json.dumps(value)}' for name, value in answers.items())
    (FOLDER / f"{kind}.json").write_text(f"{{\n{lines}\n}}\n")


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    for kind in sys.argv[1:] or kinds.all_kinds():
        write(kind)
