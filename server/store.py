"""The SQLite database: its schema, and the checks that keep us from writing over what we cannot read."""

from __future__ import annotations

import contextlib
import fcntl
import os
import sqlite3
from collections.abc import Iterator, Mapping
from pathlib import Path

from ballast.common.errors import BallastError, Place
from ballast.common.privileges import Identity

APPLICATION_ID = 0x42414C4C  # "BALL"
SCHEMA_VERSION = 1
BUSY_SECONDS = 1.0

# Times are seconds since the epoch. A user's figures are totals over the ended sessions.
_SCHEMA = f"""
BEGIN IMMEDIATE;
CREATE TABLE users (
    uid INTEGER PRIMARY KEY, cpu REAL, mem REAL, ram REAL, time REAL, io_bytes REAL, io_ops REAL,
    io_reads REAL, io_read_bytes REAL, io_writes REAL, io_write_bytes REAL, sessions REAL
);
CREATE TABLE hosts (host TEXT PRIMARY KEY, arrived REAL, state BLOB);
CREATE TABLE landings (alias TEXT, uid INTEGER, host TEXT, since REAL, PRIMARY KEY (alias, uid)) WITHOUT ROWID;
CREATE TABLE drains (host TEXT PRIMARY KEY, reason TEXT, since REAL, until REAL);
CREATE TABLE extras (part TEXT, key TEXT, value BLOB, PRIMARY KEY (part, key));
PRAGMA application_id = {APPLICATION_ID};
PRAGMA user_version = {SCHEMA_VERSION};
COMMIT;
"""
# Table -> its key, and its number of columns
TABLES = {
    "users": (["uid"], 12),
    "hosts": (["host"], 3),
    "landings": (["alias", "uid"], 4),
    "drains": (["host"], 4),
    "extras": (["part", "key"], 3),
}

Row = tuple[object, ...]
Changes = Mapping[str, Mapping[Row, Row | None]]  # table -> key -> the other columns, or None to delete

_BERKELEY_MAGIC = (0x00061561, 0x00053162)  # hash and B-tree, at offset 12
_RESTORE = (
    "it was left untouched; restore a backup (see docs/reliability.md), or move it aside to start afresh"
)
_FROM_BERKELEY = """it was left untouched. To keep its history:
  1. with Ballast 2.5, run: ballastd --dump > ballast.dump
  2. set data_db to a new path, such as /var/lib/ballast/ballast.sqlite
  3. run: ballastctl import ballast.dump"""


class InUseError(BallastError):
    """Another process holds the database."""


def make_folder(path: str, owner: Identity | None) -> None:
    """Makes the database's own folder if that alone is missing."""
    folder = os.path.dirname(os.path.abspath(path))
    try:
        os.mkdir(folder, 0o750)
        if owner is not None:
            os.chown(folder, owner.uid, owner.gid)
    except FileExistsError:
        pass
    except OSError as error:
        raise unwritable(path, error.strerror) from None


@contextlib.contextmanager
def locked(path: str) -> Iterator[None]:
    """Holds the right to change the database."""
    try:
        descriptor = os.open(path + ".lock", os.O_RDONLY | os.O_CREAT, 0o600)
    except OSError as error:
        raise unwritable(path, error.strerror) from None
    try:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            hint = "stop the other ballastd, or give this one a data_db of its own"
            raise InUseError("another process is using this database", hint, Place(path)) from None
        yield
    finally:
        os.close(descriptor)


def unwritable(path: str, cause: str | None) -> BallastError:
    hint = f"make the folder {os.path.dirname(os.path.abspath(path))} writable for the server's user, or change data_db"
    return BallastError(f"cannot write the database: {cause}", hint, Place(path))


def damaged(path: str, cause: object) -> BallastError:
    return BallastError(f"the database is damaged: {cause}", _RESTORE, Place(path))


