import os
import random
import socket
import subprocess
import threading
import time

import pytest

from ballast.client import dialer
from ballast.client.choice import HostFinder
from ballast.client.login import Connector
from ballast.client.network import Network
from ballast.client.query import Query
from ballast.common.config import Config
from tests.client.mocks import BANNER, Answers, black_hole, read_all, silent
from tests.support import BIN, run, wait_for

A, B, C = "127.0.0.2", "127.0.0.3", "127.0.0.4"
HELLO = b"SSH-2.0-client\r\n"


def echo_host(connection):
    connection.sendall(BANNER + connection.getsockname()[0].encode() + b"\n")
    while data := connection.recv(1 << 16):
        connection.sendall(data)


def landed_on(address, data=HELLO):
    return BANNER + address.encode() + b"\n" + data


def offers(*hosts):
    return Answers(*(f"+ {host}\n".encode() for host in hosts))


def failed_lists(server):
    return [query.split()[1].split(",")[1:-1] for query in server.queries]


def log_in(config, name="login", data=HELLO, **options):
    options.setdefault("stdout", subprocess.PIPE)
    done = subprocess.run(
        [BIN / "ballast", "-c", config, name], input=data, stderr=subprocess.PIPE, timeout=60, **options
    )
    assert b"Traceback" not in done.stderr, done.stderr
    return done


@pytest.fixture
def one_host(serve, rc):
    def start(handler, **settings):
        return rc(serve(offers(A)), relay_port=serve(handler, A).port, hosts_login=A, **settings)

    return start


