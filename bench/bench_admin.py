"""What the record costs a pick, and how long each command, page and scrape holds up picks at 10,000 hosts.

The server runs in this process, so that the CPU time of the thread that serves picks can be read as its loop turns.
That does not depend on what else the machine is doing. The commands are the real ballastctl, through the socket.
"""

import asyncio
import subprocess
import tempfile
import time
from functools import partial
from pathlib import Path
from statistics import median

import uvloop

from ballast.balancer.model import Request
from ballast.common.config import Config
from ballast.server import daemon, registry, settings
from ballast.server.audit.record import Recorder
from ballast.server.control import ControlSocket
from ballast.server.log import Log
from ballast.server.pacing import in_thread
from ballast.server.service import Service
from bench import OUTPUT, Result, rig
from tests.server.web.sites import BEARER, WebSite
from tests.support import BIN

HOSTS, USERS = 10_000, 100_000
PICKS, ROUNDS = 200, 40


USER, HOST = rig.user_name(rig.FIRST_UID + 1), rig.host_name(7)

COMMANDS = [
    ["status"],
    ["who"],
    ["who", USER],
    ["why", USER],
    ["users"],
    ["sessions", "--open", "--csv"],
    ["explain", "login", "--json"],
]
PAGES = [
    ("/metrics", None),
    ("/ui/snapshot?alias=login", None),
    ("/ui/history", {"hosts": [rig.host_name(number) for number in range(50)]}),
    ("/ui/preview", {"alias": "login", "policy": "recommended + load_1 / cpus"}),
    ("/api/v1/hosts", None),
    (f"/api/v1/hosts/{HOST}", None),
    ("/api/v1/explain", {"alias": "login", "user": USER}),
    ("/api/v1/who", None),
    ("/api/v1/why", None),
    ("/api/v1/events", None),
    ("/api/v1/history?alias=login&since=7d&step=1h", None),
]


async def started(site, fleet):
    read = settings.read(Config.load(str(site.rc)), registry.READERS).settings
    parts = {name: registry.PARTS[name].load()(options, []) for name, options in read.parts.items()}
    service = Service(read, Log(True), parts)
    service.open()
    service.commands |= registry.COMMANDS
    await service.start_parts()
    for report in [*fleet.history(), *map(fleet.report, range(fleet.hosts))]:
        service.balancer.take_report(report, time.monotonic())
        await asyncio.sleep(0)
    await service.command("save")
    await service.command("events")  # which waits for the record
    return service


async def stopped(service):
    for part in service.parts.values():
        await part.stop()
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


async def longest_hold(job):
    """In milliseconds of CPU, between two ticks of a 1 ms timer, while `job` runs on another thread."""
    task, longest = in_thread(job), 0.0
    while not task.done():
        began = time.thread_time()
        await asyncio.sleep(0.001)
        longest = max(longest, time.thread_time() - began)
    task.result()
    return longest * 1000


def command(site, words):
    done = subprocess.run([BIN / "ballastctl", "-c", site.rc, *words], capture_output=True, text=True)
    assert done.stdout and done.returncode == ("--timeout" in words), done.stderr


def page(site, path, body):
    reply = site.call(path, body, BEARER)
    assert reply.status == 200, reply.body


def jobs(site):
    """Each with its name. Everything is asked twice, since a drained host costs more to describe."""
    for change, state in (["undrain", HOST], ""), (["drain", "node*", "--timeout", "1"], ", all drained"):
        for words in [change, *COMMANDS]:
            yield " ".join(words) + state, partial(command, site, words)
        for path, body in PAGES:
            yield path.partition("?")[0].replace(HOST, "HOST") + state, partial(page, site, path, body)
    for words in (["undrain", "node0[0-4]*"], ["forget", "node*"]):
        yield " ".join(words), partial(command, site, words)


async def measure(folder):
    results = []
    for hosts, sessions, users in ((100, 50, 2000), (HOSTS, 10, USERS)):
        with tempfile.TemporaryDirectory(dir=folder) as scratch:
            site = WebSite(Path(scratch), log_level=0, host_timeout="1h", policy_login="recommended")
            service = await started(site, rig.Fleet(hosts, sessions, users))
            control = ControlSocket(str(site.database), service.command)
            await control.start()
            on, off = await cost_of_recording(service)
            name = f"the record's cost to a pick, {hosts:,} hosts"
            results.append(
                Result(name, on - off, "us", at_most=5, detail=f"{on:.1f} us against {off:.1f} us")
            )
            for name, job in jobs(site) if hosts == HOSTS else ():
                results.append(Result(f"hold: {name}", await longest_hold(job), "ms", at_most=10))
            await control.close()
            await stopped(service)
    return results


def run():
    daemon.tune_interpreter()
    OUTPUT.mkdir(parents=True, exist_ok=True)
    yield from uvloop.run(measure(OUTPUT))
