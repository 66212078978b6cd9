from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from importlib.resources import files

import pytest

from ballast.balancer import last_hosts, pending
from ballast.balancer.model import Drain
from ballast.common.config import Config
from ballast.common.report import ReportError
from ballast.common.settings.server import POLICY
from tests.balancer.pool import Pool
from tests.e2e.site import Site, session

SAMPLES = Config("samples", files("ballast.conf").joinpath("samples.policy").read_text())


def pool_of(policy, settings="", **cpus):
    pool = Pool(policy, settings)
    for host, cpu in cpus.items():
        pool.report(host, cpu=cpu)
    return pool


def test_the_lowest_nonnegative_value_wins():
    assert pool_of("cpu", n1=5, n2=-1, n3=0.5, n4=2).pick() == "n3"
    assert pool_of("-cpu", n1=5, n2=0).pick() == "n2"
    assert pool_of("9 ** 9 ** cpu", n1=9).pick() == "n1"
    assert pool_of("cpu", n1=-1).pick() is None


def test_ties_are_broken_uniformly_across_blocks():
    tied = {0, 1, 2, 255, 256, 599}
    pool = pool_of("cpu", **{f"n{row}": int(row not in tied) for row in range(600)})
    counts = Counter(pool.pick() for _ in range(6000))
    assert set(counts) == {f"n{row}" for row in tied}
    assert all(880 < count < 1120 for count in counts.values())


def test_a_value_that_cannot_be_computed_is_a_last_resort():
    pool = pool_of("1 / cpu", n1=0, n2=1e-9, n3=-1)
    assert (pool.answer().host, pool.answer().outcome) == ("n2", "best")
    pool.report("n2", cpu=-1)
    assert (pool.answer().host, pool.answer().outcome) == ("n1", "last_resort")


def test_staleness_counts_from_arrival_whatever_the_agents_clock_says():
    pool = Pool("random")
    pool.report("slow", time=pool.now - 3600)
    pool.report("fast", time=pool.now + 3600)
    pool.now += 180
    assert {pool.pick() for _ in range(50)} == {"slow", "fast"}
    pool.now += 1
    assert pool.pick() is None


def test_aliases_choose_from_their_pools_and_one_without_a_policy_gives_nothing():
    pool = Pool("cpu", "policy_any cpu\ndata_alias_any login gpu")
    pool.report("n1", cpu=5)
    pool.report("g1", cpu=1, pools=["gpu"])
    assert [pool.pick(alias=alias) for alias in ("login", "any", "gpu")] == ["n1", "g1", None]
    pool.report("g1", cpu=1, pools=["login"])
    assert pool.pick() == "g1"


@pytest.mark.parametrize("alias", SAMPLES.members(POLICY))
def test_every_sample_policy_gives_a_host_on_a_fresh_install(alias):
    pool = Pool(SAMPLES.get(POLICY, alias))
    pool.report("n1", numbers={"d_cpu": 10, "uptime": 5, "ram": 7}, sessions=[session(1, 1002)])
    assert (pool.answer().host, pool.answer().outcome) == ("n1", "best")


def test_the_conditional_patterns():
    hosts = {"n1": 3, "n10": 1, "n2": 2}
    by_client = pool_of(r"client_ip =~ qr(^10\.10\.\d+.\d+) ? cpu : 1 / cpu", **hosts)
    assert [by_client.pick(client_ip=address) for address in ("10.10.2.3", "10.11.2.3")] == ["n10", "n1"]
    assert pool_of("host eq q(n10) ? 1e9 : cpu", **hosts).pick() == "n2"
    by_user = pool_of("user_uid == 7 || user_gid == 500 ? cpu : (host eq q(n1) ? 0 : -1)", **hosts)
    assert [by_user.pick(7), by_user.pick(8, gid=500), by_user.pick(8)] == ["n10", "n10", "n1"]
    directed = pool_of("arg0 eq host ? 0 : cpu", **hosts)
    assert [directed.pick(1, "n1"), directed.pick(1, "other"), directed.pick(1)] == ["n1", "n10", "n10"]
    subset = pool_of("arg0 =~ (qr(^|,) . host . qr(,|$)) ? cpu : -1", **hosts)
    assert [subset.pick(1, listing) for listing in ("n1,n2", "n1", "n2,n10", "n")] == [
        "n2",
        "n1",
        "n10",
        None,
    ]


def test_use_fqdn_0_cuts_names_but_not_addresses():
    pool = Pool("fqdn =~ qr(example) ? 0 : 1", "use_fqdn 0")
    pool.report("n1.example.org")
    pool.report("10.0.0.1")
    assert (pool.pick(), pool.pick(failed=["n1"])) == ("n1", "10.0.0.1")


