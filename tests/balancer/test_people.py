"""Picks for a person: their own picks and misses, their name, and the way back to their work."""

import pytest

from ballast.balancer.accounts import stand_in_uid
from ballast.balancer.misses import MISS_SECONDS
from ballast.balancer.model import Request
from tests.balancer.pool import Pool
from tests.e2e.site import session


def value(pool, uid, host="n1"):
    chooser = pool.balancer.choosers["login"]
    chooser.begin(Request("login", uid, now=pool.now), 0)
    return chooser.program.value(pool.balancer.hosts.by_name[host].row)


def let_picks_lapse(pool, **fields):
    pool.now += 11
    pool.report("n1", **fields)


def test_misses_count_for_the_user_and_once_for_others():
    pool = Pool("100 * user_host_misses + other_host_misses")
    pool.report("n1")
    for uid in (7, 7, 7, 8):
        pool.pick(uid)
    assert value(pool, 7) == 0
    let_picks_lapse(pool)
    assert [value(pool, uid) for uid in (7, 8, 9)] == [301, 101, 2]
    let_picks_lapse(pool, sessions=[session(1, 8)])
    assert [value(pool, uid) for uid in (7, 8, 9)] == [300, 0, 0]
    pool.now += MISS_SECONDS
    pool.report("n1")
    assert value(pool, 7) == 0


def test_a_host_gets_another_chance_when_its_misses_are_old():
    pool = Pool("other_host_misses")
    pool.report("n1")
    pool.pick(7)
    let_picks_lapse(pool)
    assert value(pool, 8) == 1
    pool.now += MISS_SECONDS
    pool.report("n1")
    assert value(pool, 8) == 0


@pytest.mark.parametrize(
    ("asked", "reported"),
    [
        ({"uid": 7, "expects_login": False}, {}),
        ({"uid": 7, "remember": False}, {}),
        ({"uid": -1}, {}),
        ({"uid": 7}, {"sessions": None}),
        ({"uid": 7}, {"faults": {"scan": "it is stuck"}}),
        ({"uid": 7}, {"sessions": [session(1, 2001)]}),  # 7 is a laptop's uid
    ],
)
def test_what_is_no_evidence_is_no_miss(asked, reported):
    pool = Pool("user_host_misses + other_host_misses")
    pool.report("n1")
    pool.pick(**asked)
    let_picks_lapse(pool, **reported)
    assert (value(pool, 7), value(pool, 8)) == (0, 0)


def test_a_sticky_window_outlasts_short_commands_but_not_a_host_that_lets_nobody_in():
    pool = Pool("cpu + user_host_misses", "sticky_login 1h")
    pool.report("n1", cpu=0)
    pool.report("n2", cpu=0.5)
    for _ in range(5):
        assert pool.pick(7) == "n1"
        let_picks_lapse(pool, cpu=0)
    assert (pool.pick(8), pool.pick(9)) == ("n1", "n1")
    let_picks_lapse(pool, cpu=0)
    assert pool.pick(7) == "n2"


def test_a_degraded_host_is_tried_once_the_well_one_has_let_in_none_of_three_users():
    pool = Pool("cpu + user_host_misses")
    pool.report("n1", cpu=0)
    pool.report("n2", cpu=0.5, faults={"path /tmp": "it is full"})
    for uid in (7, 7, 7, 8, 9):
        assert pool.pick(uid) == "n1"
        let_picks_lapse(pool, cpu=0)
    assert (pool.pick(7), pool.pick(10)) == ("n2", "n1")


def test_a_cap_for_each_user_holds_in_a_burst():
    pool = Pool(
        "user_pool_sessions + user_pool_pending >= 5 || user_host_sessions + user_host_pending >= 2 ? -1 : 1"
    )
    for host in ("n1", "n2", "n3"):
        pool.report(host, sessions=[session(1, 7)] if host == "n1" else [])
    pool.report("gpu", pools=["gpu"], sessions=[session(1, 7)])
    picks = [pool.pick(7) for _ in range(6)]
    assert (picks[4:], picks.count("n1") <= 1, pool.pick(8) is None) == ([None, None], True, False)


