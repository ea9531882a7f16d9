"""What the indexes cost beside the race: instruction sets, cores, jit, loading, adding and memory.

    python -m experiments.index_speed --data=fashion,wordllama,wordnet,sift

Every ratio compares interleaved runs at the effort for recall 0.95. It needs Linux.
"""

import concurrent.futures
import contextlib
import functools
import multiprocessing
import os
import re
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

import rabitq_jax as rq
from experiments import harness
from experiments.harness import Option, plots, timing
from experiments.shared.index_samples import effort_for, saved_index
from rabitq_jax.core import memory
from rabitq_jax.indexes.ivf.writer import starts_of
from rabitq_jax.kernels import backends
from rabitq_jax.kernels.common import scan

K = 10
_load = functools.lru_cache(1)(rq.load)


def new_process() -> concurrent.futures.Executor:
    return concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))


def one_core_ratios(index: Any, queries: np.ndarray, effort: dict, rounds: int) -> dict[str, float]:
    def on(backend: str) -> None:
        with backends.use_backend(backend):
            index.search(queries, K, **effort)

    jitted = jax.jit(lambda index, queries: index.search(queries, K, **effort).ids)
    calls: dict[str, Callable[[], Any]] = {
        "eager": lambda: index.search(queries, K, **effort),
        "jit": lambda: np.asarray(jitted(index, queries)),
    }
    older = ("avx512bw", "avx2") if rq.backend() == "avx512" else ()
    calls |= {backend: functools.partial(on, backend) for backend in older}
    with timing.one_core():
        seconds = timing.fastest(calls, rounds)
    ratios = {"jit / eager time": seconds["jit"] / seconds["eager"]}
    return ratios | {f"{x} / avx512 speed": seconds["eager"] / seconds[x] for x in older}


def sustained_qps(
    path: Path, queries: np.ndarray, effort: dict, cores: set[int], span: float
) -> float:
    index = _load(path)
    os.sched_setaffinity(0, cores)
    start, done = time.perf_counter(), 0
    while (elapsed := time.perf_counter() - start) < span:
        done += len(index.search(queries, K, **effort).ids)
    return done / elapsed


def first_search(path: Path, queries: np.ndarray) -> float:
    return timing.timed(lambda: _load(path).search(queries[:1], K))[1]


def across_processes(
    pools: list[concurrent.futures.Executor],
    path: Path,
    queries: np.ndarray,
    effort: dict,
    rounds: int,
) -> dict[str, float]:
    """One process on two cores, against two processes with a core each, at the same time."""
    row = {"load and first search s": pools[0].submit(first_search, path, queries).result()}
    if len(cores := sorted(os.sched_getaffinity(0))[:2]) < 2:
        return row
    pools[1].submit(first_search, path, queries).result()

    def total(shares: list[set[int]]) -> float:
        pairs = zip(pools, shares, strict=False)
        jobs = [pool.submit(sustained_qps, path, queries, effort, on, 0.15) for pool, on in pairs]
        return sum(job.result() for job in jobs)

    speeds = [(total([set(cores)]), total([{core} for core in cores])) for _ in range(rounds)]
    together, apart = np.max(speeds, axis=0)
    return row | {"two cores / two processes": together / apart}


def adding(index: Any, vectors: np.ndarray, adds: int, build_seconds: float) -> dict[str, float]:
    """Adds 1,000 vectors at a time. Each new set of shapes would make jit compile again."""
    seconds, shapes = [], set()
    for step in range(adds):
        more = vectors[np.arange(1000 * step, 1000 * step + 1000) % len(vectors)]
        index, taken = timing.timed(functools.partial(index.add, more))
        seconds.append(taken)
        leaves, tree = jax.tree.flatten(index)
        shapes.add((tree, *(leaf.shape for leaf in leaves)))
    return {"mean add / build time": np.mean(seconds) / build_seconds, "shapes": len(shapes)}


def large_k(index: Any, queries: np.ndarray) -> dict[str, float]:
    """The time of an exact scan at k=10,000 over its time at k=10; the growth is all selection."""
    store = index.main.structure.arrays.store
    calls = {k: functools.partial(store.plan(k), queries[:16]) for k in (K, 10_000)}
    with timing.one_core():
        seconds = timing.fastest(calls, 2)
        taken = timing.fastest({0: lambda: index.search(queries[:16], 10_000)}, 2)[0]
    return {
        "k=10,000 ms a query": taken / 16e-3,
        "exact scan, k=10,000 / k=10": seconds[10_000] / seconds[K],
    }


