"""Builds the multi-vector index's structure, and chooses its default settings."""

import inspect
from typing import Any

import jax.numpy as jnp
import numpy as np

from rabitq_jax.core import checks, keys, memory, progress
from rabitq_jax.core.arrays import is_traced
from rabitq_jax.core.node import Array
from rabitq_jax.indexes.graph.index import GraphIndex
from rabitq_jax.indexes.ivf.index import FlatIndex, IVFIndex
from rabitq_jax.indexes.multivector.structures import (
    USUAL_CANDIDATES,
    Documents,
    EncodedDocuments,
    ProductCodes,
)
from rabitq_jax.indexes.projection.index import ProjectionIndex
from rabitq_jax.indexes.structure import Structure
from rabitq_jax.indexes.tuning import recall
from rabitq_jax.kernels import backends
from rabitq_jax.kernels.multivector.spans import without_padding
from rabitq_jax.muvera import selection
from rabitq_jax.muvera.encoder import Encoder
from rabitq_jax.muvera.fde import FDE
from rabitq_jax.muvera.least_squares import LeastSquaresEncoder, feature_count, probe_count
from rabitq_jax.muvera.sets import TokenSets
from rabitq_jax.muvera.token_store import PRECISIONS, SAMPLE_TOKENS, Corpus, TokenStore
from rabitq_jax.muvera.user_encoder import UserEncoder
from rabitq_jax.product_quantizer import ProductQuantizer

ENCODERS = ("least_squares", "fde")
CENTERS = ("none", "documents", "all")
INNER_INDEXES: dict[str, Any] = {
    index.kind: index for index in (FlatIndex, IVFIndex, GraphIndex, ProjectionIndex)
}
MAX_FLAT = 1_000_000  # Documents, beyond which the encodings go in lists by default.
INNER_RECALL = 0.9  # Of the best encodings. Those that it misses are mostly the last of them.


def build(
    sets: Corpus,
    key: Array,
    *,
    inner: str | None,
    inner_bits: int | None,
    group_dim: int | None,
    rerank: str,
    bits: int | None,
    **encoding: Any,
) -> tuple[EncodedDocuments, Array | None]:
    """The structure, and the document in each row. See `MultiVectorIndex.build`."""
    inner = ("flat" if len(sets) <= MAX_FLAT else "ivf") if inner is None else inner
    checks.choice("inner", inner, (*INNER_INDEXES, "pq"))
    checks.choice("rerank", rerank, PRECISIONS)
    _only_with("rerank='codes'", rerank == "codes", bits=bits)
    _only_with("inner='flat' or 'ivf'", inner in ("flat", "ivf"), inner_bits=inner_bits)
    _only_with("inner='pq'", inner == "pq", group_dim=group_dim)
    bits = checks.integer("bits", 4 if bits is None else bits, 1, 8)
    inner_bits = checks.integer("inner_bits", 5 if inner_bits is None else inner_bits, 1, 8)
    group_dim = checks.integer("group_dim", 8 if group_dim is None else group_dim, 1, 256)

    if is_traced(sets, key, encoding["encoder"]):
        encoder = _given_encoder(sets, key, **encoding)
        encodings = jnp.asarray(encoder.documents(sets))
        structure, order = _inner(encodings, key, inner, inner_bits, group_dim)
        store = TokenStore.plan(sets, key, rerank, bits).holding(sets, order)
        effort = structure.default_effort()
        return EncodedDocuments(store, encoder, structure, sets.queries, inner, effort), order

    random = keys.generator(key, 4)
    if given := not isinstance(encoding["encoder"], str | None):
        encoder = _given_encoder(sets, key, **encoding)
    else:
        encoder = selection.choose(_encoders(sets, key, random, inner, **encoding), sets, random)
    structure, order = _inner(encode(encoder, sets), key, inner, inner_bits, group_dim)
    with backends.native_kernels():
        effort = _inner_effort(structure, encoder, sets, random)
    store = TokenStore.plan(sets, key, rerank, bits).filled(sets, order)
    encoder = encoder if given else encoder.for_queries()  # A rebuild needs all of a user's.
    return EncodedDocuments(store, encoder, structure, sets.queries, inner, effort), order


def _inner(
    encodings: Array, key: Array, kind: str, bits: int, group_dim: int
) -> tuple[Structure, Array | None]:
    """A structure over the encodings, and the document in each of its rows."""
    if kind == "pq":
        quantizer = ProductQuantizer.train(key, encodings, group_dim)
        return ProductCodes(quantizer, quantizer.encode(encodings)), None
    if kind == "graph" and is_traced(encodings):
        raise TypeError("a graph is linked on the host: build outside jit, or take another inner")
    options = (
        {"rerank": "codes", "bits": bits} if kind in ("flat", "ivf") else {"rerank": "float16"}
    )
    parameters = inspect.signature(INNER_INDEXES[kind].build).parameters.values()
    defaults = {x.name: x.default for x in parameters if x.kind is x.KEYWORD_ONLY}
    for name in "key", "ids", "bytes_per_vector":  # A family's `build` never sees these.
        defaults.pop(name, None)
    return INNER_INDEXES[kind].family.build(encodings, key, metric="ip", **defaults | options)


def build_side(index: Any, sets: TokenSets) -> Documents:
    """No documents, in a store that suits these."""
    precision = dict(index.settings)["rerank"]
    return Documents(
        TokenStore.plan(sets, index.seed, "int8" if precision == "codes" else precision)
    )


