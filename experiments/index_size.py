"""Recall and speed against the bytes that an index takes, and `FlatIndex` against turbovec.

    python -m experiments.index_size --data=wordnet

Searches run on one core, as in experiments.race. turbovec, where it is installed, ranks by inner
product, so it is left out under L2.
"""

import importlib.util
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import rabitq_jax as rq
from experiments import harness
from experiments.harness import Option, plots, sweep, timing

K, RECALLS = 10, (0.8, 0.9, 0.95)
FAMILIES = ("IVF, codes", "IVF, vectors", "graph")


def indexes(data: harness.Vectors, bits: tuple[int, ...]) -> dict[tuple[str, str], Any]:
    """Each by its family and its setting."""
    ivf = partial(rq.IVFIndex.build, data.train, data.metric)
    graph = partial(rq.GraphIndex.build, data.train, data.metric)
    found = {(FAMILIES[0], f"bits={each}"): ivf(rerank="codes", bits=each) for each in bits}
    found |= {(FAMILIES[1], f"rerank={each}"): ivf(rerank=each) for each in ("float16", "float32")}
    whole = graph()
    return found | {
        (FAMILIES[2], "rerank=codes"): graph(rerank="codes"),
        (FAMILIES[2], "routing=rabitq"): whole.with_routing("rabitq"),
        (FAMILIES[2], "default"): whole,
    }


def _search(index: Any, queries: np.ndarray, k: int, effort: int) -> np.ndarray:
    return index.search(queries, k, **{index.effort_name: effort}).ids


def tradeoff(data: harness.Vectors, bits: tuple[int, ...], rounds: int) -> list[dict[str, Any]]:
    built, truth = indexes(data, bits), data.truth(K)
    searches = {", ".join(name): partial(_search, index) for name, index in built.items()}
    least = {", ".join(name): K if name[0] == "graph" else 1 for name in built}
    with timing.one_core():
        spans = {
            name: sweep.brackets(search, data.test, truth, sweep.ladder(least[name]), RECALLS)
            for name, search in searches.items()
        }
        results = sweep.measure(searches, spans, [data.test], K, rounds)
    return [
        {"index": family, "setting": setting, "bytes a vector": round(index.nbytes / len(index))}
        | {"highest recall": harness.recall(_search(index, data.test, K, len(index)), truth)}
        | {f"QPS at {r:g}": result.qps.get(r) for r in RECALLS}
        for ((family, setting), index), result in zip(built.items(), results.values(), strict=True)
    ]


def flat_race(data: harness.Vectors, rounds: int) -> list[dict[str, Any]]:
    import turbovec

    searches: dict[tuple[str, int], Any] = {}
    sizes: dict[tuple[str, int], int] = {}
    for bits in (2, 4):
        ours = rq.FlatIndex.build(data.train, data.metric, rerank="codes", bits=bits)
        peer = turbovec.TurboQuantIndex(dim=data.dim, bit_width=bits)
        peer.add(data.train)
        with tempfile.TemporaryDirectory() as folder:
            peer.write(str(path := Path(folder, "index")))
            sizes |= {("turbovec", bits): path.stat().st_size, (sweep.OURS, bits): ours.nbytes}
        searches[sweep.OURS, bits] = lambda queries, ours=ours: ours.search(queries, K).ids
        searches["turbovec", bits] = lambda queries, peer=peer: peer.search(queries, k=K)[1]

    def answer(search: Any, batches: list[np.ndarray]) -> None:
        for batch in batches:
            search(batch)

    modes = {"QPS": [data.test], "QPS, single": np.split(data.test, len(data.test))}
    calls = {
        (n, mode): partial(answer, s, modes[mode]) for n, s in searches.items() for mode in modes
    }
    with timing.one_core():
        seconds = timing.fastest(calls, rounds)
    return [
        {"index": name[0], "bits": name[1], "bytes a vector": round(sizes[name] / len(data.train))}
        | {"recall": harness.recall(search(data.test), data.truth(K))}
        | {mode: len(data.test) / seconds[name, mode] for mode in modes}
        for name, search in searches.items()
    ]


@harness.define(
    data="vectors",
    bits=Option((1, 2, 3, 4, 5, 6, 8), "The widths of the codes.", quick=(8,)),
    rounds=Option(5, "Timed runs.", quick=1),
    rows=Option(0, "Rows to sample, or 0 for all.", quick=500),
    queries=Option(0, "Queries, or 0 for all.", quick=20),
)
def study(run: harness.Run, bits: tuple[int, ...], rounds: int, rows: int, queries: int) -> None:
    sets = run.vectors(rows, queries)
    figure, grid = plots.grid(len(sets), 2)
    for data, panels in zip(sets, grid, strict=True):
        table = tradeoff(data, bits, rounds)
        run.table(f"{data.name}, size", table)
        for axes, measure in zip(panels, ("highest recall", f"QPS at {RECALLS[1]:g}"), strict=True):
            for series, family in enumerate(FAMILIES):
                own = [row for row in table if row["index"] == family and row[measure]]
                points = ([row[key] for row in own] for key in ("bytes a vector", measure))
                axes.plot(*points, label=family, **plots.style(series))
            axes.set(title=data.name, xlabel="bytes a vector", ylabel=measure)
            plots.log_scale(axes, "x")
        if data.metric != "l2" and importlib.util.find_spec("turbovec"):
            run.table(f"{data.name}, flat", flat_race(data, rounds))
    plots.legend(figure, 3)
    run.save(figure)


if __name__ == "__main__":
    study.main()
