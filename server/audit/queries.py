"""Reads one server's record. These functions wait for the disk, so a server runs them off its loop."""

from __future__ import annotations

import contextlib
import json
import math
import sqlite3
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

from ballast.balancer.accounts import stand_in_uid
from ballast.balancer.status import STATES, Json, json_number, user_label
from ballast.common import times
from ballast.common.errors import BallastError, Place
from ballast.server.audit import schema
from ballast.server.people import is_uid

QUERY_SECONDS = 15.0
# A page of the longest rows fits one message of NATS, and takes about a millisecond to unpack.
PAGE_ROWS = {"picks": 200, "sessions": 1000, "events": 500, "hosts": 1000}
LOGIN_SECONDS = 120  # a session is put down to a pick of its user and host at most this long before it


@dataclass(frozen=True)
class Search:
    """Rows of one table, newest first. It travels between servers, so its fields are plain values."""

    table: str
    limit: int
    since: float | None = None
    until: float | None = None
    uid: int | None = None
    user: str | None = None  # without `uid`, a name that the directory does not know, such as a former user's
    host: str | None = None  # its name, or the first label of it
    alias: str | None = None
    after: Sequence[float] | None = None  # the "next" of the page before

    def of_user(self, typed: str, uid: int | None) -> Search:
        return replace(self, uid=int(typed)) if is_uid(typed) else replace(self, uid=uid, user=typed)


def record_is_off() -> BallastError:
    return BallastError("the record is off", "remove `record_db off` from the settings, and reload")


@contextlib.contextmanager
def explained(path: str) -> Iterator[None]:
    """Turns a failure to read the record into a BallastError."""
    try:
        yield
    except (sqlite3.Error, OSError, ValueError, TypeError) as error:  # damage can put anything in a cell
        if schema.is_damage(error):
            hint = "a running server sets the file aside, and begins a new one"
        elif getattr(error, "sqlite_errorcode", 0) == sqlite3.SQLITE_INTERRUPT:
            hint = f"the search took over {QUERY_SECONDS:.0f} s; ask about a shorter period"
        else:
            hint = "check the disk, and run this as root or as the server's user"
        raise BallastError(f"cannot read the record: {error}", hint, Place(path)) from error


@contextlib.contextmanager
def reading(path: str) -> Iterator[sqlite3.Connection | None]:
    if (database := schema.open_to_read(path)) is None:
        yield None
        return
    with contextlib.closing(database):
        deadline = time.monotonic() + QUERY_SECONDS
        database.set_progress_handler(lambda: time.monotonic() > deadline, 100_000)
        database.row_factory = sqlite3.Row
        yield database


def page(path: str, search: Search) -> Json:
    """Gives "rows", "next" if there are more, "gaps" in words, and the other "servers" of that period."""
    with reading(path) as database:
        if database is None:
            return {"rows": [], "next": None, "gaps": ["nothing has been recorded yet"], "servers": []}
        limit = max(min(search.limit, PAGE_ROWS[search.table]), 1)
        columns, view = _VIEWS[search.table]
        conditions, cells = _conditions(search)
        found = database.execute(
            f"SELECT rowid AS position, {columns} FROM {search.table} WHERE {conditions}"
            " ORDER BY time DESC, rowid DESC LIMIT ?",
            (*cells, limit + 1),
        ).fetchall()
        rows, more = found[:limit], len(found) > limit
        since = -math.inf if search.since is None else search.since
        oldest = rows[-1]["time"] if more else since
        servers = database.execute("SELECT name FROM servers WHERE time >= ?", (oldest - 60,))
        return {
            "rows": [view(row) for row in rows],
            "next": [rows[-1]["time"], rows[-1]["position"]] if more else None,
            "gaps": list(_gaps(database, search, oldest, bool(rows))),
            "servers": [name for (name,) in servers],
        }


def _conditions(search: Search) -> tuple[str, list[Any]]:
    tests: list[tuple[Any, ...]] = [
        ("time >= ?", search.since),
        ("time <= ?", search.until),
        ("alias = ?", search.alias),
    ]
    if search.uid is None:
        tests.append(("user = ?", search.user))
    elif search.user is None:
        tests.append(("uid = ?", search.uid))
    else:  # while the directory is down, a name's picks are made under a stand-in
        tests.append(("uid IN (?, ?)", search.uid, stand_in_uid(search.user)))
    if search.host is not None:
        label = search.host.lower() + "."
        tests.append(("substr(lower(host) || '.', 1, ?) = ?", len(label), label))
    if search.after is not None:
        tests.append(("time <= ? AND (time < ? OR rowid < ?)", search.after[0], *search.after))
    used = [test for test in tests if test[1] is not None]
    return " AND ".join(["1", *(test[0] for test in used)]), [cell for test in used for cell in test[1:]]


