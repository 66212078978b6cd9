"""What an agent tells a server about one host, and its versioned msgpack form."""

from __future__ import annotations

import math
import struct
from collections import deque
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from itertools import starmap
from operator import itemgetter
from typing import Any

import msgpack

from ballast.common.errors import BallastError
from ballast.common.names import is_address, is_alias, is_host, is_term

REPORT_VERSION = 1

MAX_REPORT_BYTES = 2 << 20  # MAX_SESSIONS rows of the largest numbers take about 1 MiB
MAX_TERMS = 512  # the agent's own are about 70; the rest are for hooks
MAX_TEXT = 1024
MAX_SESSIONS = 10_000  # a busy login node has a few hundred
MAX_DEVICES = 4096  # multipath storage servers reach a few thousand disks
MAX_POOLS = 64
MAX_ADDRESSES = 16
MAX_FAULTS = 64
MAX_USER_NAME = 256  # Linux's LOGIN_NAME_MAX
MAX_NUMBER = 1e30  # far above any counter, and low enough that sums and rates stay finite
MAX_UID = 2**32 - 1

# A session is one row of whole numbers, from 0 to 2**64 - 1. Its id is unique within a boot, at most 2**53.
SESSION_FIGURES = (
    "cpu",
    "mem",
    "ram",
    "time",
    "io_bytes",
    "io_ops",
    "io_reads",
    "io_read_bytes",
    "io_writes",
    "io_write_bytes",
)
SESSION_FIELDS = ("id", "uid", *SESSION_FIGURES)
PAGE_BYTES = 4096  # the unit of a session's `ram`, whatever the size of the host's own pages
# A user's whole use of the host: CPU time in jiffies, thousandths of a CPU in use now, and bytes of memory.
USAGE_FIELDS = ("uid", "cpu", "millicpus", "memory")
# An ended session with the detached work that is credited to it, and the uptime at which it was first listed.
CREDIT_FIELDS = (*SESSION_FIELDS, "since")

# How `out` begins where the cause is no one's decision, and may pass while the host is silent.
SHUTTING_DOWN, NO_SSHD = PASSING_OUT = ("it is shutting down", "sshd is not listening")
AGENT_STOPPED = "its agent was stopped"  # the `out` of older agents as they stop, whatever the host does


class ReportError(BallastError):
    """A report that is refused. `cause` is one of a few fixed words, fit for a metric's label."""

    def __init__(self, cause: str, message: str, hint: str = "") -> None:
        super().__init__(message, hint)
        self.cause = cause


@dataclass(slots=True)
class Report:
    host: str
    pools: list[str]
    time: float  # the agent's clock; used only for the interval between two reports
    boot: str = ""  # differs after each reboot; empty if unknown
    uptime: float = 0.0  # orders the reports of one boot; a hook cannot override it
    numbers: dict[str, float] = field(default_factory=dict)  # gauges, d_* counters, hook terms
    texts: dict[str, str] = field(default_factory=dict)  # hook terms that are not plain numbers
    # Each device's share of the d_* counters, so that one which restarts or appears spoils no rate.
    devices: dict[str, dict[str, float]] = field(default_factory=dict)
    sessions: list[Sequence[int]] | None = None  # rows of SESSION_FIELDS; None if unknown
    detached: list[Sequence[int]] = field(default_factory=list)  # (uid, processes outside any session)
    addresses: list[str] = field(default_factory=list)
    out: str = ""  # why the host takes no logins; empty while it does
    machine: str = ""  # the same under any name, and after a reboot where possible; empty if unknown
    faults: dict[str, str] = field(default_factory=dict)  # what failed -> the cause, in words
    hooked: list[str] = field(default_factory=list)  # the terms that hooks set
    accounts: list[tuple[int, str, int]] = field(default_factory=list)  # (uid, name, gid) of users present
    usage: list[Sequence[int]] | None = None  # rows of USAGE_FIELDS; None if unknown
    credits: list[Sequence[int]] = field(default_factory=list)  # rows of CREDIT_FIELDS; void without `usage`
    # The bytes it was decoded from, which spare the store encoding it again.
    payload: bytes = field(default=b"", init=False, compare=False, repr=False)


WIRE_FIELDS = tuple(name for name in Report.__slots__ if name != "payload")
_FIELD_NAMES, _EVERY_FIELD = frozenset(WIRE_FIELDS), itemgetter(*WIRE_FIELDS)


def report_fields(report: Report) -> dict[str, Any]:
    return {"v": REPORT_VERSION, **{name: getattr(report, name) for name in WIRE_FIELDS}}


def encode_report(report: Report) -> bytes:
    packed: bytes = msgpack.packb(report_fields(report))
    return packed


def decode_report(payload: bytes) -> Report:
    try:
        fields = msgpack.unpackb(payload, max_array_len=MAX_SESSIONS * 10, max_map_len=MAX_DEVICES * 10)
    except (ValueError, TypeError, msgpack.UnpackException):
        raise _malformed("it is not valid msgpack within the limits") from None
    report = report_from_fields(fields)
    report.payload = payload
    return report


def report_from_fields(fields: object) -> Report:
    """A checked report. Unknown fields are ignored, so that a later agent can add some."""
    if not isinstance(fields, dict) or "v" not in fields:
        raise _malformed("it has no version")
    if fields["v"] != REPORT_VERSION:
        raise ReportError(
            "version",
            f"the report's version is not {REPORT_VERSION}, the one this Ballast reads",
            "upgrade servers before agents",
        )
    try:
        if fields.keys() >= _FIELD_NAMES:
            report = Report(*_EVERY_FIELD(fields))
        else:
            report = Report(**{name: fields[name] for name in WIRE_FIELDS if name in fields})
    except TypeError:
        raise _malformed("it lacks host, pools or time") from None
    check_report(report)
    return report


