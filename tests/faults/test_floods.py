"""Under a memory cap, every other user's pick is answered during each flood. bench_floods times them."""

import contextlib
import os
import resource
import socket
import time

import pytest

from ballast.balancer.last_hosts import MAX_UNCONFIRMED
from ballast.balancer.pending import MAX_REMEMBERED
from tests.faults import floods
from tests.faults.rig import Patient
from tests.support import wait_for


@contextlib.contextmanager
def capped_site(folder, *limits):
    with Patient(folder, floods.capped(*limits), idle_timeout="10m", log_rate=10) as site:
        site.fill()
        yield site
        site.report("n2", cpu=2)
        site.command("save")
        assert site.is_filled()
        assert floods.peak_memory(site.process.pid) < floods.MEMORY_CAP
    assert len(site.log()) < 200_000


def serve_others(site, flood, amount):
    with floods.flooding(flood, site.address) as progress:
        picks = 0
        while progress() < amount or picks < 20:
            assert site.ask(f"login {100 + picks % 50}") == "n1"
            picks += 1
            time.sleep(0.01)
        return len(os.listdir(f"/proc/{site.process.pid}/fd"))


def test_5000_idle_connections(tmp_path):
    with capped_site(tmp_path) as site:
        assert serve_others(site, floods.idle, floods.IDLE_CONNECTIONS) > floods.IDLE_CONNECTIONS


@pytest.mark.parametrize(
    ("flood", "amount", "logged"),
    [
        (floods.never_reading, 2, "it does not read its replies"),
        (floods.endless_line, 200, "a query is longer than 16384 bytes"),
        (floods.unfinished_lines, floods.IDLE_CONNECTIONS, "unfinished messages take too much memory"),
        (floods.unfinished_reports, 200, "unfinished messages take too much memory"),
        (floods.made_up_aliases, 50_000, "lines left out of the log"),
        (floods.made_up_uids, max(MAX_UNCONFIRMED, MAX_REMEMBERED) + 20_000, "(past log_rate)"),
    ],
    ids=lambda value: getattr(value, "__name__", ""),
)
def test_a_flood(tmp_path, flood, amount, logged):
    with capped_site(tmp_path) as site:
        serve_others(site, flood, amount)
    assert logged in site.log()


def test_more_connections_than_descriptors(tmp_path):
    with capped_site(tmp_path, "--nofile=200") as site:
        with floods.flooding(floods.idle, site.address) as progress:
            while progress() < 1000:
                assert site.ask("login 100") == "n1"
            site.command("drain", host="n2")  # the database and the administration socket still have theirs
        site.wait_for_log("the limit on open files is near")


@pytest.mark.parametrize("idlers", [0, 5])
def test_descriptors_that_run_out_unforeseen(tmp_path, idlers):
    with capped_site(tmp_path) as site, contextlib.ExitStack() as held:
        time.sleep(0.5)  # for the server to close earlier connections, so that the idlers leave no gap
        for _ in range(idlers):
            idler = held.enter_context(floods.connect(site.address))
            idler.sendall(b"login 100\n")
            assert idler.recv(99) == b"n1\n"
        pid = site.process.pid
        limits = resource.prlimit(pid, resource.RLIMIT_NOFILE)
        used = set(map(int, os.listdir(f"/proc/{pid}/fd")))
        resource.prlimit(pid, resource.RLIMIT_NOFILE, (min(set(range(999)) - used), limits[1]))
        with socket.create_connection(site.address, 60) as connection:
            connection.sendall(b"login 100\n")
            wait_for(lambda: "descriptors or memory have run out" in site.log())
            if not idlers:  # with none to close, the query waits for a descriptor
                resource.prlimit(pid, resource.RLIMIT_NOFILE, limits)
            assert connection.recv(99) == b"n1\n"
        resource.prlimit(pid, resource.RLIMIT_NOFILE, limits)
