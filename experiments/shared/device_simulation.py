"""Runs the TPU's branch of a JAX program on a CPU, with the errors that a TPU would add.

A CPU computes `approx_min_k` exactly, and multiplies in float32 whatever precision a program asks
for. So a search can pass every test here, and still lose neighbours on the device.
"""

import itertools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Literal

LANES = 128
BINNINGS = ("windows", "strides")
CALLS = ("jit", "closed_call", "custom_vmap_call", "custom_jvp_call")


def reduction(size: int, k: int, recall: float) -> int:
    """The numbers in each bin of `approx_min_k`, as in XLA's `ApproxTopKReductionOutputSize`."""
    if size <= LANES or recall >= 1:
        return 1
    whole = (-(-size // LANES) - 1).bit_length()  # This leaves one register.
    if k == 1:
        return 1 << whole
    bins = min(max(int((1 - k) / math.log(recall)), LANES), size)
    return 1 << min((size // bins).bit_length() - 1, whole)


def binned_top_k(values: jax.Array, binning: str, **options: Any) -> list[jax.Array]:
    """`approx_top_k` along the last axis, which keeps one winner of each bin.

    The compiled program gives the number of bins, and a bin never mixes lanes. Which registers of
    128 lanes share bins is not documented: either those in a window, or those a stride apart.
    """
    assert options["reduction_dimension"] in (-1, values.ndim - 1)
    (*batch, size), k, sign = values.shape, options["k"], 1 if options["is_max_k"] else -1
    depth = reduction(size, k, options["recall_target"])
    spare = -size % (depth * LANES)
    scores = jnp.pad(sign * values, [(0, 0)] * len(batch) + [(0, spare)], constant_values=-jnp.inf)
    shape, axis = ((-1, depth, LANES), -2) if binning == "windows" else ((depth, -1, LANES), -3)
    scores = scores.reshape(*batch, *shape)
    places = jnp.broadcast_to(
        jnp.arange(size + spare, dtype=jnp.int32).reshape(shape), scores.shape
    )
    winners = jnp.take_along_axis(places, scores.argmax(axis, keepdims=True), axis)
    if not options["aggregate_to_topk"]:
        parts = sign * scores.max(axis), winners
        return [x.reshape(*batch, -1)[..., : size if depth == 1 else None] for x in parts]
    best, order = jax.lax.top_k(scores.max(axis).reshape(*batch, -1), k)
    return [sign * best, jnp.take_along_axis(winners.reshape(*batch, -1), order, -1)]


class Device:
    """Evaluates jaxprs as a TPU would. A subclass can watch the loops and the operations.

    Args:
      binning: one of BINNINGS, or None to leave the arithmetic as it is.
    """

    def __init__(self, binning: str | None):
        self.binning = binning

    def __call__(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """`function` as this device runs it. The result can be jitted."""

        def simulated(*arguments: Any) -> Any:
            jaxpr, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
            results = self.run(jaxpr, jax.tree.leaves(arguments), "trip")
            return jax.tree.unflatten(jax.tree.structure(shapes), results)

        return simulated

    def run(self, closed: Any, arguments: list[Any], path: str) -> list[Any]:
        """`path` names the place in the program."""
        jaxpr, constants = getattr(closed, "jaxpr", closed), getattr(closed, "consts", ())
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *arguments], strict=True))

        def read(variables: list[Any]) -> list[Any]:
            return [x.val if isinstance(x, Literal) else values[x] for x in variables]

        for number, equation in enumerate(jaxpr.eqns):
            results = self._step(equation, read(equation.invars), f"{path}_{number}")
            values.update(zip(equation.outvars, results, strict=True))
        return read(jaxpr.outvars)

    def trip(self, closed: Any, arguments: list[Any], path: str) -> list[Any]:
        """One turn of a loop, or one branch."""
        return self.run(closed, arguments, path)

    def operation(self, equation: Any, inputs: list[Any]) -> list[Any]:
        primitive, options = equation.primitive, equation.params
        if self.binning and primitive.name == "approx_top_k":
            return binned_top_k(inputs[0], self.binning, **options)
        if self.binning and primitive.name == "dot_general" and any(rounded_operands(equation)):
            a, b = (
                jax.lax.reduce_precision(x, 8, 7 if is_rounded else 23).astype(jnp.float32)
                for x, is_rounded in zip(inputs, rounded_operands(equation), strict=True)
            )
            product = jax.lax.dot_general(a, b, options["dimension_numbers"], precision="highest")
            return [product.astype(equation.outvars[0].aval.dtype)]
        results = primitive.bind(*inputs, **primitive.get_bind_params(options))
        return results if primitive.multiple_results else [results]

    def _step(self, equation: Any, inputs: list[Any], path: str) -> list[Any]:
        kind, own = equation.primitive.name, equation.params
        if kind in CALLS:
            return self.run(own.get("jaxpr") or own.get("call") or own["call_jaxpr"], inputs, path)
        if kind == "cond" and (platforms := own.get("branches_platforms")):
            chosen = next((i for i, x in enumerate(platforms) if x and "tpu" in x), -1)
            return self.run(own["branches"][chosen], inputs[1:], path)
        if kind not in ("cond", "while", "scan"):
            return self.operation(equation, inputs)
        with jax.named_scope(path):
            return getattr(self, f"_{kind}")(own, inputs, path)

    def _cond(self, own: dict[str, Any], inputs: list[Any], path: str) -> list[Any]:
        def branch(number: int) -> Callable[..., list[Any]]:
            return lambda *x: self.trip(own["branches"][number], list(x), f"{path}b{number}")

        return jax.lax.switch(
            inputs[0], list(map(branch, range(len(own["branches"])))), *inputs[1:]
        )

    def _while(self, own: dict[str, Any], inputs: list[Any], path: str) -> list[Any]:
        a, b = own["cond_nconsts"], own["cond_nconsts"] + own["body_nconsts"]
        return jax.lax.while_loop(
            lambda state: self.run(own["cond_jaxpr"], inputs[:a] + state, path + "c")[0],
            lambda state: self.trip(own["body_jaxpr"], inputs[a:b] + state, path),
            inputs[b:],
        )

    def _scan(self, own: dict[str, Any], inputs: list[Any], path: str) -> list[Any]:
        a, b = own["num_consts"], own["num_consts"] + own["num_carry"]

        def body(state: list[Any], slices: list[Any]) -> tuple[list[Any], list[Any]]:
            results = self.trip(own["jaxpr"], inputs[:a] + state + slices, path)
            return results[: b - a], results[b - a :]

        options = own["length"], own["reverse"], own["unroll"]
        return list(itertools.chain(*jax.lax.scan(body, inputs[a:b], inputs[b:], *options)))


def rounded_operands(product: Any) -> list[bool]:
    """Whether a TPU rounds each operand of a `dot_general` equation to bfloat16."""
    is_float, given = jnp.issubdtype(product.invars[0].aval.dtype, jnp.floating), product.params
    pair = given["precision"] if isinstance(given["precision"], tuple) else (None, None)
    return [is_float and precision != jax.lax.Precision.HIGHEST for precision in pair]
