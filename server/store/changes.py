"""Between the core and the database's rows: notes each change as it is made, and restores a core at start-up."""

from __future__ import annotations

import sqlite3
import sys
import time
from array import array
from collections.abc import Sequence
from dataclasses import replace
from operator import itemgetter
from typing import Any

import msgpack

from ballast.balancer.balancer import Balancer
from ballast.balancer.model import Drain, Host, LastHost, Observer
from ballast.common.report import SESSION_FIELDS, WIRE_FIELDS, Report, encode_report
from ballast.server.store import files, schema
from ballast.server.store.schema import Row

_MEM, _RAM = SESSION_FIELDS.index("mem"), SESSION_FIELDS.index("ram")
_LARGEST_FIGURE = 2**64 - 1  # which a double rounds up
# With the disk dead, a flood of made-up uids would leave a deletion for each. Past this many they are dropped,
# and a row that outlives its entry is displaced again at the next start.
MAX_WAITING_LAST_HOSTS = 250_000


def epoch_offset() -> float:
    """What to add to the steady clock for seconds since the epoch."""
    return time.time() - time.monotonic()


def _little_endian(numbers: array[float]) -> array[float]:
    if sys.byteorder == "big":
        numbers.byteswap()
    return numbers


class UnsavedChanges(Observer):
    """The rows that wait to be written. It keeps only the latest of each, so a dead disk cannot make it grow."""

    def __init__(self, balancer: Balancer) -> None:
        self._balancer = balancer
        self._offset = epoch_offset()
        self._pack = msgpack.Packer().pack
        self._changes: dict[str, dict[Row, Row | None]] = {table: {} for table in schema.TABLES}
        # What other parts of the server stored, by part and key. Each part takes its own when it starts.
        self.extras: dict[str, dict[str, bytes]] = {}

    def take(self) -> dict[str, dict[Row, Row | None]]:
        changes, self._changes = self._changes, {table: {} for table in schema.TABLES}
        self._offset = epoch_offset()
        return changes

    def put_back(self, changes: dict[str, dict[Row, Row | None]]) -> None:
        """Returns rows that could not be written. Later changes win."""
        for table, rows in changes.items():
            rows.update(self._changes[table])
        self._changes = changes

    def put_extra(self, part: str, key: str, value: bytes | None) -> None:
        """Stores a value of a part's own, in the same transaction as the changes around it."""
        self._changes["extras"][part, key] = None if value is None else (value,)

    def reported(self, host: Host, report: Report) -> None:
        state = {
            "report": report.payload or encode_report(report),
            "numbers": host.numbers,
            "texts": host.texts,
            "peaks": _little_endian(self._balancer.table.peaks(host.row)).tobytes(),
        }
        self._changes["hosts"][host.name,] = (host.arrived + self._offset, self._pack(state))

    def host_forgotten(self, name: str) -> None:
        self._changes["hosts"][name,] = None

    def user_changed(self, uid: int, totals: Sequence[float] | None) -> None:
        self._changes["users"][uid,] = tuple(totals) if totals else None

    def last_host_changed(self, alias: str, uid: int, last_host: LastHost | None) -> None:
        rows = self._changes["landings"]
        if last_host is not None:
            if last_host.is_news:
                rows[alias, uid] = (last_host.host, last_host.since + self._offset)
        elif len(rows) < MAX_WAITING_LAST_HOSTS:
            rows[alias, uid] = None
        else:
            rows.pop((alias, uid), None)

    def drain_changed(self, host: str, drain: Drain | None) -> None:
        until = drain.until + self._offset if drain and drain.until is not None else None
        self._changes["drains"][host,] = (drain.reason, drain.since + self._offset, until) if drain else None

    def restore(self, path: str, now: float) -> None:
        """Loads the database into an empty core, and then begins to follow that core."""
        database = files.open_to_read(path)
        if database is not None:
            try:
                self._restore(database, now)
            except (
                sqlite3.Error,
                ValueError,
                TypeError,
                LookupError,
                OverflowError,
                msgpack.UnpackException,
            ) as error:
                raise files.damaged(path, error) from None
            finally:
                database.close()
        self._balancer.observers.append(self)

    def _restore(self, database: sqlite3.Connection, now: float) -> None:
        balancer, rules = self._balancer, self._balancer.rules
        # Without policies no ranks are kept up, which would make loading quadratic; and limits that were
        # lowered must not drop what is stored.
        balancer.configure(replace(rules, aliases={}, max_users=sys.maxsize, max_hosts=sys.maxsize))

        def past(stored: float) -> float:
            return min(stored - self._offset, now)

        for uid, *totals in database.execute("SELECT * FROM users"):
            balancer.set_user(uid, totals)
        for name, arrived, state in database.execute("SELECT * FROM hosts ORDER BY host"):
            self._restore_host(name, past(arrived), msgpack.unpackb(state))
        for alias, uid, name, since in database.execute("SELECT * FROM landings ORDER BY since"):
            name = sys.intern(name)
            if displaced := balancer.last_hosts.put(
                alias, uid, LastHost(name, past(since), past(since), name)
            ):
                self.last_host_changed(*displaced, None)
        for name, reason, since, until in database.execute("SELECT * FROM drains"):
            balancer.set_drain(
                name, Drain(reason, past(since), None if until is None else until - self._offset)
            )
        for part, key, value in database.execute("SELECT * FROM extras"):
            self.extras.setdefault(part, {})[key] = value
        balancer.configure(rules)

    def _restore_host(self, name: str, arrived: float, state: dict[str, Any]) -> None:
        hosts, peaks, numbers, texts = (
            self._balancer.hosts,
            _little_endian(array("d", state["peaks"])),
            state["numbers"],
            state["texts"],
        )
        fields = msgpack.unpackb(state["report"])
        report = Report(**{field: fields[field] for field in WIRE_FIELDS if field in fields})
        if hosts.name_for(texts["fqdn"]) != name:  # use_fqdn changed; it will report under its new name
            self.host_forgotten(name)
            return
        host = hosts.add(name)
        sessions = sorted(report.sessions or [], key=itemgetter(0))
        at_peak = [list(session) for session in sessions]
        for session, mem, ram in zip(at_peak, peaks[: len(sessions)], peaks[len(sessions) :], strict=True):
            session[_MEM], session[_RAM] = int(min(mem, _LARGEST_FIGURE)), int(min(ram, _LARGEST_FIGURE))
        hosts.replace_sessions(host, [*at_peak])
        hosts.replace_sessions(host, sessions)
        numbers.update(self._balancer.pending.settle(host.row, [], arrived))
        hosts.update(host, report, numbers, texts, arrived)
