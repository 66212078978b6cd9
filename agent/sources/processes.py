"""Reads the process table. A process that ends meanwhile is left out.

A profile rules out psutil here: it builds an object for each process and decodes what is never used.
"""

from __future__ import annotations

import contextlib
import re

from ballast.agent.sources.procfs import names_in, read, read_start
from ballast.common.report import MAX_UID
from ballast.common.sessions import ProcessTree

KERNEL_THREAD = 0x00200000  # PF_KTHREAD, in the flags of stat

_UID = re.compile(rb"\nUid:\s*(\d{1,10})\s")
_IO = re.compile(rb"rchar:\s*(\d{1,20})\s+wchar:\s*(\d{1,20})\s+syscr:\s*(\d{1,20})\s+syscw:\s*(\d{1,20})")


class Process:
    """One stat file. `cpu` is in jiffies and includes the children that it has waited for."""

    __slots__ = ("cpu", "in_kernel", "mem", "name", "parent", "pid", "ram", "start", "zombie")

    def __init__(self, pid: int, stat: bytes) -> None:
        """Raises ValueError or IndexError unless `stat` is whole."""
        # A name can hold spaces, parentheses and newlines, and can end in half a character.
        end = stat.rindex(b")")
        fields = stat[end + 1 :].split(None, 22)
        self.pid = pid
        self.name = stat[stat.index(b"(") + 1 : end]
        self.zombie = fields[0] == b"Z"
        self.parent = int(fields[1])
        self.in_kernel = bool(int(fields[6]) & KERNEL_THREAD)
        self.cpu = int(fields[11]) + int(fields[12]) + int(fields[13]) + int(fields[14])
        self.start = int(fields[19])
        self.mem = int(fields[20])
        self.ram = int(fields[21])


class ProcessTable(ProcessTree[Process]):
    """Every stat file, read at once. The dearer files are read only for the processes that need them."""

    def __init__(self, proc: str) -> None:
        self.proc = proc
        processes = []
        for name in filter(str.isdecimal, names_in(proc)):
            with contextlib.suppress(ValueError, IndexError):
                processes.append(Process(int(name), read_start(f"{proc}/{name}/stat")))
        super().__init__(process for process in processes if not process.in_kernel)

    def uid(self, process: Process) -> int:
        """The real uid, so that a setuid program stays its caller's."""
        match = _UID.search(read_start(f"{self.proc}/{process.pid}/status"))
        return int(match[1]) if match and int(match[1]) <= MAX_UID and not process.zombie else 0

    def title(self, process: Process) -> bytes:
        return read_start(f"{self.proc}/{process.pid}/cmdline").replace(b"\0", b" ")

    def io(self, process: Process) -> tuple[int, int, int, int]:
        """Bytes read, bytes written, reads and writes, with ended children's. Zeros without permission."""
        match = _IO.match(read_start(f"{self.proc}/{process.pid}/io"))
        return (int(match[1]), int(match[2]), int(match[3]), int(match[4])) if match else (0, 0, 0, 0)


def others_are_hidden(proc: str) -> bool:
    """True if hidepid keeps other users' processes from this one."""
    if read_start(f"{proc}/1/stat"):
        return False
    return bool(re.search(rb"hidepid=(?!0|off)", read(f"{proc}/self/mountinfo")))
