"""How the names in stored files and pickles lead to today's classes and fields.

A file names a node by a tag, which never changes. To move or rename a class, change its path in
`CLASSES`. To rename or change a field, raise `VERSION` and add a step to `STEPS`.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from rabitq_jax.core import memory
from rabitq_jax.kernels.common import bit_fields
from rabitq_jax.kernels.ivf import fine_codes

VERSION = 3
Fields = dict[str, Any]

# Each tag, with its class as a path below rabitq_jax.
CLASSES = {
    "AngleKernel": "angles.kernel:AngleKernel",
    "CarvedQueries": "muvera.carving:CarvedQueries",
    "Centroids": "kernels.common.centroids:Centroids",
    "CodedArrays": "kernels.ivf.coded_search:CodedArrays",
    "CodedLists": "indexes.ivf.coded:CodedLists",
    "Codes": "rabitq.quantizer:Codes",
    "Configuration": "angles.configurations:Configuration",
    "Documents": "indexes.multivector.structures:Documents",
    "EncodedDocuments": "indexes.multivector.structures:EncodedDocuments",
    "FDE": "muvera.fde:FDE",
    "FeatureMap": "kernels.multivector.token_features:FeatureMap",
    "Filter": "indexes.filters:Filter",
    "FlatIndex": "indexes.ivf.index:FlatIndex",
    "Graph": "indexes.graph.structure:Graph",
    "GraphArrays": "kernels.graph.edges:GraphArrays",
    "GraphIndex": "indexes.graph.index:GraphIndex",
    "IVFIndex": "indexes.ivf.index:IVFIndex",
    "Ids": "indexes.ids:Ids",
    "Labels": "io.index_files.labels:Labels",
    "LeastSquaresEncoder": "muvera.least_squares:LeastSquaresEncoder",
    "ListArrays": "kernels.ivf.list_search:ListArrays",
    "Lists": "indexes.ivf.structure:Lists",
    "Manifest": "indexes.sharded.files:Manifest",
    "MultiVectorIndex": "indexes.multivector.index:MultiVectorIndex",
    "Part": "core.part:Part",
    "ProductCodes": "indexes.multivector.structures:ProductCodes",
    "ProductQuantizer": "product_quantizer:ProductQuantizer",
    "ProjectionArrays": "kernels.projection.projection_search:ProjectionArrays",
    "ProjectionIndex": "indexes.projection.index:ProjectionIndex",
    "Projections": "indexes.projection.structure:Projections",
    "Projector": "kernels.projection.projection_search:Projector",
    "RaBitQ": "rabitq.quantizer:RaBitQ",
    "Regression": "muvera.least_squares:Regression",
    "Rotation": "rotation:Rotation",
    "RoundedWeights": "kernels.multivector.token_features:RoundedWeights",
    "Segment": "indexes.segment:Segment",
    "Store": "kernels.common.store:Store",
    "TokenArrays": "kernels.multivector.chamfer_search:TokenArrays",
    "TokenSets": "muvera.sets:TokenSets",
    "TokenStore": "muvera.token_store:TokenStore",
    "UserEncoder": "muvera.user_encoder:UserEncoder",
}

# Pickles of version 1 name each class by the module that it was in. These have moved since.
PICKLED_IN = {
    "indexes.base": ["Neighbors"],
    "indexes.graph": ["GraphIndex"],
    "indexes.graph_structure": ["Graph"],
    "indexes.ivf": ["FlatIndex", "IVFIndex"],
    "indexes.lists": ["Lists"],
    "indexes.multivector": ["MultiVectorIndex"],
    "indexes.multivector_structures": ["Documents", "EncodedDocuments", "ProductCodes"],
    "indexes.projection": ["ProjectionIndex", "Projections"],
    "io.labels": ["Labels"],
    "io.vector_file": ["VectorFile"],
    "kernels.centroids": ["Centroids"],
    "kernels.chamfer_search": ["TokenArrays"],
    "kernels.graph_edges": ["GraphArrays"],
    "kernels.list_search": ["ListArrays"],
    "kernels.projection_search": ["ProjectionArrays", "Projector"],
    "kernels.store": ["Store"],
    "kernels.token_features": ["FeatureMap"],
}
PICKLED_ONLY = {
    "Neighbors": "indexes.neighbors:Neighbors",
    "VectorFile": "io.vector_files.vector_file:VectorFile",
}


def _none_if_empty(*names: str) -> Callable[[Fields], Fields]:
    def step(fields: Fields) -> Fields:
        return fields | {name: None for name in names if getattr(fields.get(name), "size", 1) == 0}

    return step


def _with_owners(fields: Fields) -> Fields:
    masks = fields.get("masks")
    count = len(masks[0]) if isinstance(masks, tuple) and masks and np.ndim(masks[0]) else 1
    return fields | {"owners": np.arange(count, dtype=np.int32) if count > 1 else None}


def _with_factors(fields: Fields) -> Fields:
    fields = dict(fields)
    factors, codes = fields.pop("fine_factors", None), fields.get("fine_codes")
    if codes is None:
        return fields
    if np.ndim(codes) != 2 or codes.dtype != np.uint8:
        raise ValueError("its multi-bit codes are not rows of bytes")
    if np.shape(factors) != (len(codes), 3) or factors.dtype != np.float32:
        raise ValueError("its multi-bit codes do not match their factors")
    return fields | {"fine_codes": fine_codes.joined(np.asarray(factors), np.asarray(codes))}


def _without_signs(fields: Fields) -> Fields:
    """Codes were runs of 64-byte lines. Byte j of each line in turn made one stream of bits, with
    the whole levels of coordinates j, j + 64 and so on."""
    arrays, bits, start = fields.get("arrays"), fields.get("bits", 0), fine_codes.FACTOR_BYTES
    if arrays is None or (old := getattr(arrays, "fine_codes", None)) is None:
        return fields
    size = (64, *arrays.rotation.shape)[-1]
    lines = -(-size // 64 * bits // 8) if type(bits) is int and 2 <= bits <= 8 else 0
    if size % 64 or not lines or old.shape[1] != start + 64 * lines:
        raise ValueError("its multi-bit codes do not have the length of their bits")
    new = memory.zeros((len(old), fine_codes.row_bytes(size, bits)), np.uint8)
    line, shift = np.divmod(np.arange(size // 64, dtype=np.uint16) * bits, 8)
    step = 1 + (1 << 20) // size
    for first in range(0, len(old), step):
        rows = old[first : first + step]
        streams = rows[:, start:].astype(np.uint16).reshape(-1, lines, 64)
        pairs = streams | np.roll(streams, -1, axis=1) << 8
        levels = (pairs[:, line] >> shift[:, None]).astype(np.uint8).reshape(-1, size)
        new[first : first + step] = np.hstack([rows[:, :start], bit_fields.pack(levels, bits - 1)])
    return fields | {"arrays": arrays.replace(fine_codes=new)}


# For each version, what takes the fields of a tag to the next. A node's children come first.
STEPS: dict[int, dict[str, Callable[[Fields], Fields]]] = {
    1: {
        "Filter": _with_owners,
        "GraphArrays": _none_if_empty("projections", "squared_norms"),
        "ListArrays": _none_if_empty("fine_codes", "fine_factors"),
        "Segment": _none_if_empty("live"),
        "Store": _none_if_empty("rows"),
        "TokenArrays": _none_if_empty("scales"),
    },
    2: {"ListArrays": _with_factors, "Lists": _without_signs},
}


def upgrade(tag: str, fields: Fields, version: int) -> Fields:
    """The fields of a node that was stored in some version, as they are today."""
    for past in range(version, VERSION):
        if step := STEPS[past].get(tag):
            try:
                fields = step(fields)
            except (ArithmeticError, AttributeError, LookupError) as error:
                # Types are checked only after the last step.
                raise ValueError(f"its {tag} does not fit format version {past}") from error
    return fields