def open_to_read(path: str) -> sqlite3.Connection | None:
    """A read-only connection to a sound database of ours, or None if there is none yet."""
    try:
        if not os.stat(path).st_size:
            return None
        database = sqlite3.connect(
            Path(path).absolute().as_uri() + "?mode=ro", uri=True, timeout=5 * BUSY_SECONDS
        )
    except FileNotFoundError:
        return None
    except (OSError, sqlite3.Error) as error:
        hint = "check data_db, and that the server's user can read it"
        raise BallastError(f"cannot open the database: {error}", hint, Place(path)) from None
    try:
        if _verify(database, path):
            return database
    except BaseException:
        database.close()
        raise
    database.close()
    return None


def _verify(database: sqlite3.Connection, path: str) -> bool:
    """False for a database with nothing in it."""
    try:
        (application,), (version,), (tables,) = (
            database.execute(query).fetchone()
            for query in (
                "PRAGMA application_id",
                "PRAGMA user_version",
                "SELECT count(*) FROM sqlite_master",
            )
        )
        if not (application or version or tables):
            return False
        if application != APPLICATION_ID:
            raise BallastError(
                "this is not a Ballast database", "it was left untouched; change data_db", Place(path)
            )
        if version > SCHEMA_VERSION:
            raise BallastError(
                f"the database is from a newer Ballast (schema {version}; this one reads {SCHEMA_VERSION})",
                "it was left untouched; upgrade Ballast, or restore a backup from this version",
                Place(path),
            )
        verdict = database.execute("PRAGMA quick_check(1)").fetchone()[0]
    except sqlite3.OperationalError as error:
        hint = "check that no other program has it locked, and that the server's user can write its folder"
        raise BallastError(f"cannot read the database: {error}", hint, Place(path)) from None
    except (sqlite3.Error, UnicodeDecodeError) as error:
        if is_berkeley(path):
            raise BallastError(
                "this is a Berkeley DB file from Ballast 2.5", _FROM_BERKELEY, Place(path)
            ) from None
        raise damaged(path, error) from None
    if verdict != "ok":
        raise damaged(path, " ".join(verdict.split()))
    return True


def is_berkeley(path: str) -> bool:
    with open(path, "rb") as file:
        magic = file.read(16)[12:]
    return (
        int.from_bytes(magic, "little") in _BERKELEY_MAGIC or int.from_bytes(magic, "big") in _BERKELEY_MAGIC
    )


def open_to_write(path: str) -> sqlite3.Connection:
    """For a database that `open_to_read` has passed, or a new one. Raises sqlite3.Error or OSError."""
    if not os.path.exists(path):
        os.close(os.open(path, os.O_WRONLY | os.O_CREAT, 0o600))  # it tells who logs in where
    database = sqlite3.connect(path, timeout=BUSY_SECONDS, isolation_level=None, check_same_thread=False)
    try:
        database.execute("PRAGMA journal_mode = WAL")
        database.execute("PRAGMA synchronous = FULL")
        if not database.execute("PRAGMA user_version").fetchone()[0]:
            database.executescript(_SCHEMA)
    except BaseException:
        database.close()
        raise
    return database


def write(database: sqlite3.Connection, changes: Changes) -> None:
    """All or nothing, so that a session leaves its host and enters its user's history in one step."""
    database.execute("BEGIN IMMEDIATE")
    try:
        for table, rows in changes.items():
            key, width = TABLES[table]
            _execute_in_bulk(
                database, table, width, [(*key, *row) for key, row in rows.items() if row is not None]
            )
            matches = " AND ".join(f"{column} = ?" for column in key)
            gone = [key for key, row in rows.items() if row is None]
            database.executemany(f"DELETE FROM {table} WHERE {matches}", gone)
        database.execute("COMMIT")
    finally:
        if database.in_transaction:
            database.execute("ROLLBACK")


def _execute_in_bulk(database: sqlite3.Connection, table: str, width: int, rows: list[Row]) -> None:
    # Each statement gives up the interpreter lock and must win it back from a busy event loop, so use few.
    blanks, step = "(" + ",".join("?" * width) + ")", 900 // width
    for first in range(0, len(rows), step):
        some = rows[first : first + step]
        statement = f"INSERT OR REPLACE INTO {table} VALUES {','.join([blanks] * len(some))}"
        database.execute(statement, [value for row in some for value in row])
