"""Turns the processes that a 2.5 agent lists into the session rows that our own agent would send."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from ballast.common.report import MAX_UID
from ballast.common.sessions import FIRST_USER, ProcessTree, session_id
from ballast.common.sessions import PID_BITS as PID_BITS

_LARGEST = 2**63
_START_SLACK = 2  # seconds; a start that is worked out from two rounded figures wavers

# The name comes first and may hold anything, so where a pair is there twice, the last one counts.
_PAIR = re.compile(rb"([a-z_]+):(\S*)")
_COUNTERS = (b"cpu", b"io_reads", b"io_read_bytes", b"io_writes", b"io_write_bytes")
# The order in which agents write them. One match is several times quicker than taking the pairs apart.
_USUAL = re.compile(
    rb"cmd:(\S*) cpu:(#) gid:\d+ mem:(#) ram:(#) pid:\d+ ppid:(#) time:(-?#) uid:(#)"
    rb"(?: io_read_bytes:(#) io_write_bytes:(#) io_reads:(#) io_writes:(#) io_ops:\d+ io_bytes:\d+)?".replace(
        b"#", rb"\d{1,18}"
    )
)


class Process(NamedTuple):
    pid: int
    parent: int
    uid: int
    name: bytes
    start: int  # seconds since boot
    mem: int
    ram: int
    counters: Sequence[int]  # as _COUNTERS; they leave out the process's children


class Tally(NamedTuple):
    """What must be remembered of a session from one report to the next."""

    start: int
    uid: int
    gone: Sequence[int]  # the last counters of its processes that have ended, summed
    members: Sequence[Sequence[int]]  # pid, start and counters of each of the others


def parse_process(pid: int, text: bytes, uptime: int) -> Process | None:
    """None if the text lacks what places a process in the tree."""
    if match := _USUAL.fullmatch(text):
        name, *figures = match.groups(b"0")
        cpu, mem, ram, parent, time, uid, read_bytes, write_bytes, reads, writes = map(int, figures)
        counters = [cpu, reads, read_bytes, writes, write_bytes]
    else:
        pairs = dict(_PAIR.findall(text[:1024]))
        if not (pairs.get(b"ppid", b"").isdigit() and pairs.get(b"uid", b"").isdigit()):
            return None
        name, time = pairs.get(b"cmd", b""), _whole(pairs.get(b"time", b""))
        mem, ram, parent, uid, *counters = (
            max(_whole(pairs.get(key, b"")), 0) for key in (b"mem", b"ram", b"ppid", b"uid", *_COUNTERS)
        )
    # Real agents send minus the start where they mean the age.
    start = -time if time <= 0 else max(uptime - time, 0)
    return Process(pid, parent, uid, name, start, mem, ram, counters) if uid <= MAX_UID else None


def _whole(text: bytes) -> int:
    try:
        return max(-_LARGEST, min(int(float(text)), _LARGEST))
    except (ValueError, OverflowError):
        return 0


class Tree(ProcessTree[Process]):
    def uid(self, process: Process) -> int:
        return process.uid

    def split(self) -> tuple[list[tuple[int, list[Process]]], list[Sequence[int]]]:
        """The sessions, and the report's `detached`. A 2.5 agent lists daemons too, so take the usual uids."""
        found = self.divide(FIRST_USER)
        return found.sessions, found.detached()


def tally(uid: int, family: list[Process], before: Tally | None) -> Tally:
    """`before` is the tally that was kept under the same pid, which may since have been used again."""
    members = [(member.pid, member.start, *member.counters) for member in family]
    if before is None or before.uid != uid or abs(before.start - family[0].start) > _START_SLACK:
        return Tally(family[0].start, uid, [0] * len(_COUNTERS), members)
    return Tally(before.start, uid, _sums([before.gone, *_departed(before, family)]), members)


def _departed(before: Tally, family: list[Process]) -> Iterator[Sequence[int]]:
    starts = {member.pid: member.start for member in family}
    for pid, start, *counters in before.members:
        if pid not in starts or abs(starts[pid] - start) > _START_SLACK:
            yield counters


def _sums(rows: Iterable[Sequence[int]]) -> list[int]:
    return [min(sum(column), _LARGEST) for column in zip(*rows, strict=True)]


def session_row(kept: Tally, family: list[Process], uptime: int) -> Sequence[int]:
    """A row of SESSION_FIELDS. Memory is that of the living processes alone."""
    cpu, reads, read_bytes, writes, write_bytes = _sums([kept.gone, *(each.counters for each in family)])
    mem, ram = _sums((each.mem, each.ram) for each in family)
    identifier = session_id(kept.start, family[0].pid)
    totals = (min(read_bytes + write_bytes, _LARGEST), min(reads + writes, _LARGEST))
    age = max(0, min(uptime - kept.start, _LARGEST))
    return [identifier, kept.uid, cpu, mem, ram, age, *totals, reads, read_bytes, writes, write_bytes]
