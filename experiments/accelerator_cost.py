"""Compares the searches with brute force on an accelerator: timed on a real one, or else modelled.

    make accelerator ARGS=--data=wordnet,fashion,sift

Where JAX has a GPU or a TPU, `python -m experiments.accelerator_cost` times the searches on it.
Elsewhere it needs the extra "tpu-model", and adds up the TPU compiler's estimates for one chip; see
experiments/shared/tpu_model.py. The recall is then that of a simulation of the TPU's rounding and
of its `approx_min_k`. Without libtpu, only that recall is given. `IVFIndex` takes the least
`nprobe` that gives recall 0.96 on a CPU.
"""

import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import rabitq_jax as rq
from experiments import harness
from experiments.harness import Option, plots
from experiments.shared import tpu_model, workloads
from experiments.shared.device_cost import Search, modelled, timed
from experiments.shared.workloads import K

SEARCHES = ("exact_search", "FlatIndex", "IVFIndex")


def brute_force(operand: tuple[jax.Array, jax.Array], queries: jax.Array) -> jax.Array:
    """What a user of a TPU writes in place of an index. It has no rerank."""
    rows, offsets = operand
    scores = jnp.einsum(
        "qd,nd->qn", queries.astype(jnp.bfloat16), rows, preferred_element_type=jnp.float32
    )
    return jax.lax.approx_max_k(scores - offsets[None], K, recall_target=0.97)[1]


def prepared(
    name: str, x: np.ndarray, metric: str, sample: np.ndarray, truth: np.ndarray
) -> Search:
    if name == "brute force":
        rows = x / np.linalg.norm(x, axis=1, keepdims=True) if metric == "cosine" else x
        return brute_force, (rows.astype(jnp.bfloat16), (metric == "l2") * np.square(x).sum(1) / 2)
    if name == "exact_search":
        return lambda x, q: rq.exact_search(x, q, K, metric=metric).ids, x
    index, effort = getattr(rq, name).build(x, metric), {}
    if name == "IVFIndex":
        efforts = ({"nprobe": n} for n in itertools.count(1))
        effort = next(
            e for e in efforts if harness.recall(index.search(sample, **e).ids, truth) >= 0.96
        )
    return lambda index, q: index.search(q, K, **effort).ids, index


@harness.define(
    data="vectors",
    searches=Option(SEARCHES, "What to compare with brute force.", quick=("FlatIndex",)),
    batches=Option((1000, 8), "The queries in one call.", quick=(8,)),
    rows=Option(0, "Rows to sample, or 0 for all.", quick=300),
    chip=Option("v5e", "The TPU to model: v5e, v6e or none.", quick="none"),
)
def study(
    run: harness.Run, searches: tuple[str, ...], batches: tuple[int, ...], rows: int, chip: str
) -> None:
    workloads.check_choices("searches", searches, SEARCHES)
    workloads.check_choices("chip", (chip,), (*tpu_model.CHIPS, "none"))
    is_real, (figure, (axes,)) = jax.default_backend() != "cpu", plots.panels(1)
    basis = f"timed on {jax.devices()[0].device_kind}" if is_real else f"modelled for {chip}"
    series = itertools.count()
    for data in run.vectors(rows, max(*batches, 200)):
        truth = workloads.true_neighbors(data.train, data.test, data.metric)
        each = {
            name: prepared(name, data.train, data.metric, data.test[:200], truth[:200])
            for name in ("brute force", *searches)
        }
        for batch in batches:
            table, queries = list[dict[str, Any]](), data.test[:batch]
            for name, search in each.items():
                found, facts = (
                    timed(search, queries) if is_real else modelled(search, queries, chip)
                )
                table.append(
                    {"search": name, "recall": harness.recall(found, truth[:batch])} | facts
                )
                if facts:
                    table[-1]["speed over brute force"] = table[0]["ms"] / facts["ms"]
            label = f"{data.name}, {len(queries)} queries"
            run.table(f"{label}, {basis}", table)
            shown = "speed over brute force" if facts else "recall"
            plots.dots(axes, {row["search"]: row[shown] for row in table}, label, next(series))
    axes.set(xlabel=f"{shown}, {basis}", xlim=0)
    plots.legend(figure, 2)
    run.save(figure)


if __name__ == "__main__":
    study.main()
