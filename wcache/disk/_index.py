"""A process's one connection to a folder's SQLite index, through forks, deletions and damage."""

import contextlib
import functools
import os
import sqlite3
import threading
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeVar

from wcache._forks import notice_fork
from wcache.disk._files import Files
from wcache.disk._health import DiskCacheError, Health
from wcache.disk._locks import Locks

T = TypeVar("T")

FILE_NAME = "wcache.sqlite3"
FORMAT = 1
PAGE_BYTES = 4096
_APPLICATION = int.from_bytes(b"wcch")
# The write-ahead log takes 1.5% of maxsize, within these limits.
_BYTES_PER_LOG_PAGE, _FEWEST_LOG_PAGES, _SHORT_LOG_PAGES, _MOST_LOG_PAGES = 270_000, 300, 3000, 8000
_PACE_SECONDS, _BURST = 0.1, 25  # transactions in that time
_CACHED_PAGES = 4000  # in each process, at most
_RETRY_SECONDS = 1.0
_DAMAGE = {sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_MISMATCH}
# SQLite's message may quote a damaged schema, and Python then fails to decode that message.
_SQLITE_ERRORS = (sqlite3.Error, UnicodeDecodeError)
_ERRORS = (*_SQLITE_ERRORS, OSError)

# docs/disk.md describes these tables. Their text is part of the format.
_SCHEMA = f"""
CREATE TABLE entries (
    number INTEGER PRIMARY KEY, name BLOB, function INTEGER, size INTEGER, cost REAL,
    expires REAL, serial INTEGER, tags BLOB, file BLOB, key BLOB, signature BLOB, value BLOB
);
CREATE INDEX expiring ON entries (expires) WHERE expires IS NOT NULL;
CREATE TABLE tags (tag INTEGER, entry INTEGER, PRIMARY KEY (tag, entry)) WITHOUT ROWID;
CREATE TABLE functions (
    number INTEGER PRIMARY KEY, name BLOB, owner BLOB, has_own_cost DEFAULT 0,
    entries DEFAULT 0, size DEFAULT 0, in_files DEFAULT 0,
    evictions DEFAULT 0, expirations DEFAULT 0,
    hits DEFAULT 0, misses DEFAULT 0, miss_cost DEFAULT 0, saved_cost DEFAULT 0,
    stale_hits DEFAULT 0, not_stored DEFAULT 0, uncached DEFAULT 0, cost_errors DEFAULT 0,
    key_time DEFAULT 0, nested_cost DEFAULT 0, UNIQUE (name, owner)
);
CREATE TABLE journal (serial INTEGER PRIMARY KEY, events BLOB);
CREATE TABLE changes (serial INTEGER PRIMARY KEY, subject INTEGER, rank INTEGER);
CREATE TABLE facts (name TEXT PRIMARY KEY, value) WITHOUT ROWID;
INSERT INTO journal VALUES (0, x'');
INSERT INTO changes VALUES (0, NULL, NULL);
INSERT INTO facts VALUES ('identity', randomblob(16));
PRAGMA application_id = {_APPLICATION};
PRAGMA user_version = {FORMAT};
"""
_CREATIONS = {each.strip() for each in _SCHEMA.split(";") if each.strip().startswith("CREATE")}


class ForeignIndex(DiskCacheError):
    """The index is another program's or a newer release's, so it must be left as it is."""


