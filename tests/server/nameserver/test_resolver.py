"""Two ballastd as the name servers of one zone, behind a real unbound; and a name for each user."""

import contextlib
import subprocess

import dns.message
import dns.query
import pytest
from dns.rcode import Rcode

from tests.e2e.site import Site
from tests.support import free_port, program, run, wait_for


def name_server(folder, **settings):
    zone = {"dns_port": free_port(), "dns_zone": "lb.example.org", "dns_ns": "ns.example.org"}
    return Site(folder, policy_login="load_1", **zone, **settings)


def look_up(port, name="login", ask=dns.query.udp):
    reply = ask(dns.message.make_query(f"{name}.lb.example.org", "A"), "127.0.0.1", 30, port)
    return str(reply.answer[0][0]) if reply.answer else reply.rcode()


@contextlib.contextmanager
def unbound(folder, *sites):
    port = free_port()
    lines = [
        *(
            "server:",
            f"interface: 127.0.0.1@{port}",
            'username: ""',
            'chroot: ""',
            'pidfile: ""',
            "do-ip6: no",
        ),
        *("use-syslog: no", "do-not-query-localhost: no", 'module-config: "iterator"'),
        *('local-zone: "." refuse', 'local-zone: "lb.example.org." transparent'),  # it must ask nobody else
        *("stub-zone:", 'name: "lb.example.org"'),
        *(f"stub-addr: 127.0.0.1@{site.settings['dns_port']}" for site in sites),
    ]
    (folder / "unbound.conf").write_text("\n".join(lines) + "\n")
    with open(folder / "unbound.log", "wb") as log:
        process = subprocess.Popen([program("unbound"), "-d", "-c", folder / "unbound.conf"], stderr=log)
    try:
        wait_for(lambda: "start of service" in (folder / "unbound.log").read_text())
        yield port
    finally:
        process.kill()
        process.wait()


def test_a_name_server_that_hears_no_agent_costs_no_lookup(tmp_path):
    with name_server(tmp_path / "a") as deaf, name_server(tmp_path / "b") as hearing:
        hearing.report("n1", load_1=1, addresses=["192.0.2.1"])
        assert look_up(deaf.settings["dns_port"]) == Rcode.SERVFAIL
        with unbound(tmp_path, deaf, hearing) as port:
            assert {look_up(port) for _ in range(20)} == {"192.0.2.1"}
        hearing.report("n1", load_1=-1, addresses=["192.0.2.1"])
        assert look_up(hearing.settings["dns_port"]) == Rcode.NOERROR


@pytest.mark.parametrize("ask", [dns.query.udp, dns.query.tcp])
def test_a_users_name_leads_to_their_work_and_stores_nothing(tmp_path, ask):
    with name_server(tmp_path, return_login="last") as site:
        port = site.settings["dns_port"]
        site.report("n1", load_1=1, addresses=["192.0.2.1"])
        site.report(
            "n2", load_1=2, addresses=["192.0.2.2"], detached=[[2001, 1]], accounts=[(2001, "a.na", 100)]
        )
        assert look_up(port, "a.na.login", ask) == Rcode.NXDOMAIN
        assert site.reload(
            dns_users=1, policy_login="user_name eq q(root) && user_uid == 0 ? 9 - load_1 : load_1"
        )
        found = [
            look_up(port, name, ask) for name in ("A.na.login-last", "a.na.login", "root.login", "who.login")
        ]
        assert found == ["192.0.2.2", "192.0.2.1", "192.0.2.2", "192.0.2.1"]
        assert look_up(port, "login-last", ask) == Rcode.NOERROR
        assert site.ask("login-last 0") == "n2" and site.reload(policy_login="load_1")
        assert (look_up(port, "root.login", ask), site.ask("login-last 0")) == ("192.0.2.1", "n2")


def test_a_host_made_with_add_is_passed_over(tmp_path):
    with name_server(tmp_path) as site:
        site.report("n1", load_1=5, addresses=["192.0.2.1"])
        lines = f"n9:alias login\nn9:load_1 0\nn9:time {2**33}\n"
        assert run("ballastd", "-c", site.rc, "--add", input=lines).returncode == 0
        assert (site.ask("login 7"), look_up(site.settings["dns_port"])) == ("n9", "192.0.2.1")
