"""The simulator against cases that can be worked out by hand."""

import math
import random
from dataclasses import replace
from statistics import fmean

import pytest

from ballast.agent.sources.system import system_terms
from ballast.balancer.model import Observer
from ballast.balancer.rates import derive_terms
from ballast.common.report import check_report
from ballast.policy import compile_policy
from ballast.simulator import estimates, lineup
from ballast.simulator.engine import UNDRAIN, Run, Stage
from ballast.simulator.hosts import FIGURES, SimulatedHost
from ballast.simulator.model import GIB, Conditions, Contender, Machine, Outage, Session, Workload
from ballast.simulator.pools import parse_pool
from ballast.simulator.workloads import RECIPES


def session(start=0, duration=1000, cpus=1, memory=0, uid=1001, **fields):
    return Session(start, uid, duration, [(0, cpus)], memory * GIB, **fields)


def run(
    sessions, pool="1x4:8G", policy="cpu", end=1000, since=0, outages=(), past=(), conditions=None, **how
):
    stage = Stage(
        Workload(sessions, since, end, past, outages), parse_pool(pool), conditions or Conditions(), 1
    )
    return Run(stage, Contender("it", compile_policy(policy), **how))


def test_a_host_within_its_means_has_no_contention():
    measures = run([session(cpus=2, memory=4)] * 2).play()
    assert (measures.contention, measures.unmet_cpu, measures.pool_load) == (0, 0, pytest.approx(1))


def test_contention_is_the_excess_that_sessions_meet():
    # For 400 s, two sessions meet 6 CPUs of 4 and 10 GB of 8. For 600 s, one is alone.
    measures = run([session(cpus=3, memory=5), session(200, 400, cpus=3, memory=5)]).play()
    assert measures.cpu_contention == pytest.approx(0.5 * 800 / 1400)
    assert measures.memory_contention == pytest.approx(0.25 * 800 / 1400)
    assert measures.contention == pytest.approx(0.75 * 800 / 1400)
    assert measures.unmet_cpu == pytest.approx(2 * 400 / 4200)
    assert measures.peak_load == pytest.approx(1.5, abs=0.01)


def test_the_warm_up_is_not_measured():
    measures = run([session(0, 400, cpus=8), session(600, 100)], since=500).play()
    assert (measures.contention, measures.logins) == (0, 1)


def test_a_report_holds_what_a_kernel_would_count():
    host, fresh = (
        SimulatedHost(Machine("n1", 4, 8 * GIB), None, Conditions(), 0, each) for each in (False, True)
    )
    for each in (host, fresh):
        each.admit(0, session(cpus=6, memory=1), 0)
        each.admit(1, session(cpus=2, memory=2, uid=7, detached=True), 0)
    report = host.report(60)
    check_report(report)
    numbers = report.numbers
    assert (numbers["d_cpu"], numbers["ram_available"]) == (4 * 6000, 5 << 20)
    assert numbers["load_1"] == pytest.approx(8 * (1 - math.exp(-1)), abs=0.01)
    assert numbers["load_5"] == pytest.approx(8 * (1 - math.exp(-1 / 5)), abs=0.01)
    assert [row[:3] + row[4:6] for row in report.sessions] == [
        (1, 1001, 3 * 6000, 1 << 18, 60),
        (2, 7, 0, 2560, 60),
    ]
    assert report.detached == [(7, 1)]
    assert fresh.report(60).numbers["load_1"] == 8
    assert {name for name in numbers if not name.startswith("pressure")} <= set(system_terms("/proc"))


def test_the_listed_figures_are_those_that_the_server_derives():
    report = SimulatedHost(Machine("n1", 4, GIB), None, Conditions(), 0).report(0)
    assert set(derive_terms(report, "n1", None)[0]) >= set(FIGURES)


@pytest.mark.parametrize(("old_agents", "cpus"), [(False, 2), (True, 0)])
def test_work_under_tmux_reaches_history_unless_the_agent_is_old(old_agents, cpus):
    played = run([session(0, 700, 2, detached=True)], conditions=Conditions(old_agents=old_agents))
    played.play()
    figure = played.balancer.history.figure
    assert figure(1001, "cpu") / figure(1001, "time") == pytest.approx(100 * cpus, abs=1)


