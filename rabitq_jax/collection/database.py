"""A collection's SQLite file: its tables, its connections and their errors. See docs/format.md."""

import contextlib
import errno
import os
import sqlite3
from collections.abc import Iterator
from pathlib import Path

from rabitq_jax.io.errors import FileFormatError

NAME = "collection.sqlite"
APPLICATION = 0x52514A43  # "RQJC".
VERSION = 1
TABLES = (
    "CREATE TABLE state (dim, metric, seed, writes, last_id)",
    # A key's column has no type, so that 1 and "1" stay apart.
    "CREATE TABLE items (id INTEGER PRIMARY KEY, key NOT NULL UNIQUE)",
    "CREATE TABLE vectors (id INTEGER PRIMARY KEY, vector BLOB NOT NULL)",
    "CREATE TABLE metadata (id INTEGER PRIMARY KEY, json TEXT NOT NULL)",
    "CREATE TABLE fields (name, type, value, id, PRIMARY KEY (name, type, value, id))"
    " WITHOUT ROWID",
)
_SIGNS_OF_DAMAGE = (
    sqlite3.SQLITE_NOTADB,
    sqlite3.SQLITE_CORRUPT,
    sqlite3.SQLITE_ERROR,
    sqlite3.SQLITE_CONSTRAINT,  # No sound write breaks one.
    0,  # Python raised it, as for text that is not UTF-8.
)


class Damage(sqlite3.DatabaseError):
    """Rows that no write could have left. A transaction turns it into a `FileFormatError`."""


class Database:
    """Lends each transaction a connection of its own, so that no search waits for a write."""

    def __init__(self, folder: Path, timeout: float):
        self.path, self.timeout = folder / NAME, timeout
        self._idle: list[sqlite3.Connection] = []
        self._process: int | None = os.getpid()

    def check_or_create(self, state: tuple | None) -> None:
        """Refuses any other file. `state` is the first row of a new one, if one may be made."""
        with self.transaction() as connection:
            is_new = self._is_new(connection)
        if not is_new:
            return
        if state is None:
            raise ValueError(f"{self.path.parent} holds no collection yet; pass dim= to make one")
        with self._connection() as connection:
            connection.execute("PRAGMA journal_mode = WAL")
        with self.transaction("IMMEDIATE") as connection:
            if self._is_new(connection):  # Another process may have been first.
                for table in TABLES:
                    connection.execute(table)
                connection.execute("INSERT INTO state VALUES (?, ?, ?, ?, ?)", state)
                connection.execute(f"PRAGMA application_id = {APPLICATION}")
                connection.execute(f"PRAGMA user_version = {VERSION}")
                connection.commit()

    def _is_new(self, connection: sqlite3.Connection) -> bool:
        if connection.execute("PRAGMA application_id").fetchone()[0] != APPLICATION:
            if not connection.execute("SELECT count(*) FROM sqlite_master").fetchone()[0]:
                return True
            raise FileFormatError(f"{self.path} is another program's database")
        if (version := connection.execute("PRAGMA user_version").fetchone()[0]) > VERSION:
            raise FileFormatError(
                f"{self.path} has collection format {version}, but this rabitq_jax reads up to "
                f"{VERSION}; upgrade it"
            )
        return False

    def writes(self) -> int:
        """How many have been committed."""
        with self._connection() as connection:
            return connection.execute("SELECT writes FROM state").fetchall()[0][0]

    @contextlib.contextmanager
    def transaction(self, kind: str = "") -> Iterator[sqlite3.Connection]:
        """One view of the file. Whatever the block has not committed is undone."""
        with self._connection() as connection:
            connection.execute(f"BEGIN {kind}")
            try:
                yield connection
            finally:
                connection.rollback()

    @contextlib.contextmanager
    def _connection(self) -> Iterator[sqlite3.Connection]:
        if self._process is None:
            raise ValueError("the collection is closed")
        if self._process != os.getpid():
            raise RuntimeError("a collection cannot be used after a fork; open it in each process")
        connection = None
        try:
            try:
                connection = self._idle.pop()
            except IndexError:
                connection = self._connect()
            yield connection
        except (sqlite3.Error, UnicodeDecodeError) as error:  # SQLite may quote damaged text.
            raise self._explained(error) from error
        finally:
            if connection is not None:
                self._idle.append(connection)
            if self._process is None:
                self.close()

    def _connect(self) -> sqlite3.Connection:
        connection = sqlite3.connect(
            self.path, self.timeout, isolation_level=None, check_same_thread=False
        )
        # A commit returns once it is on the disk, and not just in the drive's cache.
        for setting in ("synchronous = FULL", "fullfsync = ON", "journal_size_limit = 16777216"):
            connection.execute(f"PRAGMA {setting}")
        return connection

    def _explained(self, error: Exception) -> Exception:
        code = getattr(error, "sqlite_errorcode", 0) & 0xFF
        if code == sqlite3.SQLITE_BUSY:
            return TimeoutError(
                f"another process has been writing to {self.path.parent} for {self.timeout:g} s, "
                "so nothing was changed; try again, or open it with a longer timeout="
            )
        if code in _SIGNS_OF_DAMAGE:
            return FileFormatError(f"{self.path} is damaged or of another kind: {error}")
        number = errno.ENOSPC if code == sqlite3.SQLITE_FULL else errno.EIO
        return OSError(number, f"{error}, so nothing was changed", os.fspath(self.path))

    @property
    def is_open(self) -> bool:
        return self._process == os.getpid()

    def close(self) -> None:
        """Connections that are in use are closed when they come back."""
        self._process = None
        with contextlib.suppress(IndexError):
            while True:
                self._idle.pop().close()
