"""The time of a JAX program on a TPU, modelled from the TPU compiler's own estimates.

The compiler needs libtpu and no chip. The trips of each loop are counted by running the program on
the CPU, on real data. Each instruction of the compiled program then costs its `estimated_cycles`
for each trip. Where the compiler gives none, these rules apply:

- A product runs at the chip's peak, or as fast as its operands come from memory.
- A gather or a scatter takes 4.3 ns an index, the figure for `jnp.take` in JAX's SparseCore guide,
  or as long as its bytes take from memory.
- A sort or a top-k is a bitonic network that takes 1,024 numbers a cycle.
- Prefetches overlap the rest, and all else is free.
"""

import collections
import math
import os
import re
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax.experimental import topologies

from experiments.shared.device_simulation import Device


class Chip(NamedTuple):
    clock: float  # In Hz.
    flops: float  # In bfloat16, each second.
    bandwidth: float  # Bytes a second.


CHIPS = {"v5e": Chip(1.5e9, 197e12, 0.82e12), "v6e": Chip(1.75e9, 920e12, 1.64e12)}
INDEX_SECONDS = 4.3e-9
FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier"}
FREE |= {"copy-start", "slice-start"}
# With these, libtpu neither looks for a chip nor asks a metadata server what machine it is on.
WITHOUT_A_CHIP = {
    "TPU_SKIP_MDS_QUERY": "1",
    "TPU_LOG_DIR": "disabled",
    "TPU_ACCELERATOR_TYPE": "v5litepod-4",
    "TPU_WORKER_HOSTNAMES": "localhost",
    "ALLOW_MULTIPLE_LIBTPU_LOAD": "1",
}
LINE = re.compile(
    r"^\s*(?:ROOT )?%(\S+) = \(*(\w*)(?:\[([\d,]*))?.*? ([a-z][\w-]*)\(([^)]*)\).*$", re.MULTILINE
)
COMPUTATION = re.compile(r"^(?:ENTRY )?%(\S+) [^\n]*\{\n(.*?)^\}", re.DOTALL | re.MULTILINE)


class Counting(Device):
    """Counts the trips of each loop and branch."""

    def __init__(self, binning: str):
        super().__init__(binning)
        self.trips = collections.Counter[str]()

    def trip(self, closed: Any, arguments: list[Any], path: str) -> list[Any]:
        jax.debug.callback(lambda: self.trips.update([path]))
        return self.run(closed, arguments, path)


class Instruction(NamedTuple):
    opcode: str
    dtype: str
    shape: list[int]
    operands: list[str]
    text: str

    @property
    def bytes(self) -> float:
        return math.prod(self.shape) * int(re.sub(r"\D", "", self.dtype) or 8) / 8

    def field(self, pattern: str) -> str:
        return "".join(re.findall(pattern, self.text)[:1])


Computation = dict[str, Instruction]


