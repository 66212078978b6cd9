"""Averages over Proxmox's round-robin data, whose points may be uneven, sparse and too many."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import pairwise

from ballast.fleet.rebalance.proxmox.api import Row, number

HOUR, DAY, WEEK = 3600, 86400, 7 * 86400
FRESH = 300  # seconds for which a point still speaks of the present
ARC_FLOOR = 1 / 32  # of RAM; by default ZFS does not shrink its cache below this

Figure = Callable[[Row], float | None]


def field(name: str, scale: float = 1) -> Figure:
    return lambda point: value * scale if (value := number(point, name, -1)) >= 0 else None


def memory_percent(point: Row) -> float | None:
    used, total = number(point, "memused", -1), number(point, "memtotal")
    return 100 * used / total if used >= 0 and total > 0 else None


def reclaimable_bytes(points: Sequence[Row], node: Row) -> float:
    """Cache that counts in the node's `mem`, but that the kernel gives back. Only version 9 reports any."""
    newest = max((number(point, "time") for point in points), default=0)
    fresh = [
        p for p in points if p.keys() & {"arcsize", "memavailable"} and number(p, "time") >= newest - FRESH
    ]
    point = max(fresh, key=lambda point: number(point, "time"), default={})
    total = number(node, "maxmem")
    arc = number(point, "arcsize") - total * ARC_FLOOR
    unavailable = number(point, "memtotal", total) - number(point, "memavailable")
    return max(0, arc, number(point, "memused", number(node, "mem")) - unavailable)


def average(points: Sequence[Row], figure: Figure, span: float) -> float | None:
    """Over the last `span` seconds. A point stands for the time since the one before; a gap counts for nothing."""
    timed = sorted(((number(point, "time"), figure(point)) for point in points), key=lambda pair: pair[0])
    if len(timed) < 2:
        return timed[0][1] if timed else None
    start, step = timed[-1][0] - span, timed[1][0] - timed[0][0]
    total = covered = 0.0
    for (before, _), (time, value) in pairwise([(timed[0][0] - step, None), *timed]):
        if value is not None and (seconds := time - max(before, start)) > 0:
            total += value * seconds
            covered += seconds
    return total / covered if covered else None
