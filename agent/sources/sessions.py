"""Finds the SSH sessions in a process table, and what users have left running outside them."""

from __future__ import annotations

import os
from collections.abc import Sequence

from ballast.agent.sources.processes import Process, ProcessTable
from ballast.common.sessions import session_id

TICKS_PER_SECOND = os.sysconf("SC_CLK_TCK")
LARGEST_FIGURE = 2**64 - 1

Rows = list[Sequence[int]]


def find_sessions(table: ProcessTable, uptime: float, uid_min: int) -> tuple[Rows, Rows]:
    """A row of SESSION_FIELDS for each session, and (uid, count) for each user's detached processes."""
    found = table.divide(uid_min)
    return [_row(table, family, uid, uptime) for uid, family in found.sessions], found.detached()


def _row(table: ProcessTable, family: list[Process], uid: int, uptime: float) -> Sequence[int]:
    head = family[0]
    read_bytes, write_bytes, reads, writes = map(sum, zip(*map(table.io, family), strict=True))
    figures = (
        sum(member.cpu for member in family),
        sum(member.mem for member in family),
        sum(member.ram for member in family),
        round(uptime) - head.start // TICKS_PER_SECOND,
        read_bytes + write_bytes,
        reads + writes,
        reads,
        read_bytes,
        writes,
        write_bytes,
    )
    return [
        session_id(head.start, head.pid),
        uid,
        *(max(0, min(figure, LARGEST_FIGURE)) for figure in figures),
    ]
