"""What the record costs a pick, and how long each administrator's command holds up picks at 10,000 hosts.

The server runs in this process, so that the CPU time of the thread that serves picks can be read at each turn of
its loop. That does not depend on what else the machine is doing.
"""

import asyncio
import tempfile
import time
from pathlib import Path
from statistics import median

import uvloop

from ballast.admin.hostlist import BATCH
from ballast.balancer.model import Request
from ballast.common.config import Config
from ballast.server import daemon, registry, settings
from ballast.server.audit.record import Recorder
from ballast.server.log import Log
from ballast.server.pacing import encode_json
from ballast.server.service import Service
from bench import OUTPUT, Result, rig
from tests.e2e.site import Site

HOSTS, USERS = 10_000, 100_000
PICKS, ROUNDS = 200, 40


async def started(folder, fleet):
    site = Site(Path(folder), log_level=0, host_timeout="1h", policy_login="load_1 + pending")
    read = settings.read(Config.load(str(site.rc)), registry.READERS).settings
    parts = {name: registry.PARTS[name].load()(options, []) for name, options in read.parts.items()}
    service = Service(read, Log(True), parts)
    service.open()
    service.commands |= registry.COMMANDS
    for part in parts.values():
        await part.start(service)
        service.commands |= part.commands()
    for report in [*fleet.history(), *map(fleet.report, range(fleet.hosts))]:
        service.balancer.take_report(report, time.monotonic())
        await asyncio.sleep(0)
    await service.command("save")
    await service.command("events")  # which waits for the record
    return service


async def stopped(service):
    await service.parts["record"].stop()
    await service.tasks.stop()
    await service.saver.close()


async def cost_of_recording(service):
    """Microseconds of the serving thread for a pick, with the record and without, in alternating rounds."""
    balancer, times = service.balancer, {True: [], False: []}
    everyone, leaders = balancer.observers, balancer.leader_count
    others = [each for each in everyone if not isinstance(each, Recorder)]
    for turn in range(ROUNDS):
        recording = bool(turn % 2)
        balancer.observers, balancer.leader_count = (everyone, leaders) if recording else (others, 0)
        began = time.thread_time()
        for number in range(PICKS):
            balancer.pick(Request("login", rig.FIRST_UID + number), time.monotonic())
        times[recording].append((time.thread_time() - began) / PICKS * 1e6)
        await service.command("why")
    return median(times[True]), median(times[False])


async def longest_hold(service, command, arguments):
    """In milliseconds of CPU, between two turns of the loop."""

    async def answer():
        await encode_json(await service.command(command, **arguments))

    task, longest = asyncio.create_task(answer()), 0.0
    while not task.done():
        began = time.thread_time()
        await asyncio.sleep(0)
        longest = max(longest, time.thread_time() - began)
    task.result()
    return longest * 1000


def commands():
    names, user = [rig.host_name(number) for number in range(HOSTS)], str(rig.FIRST_UID + 1)
    return [
        ("status", {}),
        ("survey", {}),
        ("who", {}),
        ("who", {"user": user}),
        ("who", {"limit": 20}),
        ("users", {}),
        ("why", {"user": user}),
        ("record", {"table": "sessions", "limit": 1000}),
        ("open_sessions", {}),
        ("history", {"since": time.time() - 7 * 86400, "step": 3600, "steps": 168}),
        ("host_names", {}),
        ("resolve", {"hosts": [name.partition(".")[0] for name in names]}),
        ("drain_hosts", {"hosts": names[:BATCH]}),
        ("occupants", {"hosts": names, "waited": 0}),
        ("undrain_hosts", {"hosts": names[:BATCH]}),
        ("forget_hosts", {"hosts": names[:BATCH]}),
    ]


async def measure(folder):
    results = []
    for hosts, sessions, users in ((100, 50, 2000), (HOSTS, 10, USERS)):
        with tempfile.TemporaryDirectory(dir=folder) as scratch:
            service = await started(scratch, rig.Fleet(hosts, sessions, users))
            on, off = await cost_of_recording(service)
            name, detail = (
                f"the record's cost to a pick, {hosts:,} hosts",
                f"{on:.1f} us against {off:.1f} us",
            )
            results.append(Result(name, on - off, "us", at_most=5, detail=detail))
            for command, arguments in commands() if hosts == HOSTS else ():
                name = " ".join(["longest hold:", command, *arguments.keys() & {"user", "limit"}])
                results.append(
                    Result(name, await longest_hold(service, command, arguments), "ms", at_most=10)
                )
            await stopped(service)
    return results


def run():
    daemon._tune_interpreter()
    OUTPUT.mkdir(parents=True, exist_ok=True)
    yield from uvloop.run(measure(OUTPUT))
