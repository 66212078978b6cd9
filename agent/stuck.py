"""Processes that outlived SIGKILL, as they do on some dead file systems. No more are started beside them."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterable

from ballast.agent.sources.processes import read_process
from ballast.agent.sources.procfs import names_in
from ballast.common.errors import BallastError

Stuck = dict[str, list[tuple[int, int]]]  # what they were doing -> the pid and start of each

OWN_PROC = "/proc"  # they are our children, wherever proc_root points


def note_stuck(stuck: Stuck, task: str, pids: Iterable[int]) -> None:
    processes = (read_process(OWN_PROC, pid) for pid in pids)
    # A zombie's other threads may still be in the kernel.
    stuck[task] = [
        (each.pid, each.start) for each in processes if each and (not each.zombie or each.threads > 1)
    ]


def refuse_if_stuck(stuck: Stuck, task: str) -> None:
    if noted := stuck.get(task):
        note_stuck(stuck, task, (pid for pid, _ in noted))
        stuck[task] = [each for each in stuck[task] if each in noted]
        if stuck[task]:
            message = f"it hangs, and process {stuck[task][0][0]} of an earlier try cannot be killed"
            raise BallastError(message, "look for a dead file server")


def group_members(group: int) -> list[int]:
    members = []
    for pid in map(int, filter(str.isdecimal, names_in(OWN_PROC))):
        with contextlib.suppress(OSError):
            if os.getpgid(pid) == group:
                members.append(pid)
    return members
