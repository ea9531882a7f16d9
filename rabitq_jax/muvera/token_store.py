"""The tokens that an index keeps for reranking: as floats, as bytes or as RaBitQ codes."""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from rabitq_jax import grid
from rabitq_jax.core import checks, compiled, keys, memory, progress
from rabitq_jax.core.arrays import is_traced, namespace
from rabitq_jax.core.node import Array, Node
from rabitq_jax.kernels.common import bit_fields
from rabitq_jax.kernels.common.masks import Allowed
from rabitq_jax.kernels.common.search import Hits
from rabitq_jax.kernels.multivector import chamfer_search
from rabitq_jax.kernels.multivector.chamfer_search import ROW_MULTIPLE, TokenArrays
from rabitq_jax.kernels.multivector.spans import without_padding
from rabitq_jax.muvera.sets import TokenSets, room_for, rows_of, spans_of
from rabitq_jax.rotation import Rotation

PRECISIONS = ("float32", "float16", "int8", "codes")
SAMPLE_TOKENS = 4096


class TokenStore(Node):
    """Documents' tokens. Any but float32 are kept about their centre, each with its own scale.

    Attributes:
      rotation: for RaBitQ codes only. The arrays are then in its rotated space.
    """

    arrays: TokenArrays
    rotation: Rotation | None

    @classmethod
    def plan(cls, sets: TokenSets, key: Array, precision: str, bits: int = 8) -> "TokenStore":
        """A store without documents that suits these. `bits` is for "codes"."""
        rotation = Rotation.create(key, sets.dim) if precision == "codes" else None
        dim = rotation.size if rotation else sets.dim
        bits = {"int8": 8, "codes": bits}.get(precision, 0)
        rows = np.zeros((0, (dim + -dim % 4) * bits // 8 or dim), "uint8" if bits else precision)
        none, spans = np.zeros(0, np.float32), np.zeros((0, 2), np.int32)
        store = cls(TokenArrays(np.zeros(dim, np.float32), spans, none, None, rows, bits), rotation)
        if precision == "float32" or is_traced(sets, key):
            return store
        source = sets.source if isinstance(sets, Corpus) else None
        previous = np.asarray(source.arrays.shift) if source else None
        shift = _choose_shift(store._sample(sets), previous)
        return store.replace(arrays=store.arrays.replace(shift=shift))

    def __len__(self) -> int:
        return self.arrays.spans.shape[0]

    @property
    def dim(self) -> int:
        return self.rotation.dim if self.rotation else self.arrays.shift.shape[0]

    @property
    def precision(self) -> str:
        if self.rotation:
            return "codes"
        return "int8" if self.arrays.bits else str(self.arrays.rows.dtype)

    def suits(self, sets: TokenSets) -> bool:
        """Whether more sets are large enough to keep their precision beside this shift."""
        shift = np.abs(np.asarray(self.arrays.shift)).max()
        return bool(shift <= 4 * np.median(np.abs(self._sample(sets)).max(1)))

    def filled(self, sets: TokenSets, order: np.ndarray | None = None) -> Self:
        """A store of this kind with these sets, in `order`."""
        order = np.arange(len(sets)) if order is None else order
        spans = memory.aligned(spans_of(np.asarray(sets.lengths)[order]))
        new = self.blank(int(spans[:, 1].sum()))
        new = new.replace(spans=spans, radii=memory.zeros((len(spans),), np.float32))
        self.write(new, TokenSets(sets.tokens, np.asarray(sets.spans)[order]))
        if isinstance(sets, Corpus) and sets.source:
            places = np.flatnonzero(order < len(sets.numbers))
            source = memory.on_host(sets.source.arrays)
            _carry(new, places, source, sets.numbers[order[places]])
        return self.replace(arrays=new)

    def blank(self, tokens: int) -> TokenArrays:
        """Its arrays on the host, with zeros for at least so many tokens in place of its own."""
        checks.integer("the number of tokens", tokens, 0, checks.MAX_ROWS)
        if tokens >= 256 * ROW_MULTIPLE:  # A copy of a smaller store takes an accelerator no time.
            tokens = min(tokens + -tokens % ROW_MULTIPLE, checks.MAX_ROWS)
        old, zeros = memory.on_host(self.arrays), memory.workspace.get().zeros
        return old.replace(
            scales=None if old.rows.dtype == np.float32 else zeros((tokens,), np.float32),
            rows=zeros((tokens, old.rows.shape[1]), old.rows.dtype),
        )

    def repacked(self, documents: np.ndarray, tokens: int) -> TokenArrays:
        """On the host: new arrays for so many tokens. Any but these documents are left empty."""
        old, new = self.arrays, self.blank(tokens)
        spans = memory.zeros(old.spans.shape, np.int32)
        spans[documents] = spans_of(old.spans[documents, 1])
        rows = _checked_rows(old, documents)
        memory.copy_rows(new.rows, np.arange(len(rows)), old.rows, rows)
        if new.scales is not None and old.scales is not None:
            new.scales[: len(rows)] = old.scales[rows]
        return new.replace(spans=spans)

    def write(self, arrays: TokenArrays, sets: TokenSets) -> None:
        """Fills the rows and radii of host arrays, whose spans lie in the order of the sets."""
        with progress.bar("Storing", len(sets), "documents") as bar:
            for place in sets.pieces(max(1, checks.CHUNK_VALUES // 4 // self.dim)):
                self._write(arrays, place.start, sets[place])
                bar.update(place.stop - place.start)

    def _write(self, arrays: TokenArrays, first: int, sets: TokenSets) -> None:
        residuals = self._rotated(sets.tokens) - arrays.shift
        rows = slice(arrays.spans[first, 0], arrays.spans[first, 0] + len(residuals))
        if arrays.scales is None:
            arrays.rows[rows] = residuals
            return
        arrays.rows[rows], arrays.scales[rows], radii = self._round(residuals)
        arrays.radii[first : first + len(sets)] = np.maximum.reduceat(radii, sets.spans[:, 0])

    def _round(self, residuals: Array) -> tuple[Array, Array, Array]:
        """The rows and scales of tokens about the shift, and their lengths."""
        xp, bits = namespace(residuals), self.arrays.bits
        peaks = xp.abs(residuals).max(1)
        units = residuals / xp.where(peaks > 0, peaks, 1)[:, None]
        lengths = xp.linalg.norm(units, axis=1)
        if self.rotation:  # A decoded token is longer than the one that it stands for.
            encoding = _codes(units, bits)
            levels, scales = encoding.levels, encoding.scale
            lengths = encoding.grid_norms * scales
        elif bits:
            levels, scales = xp.rint(units * 127.5 + 127.5).astype(np.uint8), 1 / 127.5
            levels = xp.pad(levels, ((0, 0), (0, -self.dim % 4)))
        else:
            levels, scales = units.astype(np.float16), 1.0
        return (
            bit_fields.pack(levels, bits) if bits else levels,
            peaks * scales,
            peaks * lengths,
        )

    def holding(self, sets: TokenSets, order: Array | None) -> Self:
        """In JAX: a store of this kind with these sets, in `order`. Their tokens stay in place."""
        tokens, owners = without_padding(checks.float32(jnp.asarray(sets.tokens)), sets.spans)
        tokens = self._rotated(jnp.where(jnp.isfinite(tokens), tokens, 0))
        arrays = self.arrays.replace(radii=jnp.zeros(len(sets), jnp.float32), rows=tokens)
        if self.precision != "float32":
            shift = tokens.sum(0) / jnp.maximum(sets.lengths.sum(), 1).astype(jnp.float32)
            rows, scales, lengths = self._round(tokens - shift[None])
            radii = jnp.maximum(jax.ops.segment_max(lengths, owners, len(sets)), 0)
            arrays = arrays.replace(shift=shift, radii=radii, scales=scales, rows=rows)
        spans, order = jnp.asarray(sets.spans), slice(None) if order is None else order
        return self.replace(arrays=arrays.replace(spans=spans[order], radii=arrays.radii[order]))

    def take(self, documents: np.ndarray) -> "Corpus":
        """Some documents, as well as they are known."""
        arrays = memory.on_host(self.arrays)
        spans, rows = arrays.spans[documents], _checked_rows(arrays, documents)
        tokens = np.empty((len(rows), self.dim), np.float32)
        step = max(1, checks.CHUNK_VALUES // 4 // self.dim)
        for start in range(0, len(rows), step):
            piece = arrays.residuals(rows[start : start + step]) + arrays.shift
            if self.rotation:  # Whole steps only, for one compilation.
                whole = np.pad(piece, ((0, step - len(piece)), (0, 0)))
                piece = np.asarray(_invert(self.rotation, whole))[: len(piece)]
            tokens[start : start + step] = piece
        return Corpus(tokens, spans_of(spans[:, 1]), self, documents)

    def search(
        self, queries: TokenSets, k: int, allowed: Allowed | None = None, candidates: Array = None
    ) -> Hits:
        """The best allowed documents, of all or of int32 (queries, any) candidates."""
        tokens = self._rotated(checks.float32(queries.tokens))
        return chamfer_search.chamfer_search(
            tokens, queries.spans, self.arrays, k, allowed, candidates
        )

    def _rotated(self, tokens: Array) -> Array:
        return self.rotation.apply_fast(tokens) if self.rotation else tokens

    def _sample(self, sets: TokenSets) -> np.ndarray:
        count = min(SAMPLE_TOKENS, int(np.asarray(sets.lengths).sum()))
        return self._rotated(sets.sample_tokens(keys.generator(0), count))


class Corpus(TokenSets):
    """Documents on their way into a store, with what else is known about them.

    Attributes:
      source: the store that the first of them were decoded from, if any,
      numbers: and their numbers there. Their rows are carried over, so rebuilding adds no error.
      queries: samples of what will be asked, if the user gave any.
    """

    source: TokenStore | None = None
    numbers: Array = None
    queries: TokenSets | None = None


_invert = compiled.jit(Rotation.invert)


def _checked_rows(arrays: TokenArrays, documents: np.ndarray) -> np.ndarray:
    spans = arrays.spans[documents]
    if (spans < 0).any() or (spans.sum(1, dtype=np.int64) > len(arrays.rows)).any():
        raise ValueError("the index is damaged: a document lies outside its tokens")
    return rows_of(spans)


def _carry(to: TokenArrays, places: np.ndarray, source: TokenArrays, numbers: np.ndarray) -> None:
    """Copies documents between host arrays, if both keep rounded tokens in the same way."""
    if to.scales is None or source.scales is None:
        return
    if to.bits == source.bits and np.array_equal(to.shift, source.shift):
        rows, source_rows = rows_of(to.spans[places]), rows_of(source.spans[numbers])
        to.rows[rows], to.scales[rows] = source.rows[source_rows], source.scales[source_rows]
        to.radii[places] = source.radii[numbers]


def _distances(tokens: np.ndarray, point: np.ndarray | int) -> np.ndarray:
    """What sets the rounding error of tokens that are stored about a point."""
    return np.abs(tokens - point).max(1)


def _swamps(shift: np.ndarray, tokens: np.ndarray) -> bool:
    """Whether a shift is so long that the shortest tokens would lose precision by it."""
    return bool((_distances(tokens, shift) > 2 * _distances(tokens, 0)).mean() > 0.01)


def _choose_shift(tokens: np.ndarray, previous: np.ndarray | None) -> np.ndarray:
    """The median token, which no outlier moves, unless the previous shift is about as good."""
    shift = np.median(tokens, axis=0)
    shift = np.zeros_like(shift) if _swamps(shift, tokens) else shift
    if previous is None or previous.shape != shift.shape or _swamps(previous, tokens):
        return shift
    old, new = (np.median(_distances(tokens, point)) for point in (previous, shift))
    return previous if old <= 1.5 * new else shift


_encode = compiled.jit(grid.encode, static_argnums=1)


def _codes(vectors: Array, bits: int) -> grid.Encoding:
    if is_traced(vectors):
        return grid.encode(vectors, bits)
    padded = np.pad(vectors, ((0, room_for(len(vectors)) - len(vectors)), (0, 0)))
    return grid.Encoding(*(np.asarray(part)[: len(vectors)] for part in _encode(padded, bits)))
