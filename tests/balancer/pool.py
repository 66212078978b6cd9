"""The server's core on a virtual clock."""

import random

from ballast.balancer.balancer import Balancer
from ballast.balancer.model import Request
from ballast.balancer.rules import read_rules
from ballast.common.config import Config
from ballast.common.report import check_report
from tests.e2e.site import make_report


class Pool:
    def __init__(self, policy="cpu", settings=""):
        self.now = 1000.0
        self.balancer = Balancer(self.rules(policy, settings), random.Random(1))

    @staticmethod
    def rules(policy, settings=""):
        return read_rules(Config("rc", f"policy_login {policy}\n{settings}"))

    def report(self, host, **fields):
        report = make_report(host, **{"time": self.now, "uptime": self.now, "boot": f"boot-{host}", **fields})
        check_report(report)
        return self.balancer.take_report(report, self.now)

    def answer(self, uid=1001, *args, alias="login", **fields):
        return self.balancer.pick(Request(alias, uid, args=args, **fields), self.now)

    def pick(self, *args, **fields):
        return self.answer(*args, **fields).host

    def term(self, host, name):
        return self.balancer.table.host_term(self.balancer.hosts.by_name[host].row, name)


def finish(steps):
    """Runs at once what the server would run in slices."""
    try:
        while True:
            next(steps)
    except StopIteration as end:
        return end.value
