"""An ended session, and an import of users, with 100,000 users and *_rank terms in use.

A pass over all users would make an ended session 100 times as dear as with 1,000, on the same hosts.
"""

import os
import random
import time
from statistics import median

import psutil

from ballast.balancer.balancer import Balancer
from ballast.balancer.model import Request
from ballast.balancer.rules import read_rules
from ballast.common.config import Config
from ballast.policy.catalogue import USER_FIGURES
from bench import Result, rig

FEW, MANY = 1000, 100_000
HOSTS, SESSIONS = 100, 50
RANKED = "cpu + user_cpu_rank / users + user_mem_rank / users + sum(user_i_cpu_rank) / users"
ROUNDS = 10


def site_with(users):
    fleet = rig.Fleet(HOSTS, SESSIONS, users, churn=1 / SESSIONS)
    balancer = Balancer(read_rules(Config("bench", f"policy_login {RANKED}")), random.Random(1))
    for report in [*fleet.history(), *map(fleet.report, range(HOSTS))]:
        balancer.take_report(report, 0.0)
    assert balancer.history.users == users
    return fleet, balancer


def seconds_each(fleet, balancer):
    """Of a report in which one session ends, and the pick after it, which has to see the new ranks."""
    reports = [fleet.report(number) for number in range(HOSTS)]
    began = time.thread_time()
    for report in reports:
        balancer.take_report(report, 0.0)
        balancer.pick(Request("login", rig.FIRST_UID), 0.0)
    return (time.thread_time() - began) / HOSTS


def ended_session():
    sites = [site_with(FEW), site_with(MANY)]
    rounds = [[seconds_each(*site) for site in sites] for _ in range(ROUNDS)]
    few, many = map(median, zip(*rounds, strict=True))
    return Result(
        "an ended session: 100,000 users over 1,000", many / few, at_most=2, detail=rig.micros(many, few)
    )


def import_seconds(policy):
    """Of the whole command, into a running server: on the clock, and of both processes' CPU."""
    rng = random.Random(1)
    with rig.server([policy]) as site:
        dump = site.folder / "dump"
        with dump.open("w") as lines:
            for uid in range(rig.FIRST_UID, rig.FIRST_UID + MANY):
                figures = " ".join(f"{name}:{rng.randrange(1, 10**6)}" for name in USER_FIGURES)
                lines.write(f"uid_{uid} = {figures}\n")
        began, spent = time.monotonic(), cpu_seconds(site)
        assert site.json("import", dump)["users"]["imported"] == MANY
        return time.monotonic() - began, cpu_seconds(site) - spent


def cpu_seconds(site):
    return sum(psutil.Process(site.process.pid).cpu_times()[:2]) + sum(os.times()[2:4])


def run():
    yield ended_session()
    (seconds, ranked), (_, plain) = import_seconds(RANKED), import_seconds("cpu")
    yield Result("importing 100,000 users, with ranks in use", seconds, "s", at_most=10)
    detail = f"{ranked:.1f} s against {plain:.1f} s"
    yield Result("its CPU time over that without ranks", ranked / plain, at_most=1.5, detail=detail)
