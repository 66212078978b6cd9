"""A real ballastd, asked by dig and by plain sockets."""

import asyncio
import contextlib
import socket
import subprocess
from collections import Counter
from types import SimpleNamespace

import dns.flags
import dns.message
import dns.query
import pytest

from ballast.common.config import Config
from ballast.common.errors import BallastError
from ballast.common.reader import Reader
from ballast.server.nameserver import part
from ballast.server.net import tcp as streams
from ballast.server.net.udp import serve_datagrams
from tests.e2e.site import Site
from tests.support import free_port, program, wait_for

LOGIN = "login.lb.example.org"


@pytest.fixture
def site(tmp_path):
    settings = {"dns_port": free_port(), "dns_zone": "LB.example.org.", "dns_ns": "ns.example.org"}
    with Site(tmp_path, policy_login="load_1 + pending", **settings) as site:
        site.dns = "127.0.0.1", settings["dns_port"]
        yield site


def add_hosts(site, *loads):
    for n, load in enumerate(loads, 1):
        site.report(f"n{n}", load_1=load, addresses=[f"192.0.2.{n}", f"2001:db8::{n}"])


def dig(site, *words):
    command = [program("dig"), "-r", "@127.0.0.1", "-p", str(site.dns[1]), "+time=20", "+tries=1", *words]
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout


def ask(site, kind="A"):
    return dns.query.udp(dns.message.make_query(LOGIN, kind), "127.0.0.1", 30, site.dns[1])


def address(site, kind="A"):
    return next((str(rrset[0]) for rrset in ask(site, kind).answer), None)


def framed(name=LOGIN):
    return dns.message.make_query(name, "A").to_wire(prepend_length=True)


def is_closed(connection):
    with contextlib.suppress(ConnectionResetError):
        return connection.recv(1) == b""
    return True


@pytest.mark.parametrize("transport", ["+notcp", "+tcp"])
def test_dig(site, transport):
    add_hosts(site, 500, 1)
    assert dig(site, transport, "+short", LOGIN) == "192.0.2.2\n"
    assert dig(site, transport, "+short", LOGIN, "AAAA") == "2001:db8::2\n"
    assert dig(site, transport, "+short", "lb.example.org", "NS") == "ns.example.org.\n"
    whole = dig(site, transport, "LoGiN.lb.EXAMPLE.org")
    assert "flags: qr aa rd;" in whole and "udp: 1232" in whole
    assert "LoGiN.lb.EXAMPLE.org. 0 IN A 192.0.2.2" in " ".join(whole.split())
    for words, status in {
        "nothing.lb.example.org": "NXDOMAIN",
        "example.org": "REFUSED",
        f"{LOGIN} +edns=1 +noednsnegotiation": "BADVERS",
        f"{LOGIN} +opcode=15": "NOTIMP",
        f"{LOGIN} +ednsopt=100 +ednsflags=0x40 +zflag +subnet=192.0.2.0/24": "NOERROR",
    }.items():
        assert f"status: {status}" in dig(site, transport, *words.split())


def test_dig_turns_to_tcp_for_a_long_answer(site):
    add_hosts(site, 1)
    assert site.reload(address_n1=" ".join(f"2001:db8::{n}" for n in range(1, 31)))
    wait_for(lambda: "ANSWER: 30" in dig(site, LOGIN, "AAAA"))
    whole = dig(site, "+noedns", LOGIN, "AAAA")
    assert "Truncated, retrying in TCP mode" in whole and "ANSWER: 30" in whole


def test_a_rush_is_spread(site):
    add_hosts(site, 0, 0, 0)
    assert set(Counter(address(site) for _ in range(30)).values()) == {10}


@pytest.mark.parametrize("kinds", [("A", "AAAA"), ("AAAA", "A")])
def test_both_types_name_one_host_and_count_once(site, kinds):
    add_hosts(site, 0, 0, 0)
    for _ in range(9):
        first, second = (address(site, kind) for kind in kinds)
        assert first[-1] == second[-1]
    assert [host["pending"] for host in site.json("status")["hosts"]] == [3, 3, 3]


def test_the_second_type_never_names_a_host_that_has_left(site):
    add_hosts(site, 0, 50)
    assert address(site) == "192.0.2.1"
    site.report("n1", out="maintenance", addresses=["192.0.2.1", "2001:db8::1"])
    assert address(site, "AAAA") == "2001:db8::2"


def test_a_host_without_an_address_is_skipped_until_it_has_one(site):
    site.report("n1.example.org", load_1=0)
    assert "status: SERVFAIL" in dig(site, LOGIN) and address(site) is None
    wait_for(lambda: "no address is known for n1.example.org" in site.log())
    site.report("192.0.2.2", load_1=5000)
    assert address(site) == "192.0.2.2"
    assert "address_n1.example.org" in site.json("status")["server"]["parts"]["dns"]["fault"]
    assert site.reload(address_n1="192.0.2.1")
    wait_for(lambda: address(site) == "192.0.2.1")
    assert site.json("status")["server"]["parts"]["dns"]["fault"] is None


def test_drains_new_addresses_and_restarts_are_followed(site):
    add_hosts(site, 0, 50)
    site.ctl("drain", "n1")
    site.report("n2", load_1=50, addresses=["192.0.2.22"])
    assert address(site) == "192.0.2.22"
    site.restart()
    assert address(site) == "192.0.2.22"


def test_a_refused_reload_changes_nothing(site):
    add_hosts(site, 0)
    assert not site.reload(address_n1="192.0.2.99", dns_ttl="soon")
    assert address(site) == "192.0.2.1"
    assert site.reload(dns_ttl=7, policy_gpu="cpu", data_alias_gpu="login")
    wait_for(lambda: "7 IN A 192.0.2.99" in " ".join(dig(site, "gpu.lb.example.org").split()))


