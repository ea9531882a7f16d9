"""Reads a folder of shards, or the files that match a pattern, as one file."""

import dataclasses
import glob
import os
import re
from collections.abc import Callable

import numpy as np

from rabitq_jax.io.errors import FileFormatError
from rabitq_jax.io.vector_files.vector_file import VectorFile, by_numbers, listed

# What differs between the names of one data set's shards: partitions, UUIDs, hashes and numbers.
_VARYING = re.compile(r"[^/]*=[^/]*/|[0-9a-f]{8}(-?[0-9a-f]{4}){2,}|[0-9]+")


def find(path: str, format_of: Callable[[str], str | None]) -> list[str] | None:
    """The shards in the order of their numbers, or None if the path is no folder or pattern."""
    if os.path.isdir(path):
        names = glob.glob("**", root_dir=path, recursive=True)
        names = [n for n in names if format_of(n) and not re.search(r"(^|/)_", n)]
        names = [name for name in names if os.path.isfile(os.path.join(path, name))]
        # Such data sets keep their descriptions beside them, as JSON or text.
        names = [name for name in names if format_of(name) in ("parquet", "arrow")] or names
        if not names:
            raise FileFormatError("it is a folder with no files of vectors")
        groups = {_VARYING.sub("", name): name for name in sorted(names, reverse=True)}
        if len(groups) > 1:
            example = re.sub(r"[0-9].*(?=\.)", "*", min(groups.values()))
            raise FileFormatError(
                f"it holds files as unlike as {listed(sorted(groups.values()))}; name one, or give "
                f"a pattern in quotes, such as {os.path.join(path, example)!r}"
            )
        paths = [os.path.join(path, name) for name in names]
    elif os.path.lexists(path) or "*" not in path or not (paths := glob.glob(path, recursive=True)):
        return None
    return sorted(paths, key=by_numbers)


def read(paths: list[str], read_one: Callable[[str], VectorFile]) -> VectorFile:
    values, dtype = bytearray(), np.dtype(np.float32)
    parts: list[VectorFile] = []
    for path in paths:
        try:
            part = read_one(path)
        except FileFormatError as error:
            raise FileFormatError(f"{os.path.basename(path)}: {error}") from error.__cause__
        if len(paths) == 1:
            return part
        if not parts:
            form, dtype = _form(part), part.vectors.dtype
        elif _form(part) != form:
            raise FileFormatError(
                f"{os.path.basename(path)} has {_form(part)}, but the first shard has {form}"
            )
        values += np.ascontiguousarray(part.vectors).view(np.uint8).data
        parts.append(dataclasses.replace(part, vectors=part.vectors[:0].copy()))
        del part
    first = parts[0]
    notes = [f"{len(paths):,} files", *dict.fromkeys(n for each in parts for n in each.notes)]
    ids, lengths = (_joined([getattr(x, name) for x in parts]) for name in ("ids", "lengths"))
    labels = None if first.labels is None else [text for x in parts for text in x.labels or ()]
    if ids is not None and len(np.unique(ids)) < len(ids):
        notes.append("the ids repeat between files, so rows are numbered instead")
        labels, ids = labels or list(map(str, ids.tolist())), None
    vectors = np.frombuffer(values, dtype).reshape(-1, first.vectors.shape[1])
    return VectorFile(vectors, lengths, ids, labels, first.metric, first.name, tuple(notes))


def _form(part: VectorFile) -> str:
    """What all shards must have in common."""
    source = [note.removeprefix("vectors ") for note in part.notes if note.startswith("vectors ")]
    words = [f"{part.vectors.shape[1]} dimensions of {part.vectors.dtype}", *source]
    extras = [name for name in ("lengths", "ids", "labels") if getattr(part, name) is not None]
    return " ".join(words) + (f" with {' and '.join(extras)}" if extras else "")


def _joined(arrays: list[np.ndarray]) -> np.ndarray | None:
    return None if arrays[0] is None else np.concatenate(arrays)
