"""The vectors that an index keeps for reranking, and exact search over them."""

import math
import operator
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rabitq_jax.core import checks, loops, memory
from rabitq_jax.core.arrays import extremes, is_traced, namespace
from rabitq_jax.core.node import Array, OptionalArray, static
from rabitq_jax.kernels.call import Kernel, Operands
from rabitq_jax.kernels.common import costs, fused_scan, tiles
from rabitq_jax.kernels.common.frame import Frame
from rabitq_jax.kernels.common.fused_scan import Sizes
from rabitq_jax.kernels.common.masks import Allowed
from rabitq_jax.kernels.common.rotate import products
from rabitq_jax.kernels.common.search import (
    TILE_VALUES,
    Hits,
    Nearest,
    Plan,
    Queries,
    Stop,
    in_batches,
)

PRECISIONS = ("float32", "float16")
DEFERRED_QUERIES = 64  # In JAX, the queries that fall back on a scan go this many at a time.
WORKING_PEAK = 14  # The largest working value is below 2 ** this, which suits float16.


class Store(Operands):
    """Vectors in a working space where no squared distance overflows or vanishes.

    A working vector is the user's times `scale`, a power of two, or its unit vector under cosine.

    Attributes:
      shift: float32 (dim,). A working vector is its row plus this.
      scale: float32 (1,).
      rows: float32, float16, uint8 or int8 (size, dim), or None where they are not kept.
      steps: float32 (size,), by which the rows are multiplied, or None. An index has them for int8.
      places: int32 (size,), or None where the rows lie in order. A search's row r is then
        `rows[p]` for p = `places[r]`, or `added[~p]` if p is negative. Two rows may share a place.
      added: a second chunk like `rows`, or None.
    """

    shift: Array
    scale: Array
    rows: OptionalArray
    metric: str = static()
    steps: OptionalArray = None
    places: OptionalArray = None
    added: OptionalArray = None

    operand_name = "store"

    @classmethod
    def suiting(
        cls, vectors: np.ndarray, metric: str, precision: str = "float32"
    ) -> tuple["Store", np.dtype]:
        """Checks a matrix, and returns a store without rows that suits it, and their type.

        With "float32", rows take a narrower type wherever that loses nothing: bytes for pixels,
        SIFT descriptors and int8 embeddings, float16 for embeddings that were made in it. With
        "int8" they are rounded to bytes, unless they are bytes already.
        """
        peak, least_byte = check_rows(vectors, metric)
        dim = vectors.shape[1]
        scale = 1.0
        if metric != "cosine" and least_byte is None:
            scale = 2.0 ** min(WORKING_PEAK - math.frexp(peak)[1], 126)
        store = cls(np.zeros(dim, np.float32), np.full(1, scale, np.float32), None, metric)
        if least_byte is not None:
            return store.replace(shift=store.shift + np.float32(least_byte)), np.dtype(np.uint8)
        pieces = (store.to_working(chunk) for _, chunk in checks.chunks(vectors))
        if precision != "int8" and all((x.astype(np.float16) == x).all() for x in pieces):
            return store, np.dtype(np.float16)
        if precision != "float32":  # Far from the origin, rounding would take the differences away.
            store = store.replace(shift=store.center(vectors))
        return store, np.dtype(precision)

    @classmethod
    def traced_space(cls, vectors: Array, metric: str, precision: str = "float32") -> "Store":
        """In JAX: `suiting`. The rows' type cannot depend on the data, and is `precision`."""
        scale = jnp.ones(1, jnp.float32)
        if metric != "cosine":
            sizes = jnp.abs(vectors.astype(jnp.float32))
            scale = scale_for(jnp.where(sizes < jnp.inf, sizes, 0).max(initial=0))
        store = cls(jnp.zeros(vectors.shape[1], jnp.float32), scale, None, metric)
        return store.replace(shift=store.center(vectors)) if precision == "float16" else store

    @classmethod
    def build(cls, vectors: Array, metric: str, precision: str = "float32") -> "Store":
        """A store with its own copy of a matrix."""
        if is_traced(vectors):
            store = cls.traced_space(vectors, metric, precision)
            rows = store.to_working(checks.float32(vectors)) - store.shift[None]
            return store.replace(rows=rows.astype(precision))
        store, dtype = cls.suiting(vectors, metric, precision)
        return store.holding(vectors, dtype)

    def holding(self, vectors: np.ndarray, dtype: Any) -> "Store":
        """On the host: a store in the same space, with rows of this type for a checked matrix."""
        steps = memory.zeros(vectors.shape[:1], np.float32) if dtype == np.int8 else None
        store = self.replace(rows=memory.workspace.get().zeros(vectors.shape, dtype), steps=steps)
        for place, chunk in checks.chunks(vectors):
            store.put(place, chunk)
        return store

    def put(self, rows: np.ndarray | slice, vectors: np.ndarray) -> None:
        """On the host: writes checked float32 vectors into some of its rows."""
        values = self.to_working(vectors)
        values -= self.shift
        if self.steps is not None:
            self.steps[rows] = steps = np.maximum(np.abs(values).max(1) / 127, 1e-37)
            np.rint(np.divide(values, steps[:, None], out=values), out=values)
        self.rows[rows] = values

    @property
    def size(self) -> int:
        """The number of rows that a search can name."""
        return len(self.rows if self.places is None else self.places)

    def stored(
        self, rows: Array, take: Callable[[Array, Array], Array] = operator.getitem
    ) -> Array:
        """Some rows in their own type. `take(array, numbers)` gathers along the first axis."""
        places = rows if self.places is None else take(self.places, rows)
        if self.added is None:
            return take(self.rows, places)
        if type(places) is np.ndarray and type(self.rows) is np.ndarray:
            found, late = np.empty((*places.shape, self.dim), self.rows.dtype), places < 0
            found[~late], found[late] = self.rows[places[~late]], self.added[~places[late]]
            return found
        early, late = take(self.rows, places.clip(0)), take(self.added, (~places).clip(0))
        return jnp.where(places[..., None] >= 0, early, late)

    def part(self, first: Array, count: int) -> "Store":
        """In JAX: a store of consecutive rows alone, in order."""
        if self.places is None:
            rows = jax.lax.dynamic_slice_in_dim(self.rows, first, count)
        else:
            rows = self.stored(first + tiles.numbers(count))
        steps = (
            None if self.steps is None else jax.lax.dynamic_slice_in_dim(self.steps, first, count)
        )
        return self.replace(rows=rows, steps=steps, places=None, added=None)

    def values(self, rows: Array) -> Array:
        """Some rows as float32, without the shift."""
        values = self.stored(rows).astype(np.float32, copy=False)
        return values if self.steps is None else values * self.steps[rows][..., None]

    @property
    def dim(self) -> int:
        return self.shift.shape[-1]

    @property
    def is_rounded(self) -> bool:
        """Whether its rows lost bits. Float16 rows that lost none have no shift."""
        is_shifted = self.rows.dtype == np.float16 and bool(np.asarray(self.shift).any())
        return is_shifted or self.steps is not None

    def _inspect(self) -> None:
        checks.choice("metric", self.metric, checks.METRICS)

    def to_working(self, vectors: Array) -> Array:
        """A new float32 matrix of working vectors, from checked float32 ones.

        Traced ones cannot be checked. Those that are not `usable` become zero.
        """
        if type(vectors) is not np.ndarray and is_traced(vectors):
            vectors = jnp.where(usable(vectors, self.metric)[:, None], vectors, 0)
            if self.metric == "cosine":
                return Queries.prepare(vectors, "cosine", self.scale[0]).points
            return vectors * self.scale[0]
        if self.metric != "cosine":
            return vectors * np.asarray(self.scale)
        squares = np.einsum("ij,ij->i", vectors, vectors)
        least, most = extremes(squares) if len(squares) else (1, 1)
        if least < 1e-25 or most > 1e37:
            squares = np.einsum("ij,ij->i", vectors, vectors, dtype=np.float64)
        return (vectors / np.sqrt(squares)[:, None]).astype(np.float32, copy=False)

    def can_scale(self, vectors: np.ndarray) -> bool:
        """Whether this working space can hold the squared distances of more checked vectors."""
        if self.metric == "cosine" or not len(vectors):
            return True
        peak = max(max(map(abs, extremes(chunk))) for _, chunk in checks.chunks(vectors))
        return peak == 0 or 2.0**-30 < peak * float(np.asarray(self.scale)[0]) < 2.0**45

    def takes(self, vectors: np.ndarray) -> bool:
        """On the host: whether it can keep more checked vectors as well as it keeps its own."""
        if not self.can_scale(vectors):
            return False
        if self.rows is None or self.rows.dtype in (np.float32, np.int8):
            return True
        for _, chunk in checks.chunks(vectors):
            working = self.to_working(chunk)
            with np.errstate(over="ignore", invalid="ignore"):
                kept = (working - self.shift).astype(self.rows.dtype)
            if not (np.isfinite(kept) if self.is_rounded else kept + self.shift == working).all():
                return False
        return True

    def center(self, vectors: Array) -> Array:
        """A central working vector: the mean of a spaced sample, without its far outliers."""
        count = min(len(vectors), max(64, 4 * checks.CHUNK_VALUES // self.dim), 4096)
        sample = vectors[np.linspace(0, len(vectors) - 1, count).astype(np.int32)]
        sample = self.to_working(checks.float32(sample))
        xp = namespace(sample)
        middle = xp.median(sample[:: 1 + count // 128], axis=0)
        spreads = xp.abs(sample - middle[None]).max(1)
        near = spreads <= 10 * xp.median(spreads)
        if xp is np:
            return sample[near].mean(0, dtype=np.float64).astype(np.float32)
        return middle + (sample - middle[None]).mean(0, where=near[:, None])

    def take(self, rows: np.ndarray) -> np.ndarray:
        """Some vectors as the user gave them, up to rounding and, under cosine, length."""
        store = memory.on_host(self)
        vectors = store.values(rows)
        vectors += store.shift
        vectors /= store.scale
        return vectors

    def tiers(self, stop: Stop | None) -> Array | None:
        """`Plan.tiers` for a search of this store."""
        if stop is None or not stop.tiers:
            return None
        scale = self.scale if is_traced(self.scale) else np.asarray(self.scale)
        lengths, slacks = np.array(stop.tiers, np.float32).T
        scores = (lengths * scale) ** (1 if self.metric == "ip" else 2)
        return namespace(scale).stack([scores, slacks], axis=1)

    def queries(self, raw: Array) -> Queries:
        """In JAX: queries in the working space."""
        queries = Queries.prepare(raw, self.metric, self.scale[0])
        if self.rows is None or self.rows.dtype != np.float16:
            return queries
        squares = jnp.square(queries.points - self.shift[None]).sum(1)
        rounding = jnp.where(self.shift.any(), 2.0**-22 * squares, 0)  # Only rounded rows shift.
        return queries._replace(resolution=queries.resolution + rounding)

    def distances(self, points: Array, rows: Array | None) -> Array:
        """In JAX: working distances from (..., dim) points to their (..., n) rows, or to all."""
        stored = self.values(slice(None))[None] if rows is None else self.values(rows)
        shift = jnp.broadcast_to(self.shift, points.shape)
        if self.metric == "ip":
            return -(stored * points[..., None, :]).sum(-1) - (points * shift).sum(-1)[..., None]
        return jnp.square(stored - (points - shift)[..., None, :]).sum(-1)

    def bounds(self, points: Array, rows: Array) -> Array:
        """In JAX: lower bounds on the distances of all pairs of points and rows, by one product.

        The product rounds in proportion to the lengths, so they are taken about a central row.
        """
        center = jnp.sort(self.values(rows[:: -(-len(rows) // 5)]), axis=0)
        center = center[len(center) // 2][None]
        stored = self.values(rows) - center
        squares, error = jnp.square(stored).sum(1, keepdims=True), 1.2e-7 * (self.dim + 16)
        # The other terms go in as two more columns. Added afterwards, XLA would sum them anew for
        # each block of the product.
        ones = jnp.ones((len(points), 1), jnp.float32)
        if self.metric == "ip":
            center += self.shift[None]
            base = -(points * center).sum(1, keepdims=True) - error * jnp.linalg.norm(center)
            left, right = (
                [-points, base, ones],
                [stored, jnp.ones_like(squares), -error * squares**0.5],
            )
            return products(jnp.hstack(left), jnp.hstack(right))
        points = points - self.shift[None] - center
        own = (1 - 2 * error) * jnp.square(points).sum(1, keepdims=True)
        left, right = (
            [-2 * points, own, ones],
            [stored, jnp.ones_like(squares), (1 - 2 * error) * squares],
        )
        return jnp.maximum(products(jnp.hstack(left), jnp.hstack(right)), 0)

    def _sweep(self, queries: Queries, k: int, allowed: Allowed | None, ceilings: Array) -> Nearest:
        """The exact scan for a CPU, in steps that suit its cache."""
        points = queries.points
        return tiles.sweep(
            tiles.Progress.start(len(ceilings), k),
            ceilings,
            queries.valid,
            allowed,
            lambda rows: self.bounds(points, rows),
            lambda chosen, rows: self.distances(points[chosen], rows),
            size=self.size,
            dim=self.dim,
        ).nearest

    def scan(self, queries: Queries, k: int, allowed: Allowed | None, ceilings: Array) -> Hits:
        """In JAX: the exact nearest allowed rows, for a few queries."""
        nearest = fused_scan.by_platform(
            partial(self._sweep, queries, k, allowed, ceilings),
            partial(fused_scan.exact, self, queries, k, allowed, ceilings),
            len(ceilings),
            self.size,
            self.dim,
        )
        return self._hits(queries, nearest, allowed)

    def _hits(
        self, queries: Queries, nearest: Nearest, allowed: Allowed | None, reranked: int = 0
    ) -> Hits:
        """An exact scan counts each allowed row as measured. Any other counts it as scanned."""
        count = allowed.counts_for(len(queries.valid)) if allowed else self.size
        work = (count, jnp.minimum(count, reranked)) if reranked else (0, count)
        return queries.hits(nearest, *work)

    def _in_batches(
        self, scan: Callable[..., Nearest], k: int, most: int, inputs: dict, reranked: int = 0
    ) -> Hits:
        def search(raw: Array, allowed: Allowed | None, radii: Array | None) -> Hits:
            queries = self.queries(raw)
            nearest = scan(queries, k, allowed, queries.ceilings(radii))
            return self._hits(queries, nearest, allowed, reranked)

        return in_batches(search, TILE_VALUES // max(most, 1), **inputs)

    def fused_scan(
        self, k: int, is_exact: bool, sizes: Sizes, frame: Frame | None = None, **inputs: Array
    ) -> Hits:
        """In JAX: a scan for an accelerator, from the inputs of a `Plan`."""
        way = fused_scan.exact if is_exact else fused_scan.approximate
        scan = partial(way, self, sizes=sizes, frame=frame)
        reranked = 0 if is_exact else fused_scan.shortlist(k)
        return self._in_batches(scan, k, sizes.queries(self.size, self.dim, k), inputs, reranked)

    def twin_scan(self, k: int, **inputs: Array) -> Hits:
        """In JAX: `scan` for the inputs of a `Plan`."""
        most = TILE_VALUES // (tiles.sweep_width(self.size, self.dim) + k + self.dim)
        return fused_scan.by_platform(
            partial(self._in_batches, self._sweep, k, most, inputs),
            partial(self.fused_scan, k, True, **inputs),
            len(inputs["queries"]),
            self.size,
            self.dim,
        )

    def scan_or(self, probe: Callable[[], Hits], probed: float, k: int, inputs: dict) -> Hits:
        """In JAX: `probe()`, which reads `probed` rows a query, or an exact scan if cheaper."""
        count, scan = len(inputs["queries"]), partial(self.fused_scan, k, True, **inputs)
        if costs.of_row_scan(self, count) <= costs.of_probing(self.dim, count, probed):
            return fused_scan.by_platform(probe, scan, count, self.size, self.dim)
        return probe()

    def scan_deferred(
        self,
        hits: Hits,
        deferred: Array,
        queries: Queries,
        allowed: Allowed | None,
        ceilings: Array,
    ) -> Hits:
        """In JAX: `hits`, with a scan's results for the queries that were left to one."""
        some = min(len(deferred), DEFERRED_QUERIES)

        def step(state: tuple[Hits, Array]) -> tuple[Hits, Array]:
            chosen = tiles.first_marked(state[1], some)
            (old, wanted), own = tiles.pick(state, chosen), allowed and allowed.for_queries(chosen)
            rows, distances, work = self.scan(
                tiles.pick(queries, chosen), old[0].shape[1], own, ceilings[chosen]
            )
            pairs = zip((rows, distances, work + old[2]), old, strict=True)
            new = tuple(jnp.where(wanted[:, None], *pair) for pair in pairs)
            return tiles.put(state, chosen, (new, jnp.zeros_like(wanted)))

        return loops.while_loop(lambda state: state[1].any(), step, (hits, deferred))[0]

    def plan(self, k: int, allowed: Allowed | None = None, radii: Array | None = None) -> Plan:
        """The search for the exact nearest allowed rows."""
        return Plan(_KERNEL, self, _Settings(self.metric, k), allowed, radii)


def scale_for(peak: Array) -> Array:
    """In JAX: `Store.scale` for vectors whose largest magnitude is `peak`."""
    return jnp.ldexp(jnp.ones(1, jnp.float32), jnp.minimum(WORKING_PEAK - jnp.frexp(peak)[1], 126))


def usable(vectors: Array, metric: str) -> Array:
    """In JAX: the rows that `check_rows` would not refuse."""
    finite = jnp.isfinite(vectors.astype(jnp.float32)).all(1)
    return finite & (vectors != 0).any(1) if metric == "cosine" else finite


def check_rows(vectors: np.ndarray, metric: str) -> tuple[float, float | None]:
    """Refuses rows that cannot be indexed.

    Returns:
      The largest magnitude and, if a byte can hold each value, the value that byte 0 stands for.
    """
    least, most, bytes_suffice = 0.0, 0.0, metric != "cosine"
    for place, chunk in checks.chunks(vectors):
        low, high = extremes(chunk)
        if not math.isfinite(high - low):
            checks.finite("vectors", chunk, place.start)
        is_clear = metric != "cosine" or np.count_nonzero(chunk[:, 0]) == len(chunk)
        if not is_clear and not (nonzero := chunk.any(axis=1)).all():
            raise ValueError(
                f"row {place.start + int(np.argmin(nonzero))} of vectors is zero, so it has no "
                "cosine distance; drop it or use another metric"
            )
        least, most = min(least, low), max(most, high)
        bytes_suffice = bytes_suffice and most - least <= 255 and low.is_integer()
        bytes_suffice = bytes_suffice and (np.rint(chunk) == chunk).all()
    least_byte = -128.0 if -128 <= least < 0 and most <= 127 else least  # Room for any int8.
    return max(-least, most), least_byte if bytes_suffice else None


class _Settings(NamedTuple):
    metric: str
    k: int


def _twin(store: Store, settings: _Settings, **inputs: Array) -> Hits:
    return store.twin_scan(settings.k, **inputs)


_KERNEL = Kernel("exact_search", _twin)
