"""The gate as a process, between stand-ins for a server and the hosts."""

import os
import pwd
import random
import signal
import socket
import struct
import subprocess
import sys
import threading

import psutil
import pytest

from ballast.gate import messages
from ballast.gate.main import main
from tests.client.mocks import BANNER, Answers, read_all
from tests.support import SAVED_FORMS, free_port, need_root, wait_for

A, B, LOGIN, LAST = "127.0.0.2", "127.0.0.3", "127.0.44.1", "127.0.44.2"
HELLO = b"SSH-2.0-client\r\n"
NO_NETLINK = "import socket; socket.AF_NETLINK = 99"


def echo_host(connection):
    connection.sendall(BANNER)
    while data := connection.recv(1 << 16):
        connection.sendall(data)


class RunningGate:
    def __init__(self, rc, log):
        self._rc, self._log, self.port, self.process = rc, log, free_port(), None

    def configure(self, *servers, **settings):
        listen = f"login={LOGIN}:{self.port} login-last={LAST}:{self.port}"
        self.config = self._rc(*servers, **{"gate_listen": listen, **settings})
        return self

    def start(self, prelude=""):
        script = f"{prelude}\nfrom ballast.gate.main import main\nraise SystemExit(main())"
        with self._log.open("w") as log:
            self.process = subprocess.Popen([sys.executable, "-c", script, "-c", self.config], stderr=log)
        self.await_log("listening")
        return self

    def await_log(self, text):
        wait_for(lambda: text in self._log.read_text(), what=f"{text!r} in the gate's log")

    def connect(self, address=LOGIN):
        link = socket.create_connection((address, self.port), 30)
        link.sendall(HELLO)
        return link

    def open_login(self):
        link = self.connect()
        with link.makefile("rb") as lines:
            assert [lines.readline(), lines.readline()] == [BANNER, HELLO]
        return link

    def exchange(self, address=LOGIN):
        with self.connect(address) as link:
            link.shutdown(socket.SHUT_WR)
            return read_all(link)

    def stop(self, how=signal.SIGTERM):
        self.process.send_signal(how)
        return self.process.wait(30)


@pytest.fixture
def gate(rc, tmp_path):
    yield (gate := RunningGate(rc, tmp_path / "log"))
    if gate.process:
        gate.stop(signal.SIGKILL)
        assert "internal fault" not in (tmp_path / "log").read_text()


@pytest.fixture
def working(gate, serve):
    """Starts the gate before one server and one host, and returns the server's handler."""

    def start(prelude="", **settings):
        server = Answers(f"+ {A}\n".encode())
        gate.configure(serve(server), relay_port=serve(echo_host, A).port, **settings).start(prelude)
        return server

    return start


def reason_in(data):
    packet = data.removeprefix(messages.BANNER)
    length, padding, kind, code, size = struct.unpack_from("!IBBII", packet)
    assert (len(packet), len(packet) % 8, kind, code) == (length + 4, 0, 1, 7)
    assert padding >= 4 and packet[14 + size :] == bytes(4 + padding)
    return packet[14 : 14 + size].decode()


def test_the_address_gives_the_alias_and_the_kernel_the_user(gate, working):
    server = working()
    assert gate.exchange() == gate.exchange(LAST) == BANNER + HELLO
    me = pwd.getpwuid(os.geteuid())
    caller = f"{me.pw_uid}:{me.pw_gid}:2,avoid=1,user={me.pw_name}\n"
    assert server.queries == [f"login {caller}", f"login-last {caller}"]
    wait_for(lambda: not psutil.Process(gate.process.pid).children(), what="the logins' processes to end")


def test_bulk_data_crosses_both_ways_intact(gate, working):
    working()
    data = random.Random(1).randbytes(20_000_000)
    with gate.open_login() as link:
        threading.Thread(target=lambda: (link.sendall(data), link.shutdown(socket.SHUT_WR))).start()
        assert read_all(link) == data


def test_it_fails_over_and_says_so_before_the_banner(gate, serve):
    port = serve(None, A).port
    serve(echo_host, B, port)
    gate.configure(
        serve(Answers(f"+ {A}\n".encode(), b"! no more\n")), relay_port=port, hosts_login=B
    ).start()
    notice, rest = gate.exchange().split(b"\r\n", 1)
    assert notice.startswith(f"ballast: {A} port {port}: connection refused".encode())
    assert rest == BANNER + HELLO


