"""Every recipe in docs/cookbook.md, read from the page itself; and the policies that Ballast ships."""

import random
import re
from collections import Counter

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ballast.balancer.balancer import Balancer
from ballast.balancer.model import EndedSession, Request
from ballast.balancer.rules import read_rules
from ballast.common.config import Config
from ballast.policy.recommended import PARTS
from tests.e2e.site import make_report, session
from tests.support import ROOT

GB = 1 << 20  # in kB
PAGE = (ROOT / "docs/cookbook.md").read_text()
RECIPES = {
    "test_" + re.sub(r"\W+", "_", title.lower().replace("'", "")): text
    for title, text in re.findall(r"^### ([^\n]+)\n.*?^```\n(.*?)^```", PAGE, re.M | re.S)
}
MANUAL = (ROOT / "docs/reference/language.md").read_text()
RECOMMENDED = (ROOT / "conf/recommended.policy").read_text()


class Pool:
    def __init__(self, text):
        self.balancer, self.now = Balancer(read_rules(Config("rc", text)), random.Random(1)), 0.0

    def add(self, host, users=(), used=8, total=64, **terms):
        """`used` and `total` are GB of memory. A term given as None is not reported."""
        memory = {"ram_total": total * GB, "ram_available": (total - used) * GB, "ram": total * GB * 0.98}
        terms = {"cpus": 16, "load_1": 1, "d_cpu": 0, "uptime": 9999, **memory, **terms}
        fields = {name: terms.pop(name) for name in ("pools", "detached", "out", "sessions") if name in terms}
        fields.setdefault("sessions", [session(number, uid) for number, uid in enumerate(users)])
        numbers = {name: value for name, value in terms.items() if value is not None}
        self.balancer.take_report(make_report(host, numbers=numbers, **fields), self.now)

    def teach(self, uid, cpus=0.0, memory=0.0, seconds=1000):
        figures = [cpus * 100 * seconds, memory * GB * 1024, memory * GB / 4, seconds, *[0] * 6]
        for number in range(3):
            self.balancer.count_session(EndedSession("n0", "", number, uid, figures))

    def answer(self, uid=1001, gid=100, args=(), **fields):
        return self.balancer.pick(Request("login", uid, gid, args, **fields), self.now)

    def pick(self, *args, **fields):
        return self.answer(*args, **fields).host

    def rush(self, logins):
        return Counter(self.pick(5001 + number) for number in range(logins))


@pytest.fixture
def pool(request):
    """Under the recipe that the test is named after."""
    return Pool(RECIPES[request.node.name])


def test_every_recipe_has_a_test_and_draws_no_warning():
    assert len(RECIPES) == PAGE.count("\n### ") == PAGE.count("```") // 2 - 1
    assert set(RECIPES) <= set(globals())
    for text in [*RECIPES.values(), RECOMMENDED, MANUAL.split("```")[1]]:
        rules = Pool(text).balancer.rules
        assert rules.aliases["login"].policy.warnings == rules.named.warnings == []


def test_even_out_the_sessions(pool):
    for number in range(10):
        pool.add(f"n{number}", users=[1] * (number == 0) * 10)
    assert pool.rush(190) == {f"n{number}": 20 if number else 10 for number in range(10)}


def test_take_hosts_in_turn(pool):
    for name in "abc":
        pool.add(name)
    picks = [pool.pick() for _ in range(6)]
    assert sorted(picks[:3]) == ["a", "b", "c"] and picks[3:] == picks[:3]


def test_give_hosts_weights(pool):
    pool.add("plain", load_1=0)
    pool.add("double", load_1=0, weight=2)
    assert pool.rush(150) == pytest.approx({"plain": 50, "double": 100}, abs=2)


def test_fill_one_host_before_the_next(pool):
    pool.add("a", users=[1])
    pool.add("b")
    assert [pool.pick() for _ in range(59)] == ["a"] * 29 + ["b"] * 30
    assert pool.rush(10) == {"a": 5, "b": 5}


def test_use_a_spare_host_only_when_the_others_are_busy(pool):
    pool.add("n1", load_1=12, cpu_percent=75)
    pool.add("spare1", load_1=0)
    assert pool.pick() == "n1"
    pool.add("n1", load_1=20, cpu_percent=100)
    assert pool.pick(1002) == "spare1"


def test_open_more_hosts_at_weekends(pool):
    opened = []
    for hour in range(7 * 24):  # from midnight on a Monday
        pool.now = hour * 3600.0
        pool.add("batch1", uptime=9999 + pool.now)
        opened += [hour] * (pool.pick() == "batch1")
    assert opened == list(range(4 * 24 + 18, 7 * 24))


def test_go_back_to_my_tmux(pool):
    pool.add("idle", load_1=0)
    pool.add("mine", load_1=20, detached=[[1001, 2]])
    assert [pool.pick(uid) for uid in (1001, 1002)] == ["mine", "idle"]


