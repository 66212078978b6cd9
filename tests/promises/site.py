"""A draw played out on a virtual clock: real balancers, query lines and client logic, with made-up reports."""

import functools
import random
from dataclasses import replace

from ballast.balancer.balancer import Balancer
from ballast.balancer.model import Drain
from ballast.balancer.rules import read_rules
from ballast.client.query import Query, Unusable
from ballast.common.config import Config
from ballast.common.report import AGENT_STOPPED, check_report
from ballast.server.query.line import parse_query
from ballast.server.query.protocol import format_reply
from tests.client.world import DATA_TIMEOUT, NEVER, Sshd, World
from tests.e2e.site import make_report, session
from tests.promises.draws import ANSWERING, HEARING
from tests.support import ROOT

UID = 1001
SLOW = 3.5  # longer than connect_timeout
SSHDS = {
    "well": Sshd(),
    "slow": Sshd(greets=SLOW),
    "silent": Sshd(greets=NEVER),
    "refusing": Sshd(refuses=True),
    "lets nobody in": Sshd(),
    "dead": Sshd(accepts=NEVER),
}


@functools.cache
def rules_with(settings):
    """The recommended policy, and a hook that can rule its host out and knows its true load."""
    text = (ROOT / "conf/recommended.policy").read_text()
    policy = Config("recommended", text).entries["policy_login"].value
    return read_rules(
        Config("rc", f"{text}\npolicy_login usable == 0 ? -1 : backlog / 100 + ({policy})\n{settings}")
    )


class Site:
    def __init__(self, draw, settings=""):
        self.draw = draw
        self.fallback = [draw.spelling.format(host.number) for host in draw.hosts]
        self.world = World(time=1000.0)
        rules = rules_with(settings)
        rules = replace(
            rules, aliases={"login": replace(rules.aliases["login"], fallback=tuple(self.fallback))}
        )
        self.balancers = [
            Balancer(rules, random.Random(1)) if state in ANSWERING else None for state in draw.servers
        ]
        self.world.servers = [functools.partial(self._answer, *each) for each in self._servers()]
        for host in draw.hosts:
            forms = [draw.spelling] + ["n{}.example.org"] * draw.names_resolve
            for form in forms:
                self.world.names[form.format(host.number).lower().removesuffix(".")] = address_of(host)
            self.world.sshds[address_of(host)] = SSHDS[host.sshd]
        self.world.lookup_seconds = SLOW if draw.lookups_are_slow else 0.001
        self._live_through_the_faults(rules.host_timeout)

    def _servers(self):
        return zip(self.draw.servers, self.balancers, strict=True)

    def _live_through_the_faults(self, host_timeout):
        for state, balancer in self._servers():
            if state not in (*HEARING, "deaf"):
                continue
            for host in self.draw.hosts:
                if host.agent != "never heard":
                    known = balancer.take_report(self._report(host, "well"), self.world.time)
                    if host.bar == "drained":
                        balancer.set_drain(known.name, Drain("new disks", self.world.time))
            # The user's last host is the first one, whatever becomes of it.
            self._pick(balancer, f"login {UID}:100:undo,reached=n1.example.org\n".encode())
        self.pass_time(host_timeout + 1, "well", lambda host: host.agent.startswith("restarting"))
        self.pass_time(10)

    def pass_time(self, seconds, state=None, applies_to=lambda _: False):
        """Then each agent that can reports, as in `state` if that applies to it."""
        self.world.time += seconds
        for host in self.draw.hosts:
            if report := self._report(host, state if applies_to(host) else host.agent):
                for server, balancer in self._servers():
                    if server in HEARING:
                        balancer.take_report(report, self.world.time)

    def _report(self, host, state):
        if state in ("silent", "never heard", "restarting"):
            return None
        now, is_old = self.world.time, host.agent.endswith("3.0")
        fields = {"time": now, "uptime": now, "boot": f"boot-{host.number}", "addresses": [address_of(host)]}
        fields["machine"] = "" if is_old else f"machine-{host.number}"
        fields["out"] = "/etc/nologin exists" if host.bar == "nologin" else ""
        fields["sessions"] = [
            session(number + 1, 2000 + number, time=600) for number in range(int(host.load))
        ]
        fields |= {
            "cpus": 32,
            "load_1": host.load,
            "cpu_percent": host.load * 3,
            "ram_total": 1e8,
            "ram_available": 9e7,
        }
        hooked = {"usable": int(host.bar != "ruled out"), "backlog": host.load}
        if state == "hung hook":
            fields["faults"], hooked = {"load_hook": "it ran for over 5 s"}, {}
        elif state.startswith("stuck scan"):
            fields["sessions"], fields["faults"] = None, {} if is_old else {"scan": "it is stuck"}
        elif state == "restarting, 3.0":
            fields["out"] = AGENT_STOPPED
        report = make_report(
            f"n{host.number}.example.org", **fields, **hooked, hooked=[] if is_old else [*hooked]
        )
        check_report(report)
        return report

    def _answer(self, state, balancer, line):
        if state == "dead":
            raise Unusable("connection refused")
        if state == "stuck":
            self.world.time_out(line)
        if state == "slow":
            self.world.time += DATA_TIMEOUT / 4
        return self._pick(balancer, line)

    def _pick(self, balancer, line):
        request, is_rich = parse_query(line, "192.0.2.9", balancer.choosers, "-last")
        return format_reply(balancer.pick(request, self.world.time), is_rich).removesuffix(b"\n")

    def log_in(self, last, uid=UID):
        return self.world.log_in(self.fallback, Query("login", last, uid, 100))


def address_of(host):
    return f"10.0.0.{host.number}"


def number_at(address):
    return int(address.rpartition(".")[2])
