"""MUVERA's fixed dimensional encodings (Dhulipala et al. 2024)."""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from rabitq_jax.core import checks, compiled, keys, loops
from rabitq_jax.core.node import Array, static
from rabitq_jax.kernels.common.rotate import matmul
from rabitq_jax.kernels.multivector.spans import without_padding
from rabitq_jax.muvera.buckets import Buckets
from rabitq_jax.muvera.encoder import Encoder
from rabitq_jax.muvera.sets import TokenSets, encode_in_chunks

MAX_SIMHASH_BITS = 16
MAX_VALUES = 1 << 25  # In one encoding before the final projection, and in the random matrices.
MIN_ROWS = 64  # XLA sums a product with fewer rows in another order, which could flip a sign.


class FDE(Encoder):
    """Turns a set of tokens into one vector, so that <F_q(Q), F_doc(P)> ≈ R x Chamfer(Q,P).

    In each of R repetitions, the signs of k_sim Gaussian projections put a token in one of 2^k_sim
    buckets. A query's block is the sum of its tokens in a bucket, and a document's is their mean.
    Blocks are projected to d_proj dimensions, and joined as (repetition, bucket, d_proj).

    Attributes:
      hyperplanes: (R, k_sim, dim). A positive product with plane i sets bit i of the bucket.
      projections: (R, d_proj, dim) of ±1/√d_proj, or None for no inner projection.
      mean: (dim,), zero by default. Tokens are hashed, and documents encoded, relative to it.
      sketch_slots: int32 (R, 2^k_sim x d_proj): where the final projection adds each value,
      sketch_signs: and with which sign. Both are None for no final projection.
    """

    hyperplanes: Array
    projections: Array | None
    mean: Array
    sketch_slots: Array | None
    sketch_signs: Array | None
    fill_empty: bool = static()
    center_queries: bool = static()

    @classmethod
    def create(
        cls,
        key: Any,
        dim: int,
        repetitions: int = 20,
        simhash_bits: int = 5,
        projection_dim: int | None = 16,
        *,
        final_dim: int | None = None,
        fill_empty: bool = True,
        mean: Any = None,
        center_queries: bool = False,
    ) -> "FDE":
        """Draws an encoder. The defaults are the paper's, with 10,240 dimensions.

        Args:
          key: a JAX random key or an integer seed.
          dim: the dimension of the tokens.
          repetitions: R.
          simhash_bits: k_sim, from 0 to 16.
          projection_dim: d_proj. None or `dim` means no inner projection.
          final_dim: projects the whole encoding to this size, by a count sketch.
          fill_empty: gives a document's empty bucket the token whose hash is nearest in Hamming
            distance, the first of them on a tie. Otherwise its block is zero.
          mean: the corpus's mean token, for models whose tokens share a direction. The product then
            estimates R x Chamfer(Q, P - mean), which ranks documents as Chamfer(Q,P) does.
          center_queries: subtracts `mean` from query tokens too. That changes the ranking which is
            estimated, but takes the shared direction out of the projection's noise.
        """
        dim = checks.integer("dim", dim, 1, checks.MAX_DIM)
        repetitions = checks.integer("repetitions", repetitions, 1, MAX_VALUES)
        bits = checks.integer("simhash_bits", simhash_bits, 0, MAX_SIMHASH_BITS)
        width = dim if projection_dim is None else projection_dim
        width = checks.integer("projection_dim", width, 1, checks.MAX_DIM)
        size = repetitions * 2**bits * width
        if max(size, repetitions * (bits + (width != dim) * width) * dim) > MAX_VALUES:
            raise ValueError(
                f"an encoding and its random matrices hold at most {MAX_VALUES:,} values each; "
                "lower repetitions, simhash_bits or projection_dim"
            )
        if final_dim is not None:
            final_dim = checks.integer("final_dim", final_dim, 1, size)
        if mean is not None:
            mean = checks.vectors("mean", mean, dim).copy()
            if mean.ndim != 1:
                raise ValueError(f"mean must have shape ({dim},), not {mean.shape}")
            checks.finite("mean", mean)
        elif center_queries:
            raise ValueError("center_queries needs a mean")
        else:
            mean = np.zeros(dim, np.float32)
        planes, projections, slots, signs = _draw(
            keys.typed(key), dim, repetitions, bits, width, final_dim
        )
        switches = bool(fill_empty), bool(center_queries)
        return cls(planes, projections, mean, slots, signs, *switches, output_dim=final_dim or size)

    @property
    def dim(self) -> int:
        return self.hyperplanes.shape[-1]

    @property
    def repetitions(self) -> int:
        return self.hyperplanes.shape[0]

    @property
    def simhash_bits(self) -> int:
        return self.hyperplanes.shape[1]

    @property
    def projection_dim(self) -> int:
        return self.dim if self.projections is None else self.projections.shape[1]

    def _inspect(self) -> None:
        super()._inspect()
        checks.integer("simhash_bits", self.simhash_bits, 0, MAX_SIMHASH_BITS)
        count, dim, width = self.repetitions, self.dim, self.projection_dim
        sketch = None if self.sketch_slots is None else (count, width << self.simhash_bits)
        shapes = {
            "hyperplanes": (count, self.simhash_bits, dim),
            "projections": None if self.projections is None else (count, width, dim),
            "mean": (dim,),
            "sketch_slots": sketch,
            "sketch_signs": sketch,
        }
        for name, shape in shapes.items():
            if getattr(getattr(self, name), "shape", None) != shape:
                raise ValueError(f"an FDE's {name} should have the shape {shape}")

    def describe(self) -> dict[str, Any]:
        centred = "all" if self.center_queries else "documents" if self.mean.any() else "none"
        return {
            "encoder": "fde",
            "encoding dim": self.output_dim,
            "repetitions": self.repetitions,
            "simhash bits": self.simhash_bits,
            "projection dim": self.projection_dim,
            "fill empty": self.fill_empty,
            "center": centred,
        }

    def queries(self, sets: TokenSets) -> Array:
        plain = self.replace(fill_empty=False)  # So that both settings share one compilation.
        return encode_in_chunks(_encode_queries, plain, sets, self.output_dim)

    def documents(self, sets: TokenSets) -> Array:
        plain = self.replace(center_queries=False)
        return encode_in_chunks(_encode_documents, plain, sets, self.output_dim)