def _given_encoder(
    sets: Corpus,
    key: Array,
    *,
    encoder: Any,
    features: int | None,
    fill_empty: bool | None,
    center: str | None,
    **sizes: int | None,
) -> Encoder:
    """A user's encoder or, in a trace, the FDE with the settings that are given."""
    if not isinstance(encoder, str | None):
        _only_with("a built-in encoder", False, features=features, center=center, **sizes)
        _only_with("a built-in encoder", False, fill_empty=fill_empty)
        return UserEncoder.of(encoder, sets.dim)
    if checks.choice("encoder", encoder or "fde", ENCODERS) != "fde" or features is not None:
        raise TypeError(
            "the least-squares encoder is fitted on the host: build outside jit, or pass one from "
            "LeastSquaresEncoder.fit as encoder="
        )
    fde = _plain_fde(sets, key, sizes).replace(fill_empty=fill_empty is None or bool(fill_empty))
    if checks.choice("center", center or "none", CENTERS) == "none":
        return fde
    tokens = without_padding(checks.float32(jnp.asarray(sets.tokens)), sets.spans)[0]
    total = jnp.where(jnp.isfinite(tokens), tokens, 0).sum(0)
    mean = total / jnp.maximum(sets.lengths.sum(), 1).astype(jnp.float32)
    return fde.replace(mean=mean, center_queries=center == "all")


def _plain_fde(sets: Corpus, key: Array, sizes: dict[str, int | None]) -> FDE:
    given: dict[str, Any] = {name: value for name, value in sizes.items() if value is not None}
    given.setdefault("projection_dim", min(16, sets.dim))
    plain = FDE.create(key, sets.dim, **given)
    if plain.output_dim > checks.MAX_DIM:
        raise ValueError(
            f"these encodings have {plain.output_dim:,} dimensions, but an index takes at most "
            f"{checks.MAX_DIM:,}; set final_dim"
        )
    return plain


def _only_with(condition: str, holds: bool, **settings: Any) -> None:
    given = [name for name, value in settings.items() if value is not None]
    if given and not holds:
        raise ValueError(f"{given[0]} applies only with {condition}; leave one of them out")


def _encoders(
    sets: Corpus,
    key: Array,
    random: np.random.Generator,
    inner: str,
    *,
    encoder: str | None,
    features: int | None,
    fill_empty: bool | None,
    center: str | None,
    **sizes: int | None,
) -> list[Encoder]:
    """Every encoder that the settings leave open, the cheapest to search first."""
    of_fde = {"fill_empty": fill_empty, "center": center, **sizes}
    if encoder is not None:
        checks.choice("encoder", encoder, ENCODERS)
    elif features is not None:
        encoder = "least_squares"
    elif any(value is not None for value in of_fde.values()):
        encoder = "fde"
    _only_with("encoder='least_squares'", encoder != "fde", features=features)
    _only_with("encoder='fde'", encoder != "least_squares", **of_fde)

    found: list[Encoder] = []
    if encoder != "fde":
        features = feature_count(sets, features)
        training = selection.training_sets(sets, random, features + probe_count(features))
        # A graph finds its way only for queries that resemble its nodes, which centred ones do not.
        found.append(LeastSquaresEncoder.fit_to(key, training, features, inner != "graph"))
    if encoder == "least_squares" or (encoder is None and not selection.can_judge(sets)):
        return found
    plain = _plain_fde(sets, key, sizes)
    if fill_empty not in (None, True, False):
        raise TypeError(f"fill_empty must be True, False or None, not {fill_empty!r}")
    mean = sets.sample_tokens(random, SAMPLE_TOKENS).mean(0, np.float64).astype(np.float32)
    for choice in CENTERS if center is None else [checks.choice("center", center, CENTERS)]:
        centred = plain.replace(
            mean=plain.mean if choice == "none" else mean, center_queries=choice == "all"
        )
        fills = (True, False) if fill_empty is None else (bool(fill_empty),)
        found += [centred.replace(fill_empty=fill) for fill in fills]
    return found


def encode(encoder: Encoder, sets: TokenSets) -> np.ndarray:
    encodings = memory.workspace.get().zeros((len(sets), encoder.output_dim), np.float32)
    with progress.bar("Encoding", len(sets), "documents") as bar:
        for place in sets.pieces(max(1, 8 * checks.CHUNK_VALUES // sets.dim), 2048):
            encodings[place] = encoder.documents(sets[place])
            if not np.isfinite(encodings[place]).all():
                raise ValueError(
                    "an encoding is not finite: the tokens are so large that their sums overflow, "
                    "so scale them down, or the encoder gives NaN"
                )
            bar.update(place.stop - place.start)
    return encodings


def _inner_effort(
    inner: Structure, encoder: Encoder, sets: Corpus, random: np.random.Generator
) -> int:
    """An index calibrates itself on its own vectors, but encoded queries are nothing like them."""
    count = min(USUAL_CANDIDATES, len(sets))
    least, most = inner.efforts(count)
    if least >= most:
        return most
    rows = keys.sample(random, len(sets), selection.SAMPLE_QUERIES)
    queries = encoder.queries(selection.trial_queries(sets, rows))
    truth = inner.scan(queries, count, None)

    def enough(effort: int) -> bool:
        found = inner.search(queries, count, effort, None)
        return bool(recall.by_distance(found, truth).mean() >= INNER_RECALL)

    return recall.least_effort(enough, least, most) or most
