"""Chooses what inverted lists keep, from the bytes that each vector may take."""

from typing import Any

import numpy as np

from rabitq_jax.core import checks
from rabitq_jax.core.arrays import is_traced
from rabitq_jax.core.node import Array
from rabitq_jax.indexes.ivf.builder import RERANK, default_bits, is_plain
from rabitq_jax.indexes.ivf.lists import default_nlist
from rabitq_jax.kernels.common.scan import BLOCK
from rabitq_jax.kernels.common.store import Store
from rabitq_jax.kernels.ivf import fine_codes

SIGN_FACTOR_BYTES, ID_BYTES, LIST_BYTES = 8, 4, 20
FEW = 1024  # Fewer vectors are taken for the start of an index, whose lists are not known yet.


def _bytes(size: int, bits: int, row_bytes: int, lists: float) -> float:
    """For one vector, with its share of `lists`: each has a centroid, and half a block empty."""
    scanned = size // 8 + SIGN_FACTOR_BYTES
    own = scanned + ID_BYTES + row_bytes + (fine_codes.row_bytes(size, bits) if bits > 1 else 0)
    return own + lists * (5 * size + LIST_BYTES + BLOCK // 2 * scanned)


def within(budget: Any, vectors: Array, **settings: Any) -> dict[str, Any]:
    """The settings of a build, with the most accurate `rerank` and `bits` that fit a budget."""
    if budget is None:
        return settings
    budget = checks.integer("bytes_per_vector", budget, 1)
    if settings["bits"] is not None or settings["quantizer"] is not None:
        raise ValueError("bytes_per_vector chooses the codes; leave out bits and quantizer, or it")
    metric = checks.choice("metric", settings["metric"], checks.METRICS)
    first = RERANK.index(checks.choice("rerank", settings["rerank"], RERANK))
    (count, dim), given = vectors.shape, settings["code_length"]
    length = dim if given is None else checks.integer("code_length", given, dim, checks.MAX_DIM)
    least = 0.0
    for rerank in RERANK[first:]:
        is_codes = rerank == "codes"
        multiple = 32 if is_codes and is_plain(settings["rotation"], given) else 64
        size, row_bytes = max(length + -length % multiple, 64), 0
        if not is_codes:
            is_known = len(vectors) and not is_traced(vectors)
            dtype = Store.suiting(vectors, metric, rerank)[1] if is_known else np.dtype(rerank)
            row_bytes = dim * dtype.itemsize
        nlist = settings.get("nlist", 1)
        nlist = (
            default_nlist(count, is_codes) if nlist is None else checks.integer("nlist", nlist, 1)
        )
        lists = min(nlist / count, 1) if count >= FEW else 0
        for bits in range(8 if is_codes else default_bits(row_bytes, rerank), 0, -1):
            if (least := _bytes(size, bits, row_bytes, lists)) <= budget:
                return settings | {"rerank": rerank, "bits": bits}
    raise ValueError(
        f"bytes_per_vector must be at least {np.ceil(least):.0f} for these vectors, which is one "
        f"bit a dimension with its factors and id, not {budget}"
    )
