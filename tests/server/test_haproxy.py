"""Agent checks: the replies on a virtual clock, and then a real haproxy in front of real backends."""

import contextlib
import csv
import random
import re
import signal
import socket
import socketserver
import subprocess
import threading
from collections import Counter

import pytest

from ballast.balancer.balancer import Balancer
from ballast.balancer.model import Drain
from ballast.balancer.rules import read_rules
from ballast.common.config import Config
from ballast.server.haproxy.weights import MAX_LINE, Checks, Poll, UnknownError, parse_poll
from tests.e2e.site import Site, make_report
from tests.support import ROOT, free_port, program, wait_for


class Pool:
    def __init__(self, policy, loads):
        self.balancer = Balancer(read_rules(Config("rc", f"policy_login {policy}")), random.Random(1))
        self.checks, self.size = Checks(self.balancer, random.Random(1)), len(loads)
        for number, load in enumerate(loads, 1):
            self.report(f"n{number}.example.org", load_1=load)

    def report(self, host, now=0.0, **fields):
        self.balancer.take_report(make_report(host, **fields), now)

    def reply(self, host, now=0.0, alias="login", args=(), **options):
        return self.checks.reply(Poll(alias, host, args), "127.0.0.1", now, **options)

    def weights(self, now=0.0):
        replies = [self.reply(f"n{number + 1}", now) for number in range(self.size)]
        return [int(re.fullmatch(r"ready up (\d+)%", reply)[1]) for reply in replies]


@pytest.mark.parametrize(
    ("policy", "loads", "weights"),
    [
        ("load_1", [1, 2, 4], [100, 50, 25]),
        ("load_1", [3e9, 6e9, 3e9], [100, 50, 100]),
        ("load_1", [1, 1e9], [100, 1]),
        ("load_1", [0, 1, 2], [100, 50, 25]),
        ("load_1", [0, 0], [100, 100]),
        ("load_1", [-1, 2, 4], [0, 100, 50]),
        ("load_1", [-1, -2], [0, 0]),
        ("1 / load_1", [0, 2], [0, 100]),
        ("1 / load_1", [0, -2], [100, 0]),
        ("load_1 * 9 ** 999", [1, 2], [100, 100]),
        ("load_1 ? 9 ** 999 : 0", [0, 2], [100, 1]),
    ],
)
def test_weights_go_inversely_as_values(policy, loads, weights):
    assert Pool(policy, loads).weights() == weights


def test_states():
    pool = Pool("load_1", [1, 2, 4, 8])
    pool.balancer.set_drain("n1.example.org", Drain("kernel", 0, 100))
    pool.report("n2.example.org", load_1=2, out="caf\xe9\nready up 100%")
    assert [pool.reply(f"n{n}") for n in (1, 2, 3, 4)] == [
        "drain up 0%",
        r"ready 0% down #caf?\nready up 100%",
        "ready up 100%",
        "ready up 50%",
    ]
    assert [pool.reply(host, sets_state=False) for host in ("n1", "n3")] == ["up 0%", "up 100%"]
    assert pool.reply("n1", 101.0) == "ready up 100%"
    pool.report("n4.example.org", 170.0, load_1=8)
    assert pool.reply("n3", 181.0) == "ready 0% down #no report for over 180 s"
    pool.balancer.set_drain("n3.example.org", Drain("", 0))
    assert pool.reply("n3", 181.0) == "drain 0% down #no report"


def test_a_server_that_hears_nobody_changes_no_state_but_those_it_knows():
    pool = Pool("load_1", [1, 2, 4])
    pool.report("n2.example.org", 60.0, load_1=2)  # the last to be heard before we went deaf
    pool.balancer.set_drain("n3.example.org", Drain("", 0))
    assert [pool.reply(host, 181.0)[0] for host in ("n1", "n2", "n3")] == ["#", "r", "d"]
    assert [pool.reply(host, 241.0)[0] for host in ("n1", "n2", "n3", "n9")] == ["#", "#", "d", "#"]
    pool.balancer.configure(read_rules(Config("rc", "policy_login load_1\nsilence_refuses 1")))
    assert pool.reply("n1", 241.0) == "ready 0% down #no report for over 180 s"


def test_a_degraded_host_has_weight_only_while_none_is_well():
    pool = Pool("load_1", [1, 2])
    for host, load, now, weights in [("n1", 1, 0.0, [0, 100]), ("n2", 2, 2.0, [100, 50])]:
        pool.report(f"{host}.example.org", load_1=load, faults={"path /home": "it hangs"})
        assert pool.weights(now) == weights


