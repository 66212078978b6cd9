"""What the server benchmarks share: made-up hosts that send real sealed reports, the floor, and timed picks."""

import _socket
import contextlib
import gc
import multiprocessing
import os
import random
import statistics
import subprocess
import sys
import tempfile
import time
from importlib.resources import files
from pathlib import Path

from ballast.common import wire
from ballast.common.config import Config
from ballast.common.report import Report, encode_report
from ballast.common.settings.server import POLICY
from ballast.policy.catalogue import TERMS
from bench import OUTPUT
from tests.e2e.site import KEY, Site

FIRST_UID = 10_000
COUNTERS = [name for name in TERMS if name.startswith("d_")]
GAUGES = [name for name in TERMS if name.startswith(("load_", "pressure_"))]
DEVICES = {
    device: [name for name in COUNTERS if name.startswith(prefix)]
    for prefix, devices in (("d_io_", ("disk:sda", "disk:sdb")), ("d_net_", ("net:eth0", "net:ib0")))
    for device in devices
}
FEEDERS = 2  # an agent waits for its answer, so one process alone cannot keep up a thousand a second

FLOOR = """
import asyncio, uvloop
class Fixed(asyncio.Protocol):
    def connection_made(self, transport): self.transport = transport
    def data_received(self, data): self.transport.write(b"node00001.example.org\\n")
async def main():
    server = await asyncio.get_running_loop().create_server(Fixed, "127.0.0.1", 0, backlog=4096)
    print(server.sockets[0].getsockname()[1], flush=True)
    await asyncio.sleep(3600)
uvloop.run(main())
"""


def policies_in(name):
    config = Config(name, files("ballast.conf").joinpath(name).read_text())
    return {alias: config.get(POLICY, alias) for alias in config.members(POLICY)}


SAMPLES = policies_in("samples.policy")
PREDICTIVE = SAMPLES["predictive_least_load"]  # a sum that is kept between picks
OVERLAP = SAMPLES["dynamic_predictive_overlap"]  # the dearest: it reads every session at every pick


def host_name(number):
    return f"node{number:05}.example.org"


def user_name(uid):
    return f"user{uid}"


def send_payload(address, payload):
    link = _socket.socket()
    link.connect(address)
    link.send(wire.HELLO)
    link.sendall(wire.seal(payload, KEY, wire.read_challenge(link.recv(256)), os.urandom(wire.SALT_BYTES)))
    wire.read_verdict(link.recv(wire.MAX_REPLY))
    link.close()