def test_a_refusal_carries_its_reason(gate, serve):
    gate.configure(serve(Answers(b"- n1 is drained (new disks)\n"))).start()
    assert (
        reason_in(gate.exchange()) == "all hosts for alias login are unavailable: n1 is drained (new disks)"
    )


@pytest.mark.parametrize("text", [*("x" * size for size in range(8)), "é" * 500, "a\r\nSSH-2.0-\x1b[2J"])
def test_any_text_makes_a_whole_packet_and_one_short_line(text):
    assert reason_in(messages.refusal(text)).isprintable()
    line = messages.preamble([text])
    assert len(line) <= messages.MAX_PREAMBLE + 2 and line.decode().removesuffix("\r\n").isprintable()


def test_a_host_that_leads_back_to_the_gate_is_not_dialled(gate, serve):
    server = Answers(b"! stale\n")
    gate.configure(serve(server), relay_port=gate.port, hosts_login=LOGIN).start()
    assert "stale" in reason_in(gate.exchange())
    assert sum(":2," in query for query in server.queries) == 1


@pytest.mark.parametrize("how", [signal.SIGTERM, signal.SIGKILL])
def test_a_login_outlives_the_gate_and_leaves_it_its_port(how, gate, working):
    working()
    with gate.open_login() as link:
        assert gate.stop(how) == (0 if how == signal.SIGTERM else -how)
        assert gate.start().exchange() == BANNER + HELLO
        link.sendall(b"still here")
        assert link.recv(100) == b"still here"


def test_a_reload_takes_all_of_the_file_or_none(gate, working):
    working()
    text, moved = gate.config.read_text(), "127.0.44.3"
    with socket.create_server(("127.0.44.4", gate.port)):
        gate.config.write_text(f"{text}gate_listen login={moved}:{gate.port} login=127.0.44.4:{gate.port}\n")
        gate.process.send_signal(signal.SIGHUP)
        gate.await_log("reload failed")
    assert gate.exchange(LAST) == BANNER + HELLO
    with pytest.raises(ConnectionRefusedError):
        gate.connect(moved)

    gate.process.send_signal(signal.SIGHUP)
    gate.await_log("reloaded")
    assert gate.exchange(moved) == BANNER + HELLO
    with pytest.raises(ConnectionRefusedError):
        gate.connect(LAST)


def test_a_user_at_the_limit_is_told_and_gets_in_later(gate, working):
    working(gate_user_logins=1)
    with gate.open_login(), gate.connect() as second:
        assert "you have 1 login open" in reason_in(second.recv(1000))
    wait_for(lambda: not psutil.Process(gate.process.pid).children())
    assert gate.exchange() == BANNER + HELLO


def test_without_the_kernels_help_logins_go_on_anonymously(gate, working):
    server = working(NO_NETLINK)
    assert (gate.exchange(), server.queries) == (BANNER + HELLO, ["login -1:-1:2,avoid=1\n"])
    gate.await_log("picks are anonymous")


def test_it_gives_up_root_once_it_listens(gate, working):
    need_root()
    working(run_user="nobody")
    assert set(psutil.Process(gate.process.pid).uids()) == {pwd.getpwnam("nobody").pw_uid}
    assert gate.exchange() == BANNER + HELLO


@pytest.mark.parametrize(
    ("listen", "text"),
    [
        ("", "gate_listen has no value"),
        ("127.0.44.1:22", "expected ALIAS=ADDRESS:PORT"),
        ("login=0.0.0.0:22", "expected a loopback address"),
        ("login=[::]:22", "expected a loopback address"),
        ("login=localhost:22", "expected a loopback address"),
        ("login=127.0.44.1:99999", "from 1 to 65535"),
        ("login=127.0.44.1 login-last=127.0.44.1:22", "is given twice"),
        ("logni=127.0.44.1:22", 'did you mean "login"?'),
    ],
)
def test_a_bad_gate_listen_is_named_with_its_line(listen, text, gate, serve, capsys):
    assert main(["-c", str(gate.configure(serve(None), gate_listen=listen).config)]) == 1
    error = capsys.readouterr().err
    assert "ballastrc:3" in error and text in error


@pytest.mark.parametrize("form", SAVED_FORMS)
def test_a_taken_port_points_to_sshds_listen_address(form, gate, serve, capsys):
    config = gate.configure(serve(None)).config
    config.write_bytes(SAVED_FORMS[form](config.read_text()))
    serve(echo_host, LAST, gate.port)
    assert main(["-c", str(config)]) == 1
    assert "ListenAddress" in capsys.readouterr().err
