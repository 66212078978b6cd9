"""The records that the server's core takes and gives. Every time is in seconds on the caller's steady clock."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

from ballast.common.report import Report

NOBODY = -1  # the uid of a request that names no user
MAX_REASON = 300  # characters in a drain's reason


@dataclass(slots=True)
class Request:
    alias: str
    uid: int = NOBODY
    gid: int = -1
    args: Sequence[str] = ()
    client_ip: str = ""
    last: bool = False
    failed: Sequence[str] = ()  # hosts that this request must not get, in the order they failed
    gives_up: bool = False  # the client wants no further host, only its last pick undone


OUTCOMES = ("best", "last", "sticky", "last_resort", "no_host", "no_policy")


@dataclass(slots=True)
class Answer:
    host: str | None
    outcome: str  # one of OUTCOMES
    notice: str = ""  # for the user: why there is no host, or why it is not the last one
    failed_row: int = -1  # a host whose value could not be computed, if there was one


@dataclass(slots=True)
class Host:
    name: str
    row: int
    arrived: float = 0.0
    pools: list[str] = field(default_factory=list)
    time: float = 0.0
    boot: str = ""
    uptime: float = 0.0
    numbers: dict[str, float] = field(default_factory=dict)  # as reported, with the rates
    texts: dict[str, str] = field(default_factory=dict)
    devices: dict[str, dict[str, float]] = field(default_factory=dict)
    detached: dict[int, int] = field(default_factory=dict)
    addresses: list[str] = field(default_factory=list)
    out: str = ""


@dataclass(slots=True)
class LastHost:
    """Where an alias last sent a user."""

    host: str
    since: float  # when its sticky window opened
    asked: float
    before: str | None = None  # the last host to go back to, should this login fail
    is_news: bool = True  # False if it only confirms the last host, and opens no sticky window


@dataclass(frozen=True, slots=True)
class Drain:
    reason: str
    since: float
    until: float | None = None


@dataclass(slots=True)
class EndedSession:
    host: str
    boot: str
    id: int
    uid: int
    figures: Sequence[int]  # as SESSION_FIGURES, with mem and ram at their peaks


class Observer:
    """Hears of each change as it is made, on the event loop. It must be quick, and must not raise."""

    def reported(self, host: Host, report: Report) -> None:
        """`report` is now the host's latest; its sessions are sorted by id."""

    def host_forgotten(self, name: str) -> None: ...

    def user_changed(self, uid: int, totals: Sequence[float] | None) -> None: ...

    def last_host_changed(self, alias: str, uid: int, last_host: LastHost | None) -> None: ...

    def drain_changed(self, host: str, drain: Drain | None) -> None: ...

    def picked(self, request: Request, answer: Answer) -> None: ...
