"""Cuts a long log of another machine down to a pool's size, keeping its bursts, habits and daily cycle."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import accumulate

from ballast.simulator.model import DAY, GIB, HOUR, MIB, Pool
from ballast.simulator.recorded import Record

JOBS = 30_000
PERIOD = 14 * DAY
# What a site's limits let one login take, and the least that a shell does.
LONGEST, MOST_CPUS, MOST_MEMORY, LEAST_MEMORY = 12 * HOUR, 8.0, 24 * GIB, 10 * MIB
# The pool is at most this full for 95% of the time.
CPU_SHARE, MEMORY_SHARE, PERCENTILE = 0.9, 0.75, 0.95
STEP = 20  # seconds between two looks at how full the pool is
HALVINGS = 16  # of the range in which the scale lies, which settles it to 0.1%


def fit(records: Sequence[Record], pool: Pool) -> list[Record]:
    """Lays the fortnights over each other, each with users of its own, and scales CPU and memory to the pool."""
    overlaid = []
    for record in records:
        fortnight, start = divmod(record.start - records[0].start, PERIOD)
        user = f"{record.user}.{fortnight:.0f}"
        overlaid.append(record._replace(start=start, user=user, duration=min(record.duration, LONGEST)))
    overlaid.sort()
    spans = [
        (math.ceil(each.start / STEP), math.ceil((each.start + each.duration) / STEP)) for each in overlaid
    ]
    cpus = _scaled([each.cpus for each in overlaid], spans, MOST_CPUS, CPU_SHARE * pool.cpus)
    memory = _scaled([each.memory for each in overlaid], spans, MOST_MEMORY, MEMORY_SHARE * pool.memory)
    return [
        record._replace(cpus=wanted, memory=max(int(held), LEAST_MEMORY))
        for record, wanted, held in zip(overlaid, cpus, memory, strict=True)
    ]


def _scaled(amounts: list[float], spans: list[tuple[int, int]], most: float, target: float) -> list[float]:
    if not any(amounts):
        return amounts
    low, high = most / max(amounts) * 1e-6, most / min(filter(None, amounts))
    for _ in range(HALVINGS):
        middle = math.sqrt(low * high)
        if _high_level([min(amount * middle, most) for amount in amounts], spans) < target:
            low = middle
        else:
            high = middle
    return [min(amount * low, most) for amount in amounts]


def _high_level(amounts: list[float], spans: list[tuple[int, int]]) -> float:
    changes = [0.0] * (max(end for _, end in spans) + 1)
    for amount, (start, end) in zip(amounts, spans, strict=True):
        changes[start] += amount
        changes[end] -= amount
    levels = sorted(accumulate(changes[: int(PERIOD / STEP)]))
    return levels[int(PERCENTILE * (len(levels) - 1))]
