"""Picks as a site meets them: at random moments, among reports, a dashboard and an administrator's commands."""

import _socket
import contextlib
import itertools
import multiprocessing
import os
import random
import select
import subprocess
import time
import urllib.request
from pathlib import Path
from statistics import median

from bench import Result, rig
from bench.bench_watchers import watched
from tests.support import BIN, free_port

SECONDS = int(os.environ.get("BENCH_SECONDS", "60"))
PICKS_A_SECOND = 50  # for each of the two servers
COMMAND_SECONDS = 5
ROUTINE = (("explain", "p0", "--json"), ("who",), ("reload",))
COMMANDS = (*ROUTINE, ("status", "--json"), ("users",), ("why", "user10000"), ("sessions",), ("doctor",))
PAGES = ("/metrics", "/ui/snapshot?alias=p0")


def query(rng, users):
    return f"p0 501:20:2,avoid=1,user={rig.user_name(rig.FIRST_UID + rng.randrange(users))}\n".encode()


def open_loop(addresses, users, seconds):
    """The times of picks from each server. One that is slow does not put off the next."""
    rng, times, waiting = random.Random(3), [[] for _ in addresses], {}
    due = time.perf_counter()
    end = due + seconds
    while due < end or waiting:
        if due < end and time.perf_counter() >= due:
            which, line = rng.randrange(len(addresses)), query(rng, users)
            due += rng.expovariate(PICKS_A_SECOND * len(addresses))
            started, link = time.perf_counter(), _socket.socket()
            link.connect(addresses[which])
            link.send(line)
            waiting[link] = which, started
        ready = select.select(waiting, [], [], max(0, due - time.perf_counter()) if due < end else 30)[0]
        assert ready or due < end, "a pick was never answered"
        for link in ready:
            reply, (which, started) = link.recv(256), waiting.pop(link)
            link.close()
            times[which].append(time.perf_counter() - started)
            assert b"node" in reply, reply
    return times


def ballastctl(site, command):
    return subprocess.Popen([BIN / "ballastctl", *command, "-c", site.rc], stdout=subprocess.DEVNULL)


@contextlib.contextmanager
def administered(site):
    def work():
        for command in itertools.islice(itertools.cycle(ROUTINE), 100):
            time.sleep(COMMAND_SECONDS)
            assert ballastctl(site, command).wait() == 0, command

    administrator = multiprocessing.get_context("fork").Process(target=work, daemon=True)
    administrator.start()
    try:
        yield
        assert administrator.is_alive(), "a command failed"
    finally:
        administrator.kill()
        administrator.join()


def thread_seconds(site):
    """The CPU time of the thread that serves picks. The kernel adds to it at each tick and each switch."""
    pid = site.process.pid
    return int(Path(f"/proc/{pid}/task/{pid}/schedstat").read_text().split()[0]) / 1e9


def longest_hold(site, users, is_running):
    """The most CPU time that the server spent between two answers, with a pick always waiting."""
    rng, longest, before = random.Random(4), 0.0, thread_seconds(site)
    while is_running():
        rig.time_pick(site.address, query(rng, users))
        after = thread_seconds(site)
        longest, before = max(longest, after - before), after
    return longest * 1e3


def holds(site, port, users):
    jobs = {
        " ".join(command): lambda command=command: ballastctl(site, command).wait() for command in COMMANDS
    }
    dump = [BIN / "ballastd", "-c", site.rc, "--dump"]
    jobs["ballastd --dump"] = lambda: subprocess.run(dump, stdout=subprocess.DEVNULL, check=True)
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    jobs |= {page: lambda page=page: opener.open(f"http://127.0.0.1:{port}{page}").read() for page in PAGES}
    for name, job in jobs.items():
        process = multiprocessing.get_context("fork").Process(target=job)
        process.start()
        yield Result(f"longest hold, {name}", longest_hold(site, users, process.is_alive), "ms", at_most=10)
        assert process.exitcode == 0, name


def site_of(hosts, sessions, target):
    fleet, port, size = rig.Fleet(hosts, sessions), free_port(), f"{hosts:,} x {sessions}"
    with rig.server(["recommended"], http_port=port) as site, rig.floor() as floor:
        fleet.populate(site.address)
        with fleet.reporting(site.address, SECONDS + 30) as pace:
            started, used = time.monotonic(), thread_seconds(site)
            time.sleep(10)
            share = (thread_seconds(site) - used) / (time.monotonic() - started) / pace()
            with watched(port), administered(site):
                ours, base = open_loop((site.address, floor), fleet.users, SECONDS)
            yield Result(f"share of the due reports that were sent, {size}", pace(), "", at_least=0.95)
        for name, figure, most in [
            ("median", median, target),
            ("99th percentile", lambda times: rig.percentile(times, 99), 3),
            ("worst", max, None),
        ]:
            detail = rig.micros(figure(ours), figure(base))
            yield Result(f"{name} pick, {size}", figure(ours) / figure(base), at_most=most, detail=detail)
        if hosts == 10_000:
            yield Result("1,000 reports a second, of the thread for picks", 100 * share, "%", at_most=20)
            yield from holds(site, port, fleet.users)


def run():
    yield from site_of(100, 50, 1.3)
    yield from site_of(10_000, 10, 1.5)