def build_peak(file: Path, metric: str) -> float:
    """The process's peak of resident memory, the vectors and Python included, over the vectors'."""
    vectors = np.load(file)
    rq.IVFIndex.build(vectors, metric)
    peak = re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]
    return 1024 * int(peak) / vectors.nbytes


def flat_scan(random: np.random.Generator, dim: int, megabytes: int, rounds: int) -> dict[str, Any]:
    """A flat search of random 1-bit codes, against NumPy's fastest pass over the same bytes."""
    sample = random.standard_normal((4096, dim), np.float32)
    lists: Any = rq.FlatIndex.build(sample, bits=1, rerank="codes").main.structure
    count = megabytes * 10**6 // (dim // 8 + 8) // scan.BLOCK
    blocks = memory.zeros((count, dim // 8, scan.BLOCK), np.uint8)
    factors = memory.zeros((count, 2, scan.BLOCK), np.float32)
    words = [array.reshape(-1).view(np.uint64) for array in (blocks, factors)]
    words[0][:] = random.bit_generator.random_raw(len(words[0]))
    factors[:] = np.resize(np.asarray(lists.arrays.block_factors), factors.shape)
    starts = starts_of(np.array([count * scan.BLOCK]))
    arrays = lists.arrays.replace(blocks=blocks, block_factors=factors, starts=starts)
    large = lists.replace(arrays=arrays)
    calls = {
        "scan": lambda: large.search(sample[:1], K, 1, None),
        "max": lambda: [array.max() for array in words],
        "xor": lambda: [np.bitwise_xor.reduce(array) for array in words],
    }
    with timing.one_core():
        seconds = timing.fastest(calls, rounds)
    scanning, reading = seconds.pop("scan"), min(seconds.values())
    size = (blocks.nbytes + factors.nbytes) / 1e9
    speeds = {"scan GB/s": size / scanning, "read GB/s": size / reading}
    return {"bits a code": dim} | speeds | {"ratio": reading / scanning}


@harness.define(
    data="vectors",
    fields=Option(("ivf", "graph"), "The kinds of index.", quick=("ivf",)),
    reuse=Option(False, "Keeps the indexes of the last run or race."),
    rounds=Option(9, "Timed runs of each call.", quick=1),
    adds=Option(100, "Additions of 1,000 vectors, to sets of `large` rows.", quick=2),
    large=Option(500_000, "Rows from which adding, large k and memory are measured.", quick=0),
    scan_megabytes=Option(400, "The size of the flat scan.", quick=1),
    rows=Option(0, "Rows to sample, or 0 for all.", quick=1000),
    queries=Option(0, "Queries, or 0 for all.", quick=20),
)
def study(
    run: harness.Run,
    fields: tuple[str, ...],
    reuse: bool,
    rounds: int,
    adds: int,
    large: int,
    scan_megabytes: int,
    rows: int,
    queries: int,
) -> None:
    ratios: list[dict[str, Any]] = []
    costs: list[dict[str, Any]] = []
    for data in run.vectors(rows, queries):
        for field in fields:
            with contextlib.ExitStack() as stack:
                path, build_seconds = stack.enter_context(saved_index(data, field, reuse))
                pools = [stack.enter_context(new_process()) for _ in range(2)]
                index, name = rq.load(path), {"set": data.name, "index": field}
                effort = effort_for(index, data, 0.95)
                row = one_core_ratios(index, data.test, effort, rounds)
                ratios.append(
                    name | row | across_processes(pools, path, data.test, effort, rounds // 2 + 1)
                )
                if len(data.train) < large:
                    continue
                costs.append(name | adding(index, data.train, adds, build_seconds))
                if field == "ivf":
                    np.save(file := path.with_name("vectors.npy"), data.train)
                    stack.callback(file.unlink)
                    peak = stack.enter_context(new_process()).submit(build_peak, file, data.metric)
                    costs[-1] |= {"build peak / raw": peak.result()} | large_k(index, data.test)
    run.table("ratios", ratios)
    run.table("costs", costs)
    scans = [flat_scan(run.random(), dim, scan_megabytes, rounds) for dim in (128, 768)]
    run.table("flat scan", scans)

    figure, (axes,) = plots.panels(1)
    names = [f"{row['set'].split('-')[0]}, {row['index']}" for row in ratios]
    for series, column in enumerate(column for column in ratios[0] if " / " in column):
        axes.plot(
            [row[column] for row in ratios], names, ls="", label=column, **plots.style(series)
        )
    axes.set(xlabel="ratio")
    plots.legend(figure, 2)
    run.save(figure)


if __name__ == "__main__":
    study.main()