def test_keep_an_editors_connections_together(pool):
    pool.add("a", load_1=0)
    pool.add("b", load_1=0.5)
    assert [pool.pick() for _ in range(3)] == ["a"] * 3
    pool.now = 700.0
    pool.add("a", load_1=9)
    pool.add("b")
    assert pool.pick() == "b"


def test_avoid_hosts_in_trouble(pool):
    pool.add("full", load_1=0, used=7, total=8)
    pool.add("stalled", load_1=0, pressure_io=45)
    pool.add("new", load_1=0, uptime=60)
    assert pool.pick() is not None
    pool.add("old", load_1=40, ram_available=None)
    assert pool.rush(3) == {"old": 3}


def test_cap_each_user(pool):
    pool.add("a", load_1=0, users=[1001])
    assert [pool.pick() for _ in range(3)] == ["a", "a", None]
    pool.add("b")
    assert [pool.pick() for _ in range(3)] == ["b", "b", None]
    assert pool.pick(1002) is not None


def test_cap_the_sessions_on_a_host(pool):
    pool.add("a", users=range(1, 49))
    pool.add("b", users=range(1, 50))
    assert pool.rush(5) == {"a": 2, "b": 1, None: 2}


def test_act_on_a_check_of_your_own(pool):
    pool.add("broken", load_1=0, home_ok=0)
    assert pool.pick() is None
    pool.add("hookless", load_1=12)
    assert pool.pick() == "hookless"


def test_reserve_hosts_for_a_group(pool):
    pool.add("chem1", load_1=8)
    assert pool.pick(groups={"staff"}) is None
    pool.add("n1", load_1=0)
    assert (pool.pick(groups={"staff", "chem"}), pool.pick(1002)) == ("chem1", "n1")


def test_send_memory_hungry_users_to_the_host_with_most_to_spare(pool):
    pool.add("idle", load_1=0, used=40)
    pool.add("roomy", load_1=12, used=30)
    pool.teach(1, memory=2)
    pool.teach(4, memory=8)
    assert [pool.pick(uid) for uid in (1, 99, 4, 4, 4)] == ["idle", "idle", "roomy", "roomy", "idle"]


def test_let_users_ask_for_a_kind_of_host(pool):
    pool.add("gpu1")
    pool.add("n1")
    assert [pool.pick(args=args) for args in (["gpu"], ["gpu"], [], [])] == ["gpu1", "gpu1", "n1", "n1"]


def test_try_a_new_host_on_a_few_users(pool):
    pool.add("new1.example.org")
    pool.add("n1")
    assert pool.rush(100) == {"new1.example.org": 10, "n1": 90}
    assert pool.pick(1001, name="ana") == "new1.example.org"
    pool.add("new1.example.org", out="broken")
    assert pool.pick(1000) == "n1"


def test_offer_two_pools_under_one_alias(pool):
    for name in ("intel", "amd", "arm"):
        pool.add(name + "1", pools=[name])
    assert pool.rush(10) == {"intel1": 5, "amd1": 5}


def test_the_samples_are_numbered_and_each_picks_a_host():
    text = (ROOT / "conf/samples.policy").read_text()
    assert re.findall(r"^# 5\.(\d+) .*\npolicy_", text, re.M) == [str(number) for number in range(1, 13)]
    for entry in Config("samples", text).written:
        pool = Pool(f"policy_login {entry.value}")
        pool.teach(1001, 1, 1)
        pool.add("n1", users=[1001, 1002])
        assert pool.answer().outcome == "best"
        assert not pool.balancer.rules.aliases["login"].policy.warnings