@pytest.mark.parametrize("name", ["login", A])
def test_the_relay_ends_when_the_host_does(name, one_host):
    config = one_host(lambda connection: connection.sendall(b"bye\n"))
    with subprocess.Popen(
        [BIN / "ballast", "-c", config, name], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as client:
        assert client.wait(30) == 0
        assert client.stdout.read() == b"bye\n"


@pytest.mark.parametrize("name", ["login", A])
def test_the_end_of_input_is_passed_on(name, one_host):
    config = one_host(lambda connection: connection.sendall(read_all(connection).replace(b"i", b"o")))
    done = log_in(config, name, b"ping")
    assert (done.returncode, done.stdout, done.stderr) == (0, b"pong", b"")


@pytest.mark.parametrize("size", [5, 3_000_000])
def test_a_host_that_only_listens_gets_the_input_once(size, one_host):
    received = []
    done = log_in(one_host(lambda connection: received.append(read_all(connection))), data=bytes(size))
    assert (done.returncode, received) == (0, [bytes(size)])


@pytest.mark.parametrize(("buffer", "size"), [(1048576, 20_000_000), (7, 50_000)])
def test_both_directions_at_once_arrive_intact(buffer, size, one_host):
    data = random.Random(1).randbytes(size)
    assert log_in(one_host(echo_host, relay_buffer=buffer), data=data).stdout == landed_on(A, data)


def test_a_non_blocking_unix_socket_is_relayed_to_and_never_passed_a_descriptor(one_host):
    data = random.Random(2).randbytes(3_000_000)
    ours, theirs = socket.socketpair()
    theirs.setblocking(False)
    with (
        ours,
        subprocess.Popen([BIN / "ballast", "-c", one_host(echo_host), "login"], stdin=theirs, stdout=theirs),
    ):
        theirs.close()
        first, descriptors, _, _ = socket.recv_fds(ours, 1, 1)
        threading.Thread(target=lambda: (ours.sendall(data), ours.shutdown(socket.SHUT_WR))).start()
        assert (first + read_all(ours), descriptors) == (landed_on(A, data), [])


def passed_socket(config):
    ours, theirs = socket.socketpair()
    with ours, theirs:
        subprocess.run(
            [BIN / "ballast", "-c", config, "--fdpass", "login"], stdin=theirs, stdout=theirs, check=True
        )
        theirs.close()
        data, [descriptor], _, _ = socket.recv_fds(ours, 100, 2)
        assert len(data + read_all(ours)) == 1
    return socket.socket(fileno=descriptor)


def test_fdpass_hands_over_a_live_socket_with_its_banner_unread(serve, rc):
    port = serve(silent, A).port
    serve(echo_host, B, port)
    config = rc(serve(offers(A, B)), relay_port=port, connect_timeout=0.2, relay_path="/bin/false")
    with passed_socket(config) as link:
        link.sendall(HELLO)
        link.shutdown(socket.SHUT_WR)
        assert read_all(link) == landed_on(B)


def test_fdpass_into_a_pipe_fails_before_asking(serve, rc):
    server = offers(A)
    done = run("ballast", "-c", rc(serve(server)), "--fdpass", "login")
    assert (done.returncode, done.stdout, server.queries) == (1, "", [])
    assert "ProxyUseFdpass yes" in done.stderr


def test_no_connection_is_closed_unused(one_host):
    heard = []

    def sshd(connection):
        connection.sendall(BANNER)
        heard.append(read_all(connection))

    config = one_host(sshd)
    for _ in range(3):
        log_in(config)
        with passed_socket(config) as link:
            link.recv(100)
            link.sendall(HELLO)
    wait_for(lambda: len(heard) >= 6)
    assert heard == [HELLO] * 6


BAD_HOSTS = {
    "refuses": None,
    "drops packets": None,
    "stays silent": silent,
    "hangs up": lambda connection: connection.recv(100),
    "is at MaxStartups": lambda connection: (
        connection.recv(100),
        connection.sendall(b"Exceeded MaxStartups\r\n"),
    ),
}


@pytest.mark.parametrize("kind", BAD_HOSTS)
def test_failover_goes_to_the_next_best_with_the_same_opening(kind, serve, rc):
    bad = serve(BAD_HOSTS[kind], A)
    if kind == "drops packets":
        black_hole(bad)
    serve(echo_host, B, bad.port)
    server = offers(A, B)
    done = log_in(rc(serve(server), relay_port=bad.port, connect_timeout=0.2))
    assert (done.returncode, done.stdout) == (0, landed_on(B))
    assert failed_lists(server) == [[], [A]]
    assert done.stderr.startswith(f"ballast: {A} port {bad.port}: ".encode())


@pytest.mark.parametrize("server", [Answers(f"{A}\n".encode()), None], ids=["old server", "no server"])
def test_failover_goes_on_through_the_fallback_hosts(server, serve, rc):
    port = serve(None, A).port
    serve(None, B, port)
    serve(echo_host, C, port)
    assert log_in(rc(serve(server), relay_port=port, hosts_login=f"{A} {B} {C}")).stdout == landed_on(C)


def test_a_dead_server_is_waited_for_once_in_a_login(serve, rc):
    port = serve(None, A).port
    serve(echo_host, B, port)
    dead = serve(silent)
    assert log_in(rc(dead, serve(offers(A, B)), relay_port=port, data_timeout=1)).stdout == landed_on(B)
    assert len(dead.connections) == 1


def test_failover_respects_a_drain(serve, rc):
    port = serve(None, A).port
    drained = serve(echo_host, B, port)
    done = log_in(rc(serve(Answers(f"+ {A}\n".encode(), b"- new disks\n")), relay_port=port, hosts_login=B))
    assert (done.returncode, drained.connections) == (1, [])
    assert done.stderr.endswith(b"ERROR: all hosts for alias login are unavailable\nnew disks\n")


def test_failover_is_bounded_and_still_tells_the_server(serve, rc):
    port = serve(silent, A).port
    untried = serve(echo_host, B, port)
    server = offers(A, B)
    started = time.monotonic()
    done = log_in(rc(serve(server), relay_port=port, connect_timeout=50, failover_timeout=0.5))
    assert (done.returncode, failed_lists(server), untried.connections) == (1, [[], [A]], [])
    assert time.monotonic() - started < 20


def test_a_slow_host_still_wins_and_gets_the_opening_once(serve, rc):
    second_has_heard = threading.Event()

    def slow(connection):
        second_has_heard.wait(30)
        echo_host(connection)

    def slower(connection):
        assert connection.recv(100) == HELLO
        second_has_heard.set()
        silent(connection)

    port = serve(slow, A).port
    serve(slower, B, port)
    server = Answers(f"+ {A}\n".encode(), f"+ {B}\n".encode(), b"! all failed\n")
    done = log_in(rc(serve(server), relay_port=port, connect_timeout=0.1, hosts_login=A))
    assert (done.returncode, done.stdout) == (0, landed_on(A))
    assert server.queries[-1].endswith(f":undo,{B},avoid=1,reached={A}\n")


@pytest.mark.parametrize("first", ["refuses", "drops"])
def test_a_slow_lookup_and_a_bad_first_address_only_delay_a_login(first, serve, rc, monkeypatch):
    port = serve(echo_host, B).port
    bad = serve(None, A, port)
    if first == "drops":
        black_hole(bad)
    asked_again = threading.Event()

    def look_up(host, port):
        asked_again.wait(30)
        return [socket.getaddrinfo(each, port, type=socket.SOCK_STREAM)[0] for each in (A, B)]

    monkeypatch.setattr(dialer, "look_up", look_up)
    finder = HostFinder(Query("login", False, 1, 1), [], ["slow"], Network(10), print)
    connector = Connector(Config("", f"relay_port {port}\nconnect_timeout 0.05"))
    with socket.socket(
        fileno=connector.to_alias(finder, None, lambda _: asked_again.set()).socket.detach()
    ) as link:
        assert link.getpeername() == (B, port)


def test_relay_banner_0_waits_for_a_quiet_service(one_host):
    def slow(connection):
        time.sleep(0.3)
        echo_host(connection)

    assert log_in(one_host(slow, connect_timeout=0.1, relay_banner=0)).stdout == landed_on(A)


def test_a_plain_host_that_refuses_is_an_error(one_host):
    done = log_in(one_host(None), A)
    assert done.returncode == 1
    assert f"cannot connect to {A}".encode() in done.stderr


def test_a_reader_that_leaves_ends_the_relay_quietly(one_host):
    reader, writer = os.pipe()
    os.close(reader)
    assert log_in(one_host(echo_host), stdout=writer).stderr == b""
    os.close(writer)


@pytest.mark.parametrize(("program", "output"), [("/bin/echo", "n1 2222\n"), ("echo -n via", "via n1 2222")])
def test_relay_path_gets_the_host_and_port(program, output, serve, rc):
    assert (
        run("ballast", "-c", rc(serve(offers("n1")), relay_path=program, relay_port=2222), "login").stdout
        == output
    )


def test_a_missing_relay_path_is_named(serve, rc):
    done = run("ballast", "-c", rc(serve(offers("n1")), relay_path="/nonexistent/nc"), "login")
    assert done.returncode == 1
    assert "ballastrc:3: cannot run /nonexistent/nc" in done.stderr
