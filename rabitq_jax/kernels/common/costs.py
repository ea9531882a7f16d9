"""The rough seconds that each way of searching takes on an accelerator, by which one is chosen.

The constants are from the compiler's model of a TPU v5e. Only their ratios matter.
"""

from typing import Any

BYTE = 1.2e-12  # To read one from memory.
INDEX = 4.3e-9  # For each index of a gather.
MULTIPLY = 1e-14  # For a multiplication and an addition in a bfloat16 product.


def of_row_scan(store: Any, queries: int) -> float:
    """`fused_scan`. Under "l2" a first pass finds the rows' lengths."""
    read = store.rows.dtype.itemsize * BYTE
    first_pass = 1.7 * read if store.metric == "l2" else 0
    return 3e-5 + store.size * store.dim * (first_pass + max(read, queries * MULTIPLY))


def of_sign_scan(size: int, code_length: int, nlist: int, queries: int) -> float:
    """`sign_scan`. It transposes and unpacks the codes, and stores the bounds."""
    row = code_length * 2e-12 * (1 + queries / 64) + queries * 4e-11 + (nlist > 1) * 5e-10
    return 8e-5 + size * row


def of_gathering(store: Any, tile_rows: int, queries: int, probed: float) -> float:
    """`gathering`, for `probed` rows a query. Its steps have room for half as many again.

    A TPU keeps rows transposed unless they fill its 128 lanes, and must then read them all.
    """
    read = store.dim * store.rows.dtype.itemsize * BYTE
    row, whole = INDEX / tile_rows + 2 * read + store.dim * BYTE, bool(store.dim % 128) * store.size
    return 1e-4 * (1 + queries // 16) + 1.5 * queries * probed * row + whole * read


def of_probing(dim: int, queries: int, probed: float) -> float:
    """`tiles.grouped`, for `probed` rows a query. It takes many small steps."""
    return 7e-4 + queries * probed * dim * 3000 * MULTIPLY
