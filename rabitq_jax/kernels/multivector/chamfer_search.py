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
from rabitq_jax.kernels.common.fused_scan import LANES
from rabitq_jax.kernels.common.masks import Allowed
from rabitq_jax.kernels.common.rotate import matmul, products
from rabitq_jax.kernels.common.search import Hits, Nearest, Queries, mask_inputs, results

BLOCK = 32  # The rows that an accelerator gathers by one index. In bytes, they are a TPU's tile.
ROW_MULTIPLE = 1024  # With such a number of rows, it reads the blocks without copying the store.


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
        values = self.values(self.rows[rows])
        return values if self.scales is None else values * self.scales[rows][:, None]

    def values(self, rows: Array) -> Array:
        """What (n, width) stored rows hold, as float32 (n, dim)."""
        if not self.bits:
            return rows.astype(np.float32, copy=False)
        levels = bit_fields.unpack(rows, self.bits)[:, : len(self.shift)]
        return levels.astype(np.float32) - np.float32((2**self.bits - 1) / 2)


class _Settings(NamedTuple):
    bits: int
    k: int


def _by_rows(stored: TokenArrays, size: int, documents: Array, asked: Array) -> Array:
    """Each query token's best product in each document, from `size` rows of each at a time."""
    sets, width, _ = documents.shape

    def raise_maxima(maxima: Array, rows: Array, inside: Array) -> Array:
        rows = jnp.where(inside, rows, documents[..., :1]).swapaxes(1, 2)  # Repeats do no harm.
        tokens = stored.residuals(rows.ravel()).reshape(sets, size * width, -1)
        return jnp.maximum(maxima, products(tokens, asked).reshape(sets, size, width, -1).max(1))

    maxima = jnp.full((sets, width, asked.shape[1]), -jnp.inf, jnp.float32)
    return _over_tiles(documents, size, raise_maxima, maxima)


