"""Search by Chamfer similarity over stored tokens. See kernels/multivector/chamfer_search.cc."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rabitq_jax.core import loops
from rabitq_jax.core.arrays import is_traced
from rabitq_jax.core.node import Array, static
from rabitq_jax.kernels.call import Kernel, Operands
from rabitq_jax.kernels.common import bit_fields, tiles
from rabitq_jax.kernels.common.masks import Allowed
from rabitq_jax.kernels.common.rotate import matmul, products
from rabitq_jax.kernels.common.search import Hits, Nearest, Queries, mask_inputs, results

# One product of the twin has this many tokens of each of this many documents, and of each query.
STEP_TOKENS, STEP_DOCUMENTS, QUERY_TOKENS = 16, 32, 16


class TokenArrays(Operands):
    """The tokens of documents. A token is `shift` plus its scale times its row's values.

    Attributes:
      shift: float32 (dim,).
      spans: int32 (documents, 2): each one's first row and length. An empty one is never found.
      radii: float32 (documents,): the distance from `shift` to its farthest token.
      scales: float32 (rows,), or None for float32 rows.
      rows: float32 or float16 (rows, dim), or levels as `bit_fields.pack` lays them out.
      bits: the bits of a level, or 0 for floats. A level's value is its distance from the middle.
    """

    shift: Array
    spans: Array
    radii: Array
    scales: Array | None
    rows: Array
    bits: int = static()

    def residuals(self, rows: Array) -> Array:
        """The tokens in some rows, less `shift`. It takes NumPy arrays or JAX's, not a mix."""
        values = self.rows[rows]
        if self.scales is None:
            return values
        if self.bits:
            levels = bit_fields.unpack(values, self.bits)[:, : len(self.shift)]
            values = levels.astype(np.float32) - np.float32((2**self.bits - 1) / 2)
        return values.astype(np.float32) * self.scales[rows][:, None]


class _Settings(NamedTuple):
    bits: int
    k: int