def _gaps(database: sqlite3.Connection, search: Search, oldest: float, found_any: bool) -> Iterator[str]:
    """What the record lacks of the period that the answer should cover."""
    begins = database.execute("SELECT time FROM horizons WHERE name = ?", (search.table,)).fetchone()[0]
    if oldest < begins and (search.since is not None or not found_any) and search.table != "hosts":
        yield f"the record of {search.table} begins at {times.show(begins)}"
    lost = "SELECT time, detail FROM events WHERE event = 'lost' AND time >= ? ORDER BY time DESC LIMIT 3"
    for when, detail in database.execute(lost, (oldest,)):
        yield f"lost before {times.show(when)}: {detail}"


def _pick(row: sqlite3.Row) -> Json:
    return {
        **{name: row[name] for name in ("time", "alias", "host", "outcome", "notice", "client_ip")},
        "uid": None if row["user"] and row["uid"] == stand_in_uid(row["user"]) else row["uid"],
        "user": user_label(row["user"], row["uid"]),
        "last": bool(row["last"]),
        "login": bool(row["login"]),
        "args": row["args"].split(),
        "failed": row["failed"].split(),
        "hosts": [{"host": host, "value": value} for host, value in json.loads(row["leaders"])],
    }


def session_view(session: schema.Session, alias: str | None, is_open: bool) -> Json:
    return {
        "start": round(session.time - session.duration, 3),
        "time": session.time,
        "user": user_label(session.user, session.uid),
        "uid": session.uid,
        "host": session.host,
        "alias": alias,
        "duration": json_number(session.duration),
        "cpu": round(session.cpu_seconds / max(session.duration, 1), 4),
        "memory": json_number(session.memory),
        "open": is_open,
        "id": f"{session.boot}/{session.id}",
    }


def _host(row: sqlite3.Row) -> Json:
    sizes = {name: json_number(row[name]) for name in ("cpus", "memory")}
    return {"time": row["time"], "host": row["host"], "pools": row["pools"].split(), **sizes}


_ALIAS_OF_SESSION = f"""(
    SELECT alias FROM picks WHERE picks.uid = sessions.uid AND picks.host = sessions.host
    AND picks.time BETWEEN sessions.time - duration - {LOGIN_SECONDS} AND sessions.time - duration + 5
    ORDER BY picks.time DESC LIMIT 1)"""

_VIEWS: dict[str, tuple[str, Callable[[sqlite3.Row], Json]]] = {
    "picks": ("*", _pick),
    "sessions": (
        f"*, {_ALIAS_OF_SESSION}",
        lambda row: session_view(schema.Session(*row[1:-1]), row[-1], False),
    ),
    "events": ("*", lambda row: {name: row[name] for name in schema.Event._fields}),
    "hosts": ("*", _host),
}

_SEVERITY = "CASE state " + " ".join(f"WHEN '{state}' THEN {n}" for n, state in enumerate(STATES)) + " END"
# Each host's average over a step, and then the sum over hosts. A size counts only where its figure is known.
_HISTORY = f"""
SELECT step, sum(load) / sum(cpus), sum(memory) / sum(memory_total), sum(sessions), min(severity), max(ends)
FROM (
    SELECT CAST((time - :since) / :step + 1e6 AS INTEGER) - 1000000 AS step,
        avg(load * (cpus > 0)) AS load, avg(cpus + 0 * load) AS cpus,
        avg(memory * (memory_total > 0)) AS memory, avg(memory_total + 0 * memory) AS memory_total,
        avg(sessions) AS sessions, min({_SEVERITY}) AS severity, max(time + span) AS ends
    FROM samples WHERE host IN (SELECT value FROM json_each(:hosts)) AND time >= :since - 3600
    GROUP BY 1, host
) GROUP BY step ORDER BY step
"""
_PICKS_BY_STEP = """
SELECT CAST((time - :since) / :step AS INTEGER), count(*) FROM picks
WHERE time >= :since AND outcome NOT IN ('reached', 'gave_up')
"""
SERIES = ("load", "memory", "sessions", "state")


def history(
    path: str, hosts: list[str] | None, alias: str | None, since: float, step: float, steps: int
) -> Json:
    """One value for each step, or None where nothing is known. `hosts` are added up; None is the whole site.

    The picks are those for `alias`, or without one, those of `hosts`.
    """
    series: dict[str, list[Any]] = {name: [None] * steps for name in (*SERIES, "picks")}
    names = json.dumps([schema.WHOLE_SITE] if hosts is None else hosts)
    cells = {"since": since, "step": step, "hosts": names, "alias": alias}
    with reading(path) as database:
        if database is None:
            return series
        for first, *figures, severity, ends in database.execute(_HISTORY, cells):
            point: list[Any] = [None if each is None else json_number(round(each, 4)) for each in figures]
            point.append(None if severity is None else STATES[severity])
            # A large site is sampled less often than once a step, so a sample holds until the next is due.
            for index in range(max(first, 0), min(max(int((ends - since) / step), first + 1), steps)):
                for name, value in zip((*SERIES, "picks"), (*point, 0), strict=True):
                    series[name][index] = value
        of_hosts = " AND host IN (SELECT value FROM json_each(:hosts))" if hosts else ""
        which = " AND alias = :alias" if alias else of_hosts
        for index, count in database.execute(f"{_PICKS_BY_STEP}{which} GROUP BY 1", cells):
            if index < steps:
                series["picks"][index] = count
    return series
