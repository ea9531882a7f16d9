"""The cost of a program on an accelerator: timed on a real one, or else modelled."""

import importlib.util
from collections.abc import Callable
from typing import Any

import jax

from experiments.harness import timing
from experiments.shared import tpu_model

Search = tuple[Callable[[Any, Any], Any], Any]  # It takes the operand, and then the queries.


def timed(search: Search, queries: Any) -> tuple[Any, dict[str, Any]]:
    arguments = jax.device_put((search[1], queries))
    program, compiling = timing.timed(lambda: jax.jit(search[0]).lower(*arguments).compile())
    seconds = timing.fastest({"search": lambda: program(*arguments)}, 20)["search"]
    return jax.device_get(program(*arguments)), {"ms": 1e3 * seconds, "compile s": compiling}


def modelled(search: Search, queries: Any, chip: str) -> tuple[Any, dict[str, Any]]:
    device = tpu_model.Counting("windows")
    found = jax.device_get(jax.jit(device(search[0]))(search[1], queries))
    jax.effects_barrier()
    if chip == "none" or not importlib.util.find_spec("libtpu"):
        return found, {}
    program, compiling = tpu_model.compiled(search[0], (search[1], queries), chip)
    cost = tpu_model.Cost(program.as_text(), device.trips, tpu_model.CHIPS[chip])
    largest = sorted(cost.seconds.items(), key=lambda pair: -pair[1])[:3]
    return found, {
        "ms": 1e3 * cost.total,
        "priced by the compiler": cost.priced / cost.total,
        "instructions": cost.instructions,
        "temporary MB": program.memory_analysis().temp_size_in_bytes / 1e6,
        "compile s": compiling,
        "largest, ms": "; ".join(f"{kind} {1e3 * seconds:.3f}" for kind, seconds in largest),
    }
