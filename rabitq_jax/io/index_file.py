"""Index files: a JSON description of the pytree, then its arrays, each aligned for mapping."""

import dataclasses
import json
import mmap
import os
import struct
import tempfile
from typing import Any

import numpy as np

from rabitq_jax import memory
from rabitq_jax.node import Node

MAGIC = b"RABITQJX"


def save(node: Node, path: str | os.PathLike[str]) -> None:
    arrays: list[tuple[int, np.ndarray]] = []

    def describe(value: Any) -> Any:
        if isinstance(value, Node):
            fields = {f.name: describe(getattr(value, f.name)) for f in dataclasses.fields(value)}
            return {"class": type(value).__name__, "fields": fields}
        if isinstance(value, tuple):
            return [describe(item) for item in value]
        if hasattr(value, "dtype"):
            end = arrays[-1][0] + arrays[-1][1].nbytes if arrays else 0
            arrays.append((end + -end % memory.ALIGNMENT, np.ascontiguousarray(value)))
            return {"dtype": str(value.dtype), "shape": value.shape, "offset": arrays[-1][0]}
        return value

    header = json.dumps(describe(node)).encode()
    header += b" " * (-(len(header) + 16) % memory.ALIGNMENT)
    with tempfile.NamedTemporaryFile(dir=os.path.dirname(os.path.abspath(path)), delete=False) as f:
        f.write(MAGIC + struct.pack("<Q", len(header)) + header)
        for offset, array in arrays:
            f.write(bytes(16 + len(header) + offset - f.tell()))
            f.write(array.reshape(-1).view(np.uint8).data)
    os.replace(f.name, path)


def load(path: str | os.PathLike[str]) -> Any:
    with open(path, "rb") as file:
        data = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
    data.madvise(mmap.MADV_HUGEPAGE)
    start = 16 + struct.unpack("<Q", data[8:16])[0]

    def restore(value: Any) -> Any:
        if isinstance(value, list):
            return tuple(restore(item) for item in value)
        if isinstance(value, dict) and "class" in value:
            return Node.classes[value["class"]](
                **{n: restore(v) for n, v in value["fields"].items()}
            )
        if isinstance(value, dict):
            return np.ndarray(value["shape"], value["dtype"], data, start + value["offset"])
        return value

    return memory.on_device(restore(json.loads(data[16:start])))
