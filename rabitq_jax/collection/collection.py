"""`Collection`: SQLite holds the truth, and an index file is a snapshot of it."""

import collections
import dataclasses
import secrets
import sqlite3
import threading
import warnings
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from rabitq_jax.collection import fields, log
from rabitq_jax.collection.database import NAME, Database
from rabitq_jax.collection.log import Key
from rabitq_jax.collection.view import View, fits, load_snapshot
from rabitq_jax.core import checks
from rabitq_jax.indexes.ivf.index import IVFIndex
from rabitq_jax.io import atomic

SNAPSHOT = "snapshot.rq"
# The index is rebuilt once this many rows have changed, and this share of all.
LEAST_CHANGES, SHARE_WHILE_OPEN, SHARE_AT_CLOSE = 1024, 1 / 5, 1 / 50


class Found(NamedTuple):
    """The results of a search, nearest first. A missing one has None, infinity and None.

    Attributes:
      keys, metadata: nested lists of the shape of `distances`, (..., k).
    """

    keys: list
    distances: np.ndarray
    metadata: list


class Items(NamedTuple):
    """Some items, as they were given."""

    keys: list[Key]
    vectors: np.ndarray
    metadata: list[dict[str, Any]]


class Collection:
    """A folder of vectors with string or integer keys and JSON metadata.

    A write that has returned survives a kill, and one that has failed changed nothing. Any number
    of threads and processes may use one folder: writes take turns, and searches do not wait.

    Args:
      path: the folder.
      dim: the vectors' dimension. It is needed only for a new collection.
      metric: "l2" (squared; the default for a new one), "ip" (negated) or "cosine" (one minus it).
      timeout: the seconds that a write waits for another process's, before a `TimeoutError`.
    """

    def __init__(
        self,
        path: atomic.Path,
        dim: int | None = None,
        metric: str | None = None,
        *,
        timeout: float = 30,
    ):
        self.path = Path(path).absolute()
        dim = None if dim is None else checks.integer("dim", dim, 1, checks.MAX_DIM)
        metric = None if metric is None else checks.choice("metric", metric, checks.METRICS)
        self._database = Database(self.path, checks.real("timeout", timeout, 0, 1e6))
        if not (self.path / NAME).exists():
            if dim is None:
                raise FileNotFoundError(f"{path} holds no collection; pass dim= to make one")
            atomic.make_folder(self.path)
        self._writing, self._publishing = threading.RLock(), threading.Lock()
        try:
            # The seed also tells this collection's snapshot from another's.
            state = log.State(dim, metric or "l2", secrets.randbits(62), 0, -1) if dim else None
            self._database.check_or_create(state)
            self._open(dim, metric)
        except BaseException:
            self._database.close()
            raise

    def _open(self, dim: int | None, metric: str | None) -> None:
        snapshot = load_snapshot(self.path / SNAPSHOT)  # First, so that it is not the newer.
        with self._database.transaction() as connection:
            state = log.state(connection)
            self.dim, self.metric = state.dim, state.metric
            if dim not in (None, self.dim) or metric not in (None, self.metric):
                raise ValueError(
                    f"{self.path} has dim={self.dim} and metric={self.metric!r}; leave both out, "
                    "or use another folder"
                )
            if not fits(snapshot, state):
                if snapshot is not None:  # Later writes could make it seem to fit.
                    (self.path / SNAPSHOT).unlink(missing_ok=True)
                snapshot = IVFIndex.build(np.zeros((0, self.dim)), self.metric, key=state.seed)
            self._view = View(snapshot, {}).caught_up(connection, state.writes)
        self._rebuild_past(SHARE_WHILE_OPEN)

    def upsert(self, keys: Sequence[Key], vectors: Any, metadata: Any = None) -> None:
        """Stores (n, dim) vectors, in place of any items with these keys. All or nothing.

        Args:
          keys: n distinct strings or integers. 1 and "1" are different keys.
          vectors: any real array. They are stored as float32.
          metadata: n dicts that JSON can hold, or None for any of them.
        """
        keys = log.as_keys(keys)
        vectors = checks.float32(checks.matrix("vectors", vectors, self.dim))
        if isinstance(metadata, Mapping):
            raise TypeError("metadata must be a list with one dict for each key")
        metadata = [None] * len(keys) if metadata is None else list(metadata)
        if not len(keys) == len(vectors) == len(metadata):
            raise ValueError(
                f"there are {len(keys)} keys, but {len(vectors)} vectors and metadata for "
                f"{len(metadata)}"
            )
        if len(set(keys)) < len(keys):
            repeated = collections.Counter(keys).most_common(1)[0][0]
            raise ValueError(f"keys must be distinct, but {repeated!r} is repeated")
        texts = [
            None if each is None else fields.as_json(f"the metadata of {key!r}", each)
            for key, each in zip(keys, metadata, strict=True)
        ]
        self._write(keys, vectors, [None if text == "{}" else text for text in texts])

    def delete(self, keys: Sequence[Key]) -> int:
        """Removes the items with these keys, and returns how many there were."""
        return self._write(log.as_keys(keys), np.zeros((0, self.dim), np.float32), [])

    def _write(self, keys: list[Key], vectors: np.ndarray, texts: list[str | None]) -> int:
        """Removes all of `keys`, then stores one for each vector."""
        with self._writing:
            with self._database.transaction("IMMEDIATE") as connection:
                view = self._current(connection, self._view)
                removed = view.ids_of(connection, keys)
                if not removed and not texts:
                    return 0
                first = log.state(connection).last_id + 1
                added = dict(zip(range(first, first + len(texts)), keys, strict=False))
                view = view.changed(removed, list(added), vectors)
                log.delete(connection, removed)
                log.insert(connection, added, vectors, texts)
                counts = view.writes + 1, first + len(added) - 1
                connection.execute("UPDATE state SET writes = ?, last_id = ?", counts)
                view.keys.update(added)
                described = view.has_metadata or any(texts)
                with self._publishing:
                    connection.commit()
                    self._view = dataclasses.replace(view, writes=counts[0], has_metadata=described)
            self._rebuild_past(SHARE_WHILE_OPEN)
        return len(removed)

    def _current(self, connection: sqlite3.Connection, view: View) -> View:
        """The view that matches a transaction. `view` was the latest before that began."""
        (writes,) = connection.execute("SELECT writes FROM state").fetchone()
        if view.writes != writes:
            with self._publishing:  # A thread of this process may be about to publish it.
                latest = self._view
            view = latest if latest.writes == writes else view.caught_up(connection, writes)
            self._publish(view)
        return view

    def _publish(self, view: View) -> None:
        with self._publishing:
            if (view.writes, -view.changes) > (self._view.writes, -self._view.changes):
                self._view = view

    def _rebuild_past(self, share: float) -> None:
        """The writes are safe by now, so a failure here must not look like theirs."""
        if self._view.changes >= max(LEAST_CHANGES, share * self._view.size):
            try:
                self.compact()
            except (OSError, MemoryError) as error:
                reason = f"no write was lost, but the snapshot could not be made: {error!r}"
                warnings.warn(reason, stacklevel=2)

    def compact(self) -> None:
        """Rebuilds the index and its snapshot now. That also happens by itself as items change."""
        with self._writing:
            view = self._latest().rebuilt()
            self._publish(view)
            view.index.save(self.path / SNAPSHOT)

    def _latest(self) -> View:
        view = self._view
        with self._database.transaction() as connection:
            return self._current(connection, view)

    def search(
        self, queries: Any, k: int = 10, *, where: Any = None, recall: float | None = None
    ) -> Found:
        """The k nearest items to each of (..., dim) queries.

        Args:
          queries: any concrete array.
          k: the number of results.
          where: a condition on the metadata, such as {"year": {"$gte": 2025}, "lang": "en"}.
          recall: the share of the true neighbours to find. By default it is 0.96.
        """
        if type(queries) is not np.ndarray:
            queries = np.asarray(checks.numeric("queries", queries))
        view, metadata = self._view, list[Any]()
        if where is None and not view.has_metadata and view.writes == self._database.writes():
            found = view.index.search(queries, k, recall=recall)  # It needs no transaction.
        else:
            with self._database.transaction() as connection:
                view = self._current(connection, view)
                allow = None if where is None else view.filter(connection, where)
                found = view.index.search(queries, k, recall=recall, allow=allow)
                metadata = log.metadata(connection, found.ids.ravel().tolist())
        ids = found.ids.ravel().tolist()
        metadata = metadata or [{} for _ in ids]
        keys = list(map(view.keys.get, ids))
        if None in keys:
            metadata = [None if id_ < 0 else each for id_, each in zip(ids, metadata, strict=True)]
        shape = found.ids.shape
        return Found(_nested(keys, shape), found.distances, _nested(metadata, shape))

    def get(self, keys: Sequence[Key]) -> Items:
        """The items with these keys, in their order. An absent key is a `KeyError`."""
        keys = log.as_keys(keys)
        with self._database.transaction() as connection:
            known = log.ids_of(connection, keys)
            ids = [known[key] for key in keys]
            vectors = log.vectors(connection, ids, self.dim)
            return Items(keys, vectors, log.metadata(connection, ids))

    def __contains__(self, key: Any) -> bool:
        try:
            keys = [log.as_key(key)]
        except (TypeError, ValueError):
            return False
        with self._database.transaction() as connection:
            return bool(log.ids_of(connection, keys))

    def __len__(self) -> int:
        return self._latest().size

    def __iter__(self) -> Iterator[Key]:
        """The keys as they are now, from the longest unchanged."""
        with self._database.transaction() as connection:
            return iter([key for _, key in sorted(log.all_keys(connection).items())])

    def close(self) -> None:
        """Renews the snapshot if that will spare the next opening much. No write depends on it."""
        with self._writing:
            if self._database.is_open:
                try:
                    self._rebuild_past(SHARE_AT_CLOSE)
                finally:
                    self._database.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"Collection({str(self.path)!r}, dim={self.dim}, metric={self.metric!r})"


def _nested(values: list, shape: tuple[int, ...]) -> list:
    if len(shape) == 1:
        return values
    step = len(values) // max(shape[0], 1)
    return [_nested(values[i * step : (i + 1) * step], shape[1:]) for i in range(shape[0])]