class Index:
    """`identity` changes whenever the index has been replaced, so that all that it said is void."""

    def __init__(self, directory: str, locks: Locks, files: Files, health: Health) -> None:
        self._directory, self._locks, self._files, self._health = directory, locks, files, health
        self._path = os.path.join(directory, FILE_NAME)
        self._log_path = f"{self._path}-wal"
        self._connection: sqlite3.Connection | None = None
        self._seen: object = None  # what the files were when the connection was made
        self._is_frozen = self._is_writing = False
        self._failure: tuple[float, str] = (0, "")
        self.mutex = threading.RLock()
        self._writes, self._paced_until = 0, 0.0
        self.maxsize = 0
        self.identity = b""
        self.is_read_only = False

    def read(self, sql: str, parameters: Sequence[Any] = ()) -> list[Any]:
        notice_fork()
        with self.mutex:
            try:
                return self._current().execute(sql, parameters).fetchall()
            except _ERRORS as error:
                if not self._repair(error):
                    raise _as_ours(error) from None
            try:
                return self._current().execute(sql, parameters).fetchall()
            except _ERRORS as error:
                raise _as_ours(error) from None

    def write(
        self, work: Callable[[sqlite3.Connection], T], then: Callable[[], object] = lambda: None
    ) -> T:
        """Do the work in one transaction, perhaps twice, and call `then` before the next writer."""
        notice_fork()
        if not self._is_writing:
            self._locks.let_others_write(self.mutex)
        with self.mutex:
            if self._is_writing:
                raise DiskCacheError("a finalizer or a signal handler wrote in mid-transaction")
            try:
                return self._transact(work, then)
            except _ERRORS as error:
                if not self._repair(error):
                    raise _as_ours(error) from None
            try:
                return self._transact(work, then)
            except _ERRORS as error:
                raise _as_ours(error) from None

    def look_in(self, *queries: str) -> list[list[Any]]:
        """Read a folder without making or repairing anything in it."""
        with self.mutex:
            try:
                connection = self._connection or self._connect_read_only()
                return [connection.execute(query).fetchall() for query in queries]
            except _ERRORS as error:
                raise DiskCacheError(f"{self._path} cannot be read: {error}") from None
            finally:
                self._disconnect()

    def settle_files(self) -> None:
        self.write(lambda c: self._files.settle(functools.partial(_lists_file, c)))

    def start_again(self) -> None:
        """Delete every entry and all totals, which unlike a transaction needs no free space."""

        def delete() -> None:
            self._delete()
            self._files.delete_all()

        with self.mutex:
            try:
                self._as_writer(delete)
            except OSError as error:
                raise _as_ours(error) from None
            self._failure = 0, ""

    def is_in_use(self) -> bool:
        if self.mutex._is_owned() or not self.mutex.acquire(False):  # type: ignore[attr-defined]
            return True
        self.mutex.release()
        return False

    def shrink_log(self) -> None:
        """After a large transaction, which leaves the log as long as itself."""
        with self.mutex, contextlib.suppress(*_ERRORS):
            is_long = os.path.getsize(self._log_path) > 1.3 * self._log_pages() * PAGE_BYTES
            if is_long and self._connection is not None and not self._is_writing:
                self._connection.execute("PRAGMA busy_timeout = 100")
                self._connection.execute("PRAGMA wal_checkpoint(TRUNCATE)")
                self._connection.execute("PRAGMA busy_timeout = 60000")

    def close(self) -> None:
        with self.mutex:
            if not self._is_writing:
                with contextlib.suppress(*_SQLITE_ERRORS):
                    if self._connection is not None:
                        self._connection.execute("PRAGMA synchronous = NORMAL")
                self._disconnect()
                self._locks.close()

    def after_fork(self) -> None:
        """SQLite would take the parent's file locks for the child's own."""
        self.mutex, self._is_writing = threading.RLock(), False
        self._disconnect()

    def _transact(self, work: Callable[[sqlite3.Connection], T], then: Callable[[], object]) -> T:
        connection = self._current() if self.is_read_only else self._connection or self._current()
        if self.is_read_only:
            raise DiskCacheError("the folder is read-only")
        try:
            # Our own lock, since the kernel wakes its waiters at once, while SQLite's sleep.
            if (now := time.monotonic()) > self._paced_until:
                self._locks.open()  # in case its file alone has been deleted
            self._locks.begin_writing()
            if self._files_now() != self._seen:
                self._locks.end_writing()
                connection = self._current()
                self._locks.begin_writing()
                if self._files_now() != self._seen:
                    raise FileNotFoundError("the folder is being deleted")
            self._is_writing = True
            self._writes += 1
            if now > self._paced_until:
                self._pace(connection, now)
            connection.execute("BEGIN IMMEDIATE")
            result = work(connection)
            connection.commit()
            then()
            return result
        finally:
            try:
                if self._connection is not None and self._connection.in_transaction:
                    self._connection.rollback()
            finally:
                self._is_writing = False
                self._locks.end_writing()

    def _pace(self, connection: sqlite3.Connection, now: float) -> None:
        """Give the log its share of the folder. Each time that it fills, SQLite waits for the disk.

        That keeps the index whole through a power cut. But a small folder's log is short, so in a
        burst of writes the waiting would take most of the time, and then it is left out.
        """
        pages = self._log_pages()
        is_burst = self._writes > _BURST and now < self._paced_until + _PACE_SECONDS
        mode = "OFF" if is_burst and pages < _SHORT_LOG_PAGES else "NORMAL"
        connection.execute(f"PRAGMA synchronous = {mode}")
        connection.execute(f"PRAGMA wal_autocheckpoint = {pages}")
        connection.execute(f"PRAGMA journal_size_limit = {(pages + 50) * PAGE_BYTES}")
        self._writes, self._paced_until = 0, now + _PACE_SECONDS

    def _log_pages(self) -> int:
        return min(max(self.maxsize // _BYTES_PER_LOG_PAGE, _FEWEST_LOG_PAGES), _MOST_LOG_PAGES)

    def _files_now(self) -> object:
        """Checked at each use: a deleted index would go on answering, deaf to other processes.

        Whoever makes a new index deletes the old log first, so the log alone tells.
        """
        try:
            if not self._is_frozen:
                return os.stat(self._log_path).st_ino
            index = os.stat(self._path)
            return index.st_ino, index.st_mtime_ns, os.path.exists(self._log_path)
        except OSError:
            return None

    def _current(self) -> sqlite3.Connection:
        if self._connection is not None and (self._is_writing or self._files_now() == self._seen):
            return self._connection
        if time.monotonic() < self._failure[0]:
            raise DiskCacheError(self._failure[1])
        try:
            return self._as_writer(self._connect)
        except ForeignIndex:
            raise
        except _ERRORS as error:
            self._disconnect()
            with contextlib.suppress(*_ERRORS):
                if not _is_damage(error):
                    return self._connect_read_only()
            self._disconnect()
            if os.path.isdir(self._directory) and not _is_damage(error):
                self._failure = time.monotonic() + _RETRY_SECONDS, str(error)
            raise

    def _as_writer(self, work: Callable[[], T]) -> T:
        os.makedirs(self._directory, exist_ok=True)
        self._locks.open()
        try:
            self._locks.begin_writing()
            return work()
        finally:
            self._locks.end_writing()

    def _connect(self) -> sqlite3.Connection:
        identity, last_change = self.identity, self._last_change()
        self._disconnect()
        if not os.path.exists(self._path) or not os.path.getsize(self._path):
            self._delete()
        self._is_frozen = self.is_read_only = False
        connection = self._open(self._path)
        if not self._has_tables(connection):
            self._files.delete_all()
            connection.execute(f"PRAGMA page_size = {PAGE_BYTES}")
            connection.execute("PRAGMA auto_vacuum = FULL")
            connection.execute("PRAGMA journal_mode = WAL")
            connection.executescript(f"BEGIN; {_SCHEMA} COMMIT")
        if connection.execute("PRAGMA journal_mode = WAL").fetchone() != ("wal",):
            raise DiskCacheError("this file system does not let SQLite keep a write-ahead log")
        self._writes, self._paced_until = 0, 0.0
        self._adopt(connection)
        if self.identity == identity and self._last_change() < last_change:
            self._health.error("its write-ahead log was deleted, so it starts again empty")
            self._delete()
            return self._connect()
        self._files.settle(functools.partial(_lists_file, connection))
        return connection

    def _connect_read_only(self) -> sqlite3.Connection:
        # Without a log nobody is writing, and SQLite could not make the one that it would ask for.
        self._is_frozen, self.is_read_only = not os.path.exists(self._log_path), True
        mode = "immutable=1" if self._is_frozen else "mode=ro"
        connection = self._open(f"{Path(self._path).as_uri()}?{mode}", uri=True)
        if not self._has_tables(connection):
            raise DiskCacheError("it has no index")
        self._adopt(connection)
        return connection

    def _open(self, path: str, uri: bool = False) -> sqlite3.Connection:
        self._connection = sqlite3.connect(
            path, timeout=60, isolation_level=None, check_same_thread=False, uri=uri
        )
        self._connection.execute("PRAGMA trusted_schema = OFF")
        self._connection.execute(f"PRAGMA cache_size = {_CACHED_PAGES}")
        return self._connection

    def _adopt(self, connection: sqlite3.Connection) -> None:
        rows = connection.execute("SELECT value FROM facts WHERE name = 'identity'").fetchall()
        if not rows or type(rows[0][0]) is not bytes:
            raise sqlite3.DatabaseError("no such fact: identity")
        self.identity, self._seen = rows[0][0], self._files_now() or ()

    def _has_tables(self, connection: sqlite3.Connection) -> bool:
        statements = {sql for (sql,) in connection.execute("SELECT sql FROM sqlite_master")}
        if not statements:
            return False
        application, version = (
            connection.execute(f"PRAGMA {name}").fetchone()[0]
            for name in ("application_id", "user_version")
        )
        if application == _APPLICATION and version == FORMAT:
            if not statements >= _CREATIONS:  # a damaged word may still parse
                raise sqlite3.DatabaseError("no such schema")
            return True
        self._disconnect()
        if application != _APPLICATION:
            raise ForeignIndex(f"{self._path} is another program's database")
        raise ForeignIndex(f"{self._path} has format {version}, from a newer release of wcache")

    def _last_change(self) -> int:
        with contextlib.suppress(*_SQLITE_ERRORS):
            if self._connection is not None:
                query = "SELECT max(serial) FROM changes"
                return int(self._connection.execute(query).fetchone()[0] or 0)
        return 0

    def _repair(self, error: Exception) -> bool:
        """Whether it is worth trying again."""
        if self._is_writing:
            return False
        if getattr(error, "sqlite_errorcode", 0) & 0xFF in (
            sqlite3.SQLITE_FULL,
            sqlite3.SQLITE_IOERR,
        ):
            with contextlib.suppress(*_SQLITE_ERRORS):  # so that the log's own space is used again
                if self._connection is not None:
                    self._connection.execute("PRAGMA wal_checkpoint(PASSIVE)")
            return True
        if not _is_damage(error):  # the folder may be in the middle of being deleted
            return isinstance(error, FileNotFoundError) or self._files_now() != self._seen

        def replace() -> None:
            # Another process may have replaced it already.
            with contextlib.suppress(*_SQLITE_ERRORS):
                if self._files_now() != self._seen:
                    self._connect()
                    return
            self._health.error("its index is damaged (%s), so it starts again empty", error)
            self._delete()

        with contextlib.suppress(OSError):
            self._as_writer(replace)
            return True
        return False

    def _delete(self) -> None:
        self._disconnect()
        for ending in ("", "-wal", "-shm", "-journal"):
            with contextlib.suppress(FileNotFoundError):
                os.unlink(self._path + ending)

    def _disconnect(self) -> None:
        connection, self._connection, self._seen = self._connection, None, ()
        if connection is not None:
            with contextlib.suppress(*_SQLITE_ERRORS):
                connection.close()


def _lists_file(connection: sqlite3.Connection, name: bytes) -> bool:
    query = "SELECT 1 FROM entries WHERE number = ? AND file = ?"
    return bool(connection.execute(query, (int.from_bytes(name[:8], signed=True), name)).fetchall())


def _is_damage(error: Exception) -> bool:
    signs = ("no such ", "has no column", "unsupported file format", "Could not decode")
    return isinstance(error, _SQLITE_ERRORS) and (
        isinstance(error, UnicodeDecodeError)
        or getattr(error, "sqlite_errorcode", 0) & 0xFF in _DAMAGE
        or any(sign in str(error) for sign in signs)
    )


def _as_ours(error: Exception) -> DiskCacheError:
    return error if isinstance(error, DiskCacheError) else DiskCacheError(str(error))