class Fleet:
    """Hosts whose reports have every term of a real agent's. At each report, `churn` of the sessions end."""

    def __init__(self, hosts, sessions, users=2000, churn=0.02):
        self.rng = random.Random(1)
        self.hosts, self.users, self.churn = hosts, users, churn
        self.next_id = 0
        self.sessions = [[self.session() for _ in range(sessions)] for _ in range(hosts)]
        self.counters = [0] * hosts
        self.size = sessions

    def session(self, uid=None):
        self.next_id += 1
        uid = uid or FIRST_UID + self.rng.randrange(self.users)
        cpu, mem, seconds = (int(self.rng.lognormvariate(mean, 1.5)) + 1 for mean in (7, 19, 7))
        return [
            self.next_id,
            uid,
            cpu,
            mem,
            mem // 9000,
            seconds,
            mem // 3,
            cpu * 5,
            cpu * 3,
            mem // 5,
            cpu * 2,
            mem // 8,
        ]

    def report(self, number):
        rng, rows = self.rng, self.sessions[number]
        ending = int(self.size * self.churn + rng.random())
        for _ in range(min(ending, len(rows))):
            rows.pop(rng.randrange(len(rows)))
        # Arrivals wander a little, so that hosts outgrow their room, and shrink again.
        rows += [self.session() for _ in range(self.size - len(rows) + rng.randint(-ending, ending))]
        count = self.counters[number] = self.counters[number] + rng.randrange(1000, 90_000)
        numbers = {name: count * (index + 1) for index, name in enumerate(COUNTERS)}
        used = rng.randrange(10**7, 2 * 10**8)
        numbers |= {"ram_total": 2**28, "ram": used, "ram_free": 2**28 - used, "ram_available": 2**28 - used}
        numbers |= {"mem": used * 1024, "swap": 0, "swap_free": 0, "swap_total": 0, "cpus": 64, "procs": 900}
        numbers |= dict.fromkeys(GAUGES, round(rng.random() * 40, 2))
        numbers |= {"boot_time": 1_700_000_000, "uptime": time.monotonic()}
        devices = {device: {name: numbers[name] // 2 for name in names} for device, names in DEVICES.items()}
        address = f"10.0.{number // 256}.{number % 256}"
        fields = {"numbers": numbers, "devices": devices, "sessions": rows, "addresses": [address]}
        detached = {row[1]: 2 for row in rows[: len(rows) // 10]}
        present = {row[1]: row for row in rows}
        fields |= {
            "machine": f"{number:032x}",
            "accounts": [(uid, user_name(uid), 100) for uid in sorted(present)],
            "usage": [(uid, row[2], row[2] * 10 // row[5], row[4] * 4096) for uid, row in present.items()],
        }
        return Report(
            host_name(number),
            ["login"],
            time.time(),
            f"boot-{number}",
            time.monotonic(),
            detached=[*detached.items()],
            **fields,
        )

    def send(self, address, number):
        send_payload(address, encode_report(self.report(number)))

    def history(self):
        """Reports of one more host, in which every user has a session that then ends."""
        uids = range(FIRST_UID, FIRST_UID + self.users)
        for first in range(0, self.users + 2000, 2000):
            rows = [self.session(uid) for uid in uids[first : first + 2000]]
            accounts = [(row[1], user_name(row[1]), 100) for row in rows]
            yield Report(
                "history", ["other"], time.time(), "boot", time.monotonic(), sessions=rows, accounts=accounts
            )

    def populate(self, address):
        for report in self.history():
            send_payload(address, encode_report(report))
        for number in range(self.hosts):
            self.send(address, number)

    @contextlib.contextmanager
    def reporting(self, address, seconds=60, interval=10):
        """For up to `seconds`, each host reports every `interval`. Gives the share of that rate achieved.

        The reports are drawn up beforehand, since real agents do that on machines of their own.
        """
        context, turns = multiprocessing.get_context("fork"), self.hosts * seconds // interval
        payloads = [encode_report(self.report(turn % self.hosts)) for turn in range(turns)]
        gc.freeze()  # so that no collection over the fleet interrupts a feeder or a timed pick
        sent, started = context.Array("q", FEEDERS, lock=False), time.monotonic()

        def feed(share):
            for turn, payload in enumerate(payloads):
                if turn % self.hosts % FEEDERS == share:
                    time.sleep(max(0, started + turn * interval / self.hosts - time.monotonic()))
                    send_payload(address, payload)
                    sent[share] += 1

        feeders = [context.Process(target=feed, args=(share,), daemon=True) for share in range(FEEDERS)]
        for feeder in feeders:
            feeder.start()
        try:
            yield lambda: sum(sent) * interval / self.hosts / (time.monotonic() - started)
            assert all(feeder.is_alive() for feeder in feeders), "the reports stopped"
        finally:
            for feeder in feeders:
                feeder.kill()
                feeder.join()


@contextlib.contextmanager
def server(policies, **settings):
    """A real ballastd with these policies, under aliases p0, p1 and so on, that logs every pick to a file."""
    for number, text in enumerate(policies):
        settings |= {f"policy_p{number}": text, f"data_alias_p{number}": "login"}
    OUTPUT.mkdir(parents=True, exist_ok=True)
    with (
        tempfile.TemporaryDirectory(dir=OUTPUT) as folder,
        Site(Path(folder), log_rate=10**9, host_timeout="1h", **settings) as site,
    ):
        yield site


@contextlib.contextmanager
def floor():
    with subprocess.Popen([sys.executable, "-c", FLOOR], stdout=subprocess.PIPE) as process:
        try:
            yield "127.0.0.1", int(process.stdout.readline())
        finally:
            process.kill()


def time_pick(address, line):
    """Connect, ask, read and close, with the calls that the real client makes."""
    started = time.perf_counter()
    link = _socket.socket()
    link.connect(address)
    link.send(line)
    reply = link.recv(256)
    link.close()
    elapsed = time.perf_counter() - started
    assert b"node" in reply, reply
    return elapsed


def interleaved(ours, baseline, alias, picks, argument=lambda: "", users=2000, run=50):
    """The times of picks from both servers, in alternating runs, with another uid at each."""
    times = ([], [])
    for first in range(0, picks, run):
        uids = [FIRST_UID + (first + index) * 7919 % users for index in range(run)]
        lines = [f"{alias} {uid}:100:2{argument()}\n".encode() for uid in uids]
        for address, found in zip((ours, baseline), times, strict=True):
            found += [time_pick(address, line) for line in lines]
    return times


def percentile(times, share):
    return statistics.quantiles(times, n=100)[share - 1]


def micros(ours, baseline):
    return f"{ours * 1e6:.0f} us against {baseline * 1e6:.0f} us"


def compiled(name):
    """Builds bench/NAME.c, and returns the program."""
    OUTPUT.mkdir(parents=True, exist_ok=True)
    source = Path(__file__).with_name(f"{name}.c")
    subprocess.run(["cc", "-O3", "-ffp-contract=off", "-o", OUTPUT / name, source], check=True)
    return OUTPUT / name
