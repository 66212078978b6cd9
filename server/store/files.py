"""The database's files: their lock, and the checks that keep us from writing over what we cannot read."""

from __future__ import annotations

import contextlib
import os
import sqlite3
from pathlib import Path
from typing import BinaryIO

from ballast.common.errors import BallastError, Place
from ballast.common.files import take_lock
from ballast.common.privileges import Identity
from ballast.server.store.schema import APPLICATION_ID, SCHEMA, SCHEMA_VERSION

BUSY_SECONDS = 1.0

SIDE_FILES = ("-wal", "-shm")  # SQLite's log of the latest changes, and its index of that log

_SQLITE_MAGIC = b"SQLite format 3\0"
_BERKELEY_MAGIC = (0x00061561, 0x00053162)  # hash and B-tree, at offset 12
_NO_INDEX = (sqlite3.SQLITE_CANTOPEN, sqlite3.SQLITE_READONLY, sqlite3.SQLITE_IOERR, sqlite3.SQLITE_FULL)
_RESTORE = "it was left untouched; run `ballastctl restore BACKUP`, or move it aside to start afresh"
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


def locked(path: str) -> BinaryIO:
    """The right to change the database, until what it returns is closed."""
    try:
        return take_lock(path + ".lock")
    except BlockingIOError:
        hint = "stop the other ballastd, or give this one a data_db of its own"
        raise InUseError("another process is using this database", hint, Place(path)) from None
    except OSError as error:
        raise unwritable(path, error.strerror) from None


def unwritable(path: str, cause: str | None) -> BallastError:
    hint = f"make the folder {os.path.dirname(os.path.abspath(path))} writable for the server's user, or change data_db"
    return BallastError(f"cannot write the database: {cause}", hint, Place(path))


def damaged(path: str, cause: object) -> BallastError:
    return BallastError(f"the database is damaged: {cause}", _RESTORE, Place(path))


def connect_read_only(path: str, options: str = "") -> sqlite3.Connection:
    address = f"{Path(path).absolute().as_uri()}?mode=ro{options}"
    return sqlite3.connect(address, uri=True, timeout=5 * BUSY_SECONDS, check_same_thread=False)


def open_to_read(path: str) -> sqlite3.Connection | None:
    """A read-only connection to a sound database of ours, or None if there is none yet."""
    try:
        if not _check_header(path):
            return None
        try:
            return _verified(connect_read_only(path), path)
        except sqlite3.OperationalError as error:
            if error_code(error) not in _NO_INDEX:
                raise
            return _verified(_connect_without_index(path), path)
    except FileNotFoundError:
        return None
    except OSError as error:
        hint = "check data_db, and that the server's user can read it"
        raise BallastError(f"cannot open the database: {error.strerror}", hint, Place(path)) from None
    except sqlite3.OperationalError as error:
        hint = "check that no other program has it locked, and that the server's user can write its folder"
        raise BallastError(f"cannot read the database: {error}", hint, Place(path)) from None
    except (sqlite3.Error, UnicodeDecodeError) as error:
        raise damaged(path, error) from None


def check_usable(path: str) -> None:
    """Raises what start-up would, as far as this process can see. No connection to the file may be open."""
    if not os.path.exists(os.path.dirname(os.path.dirname(os.path.abspath(path)))):
        raise unwritable(path, "its folder does not exist")
    if os.access(path, os.R_OK) and (database := open_to_read(path)):
        database.close()


def error_code(error: sqlite3.Error) -> int:
    """SQLite's primary result code."""
    return getattr(error, "sqlite_errorcode", 0) & 0xFF


def _connect_without_index(path: str) -> sqlite3.Connection:
    """For a full or read-only disk, where SQLite cannot make the -shm file. Then nobody can be writing."""
    if not _has_log(path):
        return connect_read_only(path, "&immutable=1")
    database = connect_read_only(path, "&vfs=unix-none")
    database.execute("PRAGMA locking_mode = EXCLUSIVE")  # which keeps the index in memory
    return database


def _has_log(path: str) -> bool:
    log = os.path.realpath(path) + "-wal"
    return os.path.exists(log) and os.path.getsize(log) > 0