def test_names():
    pool = Pool("load_1", [1, 2])
    pool.report("n2.elsewhere.org", load_1=4)
    pool.report("g1", pools=["gpu"])
    assert pool.reply("N1.Example.org") == pool.reply("n1") == "ready up 100%"
    for host, words in {"n2": "several hosts", "n9": "has not reported", "g1": "not in the pool"}.items():
        with pytest.raises(UnknownError, match=words):
            pool.reply(host)
    with pytest.raises(UnknownError, match="policy_gpu is not set"):
        pool.reply("g1", alias="gpu")
    pool.balancer.forget_host("n2.example.org")
    assert pool.reply("n2") == "ready up 25%"


def test_arguments_reach_the_policy():
    pool = Pool("arg0 eq q(big) ? 1 / load_1 : load_1", [1, 2])
    assert parse_poll(b" login\tn1 big\r") == Poll("login", "n1", ("big",))
    assert (pool.reply("n1"), pool.reply("n1", args=("big",))) == ("ready up 100%", "ready up 50%")


def test_a_round_of_polls_evaluates_the_pool_once_and_changes_nothing():
    pool = Pool("load_1 + pending", [1] * 500)
    state = pool.balancer.rng.getstate()
    assert pool.weights() == [100] * 500
    assert pool.checks.evaluations == 1
    pool.report("n1.example.org", load_1=0.5)
    assert pool.weights(2.0)[:2] == [100, 50]
    assert pool.checks.evaluations == 2
    assert pool.balancer.rng.getstate() == state
    assert not any(host.numbers["pending"] for host in pool.balancer.hosts.by_name.values())


def test_a_new_host_or_policy_counts_at_once():
    pool = Pool("load_1", [1, 2])
    pool.weights()
    pool.report("n3", load_1=4)
    assert pool.reply("n3") == "ready up 25%"
    pool.balancer.configure(read_rules(Config("rc", "policy_login 1 / load_1")))
    assert pool.weights() == [25, 50]


@pytest.fixture
def site(tmp_path):
    with Site(tmp_path, policy_login="load_1", haproxy_port=free_port()) as site:
        for number, load in enumerate([1, 2, 4], 1):
            site.report(f"n{number}.example.org", load_1=load)
        yield site


def exchange(address, data=b"", family=socket.AF_INET):
    with socket.socket(family) as connection, contextlib.suppress(ConnectionResetError):
        connection.settimeout(30)
        connection.connect(address)
        connection.sendall(data)
        with connection.makefile("rb") as stream:
            return stream.read().decode()
    return ""


def poll(site, data):
    return exchange(("127.0.0.1", site.settings["haproxy_port"]), data)


def test_bad_polls_cost_few_log_lines_and_no_service(site):
    for _ in range(40):
        assert poll(site, b"\xff\0\n") == "#expected ALIAS HOST\n"
        assert poll(site, b"login n9\n") == "down #n9 has not reported\n"
        assert poll(site, b"x" * (MAX_LINE + 1)) == ""
    with socket.create_connection(("127.0.0.1", site.settings["haproxy_port"])) as connection:
        connection.sendall(b"login n1")
    wait_for(lambda: "sent no whole line" in site.log())
    assert poll(site, b"login n2\r\n") == "ready up 50%\n"
    assert site.log().count("haproxy: ") < 60
    assert site.json("status")["server"]["parts"]["haproxy"]["summary"].startswith("127.0.0.1 port")


def test_tcp_deny_covers_polls(site):
    assert site.reload(tcp_deny=r"127\..*")
    assert poll(site, b"login n1\n") == ""


@contextlib.contextmanager
def backend(name):
    class Greeter(socketserver.BaseRequestHandler):
        def handle(self):
            self.request.sendall(name.encode())

    with socketserver.TCPServer(("127.0.0.1", 0), Greeter) as server:
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        try:
            yield server.server_address[1]
        finally:
            server.shutdown()