def _over_tiles(spans: Array, size: int, fold: Callable[..., Array], start: Array) -> Array:
    """Folds `fold(state, rows, inside)` over (..., 2) spans, `size` rows of each at a time."""

    def step(number: Array, state: Array) -> Array:
        places = (number * size + tiles.numbers(size)).reshape(*[1] * (spans.ndim - 1), size)
        return fold(state, spans[..., :1] + places, places < spans[..., 1:])

    return loops.fori_loop(-(-spans[..., 1].max() // size), step, start)


def _similarities(stored: TokenArrays, queries: Callable, spans: Array, documents: Array) -> Array:
    """Chamfer similarities to the residuals, for the spans (1 or queries, n, 2) of documents."""
    count, (sets, width, _) = len(spans), documents.shape

    def add(totals: Array, *place: Array) -> Array:
        asked = queries(*place)
        # Documents that all queries share meet them in one product.
        asked = asked.reshape(sets, -1, asked.shape[-1])

        def raise_maxima(maxima: Array, rows: Array, inside: Array) -> Array:
            rows = jnp.where(inside, rows, documents[..., :1]).swapaxes(1, 2)  # Repeats do no harm.
            tokens = stored.residuals(rows.ravel()).reshape(sets, STEP_TOKENS * width, -1)
            found = products(tokens, asked).reshape(sets, STEP_TOKENS, width, -1)
            return jnp.maximum(maxima, found.max(1))

        maxima = jnp.full((sets, width, asked.shape[1]), -jnp.inf, jnp.float32)
        maxima = _over_tiles(documents, STEP_TOKENS, raise_maxima, maxima)
        sums = maxima.reshape(sets, width, -1, QUERY_TOKENS).sum(3)
        return totals + sums.swapaxes(1, 2).reshape(count, width)

    return _over_tiles(spans, QUERY_TOKENS, add, jnp.zeros((count, width), jnp.float32))


def _twin(
    stored: TokenArrays,
    settings: _Settings,
    query_spans: Array,
    query_tokens: Array,
    owners: Array | None,
    candidates: Array | None,
    masks: Array | None,
    counts: Array | None,
) -> Hits:
    """Scores every candidate in floats. Its loops follow the lengths, so its shapes need not."""
    matrices, length, dim = query_tokens.shape
    if matrices > 1:  # Under vmap each query has its own.
        query_spans = query_spans.at[:, 0].add(length * tiles.numbers(matrices))
    tokens = jnp.pad(query_tokens.reshape(matrices * length, dim), ((0, 1), (0, 0)))
    lengths = stored.spans[:, 1]

    def search(spans: Array, owners: Array | None, listed: Array | None) -> Hits:
        count, allowed = len(spans), None if masks is None else Allowed(masks, counts, owners)
        zeros = jnp.zeros(count, jnp.float32)

        def tile(rows: Array, inside: Array) -> Array:
            return jnp.where(inside[..., None], tokens[rows], 0)

        def widen(peaks: Array, *place: Array) -> Array:
            sizes = jnp.abs(tile(*place))
            return jnp.maximum(peaks, jnp.where(sizes < jnp.inf, sizes, jnp.inf).max((1, 2)))

        def add_shift(total: Array, *place: Array) -> Array:
            return total + matmul(tile(*place), stored.shift).sum(1)

        peaks = _over_tiles(spans, QUERY_TOKENS, widen, zeros)
        units = jnp.where(peaks > 0, peaks, 1)
        # Documents of like length go together, so that little of a product is padding.
        listed = tiles.numbers(len(lengths))[None] if listed is None else listed
        order = jnp.argsort(jnp.where(listed >= 0, lengths[listed], 0), axis=1, descending=True)
        listed = jnp.take_along_axis(listed, order, 1)
        listed = jnp.pad(
            listed, ((0, 0), (0, -listed.shape[1] % STEP_DOCUMENTS)), constant_values=-1
        )

        def offer(number: Array, state: tuple[Nearest, Array]) -> tuple[Nearest, Array]:
            rows = jax.lax.dynamic_slice_in_dim(listed, number * STEP_DOCUMENTS, STEP_DOCUMENTS, 1)
            wanted = (rows >= 0) & (lengths[rows] > 0) & (allowed.allows(rows) if allowed else True)
            needed = wanted.any(0, keepdims=True) if len(rows) == 1 else wanted
            documents = jnp.where(needed[..., None], stored.spans[rows], 0)
            scores = _similarities(
                stored, lambda *at: tile(*at) / units[:, None, None], spans, documents
            )
            rows, wanted = (jnp.broadcast_to(x, scores.shape) for x in (rows, wanted))
            nearest = state[0].merge(rows, jnp.where(wanted, -scores, jnp.inf))
            return nearest, state[1] + wanted.sum(1, dtype=jnp.int32)

        start = Nearest.empty(count, settings.k), jnp.zeros(count, jnp.int32)
        nearest, scored = loops.fori_loop(listed.shape[1] // STEP_DOCUMENTS, offer, start)
        valid = (spans[:, 1] > 0) & (peaks < jnp.inf)
        bias = -_over_tiles(spans, QUERY_TOKENS, add_shift, zeros)
        return Queries(None, valid, units, zeros + 1, bias, zeros - jnp.inf).hits(
            nearest, 0, scored
        )

    values = STEP_DOCUMENTS * STEP_TOKENS * (QUERY_TOKENS + (0 if candidates is None else dim))
    most = tiles.STEP_VALUES // (values + settings.k)
    return loops.map_batches(search, most, query_spans, owners, candidates)


_KERNEL = Kernel("chamfer_search", _twin)


def chamfer_search(
    tokens: Array,
    spans: Array,
    stored: TokenArrays,
    k: int,
    allowed: Allowed | None,
    candidates: Array,
) -> Hits:
    """Each query's k best allowed candidates, at their negated Chamfer similarity.

    Candidates are int32 (queries, any), with -1 for none, or None for every document.
    A query that is empty or not finite finds nothing.
    """
    if not _KERNEL.is_native and not is_traced(tokens):  # Few shapes, few compilations.
        tokens = np.pad(tokens, ((0, (1 << len(tokens).bit_length()) - len(tokens)), (0, 0)))
    per_row = {
        "query_spans": spans,
        "query_tokens": tokens[None],
        "owners": allowed and allowed.owners,
        "candidates": candidates,
    }
    return _KERNEL(
        per_row,
        stored,
        results(len(spans), k),
        _Settings(stored.bits, k),
        extra=mask_inputs(allowed),
    )
