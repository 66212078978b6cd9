"""Pool shapes, written as 2x32:128G,4x8:32G."""

from __future__ import annotations

import re
from collections import Counter

from ballast.simulator.model import GIB, Machine, Pool

MAX_HOSTS = 1000
MAX_CPUS = 4096
MEMORY_PER_CPU = 4 * GIB

_GROUP = re.compile(
    r"(?:([a-z][a-z0-9-]{0,30})=)?([0-9]{1,9})x([0-9]{1,9})(?::([0-9]{1,6}(?:\.[0-9]{1,6})?)([mgt])(?:i?b)?)?"
)


def parse_pool(text: str) -> Pool:
    """Groups of [NAME=]HOSTSxCPUS[:MEMORY]. Hosts are named NAME1, NAME2 and so on. Raises ValueError."""
    machines: list[Machine] = []
    numbered: Counter[str] = Counter()
    for group in text.split(","):
        match = _GROUP.fullmatch(group.strip().lower())
        if match is None:
            raise ValueError(f'expected HOSTSxCPUS[:MEMORY], such as 8x16:64G or 2x32,4x8, not "{group}"')
        prefix, count, cpus = match[1] or "n", int(match[2]), int(match[3])
        memory = (
            int(float(match[4]) * 1024 ** (2 + "mgt".index(match[5]))) if match[4] else cpus * MEMORY_PER_CPU
        )
        if not (0 < count <= MAX_HOSTS - len(machines) and 0 < cpus <= MAX_CPUS and memory >= 1024):
            raise ValueError(
                f"a pool has 1 to {MAX_HOSTS} hosts, each with 1 to {MAX_CPUS} CPUs and some memory"
            )
        for _ in range(count):
            numbered[prefix] += 1
            machines.append(Machine(f"{prefix}{numbered[prefix]}", cpus, memory))
    if len({machine.name for machine in machines}) < len(machines):
        raise ValueError("two groups give a host the same name; end each NAME with a letter")
    return Pool(text.replace(" ", ""), tuple(machines))
