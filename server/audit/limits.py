"""Keeps the record within its age and size. Each step is short, so that new entries never wait long."""

from __future__ import annotations

import os
import sqlite3
from dataclasses import dataclass

from ballast.server.audit.schema import TABLES

PAGE = 4096
STEP_ROWS = 2000
DISK_RESERVE = 64 << 20  # left free for data_db, which matters more
SAMPLE_AGE = 8 * 86400.0  # the longest chart shows a week

_ROW_BYTES = {"picks": 250, "sessions": 150, "samples": 120, "events": 100}  # roughly, with their indexes


@dataclass(frozen=True)
class Limits:
    age: float
    size: int

    @property
    def log_bytes(self) -> int:
        """The part of `size` that is kept for SQLite's write-ahead log, which may overshoot by one write."""
        return min(self.size // 8, 4 << 20)

    @property
    def table_bytes(self) -> int:
        return self.size - 3 * self.log_bytes

    @property
    def rows_at_once(self) -> int:
        return min(max(self.size // (2 * PAGE), 100), 5000)


def is_nearly_full(disk: os.statvfs_result) -> bool:
    return disk.f_bavail * disk.f_frsize < min(DISK_RESERVE, disk.f_blocks * disk.f_frsize // 20)


def size_log(database: sqlite3.Connection, limits: Limits) -> None:
    database.execute(f"PRAGMA wal_autocheckpoint = {limits.log_bytes // PAGE}")
    database.execute(f"PRAGMA journal_size_limit = {limits.log_bytes}")


def drop_old(database: sqlite3.Connection, limits: Limits, now: float) -> bool:
    """True if there is more to drop."""
    more = False
    for table in TABLES.values():
        age = min(limits.age, SAMPLE_AGE) if table == "samples" else limits.age
        more |= _drop(database, table, now - age, STEP_ROWS) == STEP_ROWS
    return more


def drop_excess(database: sqlite3.Connection, limits: Limits) -> bool:
    """Takes from the largest table, so that a flood of picks displaces only picks. True if it dropped any."""
    pages, free = database.execute("SELECT * FROM pragma_page_count, pragma_freelist_count").fetchone()
    if (pages - free) * PAGE > limits.table_bytes:
        rows = {table: _rows_in(database, table) for table in _ROW_BYTES}
        table = max(rows, key=lambda each: rows[each] * _ROW_BYTES[each])
        return bool(_drop(database, table, float("inf"), min(rows[table] // 20 + 1, STEP_ROWS)))
    if (spare := pages - limits.table_bytes // PAGE) > 0:
        database.executescript(f"PRAGMA incremental_vacuum({min(spare, 1000)})")
    return bool(spare > 1000)


def _rows_in(database: sqlite3.Connection, table: str) -> int:
    """Nearly, and without reading them."""
    span = f"SELECT (SELECT max(rowid) FROM {table}) - (SELECT min(rowid) FROM {table}) + 1"
    return database.execute(span).fetchone()[0] or 0


def _drop(database: sqlite3.Connection, table: str, before: float, most: int) -> int:
    oldest = f"FROM {table} WHERE time < ? ORDER BY time LIMIT ?"
    count, latest = database.execute(
        f"SELECT count(*), max(time) FROM (SELECT time {oldest})", (before, most)
    ).fetchone()
    if count:
        with database:
            database.execute("BEGIN IMMEDIATE")
            database.execute(f"DELETE FROM {table} WHERE rowid IN (SELECT rowid {oldest})", (before, most))
            database.execute("UPDATE horizons SET time = max(time, ?) WHERE name = ?", (latest, table))
    return int(count)
