"""Another user's picks during each flood, against the same server's just before and after, under a memory cap."""

import tempfile
import time
from pathlib import Path
from statistics import median

from bench import OUTPUT, Result, rig
from tests.e2e.site import Site
from tests.faults import floods

PICKS = 1000
PAUSE = 0.001  # a login arrives at no particular moment of the server's turn
SETTLE_SECONDS = 1

# The flood, how much of it comes before the timing, limits for the server, and the target for the median.
# A flood that keeps the server busy costs a pick the rest of that flood's turn, so its target is wider.
FLOODS = {
    "5,000 idle connections": (floods.idle, floods.IDLE_CONNECTIONS, (), 2),
    "no descriptors left": (floods.idle, floods.IDLE_CONNECTIONS, ("--nofile=256",), 2),
    "a client that never reads": (floods.never_reading, 1, (), 10),
    "endless lines": (floods.endless_line, 1, (), 10),
    "made-up uids": (floods.made_up_uids, 100_000, (), 10),
    "made-up aliases": (floods.made_up_aliases, 1, (), 10),
}


def picks(address, count):
    times = []
    for number in range(count):
        time.sleep(PAUSE)
        times.append(rig.time_pick(address, b"login %d:100:2\n" % (rig.FIRST_UID + number)))
    return times


def measure(name, flood, amount, limits, target):
    with tempfile.TemporaryDirectory(dir=OUTPUT) as folder:
        site = Site(Path(folder), policy_login=rig.OVERLAP, host_timeout="1h", idle_timeout="1h")
        try:
            site.start(floods.capped(*limits))
            rig.Fleet(100, 50).populate(site.address)
            quiet = picks(site.address, PICKS // 2)
            with floods.flooding(flood, site.address) as progress:
                while progress() < amount:
                    time.sleep(0.05)
                flooded = picks(site.address, PICKS)
                progress()
            time.sleep(SETTLE_SECONDS)
            quiet += picks(site.address, PICKS // 2)
            peak = floods.peak_memory(site.process.pid)
        finally:
            site.stop()
    tails = " against ".join(f"{rig.percentile(times, 99) * 1e3:.1f} ms" for times in (flooded, quiet))
    detail = f"{rig.micros(median(flooded), median(quiet))}; 99th percentile {tails}"
    yield Result(f"median pick, {name}", median(flooded) / median(quiet), at_most=target, detail=detail)
    yield Result(f"peak memory, {name}", peak / 2**20, "MiB", at_most=floods.MEMORY_CAP / 2**20)


def run():
    for name, case in FLOODS.items():
        yield from measure(name, *case)
