"""Metadata as JSON and as rows of the table `fields`, and the `where=` that selects by them.

No name or value ever becomes SQL. Each condition is one fixed query, and NumPy combines their ids.
"""

import functools
import json
import math
import sqlite3
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from rabitq_jax.collection.database import Damage

NULL, BOOLEAN, NUMBER, TEXT = range(4)  # Values of different types are never equal, nor ordered.
COMPARISONS = {"$eq": "=", "$gt": ">", "$gte": ">=", "$lt": "<", "$lte": "<="}
MAX_DEPTH = 32


def _plain(value: Any) -> Any:
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    if isinstance(value, Mapping):
        return dict(value)
    raise TypeError(f"a {type(value).__name__} is not JSON")


def as_json(name: str, value: Any) -> str:
    if not isinstance(value, Mapping):
        raise TypeError(f"{name} must be a dict, not a {type(value).__name__}")
    try:
        text = json.dumps(value, allow_nan=False, default=_plain, separators=(",", ":"))
    except (TypeError, ValueError, RecursionError) as error:
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(f"{name} must be JSON: {error}") from error
    _check_names(name, value)
    return text


def _check_names(name: str, value: Any) -> None:
    """JSON would turn the name 1 into "1" without a word."""
    if isinstance(value, Mapping):
        if wrong := [key for key in value if not isinstance(key, str)]:
            raise TypeError(f"the names in {name} must be strings, but one is {wrong[0]!r}")
        value = list(value.values())
    for part in value if isinstance(value, list | tuple) else ():
        if not isinstance(part, str | int | float):
            _check_names(name, part)


def _typed(value: Any) -> tuple[int, Any] | None:
    """A JSON value's columns in `fields`. Lists and dicts have none."""
    if isinstance(value, list | dict):
        return None
    if value is None or isinstance(value, bool):
        return (NULL, 0) if value is None else (BOOLEAN, int(value))
    if isinstance(value, str):
        return TEXT, value
    if isinstance(value, int) and not -(2**63) <= value < 2**63:
        value = float(value) if abs(value) < 2**1023 else math.inf if value > 0 else -math.inf
    return NUMBER, value


def rows_of(id_: int, metadata: dict[str, Any]) -> Iterator[tuple]:
    """The rows of `fields` for one item's metadata, which has been through JSON."""
    for name, value in metadata.items():
        if typed := _typed(value):
            yield name, *typed, id_


def _ids(connection: sqlite3.Connection, source: str, *values: Any) -> np.ndarray:
    """Ascending. One string comes back far sooner than a row for each."""
    (text,) = connection.execute(f"SELECT group_concat(id) FROM {source}", values).fetchone()
    try:
        return np.sort(np.fromstring(text or "", np.int64, sep=","))
    except ValueError:
        raise Damage("an id is not an integer") from None


def _union(parts: list[np.ndarray]) -> np.ndarray:
    return np.unique(np.concatenate([np.zeros(0, np.int64), *parts]))


def select(connection: sqlite3.Connection, where: Any, depth: int = 0) -> np.ndarray:
    """The ids of the items that meet a condition, which has been through JSON."""
    if not isinstance(where, dict):
        raise TypeError(f"each condition in where must be a dict, not {where!r}")
    if depth > MAX_DEPTH:
        raise ValueError(f"where is nested more than {MAX_DEPTH} deep")
    parts = []
    for name, test in where.items():
        if name in ("$and", "$or"):
            if not isinstance(test, list):
                raise TypeError(f"{name} takes a list of conditions, not {test!r}")
            found = [select(connection, each, depth + 1) for each in test]
            parts += found if name == "$and" else [_union(found)]
        elif name.startswith("$") and not isinstance(test, dict):
            raise ValueError(f"where has the operator {name}; only $and and $or join conditions")
        elif test == {}:
            raise ValueError(f"the condition on {name!r} is empty")
        else:
            tests = test if isinstance(test, dict) else {"$eq": test}
            parts += [_compare(connection, name, *pair) for pair in tests.items()]
    both = functools.partial(np.intersect1d, assume_unique=True)
    return functools.reduce(both, parts) if parts else _ids(connection, "items")


def _compare(connection: sqlite3.Connection, name: str, operator: str, value: Any) -> np.ndarray:
    if operator == "$ne":
        equal = _compare(connection, name, "$eq", value)
        return np.setdiff1d(_ids(connection, "items"), equal, assume_unique=True)
    if operator == "$in":
        if not isinstance(value, list):
            raise TypeError(f"$in takes a list, but for {name!r} has {value!r}")
        return _union([_compare(connection, name, "$eq", each) for each in value])
    if operator not in COMPARISONS:
        known = ", ".join([*COMPARISONS, "$ne", "$in"])
        raise ValueError(f"the condition on {name!r} has {operator!r}; the operators are {known}")
    typed = _typed(value)
    if typed is None or (operator != "$eq" and typed[0] not in (NUMBER, TEXT)):
        raise TypeError(f"{name!r} cannot be compared with {value!r} by {operator}")
    source = f"fields WHERE name = ? AND type = ? AND value {COMPARISONS[operator]} ?"
    return _ids(connection, source, name, *typed)