class HAProxy:
    """Runs conf/haproxy.cfg, with only its addresses, its log and its pace changed."""

    def __init__(self, site, ports, changes):
        self.address, self.admin = ("127.0.0.1", free_port()), site.folder / "admin"
        text = (ROOT / "conf/haproxy.cfg").read_text()
        for old, new in {
            "log /dev/log local0": "log stderr local0 notice",
            "/run/haproxy/admin.sock": self.admin,
            "bind :2222": f"bind 127.0.0.1:{self.address[1]}",
            "agent-port 4413": f"agent-port {site.settings['haproxy_port']}",
            "agent-inter 2s": "agent-inter 200ms",
            **changes,
            **{f"192.0.2.1{n}:22": f"127.0.0.1:{port}" for n, port in enumerate(ports, 1)},
        }.items():
            assert old in text
            text = text.replace(old, str(new))
        (site.folder / "haproxy.cfg").write_text(text)
        self.process = subprocess.Popen([program("haproxy"), "-W", "-db", "-f", site.folder / "haproxy.cfg"])

    def command(self, line):
        with contextlib.suppress(OSError):
            return exchange(str(self.admin), line.encode() + b"\n", socket.AF_UNIX)
        return ""

    def await_servers(self, *expected):
        def servers():
            rows = csv.DictReader(self.command("show stat -1 4 -1").splitlines())
            return [
                row["weight"] if row["status"] in ("UP", "no check") else row["status"].split()[0]
                for row in rows
            ]

        wait_for(lambda: servers() == list(map(str, expected)), what=f"HAProxy to show {expected}")

    def shares(self, connections):
        reached = Counter(exchange(self.address) for _ in range(connections))
        assert "" not in reached
        return [reached[name] for name in ("n1", "n2", "n3")]


@pytest.fixture
def haproxy(site, request):
    with contextlib.ExitStack() as stack:
        proxy = HAProxy(
            site, [stack.enter_context(backend(f"n{n}")) for n in (1, 2, 3)], getattr(request, "param", {})
        )
        stack.callback(proxy.process.wait)
        stack.callback(proxy.process.terminate)
        proxy.await_servers(100, 50, 25)
        yield proxy


def test_the_share_of_connections_follows_the_policy(site, haproxy):
    assert haproxy.shares(350) == pytest.approx([200, 100, 50], abs=10)
    site.report("n1.example.org", load_1=8)
    haproxy.await_servers(25, 100, 50)
    assert haproxy.shares(350) == pytest.approx([50, 200, 100], abs=10)


def test_a_drained_or_down_host_gets_none_and_comes_back(site, haproxy):
    site.ctl("drain", "n1")
    haproxy.await_servers("DRAIN", 100, 50)
    assert haproxy.shares(60)[0] == 0
    site.report("n2.example.org", load_1=2, out="its reason says, ready up 100%")
    haproxy.await_servers("DRAIN", "DOWN", 100)
    assert haproxy.shares(30) == [0, 0, 30]
    site.ctl("undrain", "n1")
    site.report("n2.example.org", load_1=2)
    haproxy.await_servers(100, 50, 25)
    assert all(haproxy.shares(200))


@pytest.mark.parametrize("haproxy", [{"agent-inter 2s": "agent-inter 1h"}], indirect=True)
def test_a_reload_of_haproxy_learns_of_drains_at_once(site, haproxy):
    site.ctl("drain", "n3")  # the last host, whose first check would otherwise come 40 minutes later
    haproxy.process.send_signal(signal.SIGUSR2)
    haproxy.await_servers(100, 50, "DRAIN")
    assert haproxy.shares(30)[2] == 0


STICKY = {"balance roundrobin": "balance roundrobin\n    stick-table type ipv6 size 1k\n    stick on src"}


@pytest.mark.parametrize("haproxy", [STICKY], indirect=True)
def test_a_stick_table_obeys_a_drain_that_is_reported_as_down(site, haproxy):
    first = exchange(haproxy.address)
    site.ctl("drain", first)
    wait_for(lambda: "DRAIN" in haproxy.command("show stat -1 4 -1"))
    assert exchange(haproxy.address) == first
    assert site.reload(haproxy_drain_down=1)
    wait_for(lambda: exchange(haproxy.address) not in (first, ""))
    site.ctl("undrain", first)
    haproxy.await_servers(100, 50, 25)


def test_logins_go_on_while_ballastd_is_away(site, haproxy):
    site.stop()
    assert haproxy.shares(175) == pytest.approx([100, 50, 25], abs=10)


def test_haproxy_ready_0_leaves_an_operators_drain_alone(site, haproxy):
    assert site.reload(haproxy_ready=0)
    site.ctl("drain", "n3")
    haproxy.await_servers(100, 50, 0)
    haproxy.command("set server login/n2 state maint")
    site.ctl("undrain", "n3")
    haproxy.await_servers(100, "MAINT", 25)
    assert site.reload(haproxy_ready=1)
    haproxy.await_servers(100, 50, 25)


def test_the_shipped_configuration_is_valid():
    done = subprocess.run(
        [program("haproxy"), "-c", "-f", ROOT / "conf/haproxy.cfg"], capture_output=True, text=True
    )
    assert done.returncode == 0 and "WARNING" not in done.stdout + done.stderr, done.stderr
