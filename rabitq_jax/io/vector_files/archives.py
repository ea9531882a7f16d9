"""Reads files of several named arrays: .npz, HDF5, MATLAB and safetensors."""

import dataclasses
import json
import math
import os
import struct
import subprocess
import sys
import tempfile
import zipfile
import zlib
from collections.abc import Callable
from functools import partial
from types import ModuleType
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from rabitq_jax.io.errors import FileFormatError
from rabitq_jax.io.index_files import index_file
from rabitq_jax.io.vector_files import binary, candidates, hdf5_trial, matlab, vector_file
from rabitq_jax.io.vector_files.candidates import LONG, Candidate
from rabitq_jax.io.vector_files.vector_file import Options, VectorFile

QUERY_NAMES = ("test", "queries", "query", "query_tokens", "query_vectors", "query_embeddings")
# The names of ann-benchmarks and VIBE. "chamfer" goes with sets, which have no other metric.
METRICS = {"euclidean": "l2", "l2": "l2", "dot": "ip", "ip": "ip", "chamfer": None} | dict.fromkeys(
    ("angular", "cosine", "normalized"), "cosine"
)
_TENSORS = {"F64": "<f8", "F32": "<f4", "F16": "<f2", "BF16": jnp.bfloat16, "BOOL": "?"} | {
    f"{sign.upper()}{8 * size}": f"<{sign}{size}" for sign in "iu" for size in (1, 2, 4, 8)
}


class Member(NamedTuple):
    """An array that has not been read yet."""

    shape: tuple[int, ...]
    dtype: np.dtype
    read: Callable[[], np.ndarray]
    pickled: bool = False


def read_npz(path: str, options: Options) -> VectorFile:
    try:
        with zipfile.ZipFile(path) as archive:
            entries = [entry for entry in archive.infolist() if entry.filename.endswith(".npy")]
            if not entries:
                if any(name.endswith("/data.pkl") for name in archive.namelist()):
                    raise FileFormatError(
                        "it is a PyTorch pickle, which is never loaded; save .npy or safetensors"
                    )
                raise FileFormatError(
                    "it is a zip file or spreadsheet; unpack it or save it as CSV"
                )
            members = {entry.filename[:-4]: _zipped(path, archive, entry) for entry in entries}
            return _select(members, options)
    except FileFormatError:
        raise
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, OSError, ValueError) as error:
        raise FileFormatError(f"it is not a whole .npz file: {error}") from error


def _zipped(path: str, archive: zipfile.ZipFile, entry: zipfile.ZipInfo) -> Member:
    with archive.open(entry) as file:
        shape, fortran, dtype, start = binary.npy_header(file)

    def read() -> np.ndarray:
        binary.refuse_objects(dtype)
        if start + math.prod(shape) * dtype.itemsize != entry.file_size:
            raise FileFormatError(f"the size of {entry.filename} does not match its shape {shape}")
        if entry.compress_type != zipfile.ZIP_STORED:
            _check_fits(shape, dtype)
            with archive.open(entry) as file:
                return np.lib.format.read_array(file)
        # The values follow a zip header of 30 bytes, whose last two numbers are further sizes.
        sizes = binary.mapped(path, "<u2", (2,), entry.header_offset + 26).tolist()
        return binary.mapped(
            path, dtype, shape, entry.header_offset + 30 + sum(sizes) + start, fortran
        )

    return Member(shape, dtype, read, dtype.hasobject)


