"""Whether a path answers, has room and can be written. A child looks, since a dead mount can hold it for good."""

from __future__ import annotations

import contextlib
import os
import select
import signal
import stat
import time
from collections.abc import Iterable

from ballast.agent.stuck import Stuck, note_stuck, refuse_if_stuck
from ballast.common.errors import BallastError

# A file system is full with less than this left, or less than a hundredth if that is smaller.
LEAST_BYTES = 16 << 20
LEAST_INODES = 64
KILL_WAIT = 0.5
_WELL = "well"


def check_path(path: str, writable: bool, timeout: float, stuck: Stuck, cancel: int) -> None:
    """Raises BallastError with the fault. It gives up early if `cancel` turns readable."""
    task = f"path {path}"
    _reap(pid for pid, _ in stuck.get(task, ()))
    refuse_if_stuck(stuck, task)
    reader, writer = os.pipe()
    try:
        child = _start(path, writable, writer)
        answered = reader in select.select([reader, cancel], [], [], timeout)[0]
        verdict = os.read(reader, 1024).decode(errors="replace") if answered else ""
    finally:
        os.close(reader)
    os.kill(child, signal.SIGKILL)
    deadline = time.monotonic() + KILL_WAIT
    while not os.waitpid(child, os.WNOHANG)[0]:
        if time.monotonic() > deadline:
            note_stuck(stuck, task, [child])
            break
        time.sleep(0.002)
    if not answered:
        raise BallastError(f"it hangs: no answer within {timeout:g} s", "check its file server")
    if verdict != _WELL:
        raise BallastError(
            verdict or "the check was killed", f"see: df {path}; df -i {path}; findmnt -T {path}"
        )


def _reap(pids: Iterable[int]) -> None:
    for pid in pids:
        with contextlib.suppress(ChildProcessError):
            os.waitpid(pid, os.WNOHANG)


def _start(path: str, writable: bool, writer: int) -> int:
    """A fork costs a tenth of a new interpreter. The child takes no lock that another thread could have held."""
    try:
        if child := os.fork():
            return child
        try:
            os.closerange(0, writer)  # or a stuck child would hold the agent's output and sockets open
            os.closerange(writer + 1, 1 << 16)
            os.write(writer, _look(path, writable).encode())
        finally:
            os._exit(0)
    finally:
        os.close(writer)


def _look(path: str, writable: bool) -> str:
    try:
        with contextlib.suppress(PermissionError):
            descriptor = os.open(path, os.O_RDONLY)
            if stat.S_ISDIR(os.fstat(descriptor).st_mode):
                with os.scandir(descriptor) as entries:
                    next(entries, None)
        space = os.statvfs(path)  # a network file system asks its server, where it may cache the rest
    except OSError as error:
        return f"it cannot be read: {error.strerror}"
    return (fault_of(space) if writable else "") or _WELL


def fault_of(space: os.statvfs_result) -> str:
    """A file system that does not count its blocks, or its inodes, gives 0 for all of them."""
    if space.f_flag & os.ST_RDONLY:
        return "it is read-only"
    if space.f_blocks and space.f_bavail <= min(space.f_blocks // 100, LEAST_BYTES // max(space.f_frsize, 1)):
        return "it is full"
    if space.f_files and space.f_favail <= min(space.f_files // 100, LEAST_INODES):
        return "it is full: no inodes are left"
    return ""
