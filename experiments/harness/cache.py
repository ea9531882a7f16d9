"""Built indexes, kept between runs under `indexes/SET/NAME` in the data folder."""

import contextlib
import ctypes
import os
import shutil
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xxhash

from experiments.harness.data import Vectors, VectorSets, folder


class Built(NamedTuple):
    """An index's folder, the seconds that building and saving took, and whether in this run."""

    path: Path
    seconds: float
    fresh: bool

    def size(self) -> int:
        return sum(each.stat().st_size for each in self.path.rglob("*") if each.is_file())


@contextlib.contextmanager
def silenced() -> Iterator[None]:
    """Drops what the peers' native code prints on standard output."""
    sys.stdout.flush()
    saved = os.dup(1)
    with open(os.devnull, "w") as sink:
        os.dup2(sink.fileno(), 1)
    try:
        yield
    finally:
        ctypes.CDLL(None).fflush(None)
        os.dup2(saved, 1)
        os.close(saved)


def digest(array: np.ndarray) -> str:
    return xxhash.xxh3_64_hexdigest(np.ascontiguousarray(array).data)


@contextlib.contextmanager
def folder_for(data: Vectors | VectorSets) -> Iterator[Path]:
    """Where the indexes of these rows belong. Those of synthetic data are not kept."""
    if data.name == "synthetic":
        with tempfile.TemporaryDirectory() as temporary:
            yield Path(temporary)
    elif data.stock:
        yield folder() / "indexes" / data.name
    elif isinstance(data, Vectors):
        yield folder() / "indexes" / f"{data.name}-{data.metric}-{digest(data.train)}"
    else:
        yield folder() / "indexes" / f"{data.name}-{digest(data.tokens)}{digest(data.lengths)}"


def built(path: Path, build: Callable[[Path], object], afresh: bool = False) -> Built:
    """Calls `build(path)` on an empty folder, unless an earlier call finished there."""
    stamp = path / "seconds"
    fresh = afresh or not stamp.exists()
    if fresh:
        print(f"building {path.name}")
        shutil.rmtree(path, ignore_errors=True)
        path.mkdir(parents=True)
        with silenced():
            start = time.perf_counter()
            build(path)
            stamp.write_text(str(time.perf_counter() - start))
    return Built(path, float(stamp.read_text()), fresh)
