"""Races the pure-JAX path, which is what a GPU or TPU runs, against a plain matrix product.

    python -m experiments.race_jax --data=fashion,wordnet,sift

Everything is jitted, and runs on one CPU core with the backend "jax". "product" is exact: `top_k`
of `queries @ rows.T`. `IVFIndex` takes the first `nprobe`, in steps of 30%, that gives the target
recall@10. A search that falls short of the target gets a ratio of 0. "temporary MB" is XLA's own
count of the working memory of one call.

Take timings from this command and not from experiments.all, where an earlier study has already
sized XLA's thread pool for all cores.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import rabitq_jax as rq
from experiments import harness
from experiments.harness import Option, plots, timing
from experiments.shared import workloads
from experiments.shared.workloads import RECALL, K
from rabitq_jax.kernels.backends import use_backend

SEARCHES = ("exact_search", "FlatIndex", "IVFIndex")


class Program(NamedTuple):
    call: Callable[[], np.ndarray]
    temporary_bytes: int
    nprobe: int | None
    compile_seconds: float


def compiled(search: Callable[..., Any], operand: Any, queries: Any, **effort: int) -> Program:
    """`search(operand, queries, **effort)`, which gives ids, with both arrays as arguments."""
    lowered = jax.jit(lambda x, q: search(x, q, **effort)).lower(operand, queries)
    program, seconds = timing.timed(lowered.compile)
    memory: Any = program.memory_analysis()
    return Program(
        lambda: np.asarray(program(operand, queries)),
        memory.temp_size_in_bytes,
        effort.get("nprobe"),
        seconds,
    )


def product(operand: tuple[jax.Array, jax.Array], queries: jax.Array) -> jax.Array:
    rows, offsets = operand
    return jax.lax.top_k(queries @ rows.T - offsets, K)[1]


def index_search(index: Any, queries: jax.Array, **effort: int) -> jax.Array:
    return index.search(queries, k=K, **effort).ids


def race(
    x: np.ndarray, data: harness.Vectors, searches: tuple[str, ...], target: float, rounds: int
) -> list[dict[str, Any]]:
    metric, truth = data.metric, workloads.true_neighbors(x, data.test, data.metric)
    rows, queries = jnp.asarray(x), jnp.asarray(data.test)
    offsets = (metric == "l2") * jnp.square(rows).sum(1) / 2
    programs = {"product": compiled(product, (rows, offsets), queries)}
    if "exact_search" in searches:
        programs["exact_search"] = compiled(
            lambda x, q: rq.exact_search(x, q, k=K, metric=metric).ids, rows, queries
        )
    if "FlatIndex" in searches:
        programs["FlatIndex"] = compiled(index_search, rq.FlatIndex.build(x, metric), queries)
    if "IVFIndex" in searches:
        ivf, nprobe = rq.IVFIndex.build(x, metric), 1
        while nprobe < len(x):
            programs["IVFIndex"] = compiled(index_search, ivf, queries, nprobe=nprobe)
            if harness.recall(programs["IVFIndex"].call(), truth) >= target:
                break
            nprobe = max(nprobe + 1, round(nprobe * 1.3))

    seconds = timing.fastest({name: each.call for name, each in programs.items()}, rounds)
    recalls = {name: harness.recall(each.call(), truth) for name, each in programs.items()}
    return [
        {
            "search": name,
            "nprobe": program.nprobe,
            "recall": recalls[name],
            "QPS": len(queries) / seconds[name],
            "temporary MB": program.temporary_bytes / 1e6,
            "compile s": program.compile_seconds,
            "ratio": (recalls[name] >= target) * seconds["product"] / seconds[name],
        }
        for name, program in programs.items()
    ]


@harness.define(
    data="vectors",
    searches=Option(SEARCHES, "What to race against the product.", quick=("exact_search",)),
    recall=Option(RECALL, "The target recall@10."),
    rows=Option(200_000, "The most rows to use, or 0 for all.", quick=200),
    queries=Option(1000, "The most queries to use, or 0 for all.", quick=8),
    rounds=Option(3, "Timed runs.", quick=1),
)
def study(
    run: harness.Run, searches: tuple[str, ...], recall: float, rows: int, queries: int, rounds: int
) -> None:
    workloads.check_choices("searches", searches, SEARCHES)
    figure, (axes,) = plots.panels(1)
    with timing.one_core(), use_backend("jax"):
        for series, data in enumerate(run.vectors(0, queries)):
            x = workloads.shuffled(data, rows, run.random())
            table = race(x, data, searches, recall, rounds)
            run.table(f"{data.name}, {len(x)} rows", table)
            plots.dots(axes, {row["search"]: row["ratio"] for row in table}, data.name, series)
    axes.set(xlabel="speed over the plain product's", xlim=0)
    plots.legend(figure, 2)
    run.save(figure)


if __name__ == "__main__":
    study.main()