def test_ended_sessions_make_averages_with_peak_memory_and_ranks():
    pool = Pool("sum(user_i_cpu)")
    figure = pool.balancer.history.figure
    pool.report("n1", sessions=[session(1, 7, cpu=10, mem=900, time=5), session(2, 8, cpu=1)])
    pool.report(
        "n1", sessions=[session(1, 7, cpu=100, mem=300, time=60), session(3, 7, cpu=300, mem=100, time=20)]
    )
    assert (figure(7, "cpu"), figure(8, "cpu_rank"), pool.balancer.history.users) == (None, 0, 1)
    pool.report("n1", sessions=[session(4, 8), session(5, 8)])
    pool.report("n2", sessions=[session(1, 7)])
    assert [figure(7, name) for name in ("cpu", "mem", "time", "sessions", "cpu_rank")] == [
        200,
        500,
        40,
        2,
        1,
    ]
    assert pool.pick() == "n1"


def test_a_reboot_ends_every_session_even_if_ids_recur():
    pool = Pool()
    pool.report("n1", sessions=[session(1, 7, cpu=50)], boot="a")
    pool.report("n1", sessions=[session(1, 7, cpu=2)], boot="b", uptime=3)
    assert pool.balancer.history.figure(7, "cpu") == 50


def test_sessions_out_of_sight_have_not_ended():
    pool = Pool()
    for sessions in ([session(1, 7)], None, [session(1, 7)], []):
        pool.report("n1", sessions=sessions)
    assert pool.balancer.history.figure(7, "sessions") == 1


def test_an_older_sample_changes_nothing():
    pool = Pool()
    pool.report("n1", cpu=1, sessions=[session(1, 7)], uptime=100)
    with pytest.raises(ReportError, match="later report"):
        pool.report("n1", cpu=2, uptime=99)
    assert (pool.term("n1", "cpu"), pool.balancer.history.users) == (1, 0)


def test_limits_on_hosts_and_users():
    pool = pool_of("cpu", "max_hosts 2\nmax_users 2", n1=1, n2=2)
    with pytest.raises(ReportError, match="max_hosts"):
        pool.report("n3")
    pool.report("n1", sessions=[session(uid, uid) for uid in range(5)])
    pool.report("n1")
    assert pool.balancer.history.users == 2
    pool.balancer.forget_host("n1")
    pool.report("n3", cpu=9)
    assert [pool.pick(), pool.pick(failed=["n2"])] == ["n2", "n3"]


def test_200_simultaneous_picks_over_10_hosts_give_20_each(tmp_path):
    with Site(tmp_path, policy_login="sessions + pending") as site, ThreadPoolExecutor(50) as threads:
        for number in range(10):
            site.report(f"n{number}")
        counts = Counter(threads.map(site.ask, [f"login {uid}" for uid in range(200)]))
    assert list(counts.values()) == [20] * 10


def test_a_pick_is_pending_until_a_report_shows_it_or_has_had_time_to():
    pool = pool_of("pending", n1=0)
    pool.balancer.set_user(7, [12000, 80, 6, 120, 0, 0, 0, 0, 0, 0, 2])
    for uid in (7, 7, 8):
        pool.pick(uid)
    assert [pool.term("n1", name) for name in pending.TERMS] == pytest.approx([3, 12001, 81, 7, 2.01])
    pool.now += 1
    pool.report("n1", sessions=[session(1, 7), session(2, 9)])
    assert [pool.term("n1", name) for name in ("pending", "pending_cpu")] == [2, 6001]
    pool.now += 9
    pool.report("n1", sessions=[session(1, 7), session(2, 9)])
    assert pool.term("n1", "pending") == 0


@pytest.mark.parametrize("limit", ["MAX_REMEMBERED", "MAX_ON_A_HOST"])
def test_a_flood_of_picks_and_uids_is_bounded_and_spares_real_users(monkeypatch, limit):
    monkeypatch.setattr(last_hosts, "MAX_UNCONFIRMED", 10)
    monkeypatch.setattr(pending, limit, 10)
    pool = pool_of("cpu", n1=0)
    pool.pick(7)
    pool.report("n1", sessions=[session(1, 7)])
    for uid in range(100, 1100):
        pool.pick(uid)
    assert [uid for _, uid, _ in pool.balancer.last_hosts] == [7, *range(1090, 1100)]
    assert pool.term("n1", "pending") == 1000
    pool.report("n1")
    assert pool.term("n1", "pending") == 10


