"""The record's file: its tables, and how it is opened. Every time is in seconds since the epoch."""

from __future__ import annotations

import contextlib
import os
import sqlite3
import time
from collections.abc import Sequence
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

from ballast.common.errors import BallastError, Place
from ballast.server.store.files import error_code, remove_side_files

APPLICATION_ID = int.from_bytes(b"BlRc")
SCHEMA_VERSION = 1
BUSY_SECONDS = 1.0
STARTED = "started"  # the event with which recording begins
WHOLE_SITE = ""  # the host of a sample that adds up all hosts


class Pick(NamedTuple):
    time: float
    alias: str
    last: bool
    login: bool  # False for a lookup, such as `ballast -l`
    uid: int | None
    user: str | None
    client_ip: str
    args: str
    failed: str  # hosts that the client had tried
    host: str | None
    outcome: str
    notice: str
    leaders: str  # JSON: [[host, value], ...], best first


class Session(NamedTuple):
    time: float  # of the last report that showed it
    host: str
    boot: str
    id: int
    uid: int
    user: str | None
    duration: float
    cpu_seconds: float
    memory: float  # resident bytes, at the peak


class Event(NamedTuple):
    time: float
    host: str | None
    event: str
    detail: str
    state: str | None = None  # the host's, after the event


class Sample(NamedTuple):
    time: float
    host: str
    span: float  # seconds until the next sample is due
    state: str
    load: float | None
    cpus: float | None
    memory: float | None  # bytes in use
    memory_total: float | None
    sessions: float | None


class HostSize(NamedTuple):
    time: float
    host: str
    pools: str
    cpus: float | None
    memory: float | None


class Server(NamedTuple):
    """Another server of the cluster, and when it was last heard."""

    time: float
    name: str


Row = Pick | Session | Event | Sample | HostSize | Server
TABLES: dict[type[Row], str] = {
    Pick: "picks",
    Session: "sessions",
    Event: "events",
    Sample: "samples",
    HostSize: "hosts",
    Server: "servers",
}

# `horizons` holds, for each table, the time before which it has nothing: entries were dropped, or not yet made.
_SCHEMA = f"""
BEGIN;
PRAGMA application_id = {APPLICATION_ID};
PRAGMA user_version = {SCHEMA_VERSION};
CREATE TABLE picks (time REAL NOT NULL, alias TEXT, last INTEGER, login INTEGER, uid INTEGER, user TEXT,
    client_ip TEXT, args TEXT, failed TEXT, host TEXT, outcome TEXT, notice TEXT, leaders TEXT);
CREATE INDEX picks_by_time ON picks (time);
CREATE INDEX picks_by_user ON picks (uid, time);
CREATE TABLE sessions (time REAL NOT NULL, host TEXT, boot TEXT, id INTEGER, uid INTEGER, user TEXT,
    duration REAL, cpu_seconds REAL, memory REAL);
CREATE INDEX sessions_by_time ON sessions (time);
CREATE INDEX sessions_by_user ON sessions (uid, time);
CREATE TABLE events (time REAL NOT NULL, host TEXT, event TEXT, detail TEXT, state TEXT);
CREATE INDEX events_by_time ON events (time);
CREATE INDEX events_lost ON events (time) WHERE event = 'lost';
CREATE TABLE samples (time REAL NOT NULL, host TEXT, span REAL, state TEXT, load REAL, cpus REAL,
    memory REAL, memory_total REAL, sessions REAL);
CREATE INDEX samples_by_time ON samples (time);
CREATE INDEX samples_by_host ON samples (host, time);
CREATE TABLE hosts (time REAL NOT NULL, host TEXT PRIMARY KEY, pools TEXT, cpus REAL, memory REAL);
CREATE TABLE servers (time REAL NOT NULL, name TEXT PRIMARY KEY);
CREATE TABLE horizons (name TEXT PRIMARY KEY, time REAL NOT NULL);
"""


def open_to_write(path: str) -> sqlite3.Connection:
    """Makes the file if need be. Raises sqlite3.Error, OSError, or BallastError for a file that is not ours."""
    if not os.path.exists(path):
        remove_side_files(path)
        os.close(os.open(path, os.O_WRONLY | os.O_CREAT, 0o600))  # it tells who logs in where
    database = sqlite3.connect(path, timeout=BUSY_SECONDS, isolation_level=None)
    with contextlib.ExitStack() as on_failure:
        on_failure.callback(database.close)
        if is_new := _is_empty(database, path):
            database.execute("PRAGMA auto_vacuum = INCREMENTAL")
        if database.execute("PRAGMA journal_mode = WAL").fetchall() != [("wal",)]:
            raise sqlite3.OperationalError("its file system cannot hold a write-ahead log")
        database.execute("PRAGMA synchronous = FULL")
        database.execute("PRAGMA secure_delete = ON")
        database.execute("PRAGMA temp_store = MEMORY")  # a service may have no /tmp to write in
        if is_new:
            horizons = ", ".join(f"('{table}', {time.time()})" for table in TABLES.values())
            database.executescript(f"{_SCHEMA} INSERT INTO horizons VALUES {horizons}; COMMIT;")
        on_failure.pop_all()
    return database


def open_to_read(path: str) -> sqlite3.Connection | None:
    """None if nothing has been recorded there yet."""
    try:
        os.stat(path)
    except FileNotFoundError:
        return None
    database = sqlite3.connect(f"{Path(path).absolute().as_uri()}?mode=ro", uri=True, timeout=BUSY_SECONDS)
    with contextlib.ExitStack() as on_failure:
        on_failure.callback(database.close)
        if _is_empty(database, path):
            return None
        on_failure.pop_all()
    return database


def _is_empty(database: sqlite3.Connection, path: str) -> bool:
    application, version, tables = database.execute(
        "SELECT *, (SELECT count(*) FROM sqlite_master) FROM pragma_application_id, pragma_user_version"
    ).fetchone()
    if not (application or version or tables):
        return True
    if application != APPLICATION_ID:
        raise BallastError(
            "this is not a Ballast record", "it was left untouched; change record_db", Place(path)
        )
    if version > SCHEMA_VERSION:
        raise BallastError(
            f"the record is from a newer Ballast (schema {version}; this one reads {SCHEMA_VERSION})",
            "it was left untouched; upgrade Ballast, or change record_db",
            Place(path),
        )
    return False


def insert(database: sqlite3.Connection, rows: Sequence[Row]) -> None:
    """Takes up to a hundred rows of one kind. One statement gives up the interpreter's lock only once."""
    blanks = f"({','.join('?' * len(rows[0]))})"
    cells: list[Any] = list(chain.from_iterable(rows))
    database.execute(
        f"INSERT OR REPLACE INTO {TABLES[type(rows[0])]} VALUES {','.join([blanks] * len(rows))}", cells
    )


def is_damage(error: BaseException) -> bool:
    return isinstance(error, sqlite3.Error) and error_code(error) in (
        sqlite3.SQLITE_CORRUPT,
        sqlite3.SQLITE_NOTADB,
    )