def _header(path: str) -> bytes:
    # Closing any descriptor drops the process's locks on a file, so no connection to it may be open.
    with open(path, "rb") as file:
        return file.read(100)


def is_live(path: str) -> bool:
    """True for a database that a server has written to, and False for a backup."""
    return _header(path)[18:19] == b"\x02"


def is_berkeley(path: str) -> bool:
    magic = _header(path)[12:16]
    return any(int.from_bytes(each) in _BERKELEY_MAGIC for each in (magic, magic[::-1]))


def _check_header(path: str) -> bool:
    """False for an empty file. SQLite would lay the log over whatever is there, and so hide these faults."""
    header = _header(path)
    if not header:
        if _has_log(path):
            raise damaged(path, "it is empty, though changes to it lie in its -wal file")
        return False
    if not header.startswith(_SQLITE_MAGIC):
        if is_berkeley(path):
            raise BallastError("this is a Berkeley DB file from Ballast 2.5", _FROM_BERKELEY, Place(path))
        raise damaged(path, "it does not begin as an SQLite file does")
    if application := int.from_bytes(header[68:72]):
        _check_origin(path, application, int.from_bytes(header[60:64]))
    if not is_live(path) and _has_log(path):
        raise BallastError(
            "the -wal file beside it is left over from another database, and would damage this one",
            f"both were left untouched; with the server stopped, move {path}-wal and {path}-shm aside",
            Place(path),
        )
    return True


def _check_origin(path: str, application: int, version: int) -> None:
    if application != APPLICATION_ID:
        hint = "it was left untouched; change data_db"
        raise BallastError("this is not a Ballast database", hint, Place(path))
    if version > SCHEMA_VERSION:
        raise BallastError(
            f"the database is from a newer Ballast (schema {version}; this one reads {SCHEMA_VERSION})",
            "it was left untouched; upgrade Ballast, or restore a backup from this version",
            Place(path),
        )


def _verified(database: sqlite3.Connection, path: str) -> sqlite3.Connection | None:
    """Returns the connection, or closes it. None is for a database with nothing in it."""
    with contextlib.ExitStack() as unless_sound:
        unless_sound.callback(database.close)
        application, version, tables = database.execute(
            "SELECT *, (SELECT count(*) FROM sqlite_master) FROM pragma_application_id, pragma_user_version"
        ).fetchone()
        if not (application or version or tables):
            return None
        _check_origin(path, application, version)
        if (verdict := database.execute("PRAGMA quick_check(1)").fetchone()[0]) != "ok":
            raise damaged(path, " ".join(verdict.split()))
        unless_sound.pop_all()
    return database


def remove_side_files(path: str) -> None:
    for suffix in SIDE_FILES:
        with contextlib.suppress(FileNotFoundError):
            os.unlink(os.path.realpath(path) + suffix)


def open_to_write(path: str) -> sqlite3.Connection:
    """For a database that `open_to_read` has passed, or a new one. Raises sqlite3.Error or OSError."""
    if not os.path.exists(path):
        remove_side_files(path)
        os.close(os.open(path, os.O_WRONLY | os.O_CREAT, 0o600))  # it tells who logs in where
    # A cached statement keeps a copy of every row that was bound to it, which came to 100 MB in a large pool.
    database = sqlite3.connect(
        path, timeout=BUSY_SECONDS, isolation_level=None, check_same_thread=False, cached_statements=0
    )
    try:
        database.execute("PRAGMA synchronous = FULL")
        if database.execute("PRAGMA journal_mode").fetchone()[0] != "wal":
            # The switch writes one page. A crash must leave no rollback journal, which a reader cannot undo.
            database.execute("PRAGMA journal_mode = OFF")
            if database.execute("PRAGMA journal_mode = WAL").fetchall() != [("wal",)]:
                raise sqlite3.OperationalError("its file system cannot hold a write-ahead log")
        if not database.execute("PRAGMA user_version").fetchone()[0]:
            database.executescript(SCHEMA)
    except BaseException:
        database.close()
        raise
    return database
