"""Clients that misbehave, for the tests and for bench_floods. Each runs in a process of its own, on loopback."""

import contextlib
import itertools
import multiprocessing
import re
import resource
import socket
import time
from pathlib import Path

from tests.support import program, wait_for

MEMORY_CAP = 256 << 20
IDLE_CONNECTIONS = 5000
BATCH = 500
LONGEST_RUN = 300


def capped(*limits):
    """A prefix for a command. Past the cap on its data, an allocation fails."""
    return [program("prlimit"), f"--data={MEMORY_CAP}", *limits]


def peak_memory(pid):
    return int(re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())[1]) << 10


def connect(address, peer=2):
    """From another address than the other users', 127.0.0.1."""
    return socket.create_connection(address, 60, (f"127.0.0.{peer}", 0))


# Each flood is an endless generator, which yields how much it has just done.


def idle(address, opening=b""):
    """From four peers, so that none reaches its own limit."""
    held = []
    for number in range(IDLE_CONNECTIONS):
        held.append(connect(address, 2 + number % 4))
        with contextlib.suppress(ConnectionError):
            held[-1].sendall(opening)
        yield 1
    while True:
        time.sleep(0.1)
        yield 0


def unfinished_lines(address):
    """Together they are larger than the server will hold."""
    yield from idle(address, b"x" * 16_000)


def unfinished_reports(address):
    """Without a key. Each announces nearly the largest report, and stops just short of its end."""
    held = []
    while True:
        held = [*held[-300:], connect(address)]
        with contextlib.suppress(ConnectionError):
            held[-1].sendall(b"+report 1\n" + (2_000_000).to_bytes(4) + bytes(1_999_999))
        yield 1


def _until_cut_off(address, data):
    """Sends and never reads. Yields 1 each time that the server hangs up."""
    while True:
        with connect(address) as connection, contextlib.suppress(ConnectionError):
            while True:
                connection.sendall(data)
        yield 1


def never_reading(address):
    yield from _until_cut_off(address, b"absent 5:5:2\n" * BATCH)


def endless_line(address):
    yield from _until_cut_off(address, b"x" * 65_536)


def _pipelined(address, form):
    with connect(address) as connection:
        for first in itertools.count(10**6, BATCH):
            connection.sendall(b"".join(form % number for number in range(first, first + BATCH)))
            due = BATCH
            while due:
                replies = connection.recv(65_536)
                assert replies, "the server hung up"
                due -= replies.count(b"\n")
            yield BATCH


def made_up_uids(address):
    yield from _pipelined(address, b"login %d\n")


def made_up_aliases(address):
    yield from _pipelined(address, b"alias%d 5\n")


@contextlib.contextmanager
def flooding(flood, address):
    """Gives a function that says how much the flood has done."""
    context = multiprocessing.get_context("fork")
    done = context.Value("q", 0, lock=False)

    def work():
        hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
        resource.setrlimit(resource.RLIMIT_NOFILE, (hard, hard))
        deadline = time.monotonic() + LONGEST_RUN
        for amount in flood(address):
            done.value += amount
            if time.monotonic() > deadline:
                return

    def progress():
        assert process.is_alive(), "the flood has ended"
        return done.value

    process = context.Process(target=work, daemon=True)
    process.start()
    try:
        wait_for(progress, 120, "the flood to begin")
        yield progress
    finally:
        process.kill()
        process.join()
