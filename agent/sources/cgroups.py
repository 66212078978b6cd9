"""Each user's slice, as systemd-logind makes it, under cgroup v2, v1 or both. What cannot be read is None."""

from __future__ import annotations

import contextlib
import os
import re
from typing import NamedTuple

from ballast.agent.sources.procfs import TICKS_PER_SECOND, names_in, read_start

_V2_CPU = re.compile(rb"\nusage_usec (\d{1,20})\b")
_V1_CPU = re.compile(rb"\A\n(\d{1,20})$")
# memory.current and usage_in_bytes would count the page cache, so that copying a file looked like using memory.
_V2_MEMORY = re.compile(rb"\n(?:anon|shmem) (\d{1,20})\b")
_V1_MEMORY = re.compile(rb"\ntotal_(?:rss|shmem) (\d{1,20})\b")
_SLICE = re.compile(r"user-(\d{1,10})\.slice", re.ASCII)

# For each figure, best first: the hierarchy, the file, what to add up in it, and its units to one of ours.
_CPU = (
    ("", "cpu.stat", _V2_CPU, 10**6 // TICKS_PER_SECOND),
    ("unified", "cpu.stat", _V2_CPU, 10**6 // TICKS_PER_SECOND),
    ("cpuacct", "cpuacct.usage", _V1_CPU, 10**9 // TICKS_PER_SECOND),
    ("cpu,cpuacct", "cpuacct.usage", _V1_CPU, 10**9 // TICKS_PER_SECOND),
)
_MEMORY = (("", "memory.stat", _V2_MEMORY, 1), ("memory", "memory.stat", _V1_MEMORY, 1))


class SliceCpu(NamedTuple):
    inode: int  # differs once the slice has been removed and made again
    jiffies: int


class Slices:
    def __init__(self, root: str) -> None:
        self._root = root
        self._uids = {
            hierarchy: {
                int(match[1])
                for match in map(_SLICE.fullmatch, names_in(f"{root}/{hierarchy}/user.slice"))
                if match
            }
            for hierarchy, *_ in _CPU + _MEMORY
        }

    def uids(self) -> set[int]:
        return set().union(*self._uids.values())

    def cpu(self, uid: int) -> SliceCpu | None:
        with contextlib.suppress(OSError):
            if found := self._read(uid, _CPU):
                return SliceCpu(os.stat(found[0]).st_ino, found[1])
        return None

    def memory(self, uid: int) -> int | None:
        """Bytes. A page counts once, for whoever touched it first."""
        with contextlib.suppress(OSError):
            if found := self._read(uid, _MEMORY):
                return found[1]
        return None

    def _read(
        self, uid: int, sources: tuple[tuple[str, str, re.Pattern[bytes], int], ...]
    ) -> tuple[str, int] | None:
        for hierarchy, file, pattern, unit in sources:
            if uid in self._uids[hierarchy]:
                folder = f"{self._root}/{hierarchy}/user.slice/user-{uid}.slice"
                if figures := pattern.findall(b"\n" + read_start(f"{folder}/{file}")):
                    return folder, min(sum(map(int, figures)) // unit, 2**63)
        return None