def check_report(report: Report) -> None:
    """Raises ReportError unless every field has its stated type and range. Later code trusts a report."""
    if type(report.host) is not str or not is_host(report.host):
        raise _malformed(f"{report.host!r:.80} is not a host name or address")
    _check_list(report.pools, str, MAX_POOLS, "pools")
    if not report.pools or not all(map(is_alias, report.pools)):
        raise _malformed("its pools are not names of letters, digits, _ and -")
    _check_list(report.addresses, str, MAX_ADDRESSES, "addresses")
    if not all(map(is_address, report.addresses)):
        raise _malformed("its addresses are not all IP addresses")
    if {type(report.numbers), type(report.texts), type(report.devices)} != {dict}:
        raise _malformed("its terms are not maps")
    _check_count(len(report.numbers) + len(report.texts), MAX_TERMS, "terms")
    _check_count(len(report.devices), MAX_DEVICES, "devices")
    if not {dict}.issuperset(map(type, report.devices.values())):
        raise _malformed("a device's counters are not a map")
    _check_numbers([{"time": report.time, "uptime": report.uptime}, report.numbers, *report.devices.values()])
    _check_names(report.texts)
    _check_list(report.hooked, str, MAX_TERMS, "hooks' terms")
    _check_names(report.hooked)
    if type(report.faults) is not dict:
        raise _malformed("its faults are not a map")
    _check_count(len(report.faults), MAX_FAULTS, "faults")
    faults = (*report.faults, *report.faults.values())
    for text in (report.boot, report.out, report.machine, *faults, *report.texts.values(), *report.devices):
        if type(text) is not str or len(text) > MAX_TEXT:
            raise _malformed(f"a text field is not text of at most {MAX_TEXT} characters")
    if report.sessions is not None:
        _check_rows(report.sessions, _SESSION_ROW, "sessions")
        ids = set(map(_FIRST, report.sessions))
        if len(ids) != len(report.sessions) or max(ids, default=0) > 2**53:
            raise _malformed("its session ids are not distinct numbers up to 2**53")
    _check_rows(report.detached, _DETACHED_ROW, "users with detached processes")
    if report.usage is not None:
        _check_rows(report.usage, struct.Struct("I3Q"), "users")
    _check_rows(report.credits, struct.Struct("QI11Q"), "credited sessions")
    _check_accounts(report.accounts)


def _check_accounts(accounts: list[tuple[int, str, int]]) -> None:
    try:
        _check_rows([(uid, gid) for uid, _, gid in accounts], struct.Struct("II"), "accounts")
    except (TypeError, ValueError):
        raise _malformed("its accounts are not rows of uid, name and gid") from None
    for _, name, _ in accounts:
        if type(name) is not str or not 0 < len(name) <= MAX_USER_NAME or not name.isprintable():
            raise _malformed(f"{name!r:.80} is not a user's name")


def _malformed(why: str) -> ReportError:
    return ReportError("malformed", f"the report is malformed: {why}", "check that agent's version and hooks")


def _check_count(count: int, limit: int, what: str) -> None:
    if count > limit:
        raise ReportError("limit", f"the report holds {count} {what}; the limit is {limit}")


def _check_list(items: object, kind: type, limit: int, what: str) -> None:
    if type(items) is not list or not {kind}.issuperset(map(type, items)):
        raise _malformed(f"its {what} have the wrong type")
    _check_count(len(items), limit, what)


# Every report repeats much the same names, so remember those that passed.
_good_names: set[str] = set()
_NUMBER_TYPES = frozenset((int, float))
_WHOLE = "L" if struct.calcsize("L") == 8 else "Q"  # both are 64 bits; the first packs in half the time
_SESSION_ROW = struct.Struct(f"{_WHOLE}I{len(SESSION_FIGURES)}{_WHOLE}")
_DETACHED_ROW = struct.Struct(f"I{_WHOLE}")
_FIRST = itemgetter(0)


def _check_names(names: Collection[str]) -> None:
    if _good_names.issuperset(names):
        return
    for name in names:
        if type(name) is not str or not is_term(name):
            raise _malformed(f"{name!r:.80} is not a term name")
    if len(_good_names) + len(names) < 4 * MAX_TERMS:
        _good_names.update(names)


def _check_numbers(maps: list[dict[str, float]]) -> None:
    names: list[str] = []
    numbers: list[float] = []
    for terms in maps:
        names += terms
        numbers += terms.values()
    _check_names(names)
    # One NaN or infinity spoils the norm, which is quicker to test than each number.
    if _NUMBER_TYPES.issuperset(map(type, numbers)) and _norm(numbers) <= MAX_NUMBER:
        return
    for name, value in zip(names, numbers, strict=True):
        if type(value) not in _NUMBER_TYPES or not abs(value) <= MAX_NUMBER:
            raise _malformed(f"{name} is not a number between -{MAX_NUMBER} and {MAX_NUMBER}")


def _norm(numbers: list[float]) -> float:
    try:
        return math.hypot(*numbers)
    except OverflowError:
        return math.inf


def _check_rows(rows: list[Sequence[int]], shape: struct.Struct, what: str) -> None:
    if type(rows) is not list or not {list, tuple}.issuperset(map(type, rows)):
        raise _malformed(f"its {what} are not rows")
    _check_count(len(rows), MAX_SESSIONS, what)
    try:
        deque(starmap(shape.pack, rows), 0)  # packing checks each length, type and range
    except struct.error:
        raise _malformed(f"its {what} are not rows of the right length, of whole numbers in range") from None
