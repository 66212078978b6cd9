"""Keeps Python's garbage collector from holding up picks.

Python collects when more objects have been made than freed. A report frees as many as it makes, so left alone the
young generations come to hold every host, and one collection takes 50 ms at 10,000 hosts. We therefore collect
them often, while they are small. A full collection visits everything and can gain only the few cycles that we
make, so it waits until the heap has doubled, and not because hosts have joined.
"""

from __future__ import annotations

import asyncio
import gc
import sys
from collections.abc import Sized

YOUNG_SECONDS = 0.2
FULL_SECONDS = 60.0  # between looks at the heap's size
NEVER = 2**31 - 1


def set_aside_loaded() -> None:
    """What has been loaded by now is not visited again."""
    gc.freeze()
    gc.set_threshold(5000, 1, NEVER)


async def collect_in_time(hosts: Sized) -> None:
    blocks, most_hosts = sys.getallocatedblocks(), len(hosts)
    while True:
        for _ in range(int(FULL_SECONDS / YOUNG_SECONDS)):
            await asyncio.sleep(YOUNG_SECONDS)
            gc.collect(1)
        if len(hosts) > 1.1 * most_hosts:
            blocks, most_hosts = sys.getallocatedblocks(), len(hosts)
        elif sys.getallocatedblocks() >= 2 * blocks:  # always, with an allocator that keeps no count
            gc.collect()
            blocks = sys.getallocatedblocks()
