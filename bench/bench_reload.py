"""How long a reload that changes policies holds up picks, at 10,000 hosts and 100,000 users.

The server runs in this process, as in bench_admin. The first pick after the reload counts as a hold too.
"""

import asyncio
import tempfile
import time
from pathlib import Path

import uvloop

from ballast.balancer.model import Request
from ballast.server import daemon, registry
from ballast.server.reload import Reloader
from bench import OUTPUT, Result, rig
from bench.bench_admin import HOSTS, USERS, started, stopped
from tests.server.web.sites import WebSite

CHANGES = {
    "to recommended": ["recommended"],
    "to the same": ["recommended"],
    "to a policy with ranks": [rig.OVERLAP],
    "to sessions' ranks": ["sum(user_i_time_rank) + user_ram_rank"],
    "to a hook's term and a pattern": ["recommended / (weight // 1) + (host =~ qr(^node0000) ? 1 : 0)"],
    "to ten aliases": [f"recommended + {number} * pressure_io" for number in range(10)],
}


async def longest_hold(service, reloader, aliases):
    """In milliseconds of CPU."""
    task, longest = asyncio.create_task(reloader.reload(force=False)), 0.0
    while not task.done():
        began = time.thread_time()
        await asyncio.sleep(0)
        longest = max(longest, time.thread_time() - began)
    assert not task.result().errors, task.result().errors
    for alias in aliases:
        began = time.thread_time()
        assert service.balancer.pick(Request(alias, rig.FIRST_UID), time.monotonic()).host
        longest = max(longest, time.thread_time() - began)
    return longest * 1000


async def measure(folder):
    site = WebSite(Path(folder), log_level=0, host_timeout="1h", policy_login="recommended")
    service = await started(site, rig.Fleet(HOSTS, 10, USERS))
    reloader, rc = Reloader(service, registry.READERS), Path(service.settings.config.path)
    others = [line for line in rc.read_text().splitlines() if not line.startswith("policy_")]
    results = []
    for name, policies in CHANGES.items():
        aliases = {f"login{number or ''}": text for number, text in enumerate(policies)}
        lines = [f"policy_{alias} {text}\ndata_alias_{alias} login" for alias, text in aliases.items()]
        rc.write_text("\n".join(others + lines))
        hold = await longest_hold(service, reloader, aliases)
        results.append(Result(f"longest hold: a reload {name}", hold, "ms", at_most=10))
    await stopped(service)
    return results


def run():
    daemon.tune_interpreter()
    OUTPUT.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=OUTPUT) as folder:
        yield from uvloop.run(measure(folder))
