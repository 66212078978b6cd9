"""The database's tables, and how changes are written to them."""

from __future__ import annotations

import sqlite3
from collections.abc import Mapping

APPLICATION_ID = 0x42414C4C  # "BALL"
SCHEMA_VERSION = 1

# Times are seconds since the epoch. A user's figures are totals over the ended sessions. `landings` holds last hosts.
SCHEMA = f"""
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