def test_round_robin_visits_live_hosts_in_turn():
    pool = pool_of("round_robin", n1=0, n2=0, n3=0)
    order = [pool.pick() for _ in range(3)]
    assert sorted(order) == ["n1", "n2", "n3"]
    pool.balancer.configure(pool.rules("round_robin"))
    assert [pool.pick() for _ in range(6)] == order * 2
    pool.balancer.set_drain(order[0], Drain("", pool.now))
    assert [pool.pick() for _ in range(4)] == order[1:] * 2


def test_round_robin_inside_a_condition_is_not_disturbed_by_the_other_branch():
    pool = pool_of("arg0 eq q(turn) ? (cpu < 9 ? round_robin : 1) : cpu", n1=0, n2=1, n3=2, n4=9)
    visits = [(pool.pick(1, "turn"), pool.pick(1)) for _ in range(9)]
    assert visits == visits[:3] * 3
    assert set(visits) == {("n1", "n1"), ("n2", "n1"), ("n3", "n1")}


def test_terms_for_the_users_own_sessions_and_detached_processes():
    pool = Pool("user_host_detached ? 0 : 5 - user_host_sessions + cpu")
    pool.report("n1", cpu=0)
    pool.report("n2", cpu=1, sessions=[session(1, 7), session(2, 7)])
    pool.report("n3", cpu=9, detached=[[8, 3]])
    assert [pool.pick(uid) for uid in (7, 8, 9)] == ["n2", "n3", "n1"]
    pool.report("n3", cpu=9)
    assert pool.pick(8) == "n1"


def test_last_returns_while_the_host_is_up_and_says_why_not_otherwise():
    pool = pool_of("cpu", n1=5, n2=1)
    assert pool.pick(last=True) == "n2"
    pool.report("n1", cpu=0)
    assert (pool.pick(last=True), pool.pick(2002, last=True)) == ("n2", "n1")
    pool.report("n2", out="sshd is not listening")
    assert pool.answer(last=True).notice == "your last host, n2, is down (sshd is not listening); using n1"


def test_a_negative_value_counts_as_down_for_last_too():
    pool = pool_of("cpu", n1=5, n2=1)
    pool.pick()
    pool.report("n2", cpu=-1)
    assert pool.pick(last=True) == "n1"


def test_a_sticky_window_holds_a_user_then_lets_go():
    pool = pool_of("cpu", "sticky_login 60", n1=5, n2=1)
    assert pool.pick() == "n2"
    pool.report("n1", cpu=0)
    assert pool.pick(2002) == "n1"
    for seconds, host in [
        (30, "n2"),
        (29, "n2"),
        (2, "n2"),
        (10, "n1"),
    ]:  # the third is close behind the second
        pool.now += seconds
        assert pool.pick() == host


def test_failover_moves_only_that_users_last_host():
    pool = pool_of("cpu", "sticky_login 60", n1=1, n2=2, n3=3)
    assert [pool.pick(), pool.pick(failed=["n1"]), pool.pick(failed=["n1", "n2"])] == ["n1", "n2", "n3"]
    assert [pool.term(host, "pending") for host in ("n1", "n2", "n3")] == [1, 1, 1]
    assert (pool.pick(last=True), pool.pick(), pool.pick(2002)) == ("n3", "n3", "n1")


def test_a_login_that_lands_nowhere_leaves_the_last_host_as_it_was():
    pool = pool_of("cpu", n1=1, n2=2)
    pool.pick()
    pool.report("n1", cpu=3)
    assert [pool.pick(), pool.pick(failed=["n2"]), pool.pick(failed=["n2", "n1"])] == ["n2", "n1", None]
    assert pool.pick(last=True) == "n1"


def test_so_does_a_client_that_gives_up():
    pool = pool_of("cpu", n1=1, n2=2, n3=3)
    pool.pick()
    pool.report("n1", cpu=9)
    assert [pool.pick(), pool.pick(failed=["n2"], gives_up=True), pool.pick(last=True)] == ["n2", None, "n1"]


def test_a_drain_gives_its_reason_and_ends_on_time():
    pool = pool_of("cpu", n1=1)
    pool.balancer.set_drain("n1", Drain("new kernel", pool.now, pool.now + 60))
    pool.report("n1", cpu=1)
    assert (pool.answer().host, pool.answer().notice) == (None, "n1 is drained (new kernel)")
    pool.now += 60
    assert (pool.pick(), pool.balancer.hosts.drains) == ("n1", {})