def read_hdf5(path: str, options: Options) -> VectorFile:
    import h5py

    members: dict[str, Member] = {}

    def read(dataset: Any) -> np.ndarray:
        offset, numeric = dataset.id.get_offset(), dataset.dtype.kind in "iuf"
        if numeric and offset and dataset.id.get_storage_size() == dataset.nbytes:
            return binary.mapped(path, dataset.dtype, dataset.shape, offset)
        if dataset.is_virtual:
            _check_sources(dataset, os.path.dirname(path))
        _check_fits(dataset.shape, dataset.dtype)
        return dataset[()]

    def visit(name: Any, item: Any) -> None:
        if not isinstance(item, h5py.Dataset) or not item.shape or str(name).startswith("#refs#"):
            return
        if "MATLAB_class" not in item.attrs:
            members[str(name)] = Member(item.shape, item.dtype, partial(read, item))
        elif item.dtype.kind in "iuf" and item.attrs["MATLAB_class"] not in (b"char", "char"):
            # MATLAB stores its axes in reverse, and a list as a matrix of one row or column.
            shape = (item.size,) if item.ndim == 2 and 1 in item.shape else item.shape[::-1]
            members[str(name)] = Member(shape, item.dtype, lambda: read(item).T.reshape(shape))

    has_python = sys.executable and not getattr(sys, "frozen", False)  # An application may not.
    if has_python and _run_apart(hdf5_trial, path).returncode < 0:
        raise FileFormatError(
            "it is not a whole HDF5 file: the HDF5 library hangs or crashes on it"
        )
    try:
        with h5py.File(path, "r") as file:
            distance = file.attrs.get("distance")
            distance = distance.decode() if isinstance(distance, bytes) else distance
            if distance is not None and str(distance) not in METRICS:
                raise FileFormatError(f"its distance is {distance}, which no index here measures")
            file.visititems(visit)
            return dataclasses.replace(_select(members, options), metric=METRICS.get(str(distance)))
    except FileFormatError:
        raise
    except (OSError, RuntimeError, KeyError, TypeError, ValueError) as error:
        raise FileFormatError(f"it is not a whole HDF5 file: {error}") from error


def _check_sources(dataset: Any, folder: str) -> None:
    """HDF5 would give zeros in place of a file that it cannot find. "%" marks a pattern."""
    prefixes = os.environ.get("HDF5_VDS_PREFIX", "").replace("${ORIGIN}", folder).split(os.pathsep)
    for name in (source.file_name for source in dataset.virtual_sources()):
        tails = name, os.path.basename(name)
        tried = (os.path.join(place, tail) for place in (folder, "", *prefixes) for tail in tails)
        if "%" not in name and not any(map(os.path.exists, tried)):
            raise FileFormatError(f"part of {dataset.name} is kept in {name}, which is missing")


def read_matlab(path: str, options: Options) -> VectorFile:
    with open(path, "rb") as file:
        if file.read(10) == b"MATLAB 7.3":
            return read_hdf5(path, options)
    with tempfile.TemporaryDirectory() as folder:  # The mapping outlives the file's name.
        copy = os.path.join(folder, "copy.npz")
        child = _run_apart(matlab, path, copy)
        if child.returncode:
            said = child.stderr.decode(errors="replace").strip().splitlines()
            reason = said[-1][:200] if said and child.returncode > 0 else "SciPy crashed on it"
            raise FileFormatError(f"it is not a whole MATLAB file: {reason}")
        if os.path.getsize(copy) < 64:  # An archive with no member.
            raise FileFormatError("it has no MATLAB matrix outside structs, cells and tables")
        return read_npz(copy, options)


def _run_apart(script: ModuleType, *arguments: str) -> subprocess.CompletedProcess:
    command = [sys.executable, "-P", str(script.__file__), *arguments]
    paths = {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))}
    return subprocess.run(command, capture_output=True, env=os.environ | paths)


def read_safetensors(path: str, options: Options) -> VectorFile:
    """The library checks the header. It would copy the tensors, so they are mapped here."""
    import safetensors

    try:
        with safetensors.safe_open(path, "numpy") as checked:
            names = checked.keys()
    except safetensors.SafetensorError as error:
        raise FileFormatError(f"it is not a whole safetensors file: {error}") from error
    with open(path, "rb") as file:
        header = json.loads(file.read(struct.unpack("<Q", file.read(8))[0]))
        start = file.tell()
    members = {}
    for name in names:
        if (entry := header[name])["dtype"] in _TENSORS:
            dtype, shape = np.dtype(_TENSORS[entry["dtype"]]), tuple(entry["shape"])
            read = partial(binary.mapped, path, dtype, shape, start + entry["data_offsets"][0])
            members[name] = Member(shape, dtype, read)
    return _select(members, options)


def _check_fits(shape: tuple[int, ...], dtype: np.dtype) -> None:
    size = math.prod(shape) * dtype.itemsize
    if size > index_file.physical_memory():
        raise FileFormatError(
            f"an array takes {size:,} bytes, more than this machine's memory; "
            "save it without compression or chunks, so that it can be mapped"
        )