class Cost:
    """The modelled cost of a compiled program.

    Attributes:
      seconds: for each kind of operation.
      priced: the part of their sum that is the compiler's own estimate.
      instructions: those that run in turn.
    """

    def __init__(self, hlo: str, trips: collections.Counter[str], chip: Chip):
        def instruction(line: re.Match[str]) -> Instruction:
            shape = [int(n) for n in (line[3] or "").split(",") if n]
            return Instruction(line[4], line[2], shape, re.findall(r"%([^,\s]+)", line[5]), line[0])

        self.program = {
            name: {line[1]: instruction(line) for line in LINE.finditer(body)}
            for name, body in COMPUTATION.findall(hlo)
        }
        self.trips, self.chip, self.seconds = (
            trips,
            chip,
            collections.defaultdict[str, float](float),
        )
        self.priced, self.fetched, self.instructions = 0.0, 0.0, 0
        self._visit(re.findall(r"^ENTRY %(\S+)", hlo, re.MULTILINE)[0], 1)
        self.seconds["waiting for prefetches"] = max(self.fetched - self.total, 0)

    @property
    def total(self) -> float:
        return sum(self.seconds.values())

    def _visit(self, name: str, times: int) -> None:
        for one in (around := self.program[name]).values():
            scope = one.field(r'op_name="([^"]*)"')
            loop = "".join(re.findall(r"(trip\w*)/(?:while|cond|scan)[^/]*$", scope))
            if one.opcode == "while":
                turns = self.trips[loop] if loop else times * self._bound(one)
                for part in ("body", "condition"):
                    self._visit(one.field(part + r"=%([^,\s]+)"), turns)
            elif one.opcode == "conditional":
                branches = re.findall(r"%([^,\s]+)", one.field(r"branch_computations=\{([^}]*)"))
                for number, branch in enumerate(branches):
                    self._visit(branch, self.trips[f"{loop}b{number}"])
            elif one.opcode == "call":
                self._visit(one.field(r"to_apply=%([^,\s]+)"), times)
            elif one.opcode in ("copy-done", "slice-done"):
                self.fetched += times * one.bytes / self.chip.bandwidth
            elif one.opcode not in FREE and math.prod(one.shape) > 1:
                priced = int(one.field(r'"estimated_cycles":"(\d+)"') or 0) / self.chip.clock
                operands = [around[x] for x in one.operands] if "approx" in scope else []
                moved = sum(x.bytes for x in operands if "S(1)" not in x.text[:200])
                seconds = priced or max(self._by_rule(one, around), moved / self.chip.bandwidth)
                self.seconds[scope.rpartition("/")[2] or one.opcode] += times * seconds
                self.priced += times * priced
                self.instructions += times

    def _bound(self, loop: Instruction) -> int:
        """The trips of a loop without a name: the compiler's own, or one under `jax.checkpoint`."""
        condition = self.program[loop.field(r"condition=%([^,\s]+)")].values()
        bounds = [one.field(r"s32\[\]\S* constant\((\d+)\)") for one in condition]
        return max(int(bound or 1) for bound in bounds)

    def _by_rule(self, one: Instruction, around: Computation) -> float:
        """The seconds of an instruction that the compiler does not price."""
        size, inputs = math.prod(one.shape), [around[name] for name in one.operands]
        if one.opcode == "fusion":
            inside = self.program[one.field(r"calls=%([^,\s]+)")]
            return sum(self._by_rule(part, inside) for part in inside.values())
        if one.opcode == "convolution":
            depth = inputs[1].shape[one.field(r"dim_labels=\w+_(\w+)").index("i")]
            passes = 6 if "{highest" in one.text else 3 if "{high" in one.text else 1
            is_narrow = {x.dtype for x in inputs} <= {"s8", "u8", "s4", "u4"}
            return 2 * size * depth * (0.5 if is_narrow else passes) / self.chip.flops
        if one.opcode == "gather":
            slices = one.field(r"slice_sizes=\{([\d,]+)").split(",")
            indices = size / math.prod(map(int, slices))
            return max(indices * INDEX_SECONDS, one.bytes / self.chip.bandwidth)
        if one.opcode == "scatter":
            axes = one.field(r"scatter_dims_to_operand_dims=\{([\d,]+)").split(",")
            indices = math.prod(inputs[1].shape) // len(axes)
            return max(indices * INDEX_SECONDS, 2 * inputs[2].bytes / self.chip.bandwidth)
        if one.opcode == "sort" or '"TopK"' in one.text:
            levels = math.log2(max(one.shape[int(one.field(r"dimensions=\{(\d+)") or -1)], 2))
            return math.prod(inputs[0].shape) * levels * (levels + 1) / 2 / 1024 / self.chip.clock
        if '"tpu_custom_call"' in one.text:
            raise NotImplementedError("a Pallas kernel has no price here")
        return 0.0


def compiled(function: Callable[..., Any], arguments: Any, chip: str) -> tuple[Any, float]:
    """The program for one chip, with a name on each loop, and the CPU seconds to compile it."""
    os.environ.update(WITHOUT_A_CHIP)
    device = topologies.get_topology_desc(f"{chip}:2x2", "tpu").devices[0]
    sharding = jax.sharding.SingleDeviceSharding(device)
    shapes = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=sharding), arguments
    )
    start = time.process_time()
    return jax.jit(Device(None)(function)).lower(*shapes).compile(), time.process_time() - start