def test_sessions_on_a_silent_host_hold_nobody_at_a_cap():
    pool = Pool("user_pool_sessions")
    pool.report("n2", sessions=[session(1, 7)])
    pool.now += 181
    pool.report("n1")
    assert value(pool, 7) == 0


def test_one_users_history_cannot_make_a_host_look_full():
    pool = Pool()
    pool.report("n1", cpus=16, ram_total=64 << 20)
    pool.balancer.set_user(7, [3_600_000, 0, 600 * 25600, 1, 0, 0, 0, 0, 0, 0, 1])
    for _ in range(5):
        pool.pick(7)
    assert (pool.term("n1", "pending_load"), pool.term("n1", "pending_ram") * 4096) == (4, 16 << 30)


def test_a_last_host_from_before_the_account_was_known_is_kept():
    pool = Pool()
    pool.report("n1", cpu=1)
    pool.report("n2", cpu=2)
    assert pool.pick(stand_in_uid("ana"), name="ana") == "n1"
    pool.report("n1", cpu=3, accounts=[(2001, "ana", 100)])
    assert pool.balancer.accounts.named("ana").uid == 2001
    assert pool.pick(2001, name="ana", last=True) == "n1"


def working_on_n2(settings):
    pool = Pool("cpu", settings)
    pool.report("n1", cpu=1)
    pool.report("n2", cpu=2, detached=[[7, 3]])
    return pool


@pytest.mark.parametrize(
    ("settings", "plain", "last"),
    [("", "n1", "n1"), ("return_login last", "n1", "n2"), ("return_login always", "n2", "n2")],
)
def test_return_goes_to_detached_work(settings, plain, last):
    pool = working_on_n2(settings)
    assert (pool.pick(7), pool.pick(7, last=True), pool.pick(8)) == (plain, last, "n1")


def test_without_work_last_is_the_last_host_and_the_alias_is_the_best():
    pool = working_on_n2("return_login always")
    assert pool.pick(7) == "n2"
    pool.report("n2", cpu=2)
    assert (pool.pick(7, last=True), pool.pick(7)) == ("n2", "n1")


@pytest.mark.parametrize(
    ("fields", "why"),
    [({"cpu": -1}, "the policy rules it out"), ({"cpu": 2, "out": "no entry"}, "no entry")],
)
def test_work_on_a_host_that_is_down_is_passed_over_with_a_notice(fields, why):
    pool = working_on_n2("return_login always")
    pool.report("n2", detached=[[7, 3]], **fields)
    assert pool.answer(7).notice == f"the host with your work, n2, is down ({why}); using n1"


def test_of_several_hosts_with_work_the_last_wins_and_then_the_busiest():
    pool = working_on_n2("return_login last")
    pool.report("n3", cpu=3, detached=[[7, 1]])
    assert pool.pick(7, last=True) == "n2"
    assert pool.pick(7, failed=["n1", "n2"]) == "n3"
    assert pool.pick(7, last=True) == "n3"


def test_a_slow_attempt_that_wins_becomes_the_last_host():
    pool = working_on_n2("")
    assert (pool.pick(7), pool.pick(7, failed=["n1"])) == ("n1", "n2")
    pool.pick(7, failed=["n2"], gives_up=True, reached="N1.example.org")
    assert pool.pick(7, last=True) == "n1"


def test_a_lookup_in_a_users_name_changes_nothing_of_theirs():
    pool = Pool("cpu + user_host_pending")
    pool.report("n1", cpu=1)
    assert pool.pick(7, remember=False) == "n1"
    assert (list(pool.balancer.last_hosts), value(pool, 7), pool.term("n1", "pending")) == ([], 1, 1)