def test_stale_reports_make_a_herd_that_pending_or_fresh_data_prevents():
    rush = [session(0.001 * n, uid=n) for n in range(1, 9)]
    sessions = [session(0, cpus=0), *rush]
    policy = "sessions + (host eq q(n1) ? 0 : .5)"
    assert run(sessions, "2x5", policy).play().contention > 0.5
    assert run(sessions, "2x5", policy + " + pending").play().contention == 0
    assert run(sessions, "2x5", policy, fresh=True).play().contention == 0


def test_history_holds_only_what_agents_saw():
    played = run(
        [session(10 * n + 1, 6, uid=n) for n in range(60)] + [session(0, 700, 0.5, uid=99)], policy="user_cpu"
    )
    played.play()
    history = played.balancer.history
    assert history.users <= 11
    assert 640 <= history.figure(99, "time") <= 700
    assert history.figure(99, "cpu") / history.figure(99, "time") == pytest.approx(50, abs=1)


@pytest.mark.parametrize(("history", "users"), [(True, 1), (False, 0)])
def test_the_past_is_known_unless_the_server_is_new(history, users):
    assert run([], past=[session()], conditions=Conditions(history=history)).balancer.history.users == users


def test_a_crash_brings_failover_until_the_host_times_out():
    sessions = [session(0), session(110, uid=2), session(400, uid=3), session(800, uid=4)]
    options = {"pool": "2x4", "policy": "host eq q(n1) ? 0 : 1", "outages": [Outage(0, 100, 600)]}
    played = run(sessions, **options)
    measures = played.play()
    assert (measures.failovers, measures.refused) == (2, 0)
    assert played.placed == {0: "n2", 1: "n2", 2: "n2", 3: "n1"}
    assert played.balancer.last_hosts.get("simulated", 2).host == "n2"
    assert run(sessions, fresh=True, **options).play().failovers == 0


def test_refusals_and_failed_values_are_counted():
    assert run([session()], policy="-1").play().refused == 1
    assert run([session()], policy="1 / sessions").play().policy_errors == 1


def test_sticky_is_the_servers_own():
    sessions = [session(n, cpus=4) for n in (1, 2)]
    assert run(sessions, "2x4", "round_robin").play().contention == 0
    assert run(sessions, "2x4", "round_robin", sticky=60).play().contention > 0.9


def test_a_drained_host_keeps_its_sessions_and_takes_no_more():
    sessions = [session(start) for start in (0, 200, 700)]
    workload = Workload(sessions, 0, 1000, drains=[Outage(0, 100, 600)])
    played = Run(
        Stage(workload, parse_pool("2x4"), Conditions(), 1), Contender("it", compile_policy("host ne q(n1)"))
    )
    played.play()
    assert played.placed == {0: "n1", 1: "n2", 2: "n1"}


def test_policies_see_the_time_of_day_and_the_users_name():
    sessions = [session(0), session(3 * 3600), session(5 * 86400), session(1, uid=7)]
    workload = Workload(sessions, 0, 6 * 86400, names={7: "ana"})  # from 08:00 on a Monday
    policy = "host ne (user_name eq q(ana) ? q(n4) : weekday == 6 ? q(n3) : hour == 11 ? q(n2) : q(n1))"
    played = Run(Stage(workload, parse_pool("4x4"), Conditions(), 1), Contender("it", compile_policy(policy)))
    played.play()
    assert played.placed == {0: "n1", 1: "n2", 2: "n3", 3: "n4"}


def test_an_idle_year_takes_no_more_reports_than_an_idle_hour():
    def reports(idle):
        played = run([session(0, 600), session(idle, 600)], policy="user_host_detached", end=idle + 600)
        heard = []
        played.balancer.observers.append(type("Ear", (Observer,), {"reported": lambda *_: heard.append(1)})())
        played.play()
        return len(heard)

    assert 0 < reports(365 * 86400) == reports(3600) < 20


