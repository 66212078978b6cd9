"""What tests in every folder need: programs, reference files, ports and waiting."""

import errno
import functools
import itertools
import os
import shutil
import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parent.parent
BIN = Path(sys.executable).parent


def cannot_run(reason):
    """Skips the test, except in CI, where it fails."""
    (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


def program(name):
    """The path of a system program."""
    path = shutil.which(name, path=os.environ["PATH"] + ":/usr/sbin:/sbin")
    if path is None:
        cannot_run(f"{name} is not installed")
    return path


def need_root():
    if os.geteuid() != 0:
        cannot_run("this test needs root")


def reference(relative):
    """A path in the reference material beside the checkout, which is not part of the project."""
    folder = ROOT.parent / "shared"
    if not (folder / "spec").is_dir():
        pytest.skip("the reference material is not beside this checkout")
    if not (folder / relative).exists():
        cannot_run(f"the reference material lacks {relative}")
    return folder / relative


def run(command, *args, timeout=120, **options):
    """Runs one of our installed commands to its end. No input may make it print a traceback."""
    done = subprocess.run(
        [BIN / command, *map(str, args)], capture_output=True, text=True, timeout=timeout, **options
    )
    assert "Traceback" not in done.stderr, done.stderr
    return done


@functools.cache
def has_ipv6():
    try:
        with socket.socket(socket.AF_INET6) as probe:
            probe.bind(("::1", 0))
    except OSError:
        return False
    return True


# A port that the kernel chose could go to another test, or to an outgoing connection, before its server binds it.
# So each process takes its ports from a block of its own, outside the range that the kernel chooses from. It
# claims the block by binding a name, which is let go when the process ends.
_BLOCK = 250


@functools.cache
def _own_ports():
    low, high = map(int, Path("/proc/sys/net/ipv4/ip_local_port_range").read_text().split())
    claim = socket.socket(socket.AF_UNIX)
    for first in sorted(range(20_000, 65_000, _BLOCK), key=lambda first: low - _BLOCK < first <= high):
        try:
            claim.bind(f"\0ballast-test-ports-{first}")
        except OSError:
            continue
        return claim, itertools.cycle(range(first, first + _BLOCK))
    raise RuntimeError("every block of ports is taken")


def free_port(address="127.0.0.1"):
    """A port that is free for both TCP and UDP, and that no other test process will be given."""
    family = socket.AF_INET6 if ":" in address else socket.AF_INET
    for port in itertools.islice(_own_ports()[1], _BLOCK):
        try:
            for kind in (socket.SOCK_STREAM, socket.SOCK_DGRAM):
                with socket.socket(family, kind) as probe:
                    probe.bind((address, port))
        except OSError as error:
            if error.errno != errno.EADDRINUSE:
                raise
        else:
            return port
    raise RuntimeError("every port of this process's block is in use")


def wait_for(condition, timeout=30, what="the condition"):
    """Polls until `condition` returns something true, and returns that."""
    deadline = time.monotonic() + timeout
    while not (result := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.05)
    return result


# The ways people save a text file. Each takes clean text that uses `#` comments.
SAVED_FORMS = {
    "bom": lambda text: text.encode("utf-8-sig"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "utf-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "utf-16-be without a mark": lambda text: text.encode("utf-16-be"),
    "latin-1 comment": lambda text: "# r\xe9glages\n".encode("latin-1") + text.encode(),
    "no final newline": lambda text: text.rstrip("\n").encode(),
}