@partial(compiled.jit, static_argnums=(1, 2, 3, 4, 5))
def _draw(key: Array, dim: int, count: int, bits: int, width: int, final_dim: int | None) -> tuple:
    first, second, third, fourth = jax.random.split(key, 4)
    planes = jax.random.normal(first, (count, bits, dim), jnp.float32)
    projections = slots = signs = None
    if width != dim:
        projections = jax.random.rademacher(second, (count, width, dim), jnp.float32)
        projections /= math.sqrt(width)
    if final_dim is not None:
        slots = jax.random.randint(third, (count, 2**bits * width), 0, final_dim, jnp.int32)
        signs = jax.random.rademacher(fourth, slots.shape, jnp.int8)
    return planes, projections, slots, signs


def _apply(matrices: Array, tokens: Array) -> Array:
    """(R, n, dim) matrices on (tokens, dim), as (tokens, R, n)."""
    count, rows, dim = matrices.shape
    return matmul(tokens, matrices.reshape(count * rows, dim).T).reshape(len(tokens), count, rows)


def simhash(hyperplanes: Array, tokens: Array) -> Array:
    """φ: each token's bucket in each repetition, int32 (tokens, R)."""
    weights = 1 << np.arange(hyperplanes.shape[1], dtype=np.int32)[None, None]
    return jnp.where(_apply(hyperplanes, tokens) > 0, weights, 0).sum(-1, dtype=jnp.int32)


def _encode(fde: FDE, sets: TokenSets, documents: bool) -> Array:
    tokens = jnp.pad(sets.tokens, ((0, max(0, MIN_ROWS - len(sets.tokens))), (0, 0)))
    tokens, owners = without_padding(tokens, sets.spans)
    centred = tokens - fde.mean[None]
    sources = centred if documents or fde.center_queries else tokens
    buckets = Buckets(fde.simhash_bits, fde.projection_dim, documents, documents and fde.fill_empty)

    def repeat(hyperplanes: Array, projections: Array | None) -> Array:
        """Some of the repetitions, (sets, values)."""
        values = sources if projections is None else _apply(projections, sources)
        hashes = simhash(hyperplanes, centred)
        return buckets.blocks(hashes, values.reshape(len(tokens), -1), sets.spans, owners)

    if fde.sketch_slots is None:
        return repeat(fde.hyperplanes, fde.projections)

    def sketch(total: Array, drawn: tuple) -> tuple[Array, None]:
        hyperplanes, projections, slots, signs = drawn
        values = repeat(hyperplanes[None], None if projections is None else projections[None])
        return total.at[slots].add(values.T * signs[:, None].astype(jnp.float32)), None

    # One repetition at a time, so that the long encoding never exists whole.
    drawn = fde.hyperplanes, fde.projections, fde.sketch_slots, fde.sketch_signs
    with loops.varying_like(fde, sets):
        total = loops.varying(jnp.zeros((fde.output_dim, len(sets)), jnp.float32))
    return jax.lax.scan(sketch, total, drawn)[0].T


_encode_queries = compiled.jit(partial(_encode, documents=False))
_encode_documents = compiled.jit(partial(_encode, documents=True))
