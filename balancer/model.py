"""The records that the balancer takes and gives. Every time is in seconds on the caller's steady clock."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

from ballast.common.report import Report

NOBODY = -1  # the uid of a request that names no user
MAX_REASON = 300  # characters in a drain's reason


@dataclass(frozen=True, slots=True)
class Account:
    name: str
    uid: int
    gid: int = -1
    groups: frozenset[str] = frozenset()  # by name, the primary one included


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
    reached: str = ""  # with gives_up: the host that the login went to after all
    now: float = 0.0  # when it is being decided
    reads_avoid: bool = False  # the client understands Answer.avoid
    name: str = ""
    groups: frozenset[str] = frozenset()
    account_is_late: bool = False  # the directory did not answer in time, so uid and groups may be wrong
    expects_login: bool = True  # False for a lookup, after which no session need follow
    remember: bool = True  # False if anyone could have asked in this user's name: nothing of theirs changes

    def act_for(self, account: Account) -> None:
        self.name, self.uid, self.gid, self.groups = account.name, account.uid, account.gid, account.groups


OUTCOMES = (
    "best",
    "last",
    "sticky",
    "detached",
    "last_resort",
    "degraded",
    "no_host",
    "cannot_answer",
    "no_policy",
)


@dataclass(slots=True)
class Answer:
    host: str | None
    outcome: str  # one of OUTCOMES
    notice: str = ""  # for the user: why there is no host, or why it is not the last one
    failed_row: int = -1  # a host whose value could not be computed, if there was one
    # With no host: the names and addresses that a client must leave out, should it choose for itself.
    avoid: Sequence[str] = ()
    leaders: Sequence[
        tuple[str, float]
    ] = ()  # the best few hosts and their values; see Balancer.leader_count
    seconds: float = 0.0  # how long the answer took, if whoever delivers it notes that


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
    sessions_known: bool = False  # its latest report listed them
    machine: str = ""
    faults: dict[str, str] = field(default_factory=dict)  # what failed -> why; any makes the host degraded
    hooked: Sequence[str] = ()  # the terms that its hooks last set
    accounts: bytes = b"\x90"  # as last reported, packed, which takes a tenth of the room
    key: str = ""  # the label of the key that its last report had
    former_names: Sequence[str] = ()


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

    def host_edited(self, host: Host, report: Report) -> None:
        """The host was changed or renamed by other means than a report. `report` says what it is now."""
        self.reported(host, report)

    def host_forgotten(self, name: str) -> None: ...

    def account_learned(self, account: Account) -> None:
        """An agent has told us of an account."""

    def session_ended(self, session: EndedSession) -> None:
        """Once for each session that leaves a host's reports."""

    def user_changed(self, uid: int, totals: Sequence[float] | None) -> None: ...

    def last_host_changed(self, alias: str, uid: int, last_host: LastHost | None) -> None: ...

    def drain_changed(self, host: str, drain: Drain | None) -> None: ...

    def picked(self, request: Request, answer: Answer) -> None: ...