def _select(members: dict[str, Member], options: Options) -> VectorFile:
    """The vectors, with the lengths, ids and labels that belong to them."""
    matrices = [name for name, member in members.items() if len(member.shape) > 1]
    if not matrices and options.name is None:
        if {"data", "format", "shape"} <= members.keys():
            raise FileFormatError("it is a sparse matrix of SciPy's; save its .toarray() as .npy")
        if _are_alike(members):
            return _read_map(members, options.dim)
    names = matrices if matrices and options.name is None else list(members)
    asked = [name for each in QUERY_NAMES for name in names if name.casefold() == each]
    if options.queries and options.name is None and asked:
        name = asked[0]
    else:  # Benchmarks keep vectors as bytes, so only token ids are told by their dtype.
        offered = [
            Candidate(name, LONG, name.endswith("tokens") and members[name].dtype.kind in "iu")
            for name in names
        ]
        name = candidates.best(offered, dataclasses.replace(options, dim=None), "array").name

    # Beside "test" stands "test_lengths". A plain "lengths" belongs to the main array.
    prefixes = [f"{name}_", *(["query_"] if name in QUERY_NAMES else [])]
    if len(matrices) == 1 or name not in (*QUERY_NAMES, "neighbors", "distances", "learn"):
        prefixes.append("")
    beside = {
        other.removeprefix(prefix): member
        for prefix in reversed(prefixes)
        for other, member in members.items()
        if other.startswith(prefix) and other != name and len(member.shape) == 1
    }
    counts = [beside.pop(word) for word in ("lengths", "counts", "doclens") if word in beside]
    found = as_rows(members[name].read(), counts[0].read() if counts else None)
    notes = (f"vectors from {name}",) if len(names) > 1 else ()
    found = dataclasses.replace(found, name=name, notes=notes)
    textual = {
        word: m.dtype.kind in "SUO" for word, m in beside.items() if m.shape[0] == len(found)
    }
    chosen = vector_file.tag_columns(textual, options.label_column)
    for word in chosen:
        if beside[word].pickled:
            raise FileFormatError(
                f"its {word} are pickled Python objects, which are never loaded; save them with "
                f"np.array({word}, str), or read the vectors alone with --label_column=none"
            )
    return found.tagged({word: beside[word].read() for word in chosen})


def _are_alike(members: dict[str, Member]) -> bool:
    """Whether they are many rows of fractions of one length, so that no name singles one out."""
    forms = {(member.shape, member.dtype) for member in members.values()}
    if len(members) < LONG or len(forms) > 1:
        return False
    ((shape, dtype),) = forms
    return len(shape) == 1 and jnp.issubdtype(dtype, jnp.floating)


def _read_map(members: dict[str, Member], dim: int | None) -> VectorFile:
    """Each array is one item's vector, under the item's id or word."""
    names = sorted(members, key=vector_file.by_numbers)  # HDF5 lists row_10 before row_2.
    (size,) = members[names[0]].shape
    if len(names) < size != dim:
        raise FileFormatError(
            f"its {len(names):,} arrays of {size:,} numbers may be the vectors or their columns; "
            "stack them into one matrix, or choose one with --name"
        )
    rows = np.stack([np.array(members[name].read()) for name in names])
    found = dataclasses.replace(as_rows(rows), notes=("a vector from each array",))
    return found.tagged({"the arrays' names": names})


def as_rows(array: np.ndarray, lengths: np.ndarray | None = None) -> VectorFile:
    """One vector, a matrix, or padded sets (sets, longest, dim), as rows and lengths."""
    if not 1 <= array.ndim <= 3 or not array.size:
        raise FileFormatError(f"it holds no vectors, but an array of shape {array.shape}")
    if array.dtype.kind not in "biuf" and array.dtype != jnp.bfloat16:
        raise FileFormatError(f"it holds {array.dtype}, not real numbers")
    if lengths is None:
        lengths = np.full(len(array), array.shape[1]) if array.ndim == 3 else None
        return VectorFile(array.reshape(-1, array.shape[-1]), lengths)
    array = np.atleast_2d(array)
    longest = array.shape[-2]
    if lengths.dtype.kind not in "iu" or ((lengths < 0) | (lengths > longest)).any():
        raise FileFormatError(f"its lengths must be integers from 0 to {longest:,}")
    lengths = np.array(lengths, np.int64)
    if array.ndim == 3 and len(lengths) == len(array):
        return as_rows(array[np.arange(longest)[None] < lengths[:, None]], lengths)
    if array.ndim == 3 or lengths.sum() != len(array):
        raise FileFormatError(
            f"its {len(lengths):,} lengths add up to {lengths.sum():,}, "
            f"which does not fit vectors of shape {array.shape}"
        )
    return VectorFile(array, lengths)
