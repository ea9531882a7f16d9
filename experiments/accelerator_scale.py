"""Models a sharded search on slices of TPU v5e chips, from its shapes alone.

    make accelerator STUDY=accelerator_scale

It compiles `ShardedIndex.search` of flat shards for each slice, and fails unless the program has
one collective, which carries no more than the results. No data exist, so each loop that waits for
the results to be settled is taken to run once, and no query is taken to be repeated in float32. The
time leaves out the collective, which the compiler does not price. A slice of "least" is the
smallest whose memory holds the search. Without libtpu, only the size of the index is given.
"""

import collections
import importlib.util
import os
import re
from typing import Any

import jax
import numpy as np
from jax.experimental import topologies
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import rabitq_jax as rq
from experiments import harness
from experiments.harness import Option, plots
from experiments.shared import tpu_model, workloads
from experiments.shared.workloads import K
from rabitq_jax.indexes.sharded import stack
from rabitq_jax.indexes.sharded.mesh import Placement

FORMS: dict[str, dict[str, Any]] = {
    "float32": {"bits": 1},
    "float16": {"bits": 1, "rerank": "float16"},
    "4-bit codes": {"bits": 4, "rerank": "codes"},
    "1-bit codes": {"bits": 1, "rerank": "codes"},
}
SLICES = {4: "2x2", 8: "2x4", 16: "4x4", 32: "4x8", 64: "8x8", 128: "8x16", 256: "16x16"}
MEMORY = 15.75 * 2**30  # What the compiler allows a program on one chip.
COLLECTIVES = re.compile(r"all-|collective-|reduce-scatter|send|recv")


class ShapeCost(tpu_model.Cost):
    def _bound(self, loop: tpu_model.Instruction) -> int:
        """A loop that counts has one comparison of scalars. Any other is taken to run once."""
        condition = self.program[loop.field(r"condition=%([^,\s]+)")].values()
        counts = all(one.opcode != "fusion" and not one.shape for one in condition)
        return super()._bound(loop) if counts else 1


def shard_shapes(rows: int, dim: int, form: str) -> Any:
    """An index whose arrays take no memory."""
    vectors = jax.ShapeDtypeStruct((rows, dim), np.float32)
    shard = jax.eval_shape(lambda x: rq.FlatIndex.build(x, "cosine", **FORMS[form]), vectors)
    return jax.tree.map(lambda x: np.broadcast_to(np.zeros((), x.dtype), x.shape), shard)


def compiled(shard: Any, chips: int, queries: int) -> Any:
    """The search of a slice on which each chip has a shard of these shapes."""
    os.environ.update(tpu_model.WITHOUT_A_CHIP)
    devices = topologies.get_topology_desc(f"v5e:{SLICES[chips]}", "tpu").devices
    mesh, forms = Mesh(np.array(devices), ("shards",)), (stack.describe_form(shard),)

    def shaped(shape: tuple[int, ...], dtype: Any, *axes: str) -> jax.ShapeDtypeStruct:
        sharding = NamedSharding(mesh, PartitionSpec(*axes))
        return jax.ShapeDtypeStruct(shape, dtype, sharding=sharding)

    arrays = tuple(
        shaped((chips * shape[0], *shape[1:]), dtype, "shards")
        for _, dtype, shape in stack.all_slots(forms)
    )
    numbers, placement = shaped((chips,), np.int32), Placement(mesh, ("shards",))
    index = rq.ShardedIndex(
        stack.Stack(arrays, numbers, forms, placement), numbers, shaped((2,), np.uint32)
    )
    search = jax.jit(lambda index, queries: tuple(index.search(queries, K)))
    return search.lower(index, shaped((queries, shard.dim), np.float32)).compile()


def modelled(shard: Any, chips: int, queries: int) -> dict[str, Any] | None:
    """None if the search does not fit the chips' memory."""
    try:
        program = compiled(shard, chips, queries)
    except jax.errors.JaxRuntimeError as error:
        if "RESOURCE_EXHAUSTED" not in str(error):
            raise
        return None
    cost = ShapeCost(program.as_text(), collections.Counter(), tpu_model.CHIPS["v5e"])
    everything = (one for part in cost.program.values() for one in part.values())
    sent = [one.bytes for one in everything if COLLECTIVES.match(one.opcode)]
    if len(sent) != 1 or sent[0] > 4 * chips * queries * (2 * K + 3):
        raise RuntimeError(f"the search should have one small collective, but sends {sent} bytes")
    temporary = program.memory_analysis().temp_size_in_bytes
    return {
        "temporary GB a chip": temporary / 1e9,
        "sent KB": sent[0] / 1e3,
        "ms": 1e3 * cost.total,
    }


@harness.define(
    cases=Option(
        ("10000000:4", "10000000:16", "1000000000:least"),
        "Pairs of a number of rows and one of chips.",
        quick=("4000:4",),
    ),
    forms=Option(tuple(FORMS), "What the shards keep.", quick=("float32",)),
    batches=Option((1000, 8), "The queries in one call.", quick=(8,)),
    dim=Option(768, "The dimension.", quick=32),
)
def study(
    run: harness.Run,
    cases: tuple[str, ...],
    forms: tuple[str, ...],
    batches: tuple[int, ...],
    dim: int,
) -> None:
    workloads.check_choices("forms", forms, tuple(FORMS))
    has_compiler, (figure, (axes,)) = importlib.util.find_spec("libtpu"), plots.panels(1)
    for number, case in enumerate(cases):
        rows, _, given = case.partition(":")
        workloads.check_choices("cases' chips", (given,), (*map(str, SLICES), "least"))
        table = list[dict[str, Any]]()
        for form in forms:
            for chips in SLICES if given == "least" else [int(given)]:
                shard = shard_shapes(-(-int(rows) // chips), dim, form)
                if shard.nbytes > MEMORY:
                    continue
                each = [modelled(shard, chips, batch) if has_compiler else {} for batch in batches]
                if None not in each:
                    common = {"keeps": form, "chips": chips, "index GB a chip": shard.nbytes / 1e9}
                    pairs = zip(batches, each, strict=True)
                    table += [common | {"queries": n} | (facts or {}) for n, facts in pairs]
                    break
            else:
                raise ValueError(f"{int(rows):,} rows of {form} do not fit {given} chips")
        label = f"{int(rows):,} rows on {given} chips"
        run.table(f"{label}, modelled for v5e", table)
        plots.dots(axes, {row["keeps"]: row["index GB a chip"] for row in table}, label, number)
    axes.set(xlabel="index GB a chip", xlim=0)
    plots.legend(figure, 2)
    run.save(figure)


if __name__ == "__main__":
    study.main()
