"""The client as a user gets it, from a wheel in an empty virtual environment: start-up, and the relay."""

import contextlib
import shutil
import socket
import statistics
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path

from bench import Result
from tests.e2e.site import Site

ROOT = Path(__file__).resolve().parent.parent
STARTS = 300
TRANSFERS = 5
BLOCK, BLOCKS = 1_000_000, 1000


def install(folder):
    """The environment has not even pip, whose setuptools would slow the baseline's start."""
    skipped = shutil.ignore_patterns(".*", "build", "dist", "*.egg-info", "__pycache__", "*.so")
    shutil.copytree(ROOT, folder / "source", ignore=skipped)
    pip = [sys.executable, "-m", "pip", "--quiet", "--disable-pip-version-check"]
    subprocess.run(
        [*pip, "wheel", "--no-deps", "--no-build-isolation", "-w", folder, folder / "source"], check=True
    )
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", folder / "venv"], check=True)
    python = folder / "venv/bin/python"
    subprocess.run([*pip, "--python", python, "install", "--no-deps", *folder.glob("*.whl")], check=True)
    return python.parent


@contextlib.contextmanager
def service(handle):
    def accept():
        with contextlib.suppress(OSError):
            while True:
                with listener.accept()[0] as connection:
                    handle(connection)

    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=accept, daemon=True).start()
        yield listener.getsockname()[1]
        listener.shutdown(socket.SHUT_RDWR)


def medians(rounds, measure, commands):
    times = [[measure(command) for command in commands] for _ in range(rounds)]
    return [statistics.median(column) for column in zip(*times, strict=True)]


def start(command):
    started = time.perf_counter()
    done = subprocess.run(command, capture_output=True, check=True)
    assert not done.stderr, done.stderr  # a fallback says so there
    return time.perf_counter() - started


def pour(write):
    block = bytes(BLOCK)
    for _ in range(BLOCKS):
        write(block)


def drain(read_into):
    buffer, total = bytearray(BLOCK), 0
    while count := read_into(buffer):
        total += count
    return total


def send_all(connection):
    pour(connection.sendall)


def count_all(connection):
    connection.sendall(b"%d" % drain(connection.recv_into))


def transfer(command, upload):
    """Seconds to move 1 GB through `command`, over pipes as ssh would."""
    started = time.perf_counter()
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as relay:
        if upload:
            pour(relay.stdin.write)
        relay.stdin.close()
        moved = int(relay.stdout.read()) if upload else drain(relay.stdout.raw.readinto)
    assert moved == BLOCK * BLOCKS
    return time.perf_counter() - started


def run():
    with (
        tempfile.TemporaryDirectory() as scratch,
        Site(Path(scratch, "site"), policy_login="load_1", host_timeout="1h") as site,
    ):
        site.report("127.0.0.1", load_1=1)
        programs, rc = install(Path(scratch)), Path(scratch, "ballastrc")
        ballast = [programs / "ballast", "-c", rc]
        for name, label in (("127.0.0.1", "address"), ("localhost", "name")):
            settings = f"data_host {name}:{site.port}\nhosts_login 127.0.0.1\nalias_domain .example.org\n"
            rc.write_text(settings)
            ours, bare = medians(
                STARTS, start, [[*ballast, "-l", "login"], [programs / "python", "-c", "pass"]]
            )
            detail = f"{ours * 1000:.1f} ms against {bare * 1000:.1f} ms"
            yield Result(
                f"ballast -l / python -c pass, server by {label}", ours / bare, at_most=1.4, detail=detail
            )
        for direction, handle in (("up", count_all), ("down", send_all)):
            with service(handle) as port:
                rc.write_text(f"{settings}relay_port {port}\n")
                commands = [[*ballast, "login"], ["nc.openbsd", "-N", "127.0.0.1", str(port)]]
                ours, netcat = medians(
                    TRANSFERS, lambda each, up=direction == "up": transfer(each, up), commands
                )
            detail = f"{1 / ours:.2f} GB/s against {1 / netcat:.2f} GB/s"
            yield Result(
                f"relay throughput / netcat-openbsd, 1 GB {direction}",
                netcat / ours,
                at_least=1,
                detail=detail,
            )
