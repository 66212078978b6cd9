"""How much of a user's resident memory is counted more than once when their processes are added up.

The kernel's exact answer, PSS, walks every page table under a lock that the process needs too. So the two kinds
of sharing are estimated instead:

- Mapped files and shared segments, which statm gives at no cost, count for the process that has the most.
- Processes forked from one program share what it held at the fork. One of them is measured, if it is small
  enough to be quick. Otherwise its page faults tell about how much it has copied since.
"""

from __future__ import annotations

import os
import re
from collections import Counter

from ballast.agent.background import Background
from ballast.agent.sources.processes import FORKED_ONLY, Process
from ballast.agent.sources.procfs import counts, read_start

PAGE_SIZE = os.sysconf("SC_PAGESIZE")
SMALL = 8 << 20  # bytes; smaller processes are most of a host's, and count in full
MOST_MEASURED = 2 << 30  # bytes in one scan, which the kernel walks in some tens of milliseconds
MEASURE_TIMEOUT = 0.25

_PRIVATE = re.compile(rb"\nPrivate_Dirty:\s*(\d{1,20}) kB")


class Sharing:
    def __init__(self, proc: str) -> None:
        self._proc = proc
        self._reader: Background[bytes] = Background()
        self.budget = MOST_MEASURED

    def large(self, processes: list[Process]) -> dict[Process, int]:
        """The large processes, and the pages of each that no file or shared segment backs."""
        least = SMALL // PAGE_SIZE
        return {each: max(0, each.ram - self._file_pages(each)) for each in processes if each.ram >= least}

    def repeated(self, large: dict[Process, int], measure: bool) -> Counter[Process]:
        """The pages of each process that another of these is charged for."""
        repeats = Counter({process: process.ram - own for process, own in large.items()})
        del repeats[max(repeats, key=repeats.__getitem__)]
        for group in _forked_together(large):
            group.sort(key=large.__getitem__)
            shared = self._shared_by(group, large, measure)
            repeats.update({member: min(large[member], shared) for member in group[:-1]})
        return repeats

    def _file_pages(self, process: Process) -> int:
        if process.file_pages is None:
            process.file_pages = sum(counts(read_start(f"{self._proc}/{process.pid}/statm").split()[2:3]))
        return process.file_pages

    def _shared_by(self, group: list[Process], large: dict[Process, int], measure: bool) -> int:
        children = [member for member in group if member.flags & FORKED_ONLY]
        child = children[len(children) // 2]
        if child.forked_pages is None and measure and child.ram * PAGE_SIZE <= self.budget:
            self.budget -= child.ram * PAGE_SIZE
            path = f"{self._proc}/{child.pid}/smaps_rollup"
            if match := _PRIVATE.search(
                self._reader.within(MEASURE_TIMEOUT, lambda: read_start(path)) or b""
            ):
                child.forked_pages = max(0, large[child] - int(match[1]) * 1024 // PAGE_SIZE)
        if child.forked_pages is not None:
            return child.forked_pages
        # One fault can bring in a huge page, so also hold it to what its parent has.
        parent = next((member for member in group if member.pid == child.parent), child)
        return max(0, min(large[parent], large[child] - child.faults))


def _forked_together(large: dict[Process, int]) -> list[list[Process]]:
    forked = [process for process in large if process.flags & FORKED_ONLY]
    parents = {process.parent for process in forked}
    groups: dict[int | bytes, list[Process]] = {}
    for process in large if forked else ():
        if process.flags & FORKED_ONLY or process.pid in parents:
            groups.setdefault(process.stack or process.name, []).append(process)
    return [
        group
        for group in groups.values()
        if len(group) > 1 and any(each.flags & FORKED_ONLY for each in group)
    ]
