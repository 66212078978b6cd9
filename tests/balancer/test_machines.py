"""A host is a machine, not a string."""

import pytest

from ballast.balancer.model import Drain
from ballast.common.errors import BallastError
from ballast.common.report import ReportError
from tests.balancer.pool import Pool
from tests.e2e.site import Site, session

OLD, ADDRESS = "n3.example.org", "192.0.2.3"
# The new name, and how its report differs
RENAMES = {
    "short name": ("n3", {}),
    "upper case": ("N3.example.org", {}),
    "address": (ADDRESS, {}),
    "another name": ("login9", {}),
    "another name, by machine id over a reboot": ("login9", {"boot": "next", "uptime": 5}),
    "3.0 agent, another name": ("login9", {"machine": ""}),
    "3.0 agent, short name after a reboot": ("n3", {"machine": "", "boot": "next", "uptime": 5}),
    "3.0 agent, address after a reboot": (ADDRESS, {"machine": "", "boot": "next", "uptime": 5}),
}
N3 = {"cpu": 0, "boot": "b3", "machine": "m3", "addresses": [ADDRESS]}


def with_n3(settings=""):
    pool = Pool("cpu", settings)
    pool.report("n1.example.org", cpu=5)
    pool.report(OLD, **N3)
    return pool


def drain(pool, name, value=True):
    pool.balancer.set_drain(pool.balancer.hosts.resolve(name), Drain("bad disk", pool.now) if value else None)


@pytest.mark.parametrize("wait", [1, 1000])
@pytest.mark.parametrize("drained_first", [True, False])
@pytest.mark.parametrize("rename", RENAMES)
def test_a_drain_follows_its_machine(rename, drained_first, wait):
    pool, (name, fields) = with_n3(), RENAMES[rename]
    if drained_first:
        drain(pool, OLD)
    for round_ in range(6):
        pool.now += 100 if round_ else wait
        pool.report("n1.example.org", cpu=5)
        pool.report(name, **(N3 | fields | ({"uptime": 5 + 100 * round_} if "uptime" in fields else {})))
        if not (drained_first or round_):
            drain(pool, OLD)
        assert pool.pick() == "n1.example.org"
    assert (set(pool.balancer.hosts.by_name), set(pool.balancer.hosts.drains)) == (
        {"n1.example.org", name},
        {name},
    )
    drain(pool, name, False)
    assert pool.pick() == name


def test_a_name_that_flaps_leaves_no_second_host_and_counts_no_session_twice():
    pool = with_n3()
    for name in (OLD, "n3", OLD, "n3"):
        pool.report(name, **N3, sessions=[session(1, 7, cpu=9)])
        assert len(pool.balancer.hosts.by_name) == 2
        assert pool.pick(7, last=True) == name
    pool.report(OLD, **N3)
    assert pool.balancer.history.totals(7)[-1] == 1
    drain(pool, "n3")
    assert pool.pick() == "n1.example.org"


def test_a_drain_follows_use_fqdn_both_ways():
    pool = with_n3()
    drain(pool, "n3")
    for setting, winner in [(0, "n1"), (1, "n1.example.org")]:
        pool.balancer.configure(pool.rules("cpu", f"use_fqdn {setting}"))
        pool.report(OLD, **N3)
        assert (pool.pick(), len(pool.balancer.hosts.drains)) == (winner, 1)


def test_a_drain_follows_use_fqdn_over_a_restart(tmp_path):
    with Site(tmp_path, policy_login="cpu") as site:
        site.report("n1.example.org", cpu=5)
        site.report(OLD, **N3)
        site.ctl("drain", "n3")
        site.configure(use_fqdn=0)
        site.restart()
        site.report(OLD, **N3)
        assert site.ask("login 7") == "n1"


def test_containers_that_share_a_boot_id_soon_have_drains_of_their_own():
    pool = Pool()
    for _ in range(2):
        for number in (1, 2):
            pool.now += 1
            pool.report(f"c{number}", cpu=number, boot="kernel", addresses=[ADDRESS])
    drain(pool, "c1")
    assert pool.pick() == "c2"


@pytest.mark.parametrize(("names", "step"), [(2, 0), (3, 0.01), (5, 0.01)])
def test_made_up_hosts_on_one_machine_are_told_apart_at_once(names, step):
    pool = Pool()
    for number in range(names):
        pool.now += step
        pool.report(f"c{number}", **N3 | {"cpu": number})
    drain(pool, "c0")
    assert pool.pick() == "c1"


def test_containers_keep_their_own_drains_through_a_long_silence():
    pool = Pool()
    for round_ in range(2):
        for number in (1, 2):
            pool.now += 1
            pool.report(f"c{number}", cpu=number, boot="kernel")
        if not round_:
            drain(pool, "c2")
            pool.now += 1000
    assert (pool.pick(), list(pool.balancer.hosts.drains)) == ("c1", ["c2"])


def test_clones_that_share_a_machine_id_are_different_hosts():
    pool = with_n3()
    drain(pool, OLD)
    pool.report("clone", cpu=1, boot="other", machine="m3")
    assert pool.pick() == "clone"


def test_an_ambiguous_name_is_refused_with_the_candidates():
    pool = with_n3()
    pool.report("n3", boot="elsewhere")
    with pytest.raises(BallastError) as refusal:
        pool.balancer.hosts.resolve("n3")
    assert refusal.value.hint == "name one of: n3., n3.example.org"
    assert [pool.balancer.hosts.resolve(name) for name in ("n3.", OLD, ADDRESS)] == ["n3", OLD, OLD]


@pytest.mark.parametrize("machines", [("m1", "m2"), ("", "")])
def test_two_machines_under_one_name_draw_a_warning_and_spoil_no_history(machines):
    pool, refused = Pool(), 0
    for _ in range(10):
        for number, machine in enumerate(machines):
            pool.now += 5
            fields = {"boot": f"b{number}", "machine": machine, "addresses": [f"192.0.2.{number}"]}
            try:
                pool.report("n1", sessions=[session(1, 7 + number, cpu=50)], **fields)
            except ReportError as error:
                refused += error.cause == "duplicate"
    assert (refused, pool.balancer.history.users) == (9, 0)
    assert pool.balancer.warnings(pool.now) == [
        "two machines report as n1: n1 (192.0.2.0, boot id b0) and n1 (192.0.2.1, boot id b1)"
    ]
    pool.now += 181
    pool.report("n1", boot="b0", machine=machines[0])
    assert (pool.balancer.warnings(pool.now), pool.balancer.history.totals(7)[-1]) == ([], 1)


def test_a_name_that_moves_to_a_running_machine_ends_the_old_sessions_in_time():
    pool = Pool()
    pool.report("n1", sessions=[session(1, 7)], boot="old")
    for _ in range(3):
        pool.report("n1", cpu=1, boot="new")
        assert pool.pick() == "n1"
        pool.now += 100
    assert (pool.balancer.history.totals(7)[-1], pool.balancer.warnings(pool.now)) == (1, [])
