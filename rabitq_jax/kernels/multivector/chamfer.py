"""Exact Chamfer similarity between ragged sets of tokens, as spans.py describes them."""

from collections.abc import Callable
from functools import partial, wraps
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from rabitq_jax.core import compiled, loops
from rabitq_jax.core.arrays import is_traced
from rabitq_jax.core.node import Array
from rabitq_jax.kernels.call import Kernel
from rabitq_jax.kernels.multivector.spans import (
    STEP_VALUES,
    Pieces,
    in_blocks,
    in_steps,
    without_padding,
)

Function = Callable[..., Array]
QUERY_TOKENS = 1024  # The most in one product.


def with_derivative(formula: Function) -> Callable[[Function], Function]:
    """Gives a kernel call the derivatives of its formula in plain JAX, of any order."""

    def decorate(call: Function) -> Function:
        differentiable = jax.custom_jvp(lambda *arguments: jnp.asarray(call(*arguments)))
        differentiable.defjvp(lambda primals, tangents: jax.jvp(formula, primals, tangents))

        @wraps(call)
        def either(*arguments: Any) -> Array:
            return (differentiable if is_traced(arguments) else call)(*arguments)

        return either

    return decorate


def _masked(products: Array, inside: Array) -> Array:
    return jnp.minimum(
        products, jnp.where(inside, jnp.inf, -jnp.inf).astype(jnp.float32)[..., None]
    )


@jax.custom_jvp
def _largest(products: Array, inside: Array) -> Array:
    """The maxima of each piece's (size, n) products, or infinity where one is not finite.

    A TPU fuses this into the product, which it would not do with a comparison of each. The
    derivative keeps only the places of the maxima.
    """
    maxima = _masked(products, inside).max(1)
    return jnp.where((0 * products).sum(1) == 0, maxima, jnp.inf)


@_largest.defjvp
def _largest_change(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    @partial(jax.checkpoint, prevent_cse=False)
    def chosen(changes: Array, places: Array) -> Array:
        rows = jax.lax.broadcasted_iota(jnp.int32, changes.shape, 1)
        return jnp.where(rows == places[:, None], changes, 0).sum(1)

    return _largest(*primals), chosen(tangents[0], jax.lax.argmax(_masked(*primals), 1, jnp.int32))


@compiled.jit
def _formula(query_tokens: Array, tokens: Array, query_spans: Array, spans: Array) -> Array:
    """Σ_q max_p <q,p> in differentiable JAX. A product has some query tokens and some pieces."""
    query_tokens, query_owners = without_padding(query_tokens, query_spans)
    blocks = in_blocks(tokens, len(spans))
    pieces, (_, size, dim) = Pieces.of(blocks, spans), blocks.shape
    width = min(QUERY_TOKENS, max(STEP_VALUES, tokens.size) // len(pieces.owners))
    asked = in_steps(query_tokens, width), in_steps(query_owners, width, len(query_spans))
    steps = pieces.in_steps(STEP_VALUES // (size * max(asked[0].shape[1], dim)), len(spans))

    @partial(jax.checkpoint, prevent_cse=False)
    def add(scores: Array, some: tuple[Array, Array]) -> tuple[Array, None]:
        def best(own: Pieces) -> Array:
            found = jnp.einsum("ptd,qd->ptq", own.tokens(blocks), some[0], precision="highest")
            return _largest(found, own.inside)

        maxima = jax.lax.map(best, steps).reshape(-1, len(some[0]))
        maxima = jax.ops.segment_max(
            maxima, steps.owners.ravel(), len(spans), indices_are_sorted=True
        )
        maxima = jnp.where(maxima < jnp.inf, maxima, jnp.nan)
        return scores.at[some[1]].add(maxima.T, mode="drop"), None

    with loops.varying_like(asked, blocks, spans):
        scores = loops.varying(jnp.zeros((len(query_spans), len(spans)), jnp.float32))
    return jax.lax.scan(add, scores, asked)[0]


def _twin(documents: dict, _: Any, query_spans: Array, query_tokens: Array) -> tuple[Array]:
    return (_formula(query_tokens[0], documents["tokens"], query_spans, documents["spans"]),)


_KERNEL = Kernel("chamfer", _twin, ragged=True)


@with_derivative(_formula)
def chamfer(query_tokens: Array, tokens: Array, query_spans: Array, spans: Array) -> Array:
    """float32 (queries, documents). A pair with a product that is not finite gets NaN."""
    queries = {"query_spans": query_spans, "query_tokens": query_tokens[None]}
    results = {"scores": ((len(query_spans), len(spans)), np.float32)}
    return _KERNEL(queries, {"spans": spans, "tokens": tokens}, results)[0]