class TestRecommended:
    @pytest.fixture
    def pool(self):
        return Pool(RECOMMENDED)

    def test_its_text_is_in_the_manual(self):
        assert " ".join(f"{name} = {text}" for name, (_, _, text) in PARTS.items()) in " ".join(
            MANUAL.split()
        )

    @pytest.mark.parametrize("cpus", [1, 2, 4, 16, 64])
    def test_a_second_try_lands_elsewhere(self, pool, cpus):
        for pause in (3, 60):
            for expected in ("hole", "well"):  # the second report turns an old pick into a miss
                pool.add("hole", cpus=cpus, load_1=0)
                pool.add("well", cpus=cpus, load_1=0.1, sessions=[session(n, 7, time=5) for n in range(21)])
                assert pool.pick(1000 + pause) == expected
                pool.now += pause
            pool.now += 1000

    def test_tries_get_past_a_black_hole_to_a_busy_host(self, pool):
        tries = []
        for _ in range(4):
            pool.add("hole", load_1=0)
            pool.add("busy", load_1=12, cpu_percent=80)
            tries.append(pool.pick())
            pool.now += 15
        assert tries == ["hole"] * 3 + ["busy"]

    @pytest.mark.parametrize("users", [1, 30])
    def test_short_commands_never_lead_to_a_saturated_host(self, pool, users):
        for number in range(40):
            pool.add("idle", load_1=0)
            pool.add("saturated", load_1=16, cpu_percent=100)
            assert pool.pick(1000 + number % users) == "idle"
            pool.now += 2

    def test_several_users_misses_count_and_one_users_do_not(self, pool):
        def after_misses_of(uids):
            for uid in uids:
                assert pool.pick(uid, failed=["well"]) == "hole"
            pool.now += 30
            pool.add("hole", load_1=0)
            pool.add("well", load_1=1)
            return pool.pick(9, expects_login=False)

        pool.add("hole", load_1=0)
        assert after_misses_of([1] * 9) == "hole"
        assert after_misses_of([2]) == "well"

    @pytest.mark.parametrize("used", [4, 16, 40, 48])
    @pytest.mark.parametrize("history", [{"memory": 58}, {"memory": 900, "cpus": 500}])
    def test_no_users_history_outweighs_what_hosts_measure(self, pool, used, history):
        pool.teach(1, **history)
        pool.add("idle", load_1=0, cpu_percent=0, used=used)
        assert [pool.pick(1) for _ in range(5)] == ["idle"] * 5
        pool.add("saturated", load_1=16, cpu_percent=100, used=4)
        assert pool.pick(2) == "idle"
        pool.add("idle", load_1=0, used=used, sessions=[session(n, 1, time=5) for n in range(5)])
        assert (pool.pick(3), pool.pick(1)) == ("idle", "idle")

    def test_a_rush_of_strangers_is_shared_by_size(self, pool):
        for cpus in (8, 16, 64):
            pool.add(f"n{cpus}", cpus=cpus, total=4 * cpus, used=cpus / 4, load_1=0)
        assert pool.rush(220) == pytest.approx({"n8": 20, "n16": 40, "n64": 160}, abs=2)

    def test_load_counts_against_size(self, pool):
        pool.add("small", cpus=4, load_1=3, cpu_percent=75)
        pool.add("big", cpus=64, load_1=16, cpu_percent=25)
        assert pool.pick() == "big"

    def test_a_heavy_user_gets_the_host_with_room(self, pool):
        pool.add("small", cpus=4, load_1=0, cpu_percent=0)
        pool.add("big", cpus=64, load_1=32, cpu_percent=50)
        pool.teach(1, cpus=0.01)
        pool.teach(2, cpus=6)
        assert (pool.pick(2), pool.pick(1)) == ("big", "small")

    def test_nearly_full_memory_outweighs_idle_cpus(self, pool):
        pool.add("full", load_1=0, cpu_percent=0, used=63)
        assert pool.answer().outcome == "best"
        pool.add("busy", load_1=11, cpu_percent=70, used=32)
        assert pool.pick() == "busy"

    def test_memory_is_judged_with_the_user_on_the_host(self, pool):
        pool.add("idle", load_1=0, cpu_percent=0, used=40)
        pool.add("roomy", load_1=8, cpu_percent=50, used=8)
        pool.teach(2, memory=30)
        assert [pool.pick(uid) for uid in (1, 2)] == ["idle", "roomy"]

    def test_an_old_agents_caches_are_not_taken_for_full_memory(self, pool):
        pool.add("old", load_1=2, cpu_percent=12, ram_available=None)
        pool.add("new", load_1=5, cpu_percent=31)
        assert pool.pick() == "old"
        hog = [session(1, 7, ram=63 * GB // 4)]
        pool.add("old", load_1=2, cpu_percent=12, ram_available=None, sessions=hog)
        assert pool.pick() == "new"

    def test_a_host_stuck_on_io_is_avoided(self, pool):
        pool.add("stuck", load_1=60, cpu_percent=1)
        pool.add("busy", load_1=12, cpu_percent=75)
        assert pool.pick() == "busy"

    def test_a_quiet_pool_still_evens_out_its_users(self, pool):
        pool.add("crowded", load_1=0, users=range(1, 60))
        pool.add("empty", load_1=0.1)
        assert pool.pick() == "empty"

    @settings(max_examples=200, derandomize=True, deadline=None)
    @given(
        st.fixed_dictionaries(
            {
                name: st.sampled_from([None, 1, 1e3, 1e12] + [0] * (name not in ("cpus", "ram_total")))
                for name in ("cpus", "load_1", "ram_total", "ram_available", "ram", "d_cpu", "uptime")
            }
        ),
        st.sampled_from([None, [], [session(1, 1001, time=0)], [session(1, 7, 2**63, 2**63, 2**63, 1)]]),
        st.sampled_from([None, (0, 0, 0), (1e3, 1e4, 1e6)]),
    )
    def test_it_always_has_a_nonnegative_value(self, terms, sessions, history):
        pool = Pool(RECOMMENDED)
        if history:
            pool.teach(1001, *history)
        pool.add("n1", sessions=sessions, **terms)
        assert [pool.answer().outcome for _ in range(2)] == ["best"] * 2
