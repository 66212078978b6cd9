"""Reads the process table. A process that ends meanwhile is left out.

A profile rules out psutil here: it builds an object for each process and decodes what is never used.
"""

from __future__ import annotations

import os
import re
from zlib import crc32

import msgspec

from ballast.agent.sources.procfs import read, read_start
from ballast.common.report import MAX_UID
from ballast.common.sessions import ProcessTree

KERNEL_THREAD = 0x00200000  # PF_KTHREAD, in the flags of stat
FORKED_ONLY = 0x00000040  # PF_FORKNOEXEC

Io = tuple[int, int, int, int]  # bytes read, bytes written, reads and writes

_UID = re.compile(rb"\nUid:\s*(\d{1,10})\s")
_IO = re.compile(rb"rchar:\s*(\d{1,20})\s+wchar:\s*(\d{1,20})\s+syscr:\s*(\d{1,20})\s+syscw:\s*(\d{1,20})")
_JOB = re.compile(rb"/(?:run|libpod)-[^/\n]+\.(?:service|scope)")  # systemd-run's units, and podman's
# Without pam_systemd, users' work stays in sshd's own service.
_SERVICE = re.compile(rb":/system\.slice/(?!.*(?:ssh|dropbear|cron))")


class Process:
    """One stat file. `cpu` is in jiffies and includes the children that it has waited for. `ram` is in pages."""

    __slots__ = (
        *("cpu", "flags", "mem", "name", "parent", "pid", "ram", "start", "stat", "zombie"),
        *("file_pages", "forked_pages"),  # from other files; kept for as long as stat does not change
    )

    def __init__(self, pid: int, stat: bytes) -> None:
        """Raises ValueError or IndexError unless `stat` is whole."""
        # A name can hold spaces, parentheses and newlines, and can end in half a character.
        end = stat.rindex(b")")
        fields = stat[end + 1 :].split(None, 22)
        self.pid = pid
        self.stat = stat
        self.name = stat[stat.index(b"(") + 1 : end]
        self.zombie = fields[0] == b"Z"
        self.parent = int(fields[1])
        self.flags = int(fields[6])
        self.cpu = int(fields[11]) + int(fields[12]) + int(fields[13]) + int(fields[14])
        self.start = int(fields[19])
        self.mem = int(fields[20])
        self.ram = int(fields[21])
        self.file_pages: int | None = None
        self.forked_pages: int | None = None

    def _field(self, number: int) -> int:
        """One that is seldom needed, numbered as in proc(5)."""
        fields = self.stat.rpartition(b")")[2].split()[number - 3 : number - 2]
        return int(fields[0]) if fields and fields[0].isdigit() and len(fields[0]) <= 20 else 0

    @property
    def faults(self) -> int:
        return self._field(10) + self._field(12)

    @property
    def threads(self) -> int:
        return self._field(20)

    @property
    def stack(self) -> int:
        """Where its stack starts, which a fork keeps and an exec draws afresh. 0 without permission."""
        return self._field(28)


def read_process(proc: str, pid: int, earlier: Process | None = None) -> Process | None:
    stat = read_start(f"{proc}/{pid}/stat")
    if earlier is not None and earlier.stat == stat:  # most processes sleep from one sample to the next
        return earlier
    try:
        return Process(pid, stat)
    except (ValueError, IndexError):
        return None


class ProcessTable(ProcessTree[Process]):
    """Every stat file, read at once. The dearer files are read only for the processes that need them."""

    def __init__(self, proc: str, earlier: ProcessTable | None = None) -> None:
        """Raises OSError if the table cannot be read whole."""
        self.proc = proc
        known = earlier.by_pid if earlier else {}
        pids = map(int, filter(str.isdecimal, os.listdir(proc)))
        processes = [read_process(proc, pid, known.get(pid)) for pid in pids]
        super().__init__([each for each in processes if each and not each.flags & KERNEL_THREAD])

    def uid(self, process: Process) -> int:
        """The real uid, so that a setuid program stays its caller's."""
        match = _UID.search(read_start(f"{self.proc}/{process.pid}/status"))
        return int(match[1]) if match and int(match[1]) <= MAX_UID and not process.zombie else 0

    def title(self, process: Process) -> bytes:
        return read_start(f"{self.proc}/{process.pid}/cmdline").replace(b"\0", b" ")

    def is_leftover(self, process: Process) -> bool:
        return process.zombie or super().is_leftover(process)

    def is_job(self, service: Process) -> bool:
        return super().is_job(service) or bool(_JOB.search(read_start(f"{self.proc}/{service.pid}/cgroup")))

    def is_system_service(self, process: Process) -> bool:
        return bool(_SERVICE.search(read_start(f"{self.proc}/{process.pid}/cgroup")))


class IoCounters:
    """Reads io only for a process whose stat has changed. One that has not has used less than a jiffy since."""

    def __init__(self, proc: str, known: bytes) -> None:
        """`known` is what `pack` gave after the last scan, or nothing."""
        self._proc = proc
        self._read: dict[int, Io] = {}
        try:
            self._known = msgspec.msgpack.decode(known, type=dict[int, Io])
        except msgspec.DecodeError:
            self._known = {}

    def of(self, process: Process) -> Io:
        """With ended children's. Zeros without permission."""
        key = process.pid % (1 << 31) << 32 | crc32(process.stat)
        if (io := self._known.get(key)) is None:
            match = _IO.match(read_start(f"{self._proc}/{process.pid}/io"))
            io = (int(match[1]), int(match[2]), int(match[3]), int(match[4])) if match else (0, 0, 0, 0)
            if not match or max(io) >> 64:
                return io
        self._read[key] = io
        return io

    def pack(self) -> bytes:
        return msgspec.msgpack.encode(self._read)


def others_are_hidden(proc: str) -> bool:
    """True if hidepid keeps other users' processes from this one."""
    if read_start(f"{proc}/1/stat"):
        return False
    return bool(re.search(rb"hidepid=(?!0|off)", read(f"{proc}/self/mountinfo")))
