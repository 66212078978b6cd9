"""Loads the database into an empty balancer."""

from __future__ import annotations

import contextlib
import sqlite3
import sys
from array import array
from dataclasses import replace
from operator import itemgetter
from typing import Any

import msgpack
import msgspec

from ballast.balancer.balancer import Balancer
from ballast.balancer.last_hosts import Key
from ballast.balancer.model import Account, Drain, LastHost
from ballast.common.report import SESSION_FIELDS, Report, ReportError, decode_report
from ballast.server.store import files

ACCOUNTS, ACCOUNTS_VERSION = "accounts", 1  # in the extras table: what agents have said of each name
_MEM, _RAM = SESSION_FIELDS.index("mem"), SESSION_FIELDS.index("ram")
_LARGEST_FIGURE = 2**64 - 1  # which a double rounds up
_DAMAGE = (
    ReportError,
    sqlite3.Error,
    ValueError,
    TypeError,
    LookupError,
    OverflowError,
    msgpack.UnpackException,
)


Extras = dict[str, dict[str, bytes]]  # by part and key


def little_endian(numbers: array[float]) -> array[float]:
    if sys.byteorder == "big":
        numbers.byteswap()
    return numbers


def load(path: str, balancer: Balancer, extras: Extras, now: float, offset: float) -> list[Key]:
    """Also fills `extras`. `offset` turns `now` into seconds since the epoch.

    Returns the last hosts for which there was no room."""
    if (database := files.open_to_read(path)) is None:
        return []
    with contextlib.closing(database):
        try:
            return _load(database, balancer, extras, now, offset)
        except _DAMAGE as error:
            raise files.damaged(path, error) from None


def _load(
    database: sqlite3.Connection, balancer: Balancer, extras: Extras, now: float, offset: float
) -> list[Key]:
    dropped = []
    rules = balancer.rules
    # Policies would only slow the loading, and limits that were lowered must not drop what is stored.
    balancer.configure(replace(rules, aliases={}, max_users=sys.maxsize, max_hosts=sys.maxsize))

    def past(stored: float) -> float:
        return min(stored - offset, now)

    for part, key, value in database.execute("SELECT * FROM extras"):
        extras.setdefault(part, {})[key] = value
    for name, packed in extras.pop(ACCOUNTS, {}).items():
        version, *ids = msgpack.unpackb(packed)
        if version == ACCOUNTS_VERSION:
            balancer.learn_account(Account(name, *ids))
    for uid, *totals in database.execute("SELECT * FROM users"):
        balancer.set_user(uid, totals)
    for name, arrived, state in database.execute("SELECT * FROM hosts ORDER BY host"):
        _load_host(balancer, name, past(arrived), msgpack.unpackb(state))
    for alias, uid, name, since in database.execute("SELECT * FROM landings ORDER BY since"):
        name = sys.intern(name)
        if displaced := balancer.set_last_host(alias, uid, LastHost(name, past(since), past(since), name)):
            dropped.append(displaced)
    for name, reason, since, until in database.execute("SELECT * FROM drains"):
        balancer.set_drain(name, Drain(reason, past(since), None if until is None else until - offset))
    balancer.configure(rules)
    return dropped


def _stored_report(payload: bytes) -> Report:
    """An agent must name a pool, but `ballastd --add` and `--purge` can leave a host in none."""
    try:
        return decode_report(payload)
    except ReportError:
        fields = msgpack.unpackb(payload)
        if fields["pools"] != []:
            raise
    report = decode_report(msgpack.packb(fields | {"pools": ["none"]}))
    return msgspec.structs.replace(report, pools=[])


def _load_host(balancer: Balancer, name: str, arrived: float, state: dict[str, Any]) -> None:
    report = _stored_report(state["report"])
    peaks = little_endian(array("d", state["peaks"]))
    at_peak = [list(session) for session in sorted(report.sessions or [], key=itemgetter(0))]
    for session, mem, ram in zip(at_peak, peaks[: len(at_peak)], peaks[len(at_peak) :], strict=True):
        session[_MEM], session[_RAM] = int(min(mem, _LARGEST_FIGURE)), int(min(ram, _LARGEST_FIGURE))
    host = balancer.restore_host(name, [*at_peak], state.get("former_names", []), state.get("same_as", []))
    balancer.edit_host(host, report, state["numbers"], state["texts"], arrived)
    balancer.usage.take(host, report)
    host.key, host.sessions_known = state.get("key", ""), state.get("sessions_known", host.sessions_known)
