import json
import os
import socket
import subprocess
import sys

import pytest

from ballast.common import systemd

# Does what systemd does between fork and exec, then prints what activated_sockets() makes of it.
ACTIVATED = """
import fcntl, json, os, sys
from ballast.common import errors, systemd
for target, source in enumerate([fcntl.fcntl(int(fd), fcntl.F_DUPFD, 100) for fd in sys.argv[1:]], 3):
    os.dup2(source, target)
os.environ.setdefault("LISTEN_PID", str(os.getpid()))
os.environ["LISTEN_FDS"] = str(len(sys.argv) - 1)
try:
    passed = systemd.activated_sockets()
    found = [[name, s.type.name, s.getsockname()[1], s.get_inheritable()] for name, s in passed]
except errors.BallastError as error:
    found = error.message
print(json.dumps([found, [name for name in os.environ if name.startswith("LISTEN_")]]))
"""


def activate(files, **variables):
    descriptors = [file.fileno() for file in files]
    command = [sys.executable, "-c", ACTIVATED, *map(str, descriptors)]
    found, left = json.loads(
        subprocess.check_output(command, pass_fds=descriptors, env=os.environ | variables)
    )
    assert left == []
    return found


@pytest.mark.parametrize("abstract", [False, True])
def test_notices_arrive_as_one_datagram(abstract, tmp_path, monkeypatch):
    path = str(tmp_path / "n")
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind("\0" + path if abstract else path)
        monkeypatch.setenv("NOTIFY_SOCKET", "@" + path if abstract else path)
        systemd.notify("READY=1", "STATUS=two\nSTOPPING=1")
        assert manager.recv(4096, socket.MSG_DONTWAIT) == b"READY=1\nSTATUS=two\\nSTOPPING=1"


def test_a_manager_that_is_deaf_or_gone_holds_nothing_up(tmp_path, monkeypatch):
    monkeypatch.setenv("NOTIFY_SOCKET", str(tmp_path / "n"))
    systemd.notify("READY=1")
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind(str(tmp_path / "n"))
        for _ in range(2000):
            systemd.notify("WATCHDOG=1")
        assert manager.recv(4096) == b"WATCHDOG=1"


@pytest.mark.parametrize(
    ("usec", "pid", "period"),
    [
        ("30000000", None, 30),
        ("500000", "{own}", 0.5),
        ("500000", "{own}0", None),
        ("0", None, None),
        ("soon", None, None),
        (None, None, None),
    ],
)
def test_watchdog_period(usec, pid, period, monkeypatch):
    for name, value in (("WATCHDOG_USEC", usec), ("WATCHDOG_PID", pid)):
        monkeypatch.delenv(name, raising=False)
        if value is not None:
            monkeypatch.setenv(name, value.format(own=os.getpid()))
    assert systemd.watchdog_period() == period


def test_activated_sockets_are_named_and_closed_on_exec():
    with socket.create_server(("127.0.0.1", 0)) as stream, socket.socket(type=socket.SOCK_DGRAM) as datagram:
        datagram.bind(("127.0.0.1", 0))
        assert activate([stream, datagram], LISTEN_FDNAMES="data") == [
            ["data", "SOCK_STREAM", stream.getsockname()[1], False],
            ["unknown", "SOCK_DGRAM", datagram.getsockname()[1], False],
        ]
        assert activate([stream], LISTEN_PID="1") == []


def test_a_descriptor_of_the_wrong_kind_is_refused():
    with open(os.devnull) as file, socket.socket() as idle:
        assert activate([file]) == "descriptor 3 from systemd is not a socket"
        assert activate([idle]) == "descriptor 3 from systemd is not a listening socket"
