import asyncio
import gc
import sys
import weakref

from ballast.server import collector


class Cycle:
    def __init__(self):
        self.itself = self


async def test_young_cycles_go_soon_and_old_ones_once_the_heap_has_doubled(monkeypatch):
    heap, hosts = [100], []
    monkeypatch.setattr(sys, "getallocatedblocks", lambda: heap[0])
    monkeypatch.setattr(collector, "YOUNG_SECONDS", 0.001)
    monkeypatch.setattr(collector, "FULL_SECONDS", 0.002)
    gc.disable()
    task = asyncio.create_task(collector.collect_in_time(hosts))
    try:
        kept = Cycle()
        young, old = weakref.ref(Cycle()), weakref.ref(kept)
        while young():
            await asyncio.sleep(0.001)
        del kept
        heap[0] = 300
        hosts.append("n1")
        await asyncio.sleep(0.02)
        assert old()
        heap[0] = 600
        async with asyncio.timeout(30):
            while old():
                await asyncio.sleep(0.001)
    finally:
        task.cancel()
        gc.enable()
