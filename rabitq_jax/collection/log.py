"""Reads and writes a collection's items. An id is never used twice, and its item never changes."""

import contextlib
import json
import sqlite3
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from rabitq_jax.collection import fields
from rabitq_jax.collection.database import Damage
from rabitq_jax.core import checks

Key = str | int
BATCH = 500  # Values in one statement. Older SQLite takes at most 999.


class State(NamedTuple):
    """The one row of the table `state`."""

    dim: int
    metric: str
    seed: int
    writes: int
    last_id: int


def state(connection: sqlite3.Connection) -> State:
    match connection.execute("SELECT dim, metric, seed, writes, last_id FROM state").fetchall():
        case [(int(dim), metric, int(seed), int(writes), int(last_id)) as row] if (
            0 < dim <= checks.MAX_DIM
            and metric in checks.METRICS
            and all(0 <= count < 2**62 for count in (seed, writes, last_id + 1))
        ):
            return State(*row)
    raise Damage("its table `state` is not one row of possible values")


def as_key(value: Any) -> Key:
    if isinstance(value, str):
        try:
            return str(value).encode().decode()
        except UnicodeEncodeError:
            raise ValueError(f"the key {value!r} is not valid Unicode") from None
    if isinstance(value, bool) or not isinstance(value, int | np.integer):
        raise TypeError(f"a key must be a string or an integer, not {value!r}")
    if not -(2**63) <= int(value) < 2**63:
        raise ValueError(f"an integer key must fit in 64 bits, but one is {value}")
    return int(value)


def as_keys(keys: Any) -> list[Key]:
    if isinstance(keys, str | bytes) or not np.iterable(keys):
        raise TypeError(f"keys must be a sequence; for one, pass [{keys!r}]")
    return [as_key(key) for key in (keys.tolist() if hasattr(keys, "tolist") else keys)]


def _rows(connection: sqlite3.Connection, query: str, values: Sequence) -> Iterator[tuple]:
    """`query IN (values)`."""
    for first in range(0, len(values), BATCH):
        some = values[first : first + BATCH]
        yield from connection.execute(f"{query} IN ({','.join('?' * len(some))})", some)


def ids_of(connection: sqlite3.Connection, keys: Sequence[Key]) -> dict[Key, int]:
    return dict(_rows(connection, "SELECT key, id FROM items WHERE key", keys))


def all_keys(connection: sqlite3.Connection) -> dict[int, Key]:
    keys = dict(connection.execute("SELECT id, key FROM items"))
    if set(map(type, keys.values())) - {int, str} or set(map(type, keys)) - {int}:
        raise Damage("an item's key or id is of the wrong type")
    if keys and not 0 <= min(keys) <= max(keys) <= state(connection).last_id:
        raise Damage("an item has an id that was never given out")
    return keys


def has_metadata(connection: sqlite3.Connection) -> bool:
    return bool(connection.execute("SELECT EXISTS (SELECT 1 FROM metadata)").fetchone()[0])


def metadata(connection: sqlite3.Connection, ids: Sequence[int]) -> list[dict[str, Any]]:
    texts = dict(_rows(connection, "SELECT id, json FROM metadata WHERE id", ids))
    with contextlib.suppress(TypeError, ValueError, RecursionError):
        found = json.loads(f"[{','.join([texts.get(id_, '{}') for id_ in ids])}]")
        if len(found) == len(ids) and not set(map(type, found)) - {dict}:
            return found
    raise Damage("an item's metadata is not a JSON object")


def vectors(connection: sqlite3.Connection, ids: Sequence[int], dim: int) -> np.ndarray:
    found = np.empty((len(ids), dim), np.float32)
    for first in range(0, len(ids), BATCH):
        some = ids[first : first + BATCH]
        blobs = dict(_rows(connection, "SELECT id, vector FROM vectors WHERE id", some))
        if any(not isinstance(blobs.get(i), bytes) or len(blobs[i]) != 4 * dim for i in some):
            raise Damage("an item lacks its vector")
        data = b"".join([blobs[id_] for id_ in some])
        found[first : first + BATCH] = np.frombuffer(data, "<f4").reshape(-1, dim)
        if not np.isfinite(found[first : first + BATCH]).all():
            raise Damage("an item's vector has NaN or infinity")
    return found


def delete(connection: sqlite3.Connection, ids: Sequence[int]) -> None:
    described = zip(ids, metadata(connection, ids), strict=True)
    connection.executemany(
        "DELETE FROM fields WHERE name = ? AND type = ? AND value = ? AND id = ?",
        (row for pair in described for row in fields.rows_of(*pair)),
    )
    for table in ("items", "vectors", "metadata"):
        connection.executemany(f"DELETE FROM {table} WHERE id = ?", zip(ids))


def insert(
    connection: sqlite3.Connection,
    keys: dict[int, Key],
    rows: np.ndarray,
    texts: Sequence[str | None],
) -> None:
    """`keys` holds the new ids, in the order of the rows."""
    described = [(id_, text) for id_, text in zip(keys, texts, strict=True) if text]
    blobs = (row.astype("<f4", copy=False).tobytes() for row in rows)
    connection.executemany("INSERT INTO items VALUES (?, ?)", keys.items())
    connection.executemany("INSERT INTO vectors VALUES (?, ?)", zip(keys, blobs, strict=True))
    connection.executemany("INSERT INTO metadata VALUES (?, ?)", described)
    connection.executemany(
        "INSERT INTO fields VALUES (?, ?, ?, ?)",
        (row for id_, text in described for row in fields.rows_of(id_, json.loads(text))),
    )
