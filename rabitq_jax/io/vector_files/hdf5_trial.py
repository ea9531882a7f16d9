"""Tries out an HDF5 file. It is run as a script, with the path.

The HDF5 library can loop for ever on a damaged file, and has been known to crash. Here either ends
this process with a signal, before the caller opens the file. Other faults are left for the caller.
"""

import contextlib
import math
import os
import signal
import sys
from typing import Any

SLAB = 1 << 24  # The bytes that are read at a time.
MOST = 1 << 26  # Of numbers, in all. To unpack all of a large file twice would take too long.


def _try_out(path: str) -> None:
    import h5py

    size, left = os.path.getsize(path), MOST

    def allow_a_step() -> None:
        signal.setitimer(signal.ITIMER_PROF, 2 + size / 1e7)  # Seconds of CPU time.

    def visit(_: Any, item: Any) -> None:
        allow_a_step()
        with contextlib.suppress(Exception):  # The caller may not need this array.
            if isinstance(item, h5py.Dataset) and item.shape:
                read(item)

    def read(item: Any) -> None:
        nonlocal left
        item.attrs.get("MATLAB_class")
        item.id.get_storage_size()  # This walks the index of its chunks.
        if item.dtype.kind in "iuf" and item.id.get_offset():  # It will be mapped.
            return
        row = max(math.prod(item.shape[1:]) * item.dtype.itemsize, 1)
        rows = min(item.shape[0], size if item.dtype.hasobject else max(left, 0) // row)
        left -= rows * row
        for first in range(0, rows if row <= SLAB else 0, max(SLAB // row, 1)):
            allow_a_step()
            item[first : first + SLAB // row]

    signal.signal(signal.SIGPROF, signal.SIG_DFL)
    allow_a_step()
    with h5py.File(path, "r", locking=False) as file:
        file.attrs.get("distance")
        file.visititems(visit)


if __name__ == "__main__":
    _try_out(sys.argv[1])