@pytest.fixture(scope="module")
def uneven_days():
    """Busy spells between idle hours, with a drain, on hosts that come to be short of CPUs and memory."""
    pool = parse_pool("2x4:8G,1x8:8G")
    sessions = RECIPES["heavy-tailed"].workload(2001, pool, 1.0).sessions[:300]
    sessions = [
        replace(each, start=each.start + each.start // 6000 * 9000, detached=False) for each in sessions
    ]
    return Workload(sessions, 0, 40_000, drains=[Outage(1, 2000, 4000)]), pool


CONTENDERS = {
    **lineup.shipped(),
    "fresh": lineup.with_fresh_data(lineup.shipped()["recommended"]),
    "sticky": Contender("it", compile_policy("load_5"), sticky=600),
    "every figure": Contender("it", compile_policy(" + ".join(f"{name} % 7" for name in FIGURES))),
    "sessions": Contender(
        "it", compile_policy("user_host_sessions + sum(session_i_cpu + session_i_mem) % 7")
    ),
    "failing": Contender("it", compile_policy("1 / sessions + round_robin")),
}


@pytest.mark.parametrize("name", CONTENDERS)
def test_the_quick_path_makes_the_picks_that_whole_reports_make(uneven_days, name):
    stage = Stage(*uneven_days, Conditions(interval=45), 1)
    quick = Run(stage, CONTENDERS[name])
    stage.needs_whole_reports = True
    whole = Run(stage, CONTENDERS[name])
    assert quick.needs and not whole.needs
    assert quick.play() == whole.play() and quick.placed == whole.placed


@pytest.mark.parametrize("name", ["recommended", "least_load", "dynamic_predictive_overlap"])
def test_skipped_reports_change_no_pick(uneven_days, name):
    stage = Stage(*uneven_days, Conditions(interval=45), 1)
    stage.needs_whole_reports = True
    skipping, patient = Run(stage, CONTENDERS[name]), Run(stage, CONTENDERS[name])
    skipping.play()
    # Catching up at every moment leaves no two reports to skip between.
    stage.events = sorted(stage.events + [(now, UNDRAIN, 0) for now in range(0, 40_000, 40)])
    patient.play()
    assert skipping.placed == patient.placed


@pytest.mark.parametrize("name", RECIPES)
def test_workloads_repeat_by_seed_and_want_the_stated_load(name):
    recipe = RECIPES[name]
    first, again, other = (recipe.workload(seed, recipe.pool, 0.6) for seed in (2001, 2001, 2002))
    assert first == again != other
    work = sorted(each.cpu_seconds(first.measured_from, first.end) for each in first.sessions)
    assert sum(work) / recipe.pool.cpus / (first.end - first.measured_from) == pytest.approx(0.6, abs=0.08)
    assert sum(work[-len(work) // 10 :]) > 0.7 * sum(work)


def test_pool_shapes():
    machines = parse_pool("gpu=1x32:0.5T, 2x8,1x2:512MiB").machines
    assert [(each.name, each.cpus, each.memory / GIB) for each in machines] == [
        ("gpu1", 32, 512),
        ("n1", 8, 32),
        ("n2", 8, 32),
        ("n3", 2, 0.5),
    ]


@pytest.mark.parametrize("text", ["", "8", "0x4", "2x0", "2x4:64", "2x4:0G", "999x1,2x1", "n1=1x1,11x1"])
def test_bad_pool_shapes(text):
    with pytest.raises(ValueError):
        parse_pool(text)


@pytest.mark.parametrize(("freedom", "published"), [(4, 2.776), (6, 2.447), (19, 2.093), (120, 1.980)])
def test_student(freedom, published):
    assert estimates.student(freedom) == pytest.approx(published, abs=0.003)


def test_ratio_intervals_cover_the_truth_and_gain_from_pairing():
    rng, covered, widths = random.Random(1), 0, []
    for _ in range(500):
        seeds = [rng.lognormvariate(0, 0.5) for _ in range(20)]
        found = estimates.ratio(*([scale * each * rng.gauss(1, 0.1) for each in seeds] for scale in (1, 2)))
        covered += found.low <= 0.5 <= found.high
        widths.append(found.high - found.low)
    assert 0.9 < covered / 500 < 0.98 and fmean(widths) < 0.1
    assert estimates.ratio([1, 2], [0, 0]) is None and estimates.mean([3]) == estimates.Estimate(3)
