"""A sick host never looks better than a well one."""

import pytest

from tests.balancer.pool import Pool
from tests.e2e.site import session

HUNG = {"load_hook": "it did not finish in 1 s"}


def state(pool, host):
    return pool.balancer.hosts.state(pool.balancer.hosts.by_name[host], pool.now)


def test_a_degraded_host_is_used_only_when_no_well_host_can_be():
    pool = Pool("1 / cpu")
    pool.report("sick", cpu=100, faults={"path /home": "it hangs"})
    pool.report("well", cpu=0)  # even as a last resort
    assert state(pool, "sick") == ("degraded", "path /home: it hangs")
    assert pool.pick() == "well"
    answer = pool.answer(failed=["well"])
    assert (answer.host, answer.outcome) == ("sick", "degraded")
    assert answer.notice == "no host is well; sick is degraded (path /home: it hangs)"
    pool.report("sick", cpu=100)
    assert (state(pool, "sick")[0], pool.pick()) == ("up", "sick")


def test_what_a_hook_ruled_out_stays_ruled_out_through_hangs_and_a_reboot():
    pool = Pool("home_ok && note ne q(bad) && load_1 < 99 ? 1 : -1")
    for term, value in [("home_ok", 0), ("note", "bad"), ("load_1", 999)]:
        pool.report("n1", **{"load_1": 0, term: value}, hooked=[term], boot=term)
        for fields in ({"boot": term}, {"boot": term}, {"boot": "next", "uptime": 1}):
            pool.report("n1", load_1=0, faults=HUNG, **fields)
            assert pool.answer().outcome == "no_host"
        pool.balancer.forget_host("n1")


def test_a_term_that_a_host_never_had_or_has_dropped_in_good_health_is_1():
    pool = Pool("home_ok")
    pool.report("n1", faults=HUNG)
    assert pool.pick() == "n1"
    pool.report("n1", home_ok=-1, hooked=["home_ok"])
    pool.report("n1")
    assert (pool.term("n1", "home_ok"), pool.pick()) == (None, "n1")


def test_fresh_figures_still_count_while_a_hook_hangs():
    pool = Pool("load_1")
    pool.report("n1", load_1=1, site_ok=1, hooked=["site_ok"])
    pool.report("n1", load_1=7, faults=HUNG)
    assert (pool.term("n1", "load_1"), pool.term("n1", "site_ok")) == (7, 1)


@pytest.mark.parametrize(
    "fields", [{"faults": {"scan": "it is stuck"}, "machine": "m"}, {}], ids=["new", "3.0"]
)
def test_a_stuck_scan_keeps_the_sessions_and_ends_them_once(fields):
    pool = Pool("sessions + sum(session_i_cpu)")
    pool.report("n1", sessions=[session(1, 7, cpu=5), session(2, 8, cpu=5)], detached=[[7, 2]])
    for _ in range(2):
        pool.report("n1", sessions=None, **fields)
    assert (state(pool, "n1")[0], pool.term("n1", "sessions")) == ("degraded", 2)
    assert (len(pool.balancer.table.sessions(0)), pool.balancer.hosts.detached) == (2, {7: {0: 2}})
    pool.report("n1", sessions=[session(2, 8)])
    assert (state(pool, "n1")[0], pool.balancer.history.totals(7)[-1]) == ("up", 1)


def test_a_site_that_turns_sessions_off_is_not_degraded():
    pool = Pool("cpu", "user_load 0")
    pool.report("n1", sessions=[session(1, 7)])
    pool.report("n1", sessions=None)
    assert state(pool, "n1")[0] == "up"


def test_a_rate_stays_while_its_counter_cannot_be_read():
    pool = Pool()
    for gain, fields in [(0, {}), (1000, {}), (None, {"faults": {"system": "no /proc/stat"}}), (3000, {})]:
        pool.now += 10
        pool.report("n1", numbers={"uptime": pool.now} | ({} if gain is None else {"d_cpu": gain}), **fields)
        assert gain == 0 or pool.term("n1", "cpu") == 6000


@pytest.mark.parametrize("step", [3600, -9.9, -3600])
def test_a_stepped_clock_changes_no_rate(step):
    pool = Pool()
    for second, error in [(0, 0), (10, 0), (20, step)]:
        pool.report("n1", d_cpu=400 * second, uptime=1000 + second, time=1e9 + second + error)
    assert pool.term("n1", "cpu") == 24000


def test_last_passes_over_a_degraded_host_unless_all_are():
    pool = Pool()
    pool.report("n1", cpu=1)
    pool.report("n2", cpu=2, faults=HUNG)
    assert pool.pick() == "n1"
    pool.report("n1", cpu=3, faults=HUNG)
    assert pool.pick(last=True) == "n1"
    pool.report("n2", cpu=9)
    assert pool.answer(last=True).notice.startswith("your last host, n1, is degraded (load_hook: ")