def test_tcp_takes_queries_together_or_in_pieces(site):
    add_hosts(site, 0)
    with socket.create_connection(site.dns, 30) as connection, connection.makefile("rb") as stream:
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        for byte in framed():
            connection.sendall(bytes([byte]))
        connection.sendall(framed() * 49)
        connection.shutdown(socket.SHUT_WR)
        for _ in range(50):
            reply = dns.message.from_wire(stream.read(int.from_bytes(stream.read(2))))
            assert str(reply.answer[0][0]) == "192.0.2.1"
        assert stream.read() == b""


def test_bad_input_costs_few_log_lines_and_no_service(site):
    add_hosts(site, 0)
    with socket.socket(type=socket.SOCK_DGRAM) as udp:
        for size in range(60):
            udp.sendto(b"\x01" * size, site.dns)
    for data in (b"\xff\xff", b"\0\0", b"GET / HTTP/1.0\r\n\r\n"):
        with socket.create_connection(site.dns, 30) as connection:
            connection.sendall(data)
            assert is_closed(connection)
    assert address(site) == "192.0.2.1"
    site.stop()
    assert 0 < site.log().count("dns: malformed query") < 20


def test_the_idlest_connection_makes_room(site):
    add_hosts(site, 0)
    with contextlib.ExitStack() as stack:
        count = streams.MAX_CONNECTIONS + 5
        held = [stack.enter_context(socket.create_connection(site.dns, 30)) for _ in range(count)]
        assert dig(site, "+tcp", "+short", LOGIN) == "192.0.2.1\n"
        assert is_closed(held[0])
        wait_for(lambda: f"more than {streams.MAX_CONNECTIONS} are open" in site.log())


async def test_a_trickle_does_not_hold_a_connection_open(monkeypatch):
    monkeypatch.setattr(streams, "IDLE_SECONDS", 0.1)
    pool, listener = streams.Streams("dns", SimpleNamespace()), socket.create_server(("127.0.0.1", 0))
    await pool.serve(listener, lambda: part._Connection(pool, None))
    _, writer = await asyncio.open_connection(*listener.getsockname())
    with pytest.raises(ConnectionError):
        for _ in range(2000):
            writer.write(b"\x0f")
            await writer.drain()
            await asyncio.sleep(0.01)
    writer.close()
    pool.close()


def test_past_the_rate_udp_is_sent_to_tcp_and_picks_nothing(site):
    add_hosts(site, 0)
    assert site.reload(dns_rate=1)
    replies = [ask(site) for _ in range(40)]
    truncated = [reply for reply in replies if reply.flags & dns.flags.TC]
    assert truncated and not any(reply.answer for reply in truncated)
    assert site.json("status")["hosts"][0]["pending"] == 40 - len(truncated)
    assert dig(site, "+short", LOGIN, LOGIN, LOGIN) == "192.0.2.1\n" * 3


@pytest.mark.parametrize(("family", "everywhere"), [(socket.AF_INET, "0.0.0.0"), (socket.AF_INET6, "::")])
async def test_a_reply_comes_from_the_address_that_was_asked(family, everywhere):
    loop = asyncio.get_running_loop()
    with contextlib.ExitStack() as stack:
        try:
            server = stack.enter_context(socket.socket(family, socket.SOCK_DGRAM))
            server.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, b"lo")
            server.bind((everywhere, 0))
        except OSError as error:
            pytest.skip(f"cannot bind to the loopback device: {error}")
        serve_datagrams(server, 512, lambda _, peer, send: send(peer.encode()))
        stack.callback(loop.remove_reader, server)
        client, asked = stack.enter_context(socket.socket(type=socket.SOCK_DGRAM)), "127.0.0.7"
        client.setblocking(False)
        client.sendto(b"?", (asked, server.getsockname()[1]))
        data, source = await asyncio.wait_for(loop.sock_recvfrom(client, 512), 30)
        assert (data, source[0]) == (b"127.0.0.1", asked)


def test_a_bare_port_binds_loopback(site):
    assert "on 127.0.0.1 port" in site.json("status")["server"]["parts"]["dns"]["summary"]


def settings(text):
    return Config("rc", f"dns_port 53\ndns_zone lb.example.org\ndns_ns ns.example.org\n{text}")


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("dns_zone", "dns_zone has no value"),
        ("dns_zone a..b", "expected a domain name"),
        ("dns_ns 192.0.2.53", "expected a domain name"),
        ("dns_ns ns.lb.example.org", "inside the zone, so it needs an address"),
        ("dns_ttl 1.5", "expected whole seconds"),
        ("dns_contact root", "expected a mail address"),
        ("address_n1 n1.example.org", "expected IP addresses"),
        ("address_n/1 192.0.2.1", "is not a host name"),
        ("dns_zone " + ".".join(["a" * 61] * 4), "cannot make the zone's SOA"),
    ],
)
def test_bad_settings_are_named(line, words):
    with pytest.raises(BallastError, match=words) as caught:
        part.NameServer.read(Reader(settings(line)))
    assert caught.value.place.line == 4


def test_aliases_that_dns_cannot_tell_apart_draw_warnings():
    part.NameServer.read(reader := Reader(settings(f"policy_login 1\npolicy_Login 1\npolicy_{'x' * 64} 1")))
    assert sorted(warning.place.line for warning in reader.found) == [5, 6]


def test_systemd_must_pass_both_kinds_of_socket():
    with socket.socket() as tcp, pytest.raises(BallastError, match="a UDP and a TCP socket"):
        part.NameServer(part.NameServer.read(Reader(settings(""))), [tcp])
