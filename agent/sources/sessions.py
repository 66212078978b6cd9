"""Measures each user's SSH sessions, and what they have left running outside them."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

from ballast.agent.sources import memory
from ballast.agent.sources.cgroups import SliceCpu, Slices
from ballast.agent.sources.processes import IoCounters, Process, ProcessTable
from ballast.agent.sources.procfs import TICKS_PER_SECOND
from ballast.agent.sources.system import seconds_up
from ballast.common.report import PAGE_BYTES, SESSION_FIELDS
from ballast.common.sessions import session_id

LARGEST_FIGURE = 2**64 - 1
RAM = SESSION_FIELDS.index("ram")

Rows = list[Sequence[int]]


@dataclass(slots=True)
class UserScan:
    sessions: list[list[int]] = field(default_factory=list)  # rows of SESSION_FIELDS
    work: list[list[int]] = field(default_factory=list)  # a like row for each tree of detached processes
    memory: int = 0  # bytes, in all
    slice_cpu: SliceCpu | None = None


@dataclass(slots=True)
class Scan:
    uptime: float
    users: dict[int, UserScan]
    detached: Rows = field(default_factory=list)
    slices: set[int] = field(default_factory=set)  # the uids that have one, present or not
    known_io: bytes = b""  # for the next Scanner

    @property
    def sessions(self) -> Rows:
        return [row for user in self.users.values() for row in user.sessions]


class Scanner:
    def __init__(self, proc: str, sys: str, uid_min: int, known_io: bytes = b"") -> None:
        self._known_io = known_io
        self._proc, self._cgroups, self._uid_min = proc, f"{sys}/fs/cgroup", uid_min
        self._table: ProcessTable | None = None
        self._sharing = memory.Sharing(proc)

    def scan(self) -> Scan:
        """Raises OSError if the processes cannot be read whole."""
        uptime = seconds_up(self._proc)
        table = self._table = ProcessTable(self._proc, self._table)
        found, slices = table.divide(self._uid_min), Slices(self._cgroups)
        sessions: dict[int, list[list[Process]]] = {uid: [] for uid in found.work}
        for uid, family in found.sessions:
            sessions.setdefault(uid, []).append(family)
        self._sharing.budget = memory.MOST_MEASURED
        io = IoCounters(self._proc, self._known_io)
        users = {
            uid: self._measure(io, uid, families, found.work.get(uid, []), slices, uptime)
            for uid, families in sorted(sessions.items())
        }
        self._known_io = io.pack()
        return Scan(uptime, users, found.detached(), slices.uids(), self._known_io)

    def _measure(
        self,
        io: IoCounters,
        uid: int,
        sessions: list[list[Process]],
        work: list[list[Process]],
        slices: Slices,
        uptime: float,
    ) -> UserScan:
        user, charged = UserScan(slice_cpu=slices.cpu(uid)), slices.memory(uid)
        repeats: Counter[Process] = Counter()
        if large := self._sharing.large([process for family in sessions + work for process in family]):
            # With UsePAM no, a user can have a slice that does not hold their processes.
            if charged is not None and charged < max(large.values()) * memory.PAGE_SIZE / 2:
                charged = None
            repeats = self._sharing.repeated(large, measure=charged is None)
        user.sessions = [_row(family, uid, uptime, io, repeats) for family in sessions]
        user.work = [_row(family, uid, uptime, io, repeats) for family in work]
        rows = user.sessions + user.work
        added_up = sum(row[RAM] for row in rows) * PAGE_BYTES
        user.memory = min(charged or added_up, LARGEST_FIGURE)
        if user.memory < added_up:
            for row in rows:
                row[RAM] = row[RAM] * user.memory // added_up
        return user


def _row(
    family: list[Process], uid: int, uptime: float, io: IoCounters, repeats: Counter[Process]
) -> list[int]:
    head = family[0]
    read_bytes, write_bytes, reads, writes = map(sum, zip(*map(io.of, family), strict=True))
    repeated = sum(repeats[member] for member in family) * memory.PAGE_SIZE if repeats else 0
    figures = [
        sum([member.cpu for member in family]),
        sum([member.mem for member in family]) - repeated,
        (sum([member.ram for member in family]) * memory.PAGE_SIZE - repeated) // PAGE_BYTES,
        round(uptime) - head.start // TICKS_PER_SECOND,
        read_bytes + write_bytes,
        reads + writes,
        reads,
        read_bytes,
        writes,
        write_bytes,
    ]
    if min(figures) < 0 or max(figures) > LARGEST_FIGURE:
        figures = [max(0, min(figure, LARGEST_FIGURE)) for figure in figures]
    return [session_id(head.start, head.pid), uid, *figures]
