"""Distances to the rows of a store by one product, with bounds on its rounding. All in JAX."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rabitq_jax.core import loops
from rabitq_jax.core.node import Array
from rabitq_jax.kernels.common import rotate

BUNCHED = 0.25  # Unit rows are centred if their squared distances from one another are under this.


def row_sums(values: Array) -> Array:
    """Along the last axis, in float32. A TPU computes them several times sooner as a product."""
    ones = jnp.ones((8, values.shape[-1]), jnp.float32)  # Of one row, XLA would make a sum.
    precision = jax.lax.Precision.DEFAULT, jax.lax.Precision.HIGHEST
    # `einsum` may swap its operands and not their precisions.
    return jax.lax.dot_general(ones, values, (((1,), (values.ndim - 1,)), ((), ())), precision)[0]


def distances(store: Any, points: Array, rows: Array, stored: Array | None = None) -> Array:
    """`Store.distances` for an accelerator. `stored` are the rows, if they are gathered already."""
    # The barrier keeps narrow rows narrow until the product reads them.
    values = jax.lax.optimization_barrier(store.stored(rows) if stored is None else stored)
    values = values.astype(jnp.float32)
    values = values if store.steps is None else values * store.steps[rows][..., None]
    if store.metric == "ip":
        return -row_sums(values * points[:, None]) - (points * store.shift[None]).sum(1)[:, None]
    return row_sums(jnp.square(values - (points - store.shift[None])[:, None]))


class Frame(NamedTuple):
    """An origin among the rows. A product errs in proportion to the lengths taken from there.

    With r a row and p a query's `terms`, a distance is c - <p, r>, plus |r|² unless under "ip".

    Attributes:
      center: (1, dim). It is the median of three rows, which leaves bytes exact in bfloat16.
      squares: (rows,), each |r|².
    """

    center: Array
    squares: Array

    @classmethod
    def of(cls, store: Any, is_rough: bool = False, is_rare: bool = False) -> "Frame":
        """The frame of a store whose rows lie in order.

        Unit rows that are spread out keep the true origin, which saves a pass over them. Rounded
        ones are only roughly of unit length. A branch that `is_rare` takes the sums that are
        quickest to compile.
        """
        a, b, c = (store.values(slice(i, i + 1)) for i in np.array([1, 3, 5]) * store.size // 6)
        center = jnp.clip(a, jnp.minimum(b, c), jnp.maximum(b, c))
        center = jnp.where(jnp.isfinite(center), center, 0)  # Such rows are never wanted.

        def centred(is_rare: bool = True) -> Frame:
            squares = jnp.square(store.values(slice(None)) - center)
            return cls(center, squares.sum(1) if is_rare else row_sums(squares))

        if store.metric != "cosine" or not (is_rough or store.rows.dtype == np.float32):
            return centred(is_rare)
        is_bunched = (jnp.square(a - b) + jnp.square(b - c)).sum() < 2 * BUNCHED
        return loops.cond(
            is_bunched, centred, lambda: cls(-store.shift[None], jnp.ones(store.size, jnp.float32))
        )

    def part(self, first: Array, count: int) -> "Frame":
        return self._replace(squares=jax.lax.dynamic_slice_in_dim(self.squares, first, count))

    def rows(self, store: Any) -> Array:
        return store.values(slice(None)) - self.center

    def terms(self, store: Any, points: Array) -> tuple[Array, Array]:
        """p and c, (queries, 1), for queries in the working space."""
        center = self.center + store.shift[None]
        if store.metric == "ip":
            return points, -(points * center).sum(1, keepdims=True)
        points = points - store.shift[None] - self.center
        return 2 * points, jnp.square(points).sum(1, keepdims=True)

    def bounds(self, store: Any, points: Array) -> Array:
        """Lower bounds on all the distances, (queries, rows), by a float32 product."""
        points, constants = self.terms(store, points)
        products = rotate.products(points, self.rows(store))
        bounds = self._bounds(store, points, constants, products, 0, 0)
        return bounds if store.metric == "ip" else jnp.maximum(bounds, 0)

    def rounded_bounds(
        self, store: Any, points: Array, rows: Array, rounding: Array, slack: float
    ) -> Array:
        """`bounds` by a bfloat16 product, for (..., dim) rows that are shaped like `squares`.

        Args:
          rounding: the relative error of the rows in bfloat16.
          slack: a share of each term by which the bounds are lower still.
        """
        points, constants = self.terms(store, points)
        rounded = jax.lax.reduce_precision(points, 8, 7)
        # By Cauchy-Schwarz, rounding p by δ and r by ε moves <p, r> by |δ| |r| + |p + δ| |ε|.
        errors = _lengths(points - rounded) + rounding * _lengths(rounded)
        products = rotate.rounded_products(rounded, rows)
        return self._bounds(store, points, constants, products, errors, slack)

    def _bounds(
        self,
        store: Any,
        points: Array,
        constants: Array,
        products: Array,
        errors: Array,
        slack: float,
    ) -> Array:
        """`errors` are those of the products for rows of unit length, beyond float32's own."""
        slack, shape = slack + 1.2e-7 * (store.dim + 16), (-1, *[1] * self.squares.ndim)
        errors = (errors + slack * _lengths(points)).reshape(shape)
        if store.metric == "ip":  # The queries have unit length.
            constants -= slack * jnp.linalg.norm(self.center + store.shift[None])
            own = constants.reshape(shape)
        else:
            own = ((1 - slack) * constants).reshape(shape) + ((1 - slack) * self.squares)[None]
        return own - products - errors * jnp.sqrt(self.squares)[None]


def _lengths(points: Array) -> Array:
    return jnp.linalg.norm(points, axis=1)
