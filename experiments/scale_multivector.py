"""A multi-vector index at two sizes, with its encodings scanned and in lists.

    python -m experiments.scale_multivector --data=foldoc     # Needs 4 GB of disk

The documents are spliced from a smaller set's, and the queries are that set's own. Each build and
each search runs in a new process, and the searches are held to one core.
"""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np

import rabitq_jax as rq
from experiments import harness
from experiments.harness import Option, plots, sweep, timing
from experiments.harness.data import unit
from experiments.shared.watching import watched

K, RECALLS, INNERS = 10, (0.9, 0.95), ("flat", "ivf")
RUNS, RUN = 4, 8  # A document is so many runs of so many tokens.
RELATED, NOISE = 20, 0.3


def write_documents(path: Path, data: harness.VectorSets, count: int, seed: int) -> None:
    """Half of each is from one document, and half from those of a like mean token, with noise."""
    random, starts = np.random.default_rng(seed), np.cumsum(data.lengths) - data.lengths
    means = np.add.reduceat(data.tokens, starts) / data.lengths[:, None]
    related = rq.exact_search(means, means, min(RELATED, len(means)), metric="cosine").ids
    tokens = np.lib.format.open_memmap(path, "w+", np.float32, (count, RUNS * RUN, data.dim))
    for first in range(0, count, 2000):
        shape = min(2000, count - first), RUNS
        ranks = random.integers(related.shape[1], size=shape) * (np.arange(RUNS) % 2)
        sources = related[random.integers(len(means), size=(shape[0], 1)), ranks][..., None]
        places = (random.integers(data.lengths[sources]) + np.arange(RUN)) % data.lengths[sources]
        own = data.tokens[(starts[sources] + places).reshape(shape[0], -1)]
        noise = random.standard_normal(own.shape, np.float32) * (NOISE / data.dim**0.5)
        tokens[first : first + shape[0]] = unit(unit(own) + noise)
    tokens.flush()


def build(source: Path, count: int, inner: str, path: Path) -> dict[str, Any]:
    tokens = np.load(source, mmap_mode="r")[:count]
    flat, lengths = tokens.reshape(-1, tokens.shape[2]), np.full(count, tokens.shape[1])
    index, seconds = timing.timed(lambda: rq.MultiVectorIndex.build(flat, lengths, inner=inner))
    index.save(path)
    return {"build s": seconds, "MB": path.stat().st_size / 1e6}


def search(path: Path, queries: list[np.ndarray], truth: np.ndarray) -> dict[str, Any]:
    index, numbers = rq.load(path), np.arange(len(queries))

    def find(some: np.ndarray, k: int, candidates: int | None) -> np.ndarray:
        return index.search([queries[i] for i in some], k=k, candidates=candidates).ids

    with timing.one_core():
        spans = sweep.brackets(find, numbers, truth, sweep.ladder(K, 8000), RECALLS)
        qps = sweep.measure({"": find}, {"": spans}, [numbers], K, 3)[""].qps
        found, seconds = timing.timed(lambda: find(numbers, K, None))
    facts = {"default recall": harness.recall(found, truth), "default QPS": len(queries) / seconds}
    facts["candidates for 0.95"] = spans[0.95][-1][0] if 0.95 in spans else np.nan
    return facts | {f"QPS at {recall:g}": qps.get(recall) for recall in RECALLS}


@harness.define(
    data="sets",
    documents=Option(200_000, "Documents in the larger index. The smaller has a tenth.", quick=200),
    queries=Option(100, "Queries.", quick=5),
)
def study(run: harness.Run, documents: int, queries: int) -> None:
    sets, sizes = run.vector_sets(100 * run.quick, queries), (documents // 10, documents)
    figure, panels = plots.panels(len(sets), 2)
    for data, axes in zip(sets, panels, strict=True):
        table = []
        with tempfile.TemporaryDirectory(dir=run.out) as scratch:
            source, path = Path(scratch, "tokens.npy"), Path(scratch, "index")
            write_documents(source, data, documents, run.seed)
            parts = np.array_split(np.load(source, mmap_mode="r"), -(-documents // 5000))
            asked = data.query_tokens, data.query_lengths
            scores = np.hstack([rq.chamfer(*asked, part, None) for part in parts])
            for size in sizes:
                truth = np.argsort(-scores[:, :size], axis=1)[:, :K]
                for inner in INNERS:
                    row = {"documents": size, "inner": inner}
                    row |= watched(build, (source, size, inner, path), not run.quick)
                    row |= watched(search, (path, data.queries(), truth), not run.quick)
                    table.append(row)
        run.table(data.name, table)
        for series, inner in enumerate(INNERS):
            speeds = [row["default QPS"] for row in table if row["inner"] == inner]
            axes.loglog(sizes, speeds, label=inner, **plots.style(series))
        axes.set(title=data.name, xlabel="documents", ylabel="default queries a second")
    plots.legend(figure, 2)
    run.save(figure)


if __name__ == "__main__":
    study.main()
