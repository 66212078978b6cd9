"""What an agent tells a server about one host, and its versioned msgpack form."""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence
from operator import itemgetter
from typing import TYPE_CHECKING, Annotated, Any

import msgspec
from msgspec import Meta

from ballast.common.errors import BallastError
from ballast.common.names import MAX_USER, is_address, is_alias, is_host, is_term

REPORT_VERSION = 1

MAX_REPORT_BYTES = 2 << 20  # MAX_SESSIONS rows of the largest numbers take about 1 MiB
MAX_TERMS = 512  # the agent's own are about 70; the rest are for hooks
MAX_TEXT = 1024
MAX_SESSIONS = 10_000  # a busy login node has a few hundred
MAX_DEVICES = 4096  # multipath storage servers reach a few thousand disks
MAX_POOLS = 64
MAX_ADDRESSES = 16
MAX_FAULTS = 64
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


# The types below are the checks: msgspec applies them as it decodes.
Text = Annotated[str, Meta(max_length=MAX_TEXT)]
Count = Annotated[int, Meta(ge=0)]  # msgpack itself stops at 2**64 - 1
Uid = Annotated[int, Meta(ge=0, le=MAX_UID)]
UserName = Annotated[str, Meta(min_length=1, max_length=MAX_USER)]
if TYPE_CHECKING:
    Number = float
    SessionRow = Sequence[int]
    CreditRow = Sequence[int]
    DetachedRow = Sequence[int]
    UsageRow = Sequence[int]
else:
    Number = int | Annotated[float, Meta(ge=-MAX_NUMBER, le=MAX_NUMBER)]
    _SESSION = (Annotated[int, Meta(ge=0, le=2**53)], Uid, *[Count] * len(SESSION_FIGURES))
    SessionRow, CreditRow = tuple[_SESSION], tuple[*_SESSION, Count]
    DetachedRow, UsageRow = tuple[Uid, Count], tuple[Uid, Count, Count, Count]
_ROWS = Meta(max_length=MAX_SESSIONS)


class Report(msgspec.Struct, tag_field="v", tag=REPORT_VERSION, dict=True):
    host: str
    pools: Annotated[list[str], Meta(min_length=1, max_length=MAX_POOLS)]
    time: Number  # the agent's clock
    boot: Text = ""  # differs after each reboot; empty if unknown
    uptime: Number = 0.0  # orders the reports of one boot; a hook cannot override it
    numbers: dict[str, Number] = {}  # gauges, d_* counters, hook terms
    texts: dict[str, Text] = {}  # hook terms that are not plain numbers
    # Each device's share of the d_* counters, so that one which restarts or appears spoils no rate.
    devices: Annotated[dict[Text, dict[str, Number]], Meta(max_length=MAX_DEVICES)] = {}
    sessions: Annotated[list[SessionRow], _ROWS] | None = None  # None if unknown
    detached: Annotated[list[DetachedRow], _ROWS] = []  # (uid, processes outside any session)
    addresses: Annotated[list[str], Meta(max_length=MAX_ADDRESSES)] = []
    out: Text = ""  # why the host takes no logins; empty while it does
    machine: Text = ""  # the same under any name, and after a reboot where possible; empty if unknown
    faults: Annotated[dict[Text, Text], Meta(max_length=MAX_FAULTS)] = {}  # what failed -> the cause
    hooked: Annotated[list[str], Meta(max_length=MAX_TERMS)] = []  # the terms that hooks set
    accounts: Annotated[list[tuple[Uid, UserName, Uid]], _ROWS] = []  # (uid, name, gid) of users present
    usage: Annotated[list[UsageRow], _ROWS] | None = None  # None if unknown
    credits: Annotated[list[CreditRow], _ROWS] = []  # void without `usage`
    key: Text = (
        ""  # the label of the key that sealed it (see keys.py), which a server writes over the agent's
    )

    @property
    def payload(self) -> bytes:
        """The bytes that it was decoded from, if any, which spare the store encoding it again."""
        payload: bytes = vars(self).get("payload", b"")
        return payload


class _Version(msgspec.Struct):
    v: object


_decode = msgspec.msgpack.Decoder(Report).decode
_decode_version = msgspec.msgpack.Decoder(_Version).decode
_USUAL_VERSION = b"\xa1v\x01"  # how agents begin the map, which spares a pass to find the version


def report_fields(report: Report) -> dict[str, Any]:
    return {"v": REPORT_VERSION, **msgspec.structs.asdict(report)}


def encode_report(report: Report) -> bytes:
    return msgspec.msgpack.encode(report)


def decode_report(payload: bytes) -> Report:
    """A report that later code may trust. Unknown fields are ignored, so that a later agent can add some."""
    try:
        if _USUAL_VERSION not in payload[:6] and _decode_version(payload).v != REPORT_VERSION:
            message = f"the report's version is not {REPORT_VERSION}, the one this Ballast reads"
            raise ReportError("version", message, "upgrade servers before agents")
        report = _decode(payload)
    except (ValueError, msgspec.DecodeError, RecursionError) as error:
        if limit := _TOO_MANY.match(str(error)):
            raise _past_limit(limit[2], int(limit[1])) from None
        raise _malformed(f"{error!s:.200}") from None
    _check_names(report)
    vars(report)["payload"] = payload
    return report


def check_report(report: Report | dict[str, Any]) -> Report:
    """The report as a server would read it. Raises ReportError if a server would not."""
    try:
        return decode_report(msgspec.msgpack.encode(report))
    except (TypeError, OverflowError, UnicodeError) as error:
        raise _malformed(str(error)) from None


_TOO_MANY = re.compile(r"Expected `(?:array|object)` of length <= (\d+) - at `\$\.(\w+)`")
_FIRST, _SECOND = itemgetter(0), itemgetter(1)
_good_terms: set[str] = set()  # every report repeats much the same names, so remember those that passed


def _malformed(why: str) -> ReportError:
    return ReportError("malformed", f"the report is malformed: {why}", "check that agent's version and hooks")


def _past_limit(what: str, limit: int) -> ReportError:
    return ReportError("limit", f"the report holds too many {what}; the limit is {limit}")


def _check_names(report: Report) -> None:
    if not is_host(report.host):
        raise _malformed(f"{report.host!r:.80} is not a host name or address")
    if not all(map(is_alias, report.pools)):
        raise _malformed("its pools are not names of letters, digits, _ and -")
    if not all(map(is_address, report.addresses)):
        raise _malformed("its addresses are not all IP addresses")
    if len(report.numbers) + len(report.texts) > MAX_TERMS:
        raise _past_limit("terms", MAX_TERMS)
    named: tuple[Collection[str], ...] = report.numbers, report.texts, report.hooked, *report.devices.values()
    for terms in named:
        if not _good_terms.issuperset(terms):
            _check_terms(terms)
    if report.sessions and len(set(map(_FIRST, report.sessions))) != len(report.sessions):
        raise _malformed("its session ids are not distinct")
    if not "".join(map(_SECOND, report.accounts)).isprintable():
        raise _malformed("a user's name is not printable")


def _check_terms(terms: Collection[str]) -> None:
    for name in terms:
        if not is_term(name):
            raise _malformed(f"{name!r:.80} is not a term name")
    if len(_good_terms) + len(terms) < 4 * MAX_TERMS:
        _good_terms.update(terms)
