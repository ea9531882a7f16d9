"""Recall and work of a sharded index against a whole one, at the same effort.

python -m experiments.scale_shards --data=fashion,wordnet,sift

Run alone, it makes four CPU devices. Otherwise it has as many shards as there are devices, up to 4.
"""

from typing import Any

import jax
import numpy as np

import rabitq_jax as rq
from experiments import harness
from experiments.harness import Option, plots

SHARDS = 4
KINDS: dict[str, tuple[Any, tuple[int, ...]]] = {
    "ivf": (rq.IVFIndex, (1, 4, 16)),
    "graph": (rq.GraphIndex, (10, 20, 40)),
}


@harness.define(
    data="vectors",
    rows=Option(50_000, "A sample of each set.", quick=2000),
    kinds=Option(("ivf", "graph"), "The kinds of index.", quick=("ivf",)),
)
def study(run: harness.Run, rows: int, kinds: tuple[str, ...]) -> None:
    mesh = jax.sharding.Mesh(np.array(jax.devices()[:SHARDS]), ("shards",))
    sets, table = run.vectors(rows, 50 if run.quick else 1000), []
    figure, axes = plots.grid(1, len(kinds))
    for series, data in enumerate(sets):
        for name, panel in zip(kinds, axes[0], strict=True):
            kind, efforts = KINDS[name]
            options: dict[str, Any] = {"metric": data.metric, "key": run.seed}
            indexes = {
                "whole": kind.build(data.train, **options),
                "sharded": rq.ShardedIndex.build(data.train, mesh=mesh, kind=kind, **options),
            }
            own = [{"data": data.name, "kind": name, "effort": effort} for effort in efforts]
            for label, index in indexes.items():
                for row in own:
                    found = index.search(data.test, 10, **{kind.effort_name: row["effort"]})
                    row[f"{label} recall"] = harness.recall(found.ids, data.truth(10))
                    row[f"{label} scanned"] = found.scanned.mean()
                panel.plot(
                    efforts,
                    [row[f"{label} recall"] for row in own],
                    label=f"{data.name}, {label}",
                    linestyle="-" if label == "sharded" else ":",
                    **plots.style(series),
                )
            panel.set(title=name, xlabel=kind.effort_name, ylabel="recall@10")
            table += own
    run.table(f"{mesh.size} shards", table)
    plots.legend(figure, columns=len(kinds))
    run.save(figure)


if __name__ == "__main__":
    jax.config.update("jax_num_cpu_devices", SHARDS)
    study.main()
