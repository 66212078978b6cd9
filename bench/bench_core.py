"""The evaluator against Perl and C, and taking in a report against only unsealing and unpacking it."""

import contextlib
import math
import os
import random
import subprocess
import tempfile
import time
from pathlib import Path
from statistics import median

import msgpack

from ballast.balancer.model import Request
from ballast.common import wire
from ballast.common.config import Config
from ballast.common.report import encode_report
from ballast.server.log import Log
from ballast.server.service import Service
from ballast.server.settings import read
from bench import Result, rig
from tests.e2e.site import KEY

HOSTS, SESSIONS = 1000, 50


def loaded_service(fleet):
    """The server's own objects, unsaved changes included, without its sockets."""
    with tempfile.NamedTemporaryFile(buffering=0) as key:
        key.write(KEY)
        config = Config("bench", f"data_db unused\nkey_file {key.name}\npolicy_login {rig.OVERLAP}")
        service = Service(read(config, {}).settings, Log(True), {})
    service.balancer.observers.append(service.unsaved)
    for report in [*fleet.history(), *map(fleet.report, range(fleet.hosts))]:
        service.balancer.take_report(report, time.monotonic())
    return service


@contextlib.contextmanager
def rival(command, figures):
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as process:
        process.stdin.write(figures)

        def evaluate(repeats, request):
            print(repeats, *request, file=process.stdin, flush=True)
            return map(float, process.stdout.readline().split())

        yield evaluate


def evaluator():
    fleet = rig.Fleet(HOSTS, SESSIONS, churn=0)
    balancer = loaded_service(fleet).balancer
    chooser, figure = balancer.choosers["login"], balancer.history.figure
    lines = [f"{HOSTS} {SESSIONS}"]
    for number, rows in enumerate(fleet.sessions):
        numbers = balancer.hosts.by_name[rig.host_name(number)].numbers
        lines.append(f"{numbers['cpu']!r} {numbers['mem']}")
        lines += [
            " ".join(repr(figure(row[1], name)) for name in ("cpu", "mem", "time")) + f" {row[5]}"
            for row in rows
        ]
    figures, times = "\n".join(lines) + "\n", ([], [], [])
    perl_command = ["perl", Path(__file__).with_name("overlap.pl")]
    with rival([rig.compiled("overlap")], figures) as in_c, rival(perl_command, figures) as in_perl:
        for uid in random.Random(3).sample(range(rig.FIRST_UID, rig.FIRST_UID + fleet.users), 60):
            started = time.thread_time()
            for _ in range(20):
                chooser.begin(Request("login", uid), 0)
                values = chooser.program.values()
            times[0].append((time.thread_time() - started) / 20)
            request = [figure(uid, "cpu_rank"), figure(uid, "mem_rank"), fleet.users, figure(uid, "time")]
            for found, evaluate, repeats in ((times[1], in_c, 20), (times[2], in_perl, 2)):
                seconds, lowest = evaluate(repeats, request)
                assert math.isclose(lowest, min(values[1:]), rel_tol=1e-12), "the three disagree"
                found.append(seconds)
    ours, c, perl = map(median, times)
    yield Result(
        "evaluator, overlap, 50,000 sessions: speed over Perl",
        perl / ours,
        at_least=30,
        detail=rig.micros(ours, perl),
    )
    yield Result("the same: time over a C loop", ours / c, at_most=3, detail=rig.micros(ours, c))


def ingest():
    fleet = rig.Fleet(HOSTS, SESSIONS)
    service, challenge, times = loaded_service(fleet), os.urandom(16), ([], [])
    for first in range(0, 5 * HOSTS, 20):
        reports = [encode_report(fleet.report(number % HOSTS)) for number in range(first, first + 20)]
        bodies = [wire.seal(report, KEY, challenge, os.urandom(16))[4:] for report in reports]
        started = time.thread_time()
        verdicts = [service.intake.take_frame(body, challenge, "127.0.0.1") for body in bodies]
        middle = time.thread_time()
        for body in bodies:
            msgpack.unpackb(wire.unseal(body, [KEY], challenge))
        times[1].append((time.thread_time() - middle) / 20)
        times[0].append((middle - started) / 20)
        assert set(verdicts) == {wire.ACCEPTED}
        service.unsaved.take()
    ours, base = map(median, times)
    yield Result("taking in a 50-session report", ours / base, at_most=5, detail=rig.micros(ours, base))


def run():
    yield from evaluator()
    yield from ingest()