def _by_blocks(stored: TokenArrays, size: int, documents: Array, asked: Array) -> Array:
    """`_by_rows` from the aligned blocks that a document touches, for a store of whole LANES."""
    (sets, width, _), starts, parts = documents.shape, documents[..., :1], LANES // size

    def raise_maxima(maxima: Array, rows: Array, inside: Array) -> Array:
        blocks = rows[..., 0] // size
        own = stored.rows.reshape(-1, size, stored.rows.shape[1])[blocks]
        values = stored.values(own.reshape(-1, own.shape[3])).reshape(sets, width, size, -1)
        if stored.bits:  # Levels are exact in bfloat16, and then take a TPU three passes, not six.
            values = values.astype(jnp.bfloat16)
        axes = ((3,), (2,)), ((0,), (0,))
        found = jax.lax.dot_general(values, asked, axes, "highest", jnp.float32)
        if stored.scales is not None:  # Narrower rows than LANES would be a padded copy.
            scales = stored.scales.reshape(-1, LANES)[blocks // parts]
            choices = jnp.split(scales, parts, axis=2)
            part = jnp.broadcast_to(blocks[..., None] % parts, rows.shape)
            found *= jax.lax.select_n(part, *choices)[..., None]
        found = jnp.where((inside & (rows >= starts))[..., None], found, -jnp.inf)
        return jnp.maximum(maxima, found.max(2))

    maxima = jnp.full((sets, width, asked.shape[1]), -jnp.inf, jnp.float32)
    aligned = documents + starts % size * np.array([[[-1, 1]]], np.int32)
    return _over_tiles(aligned, size, raise_maxima, maxima)


class _Steps(NamedTuple):
    """The size of one product.

    Attributes:
      maxima: `_by_rows` or `_by_blocks`.
      tokens: those of each document, and of each query.
      documents: the most for each query.
      values: the most numbers in its scores and its operands.
    """

    maxima: Callable[[TokenArrays, int, Array, Array], Array]
    tokens: int
    documents: int
    values: int


CACHED = _Steps(_by_rows, 16, 32, tiles.STEP_VALUES)
LARGE = _Steps(_by_blocks, BLOCK, 512, 1 << 24)
LEAST_DOCUMENTS = 32


def _over_tiles(spans: Array, size: int, fold: Callable[..., Array], start: Array) -> Array:
    """Folds `fold(state, rows, inside)` over (..., 2) spans, `size` rows of each at a time."""

    def step(number: Array, state: Array) -> Array:
        places = (number * size + tiles.numbers(size)).reshape(*[1] * (spans.ndim - 1), size)
        return fold(state, spans[..., :1] + places, places < spans[..., 1:])

    return loops.fori_loop(-(-spans[..., 1].max() // size), step, start)


def _similarities(
    stored: TokenArrays, steps: _Steps, queries: Callable, spans: Array, documents: Array
) -> Array:
    """Chamfer similarities to the residuals, for the spans (1 or queries, n, 2) of documents."""
    count, (sets, width, _) = len(spans), documents.shape

    def add(totals: Array, *place: Array) -> Array:
        asked = queries(*place)
        # Documents that all queries share meet them in one product.
        asked = asked.reshape(sets, -1, asked.shape[-1])
        maxima = steps.maxima(stored, steps.tokens, documents, asked)
        sums = maxima.reshape(sets, width, -1, steps.tokens).sum(3)
        return totals + sums.swapaxes(1, 2).reshape(count, width)

    return _over_tiles(spans, steps.tokens, add, jnp.zeros((count, width), jnp.float32))


def _search(
    stored: TokenArrays,
    steps: _Steps,
    k: int,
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
    # A group of documents is as large as leaves room for all queries, within the limits.
    each = steps.tokens * (steps.tokens + (0 if candidates is None else dim))
    fitting = steps.values / max(each * len(query_spans), steps.tokens * dim)
    group = tiles.power_of_two(fitting, LEAST_DOCUMENTS, steps.documents)
    offered = len(stored.spans) if candidates is None else candidates.shape[1]
    group = min(group, LEAST_DOCUMENTS * max(-(-offered // LEAST_DOCUMENTS), 1))
    starts, lengths = stored.spans.T  # To gather pairs, a TPU would pad them all to 128 numbers.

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

        peaks = _over_tiles(spans, steps.tokens, widen, zeros)
        units = jnp.where(peaks > 0, peaks, 1)
        # Documents of like length go together, so that little of a product is padding.
        listed = tiles.numbers(len(lengths))[None] if listed is None else listed
        listed = jax.lax.sort((jnp.where(listed >= 0, -lengths[listed], 0), listed))[1]
        listed = jnp.pad(listed, ((0, 0), (0, -listed.shape[1] % group)), constant_values=-1)

        def offer(number: Array, state: tuple[Nearest, Array]) -> tuple[Nearest, Array]:
            rows = jax.lax.dynamic_slice_in_dim(listed, number * group, group, 1)
            wanted = (rows >= 0) & (lengths[rows] > 0) & (allowed.allows(rows) if allowed else True)
            needed = wanted.any(0, keepdims=True) if len(rows) == 1 else wanted
            documents = jnp.where(needed[..., None], jnp.stack([starts[rows], lengths[rows]], 2), 0)
            scores = _similarities(
                stored, steps, lambda *at: tile(*at) / units[:, None, None], spans, documents
            )
            rows, wanted = (jnp.broadcast_to(x, scores.shape) for x in (rows, wanted))
            nearest = state[0].merge(rows, jnp.where(wanted, -scores, jnp.inf))
            return nearest, state[1] + wanted.sum(1, dtype=jnp.int32)

        start = Nearest.empty(count, k), jnp.zeros(count, jnp.int32)
        nearest, scored = loops.fori_loop(listed.shape[1] // group, offer, start)
        valid = (spans[:, 1] > 0) & (peaks < jnp.inf)
        bias = -_over_tiles(spans, steps.tokens, add_shift, zeros)
        return Queries(None, valid, units, zeros + 1, bias, zeros - jnp.inf).hits(
            nearest, 0, scored
        )

    most = max(steps.values // (group * each), 1)
    return loops.map_batches(search, min(most, steps.values // k), query_spans, owners, candidates)


def _twin(stored: TokenArrays, settings: _Settings, **inputs: Array | None) -> Hits:
    def in_blocks() -> Hits:
        spare = -len(stored.rows) % LANES if len(stored.rows) else LANES
        scales = None if stored.scales is None else jnp.pad(stored.scales, (0, spare))
        whole = stored.replace(rows=jnp.pad(stored.rows, ((0, spare), (0, 0))), scales=scales)
        return _search(whole, LARGE, settings.k, **inputs)

    return loops.by_platform(lambda: _search(stored, CACHED, settings.k, **inputs), in_blocks)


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
