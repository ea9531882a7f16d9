"""What every reader of vectors is told, and what it returns."""

import dataclasses
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from rabitq_jax.io.errors import FileFormatError

_ID = re.compile(r"0|[1-9][0-9]{0,18}|(0|[1-9][0-9]{0,14})\.0")  # Longer floats may be rounded.
_ID_NAME = re.compile(r"(.*[_ .-])?(ids?|uuid)|idx|index|key|row|no\.?|nr\.?|#|(doc|p|q|u)id")
_UNNAMED = re.compile(r"|unnamed: 0|__index_level_0__")  # The row numbers that pandas writes.
_LABEL_NAME = re.compile(r"(label|word|name|title|term|token|class|target)s?")


@dataclasses.dataclass(frozen=True)
class VectorFile:
    """The content of a file of vectors.

    Attributes:
      vectors: (rows, dim), in the file's own dtype, or float32 from text. Often a memory map.
      lengths: where the file holds sets of vectors, the number of rows in each set.
      ids: int64, if the file gives each item a distinct number from 0 to 2**63 - 1.
      labels: each item's text, if the file gives any.
      metric: "l2", "ip" or "cosine", if the file names one.
      name: the array that the vectors come from, in a file of named arrays.
      notes: what the reader inferred or left out, to show to the user.
    """

    vectors: np.ndarray
    lengths: np.ndarray | None = None
    ids: np.ndarray | None = None
    labels: list[str] | None = None
    metric: str | None = None
    name: str | None = None
    notes: tuple[str, ...] = ()

    def __len__(self) -> int:
        """The number of items: sets if there are any, and otherwise vectors."""
        return len(self.vectors if self.lengths is None else self.lengths)

    def tagged(self, columns: Mapping[str, Sequence[Any] | np.ndarray]) -> "VectorFile":
        """With ids and labels from the columns that `tag_columns` chose, in its order."""
        tagged = self
        for name, values in columns.items():
            ids = None
            if tagged.ids is None and not _LABEL_NAME.fullmatch(name.casefold()):
                ids = _as_ids(values)
            if ids is None:
                labels = [_as_text(value) for value in values]
                notes = (*tagged.notes, f"labels from {name or 'the unnamed column'}")
                return dataclasses.replace(tagged, labels=labels, notes=notes)
            notes = (*tagged.notes, f"ids from {name or 'the unnamed column'}")
            tagged = dataclasses.replace(tagged, ids=ids, notes=notes)
        return tagged


@dataclasses.dataclass(frozen=True)
class Options:
    """The arguments of `read_vectors`, which describes them."""

    name: str | None = None
    queries: bool = False
    dim: int | None = None
    label_column: str | None = None
    columns: str | None = None
    header: bool | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None


def is_tag_name(name: str) -> bool:
    """Whether a column of this name tells items apart, and so is no coordinate."""
    return any(rule.fullmatch(name.casefold()) for rule in (_ID_NAME, _UNNAMED, _LABEL_NAME))


def tag_columns(textual: Mapping[str, bool], wanted: str | None) -> list[str]:
    """At most a column of ids and one of labels, among names that each say if they hold text."""
    if wanted == "none":
        return []
    if wanted is not None:
        if wanted not in textual:
            raise FileFormatError(f"--label_column={wanted} is not among {listed(list(textual))}")
        return [wanted]

    def named(rule: re.Pattern) -> list[str]:
        return [name for name in textual if rule.fullmatch(name.casefold())]

    # In a batch of API responses, "id" is the service's own and "custom_id" the user's.
    ids = sorted(named(_ID_NAME), key=lambda name: (name != "custom_id", name.casefold() != "id"))
    ids = (ids + named(_UNNAMED))[:1]
    texts = [name for name in textual if textual[name] and name not in ids]
    labels = sorted(named(_LABEL_NAME), key=lambda name: not textual[name]) + texts
    return ids + labels[:1]


def by_numbers(name: str) -> str:
    """A key that sorts part-2 before part-10."""
    return re.sub("[0-9]+", lambda number: number[0].zfill(20), name)


def listed(names: Sequence[str]) -> str:
    shown = ", ".join(quoted(name) for name in names[:8]) or "none"
    return shown + (f" and {len(names) - 8} more" if len(names) > 8 else "")


def quoted(text: str) -> str:
    return repr(text if len(text) <= 40 else text[:37] + "...")


def _as_text(value: Any) -> str:
    if type(value) is str and value.isascii():
        return value
    if isinstance(value, bytes):
        return value.decode("utf-8", "backslashreplace")
    # JSON can spell half of a surrogate pair, which UTF-8 cannot.
    return "" if value is None else str(value).encode("utf-8", "backslashreplace").decode()


def _as_ids(values: Sequence[Any] | np.ndarray) -> np.ndarray | None:
    """The values as ids, unless that would lose something, such as a leading zero."""
    if isinstance(values, np.ndarray) and values.dtype.kind in "iu":
        ids = values.astype(np.int64)
    elif all(_ID.fullmatch(_as_text(value)) for value in values):
        numbers = [int(_as_text(value).removesuffix(".0")) for value in values]
        ids = np.array(numbers, np.uint64).astype(np.int64)
    else:
        return None
    ordered = np.sort(ids)
    return None if (ordered[:1] < 0).any() or (ordered[1:] == ordered[:-1]).any() else ids
