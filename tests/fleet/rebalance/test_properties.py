"""The planner against enumeration on small clusters, and against its own promises on larger ones."""

import itertools
import random
import types
from dataclasses import replace

import pytest
from ortools.linear_solver import pywraplp
from ortools.sat.python import cp_model

from ballast.fleet.rebalance.checker import placement_faults, plan_faults
from ballast.fleet.rebalance.expect import check_expectations
from ballast.fleet.rebalance.loader import cluster_from_mapping, load_cluster
from ballast.fleet.rebalance.model import Expectation
from ballast.fleet.rebalance.objective import objective_for
from ballast.fleet.rebalance.planner import plan
from ballast.fleet.rebalance.proxmox.execution import step_faults
from ballast.fleet.rebalance.proxmox.slots import Slots
from ballast.fleet.rebalance.rationing import rationed
from ballast.fleet.rebalance.result import Status
from ballast.fleet.rebalance.solver.bounds import lower_bound
from ballast.fleet.rebalance.solver.deadline import Deadline
from ballast.fleet.rebalance.solver.packing import Packing
from ballast.fleet.rebalance.solver.problem import Problem
from bench.tight_clusters import tight_cluster
from tests.fleet.rebalance.clusters import cluster, drifted_cluster, node, pins, random_cluster, vm
from tests.support import reference

AMPLE = 300  # seconds; these all end long before
TIES = {
    *("cpu_threshold_exceeded", "memory_psi_thrashing", "priority_psi", "psi_vs_usage"),
    *("cpu_psi_anti_affinity", "cpu_smart_maintenance", "circular_swap"),
}


def assert_promises(read, result):
    assert plan_faults(read, result.steps, result.placements) == []
    assert result.lower_bound <= result.cost.total
    if not placement_faults(read, read.placement):
        objective = objective_for(read)
        assert objective.cost(read, result.placements).total <= objective.cost(read, read.placement).total
    again = plan(read.moved(result.placements), AMPLE)
    assert (again.executable, again.steps) == (True, ())


def assert_packing_is_sound(problem, cheapest):
    if len(problem.weight) <= 1 or not problem.objective.w_balance:
        packing = Packing(problem, 2 * cheapest + 100)
        if packing.usable:
            packing.tighten(200, Deadline(AMPLE))
            assert packing.floor <= cheapest


@pytest.mark.parametrize("seed", range(200))
def test_small_clusters_against_enumeration(seed):
    read = random_cluster(seed, measured=seed % 3 == 0)
    every = (dict(zip(read.guests, nodes, strict=True)) for nodes in itertools.product(read.nodes, repeat=5))
    valid = [placement for placement in every if not placement_faults(read, placement)]
    result = plan(read, AMPLE)
    if not valid:
        assert result.status in (Status.INFEASIBLE, Status.RULE_CONFLICT)
        assert result.conflicts and not result.steps
        return
    objective = objective_for(read)
    cheapest = min(objective.cost(read, placement).total for placement in valid)
    assert lower_bound(Problem(read, objective), Deadline(AMPLE)).cost <= cheapest
    assert_packing_is_sound(Problem(read, objective), cheapest)
    assert result.placements in valid
    if result.status is not Status.UNREACHABLE:
        assert_promises(read, result)
        excused = any("no safe order" in note or "balanced too" in note for note in result.notes)
        assert excused or (result.status, result.cost.total) == (Status.OPTIMAL, cheapest)


@pytest.mark.parametrize("seed", range(60))
def test_best_effort_always_has_a_plan_that_makes_nothing_worse(seed):
    read = random_cluster(seed, 3, 7, measured=seed % 3 == 0)
    read = replace(read, balancing=replace(read.balancing, best_effort=True))
    result = plan(read, AMPLE)
    assert result.executable
    firm = replace(read, rules=tuple(rule for rule in read.rules if rule.native or not rule.joinable))
    assert not [
        fault for fault in plan_faults(firm, result.steps, result.placements) if fault.startswith("step")
    ]
    left = [note for note in result.notes if note.startswith("best effort leaves")]
    assert bool(left) == bool(placement_faults(read, result.placements))
    assert plan(read.moved(result.placements), AMPLE).steps == ()


@pytest.mark.parametrize("seed", range(40))
def test_a_plan_stays_safe_under_any_cap_and_in_any_order_of_arrival(seed):
    rng = random.Random(seed)
    read, result = tangle(rng)
    for most in range(1, sum(map(len, result.steps)) + 1):
        cut = rationed(read, result, most, rng.choice([1, 2, 99]), {})
        assert sum(map(len, cut.steps)) <= most
        assert not [
            fault
            for fault in plan_faults(read, cut.steps, cut.placements)
            if "pin" not in fault or "step" in fault
        ]
        assert all(
            node in (read.guests[name].node, result.placements[name]) for name, node in cut.placements.items()
        )
    slots = Slots(read, result.steps)
    while slots.waiting or slots.under_way:
        for request in slots.ready():
            slots.started(request)
        assert step_faults(read, tuple(slots.under_way)) == set()
        slots.ended(move := rng.choice(slots.under_way), arrived=True)
        read = read.moved({move.guest: move.target})
    assert read.placement == result.placements


def tangle(rng):
    """Guests in small nodes that are pinned to one another's places, with a plan that has them wait and park."""
    while True:
        starts, ends = (rng.sample("AABBCCDD", 6) for _ in range(2))
        vms = {name: vm(start, rng.choice([4, 6])) for name, start in zip("abcdef", starts, strict=True)}
        rivals = [{"vms": ["a", "b"], "origin": "pve"}] * (starts[0] != starts[1] and ends[0] != ends[1])
        limits = {"max_parallel_migrations": rng.choice([0, 2]), "max_node_inflow": rng.choice([0, 1])}
        read = cluster(
            dict.fromkeys("ABCD", node(12)),
            vms,
            pin=pins(**dict(zip(vms, ends, strict=True))),
            anti_affinity=rivals,
            **limits,
        )
        if (result := plan(read, AMPLE)).steps:
            return read, result


def test_an_optimal_plan_repeats_whatever_the_time_limit_or_the_order_of_the_file():
    read = drifted_cluster(1, 20, (0.93, 1))
    shuffled = replace(
        read, nodes=dict(reversed(read.nodes.items())), guests=dict(reversed(read.guests.items()))
    )
    first = plan(read, AMPLE)
    assert first.status is Status.OPTIMAL and first.moves > 10
    assert plan(shuffled, 2 * AMPLE).steps == first.steps


@pytest.mark.parametrize(
    "settings",
    [
        {"node_count": 30},
        {"node_count": 12, "method": "cpu"},
        {"node_count": 8, "method": "global_smart", "fill": (0.97, 1)},
        {"node_count": 20, "fill": (0.94, 0.95), "down": 1, "balanciness": 3},
    ],
    ids=["memory", "cpu", "nearly full", "evacuation"],
)
def test_larger_clusters(monkeypatch, settings):
    monkeypatch.setattr("ballast.fleet.rebalance.solver.search.PATIENCE", 2)
    read = drifted_cluster(1, **settings)
    result = plan(read, AMPLE)
    assert_promises(read, result)
    assert result.spreads["cpu" if "method" in settings else "memory"].after < (
        5 if "down" in settings else 1
    )


def test_a_nearly_full_cluster_is_packed_close_to_its_bound(monkeypatch):
    monkeypatch.setattr("ballast.fleet.rebalance.solver.search.PATIENCE", 0)
    read = cluster_from_mapping(tight_cluster(12, 0.93, 1))
    result = plan(read, AMPLE)
    assert_promises(read, result)
    liquid = lower_bound(Problem(read, objective_for(read)), Deadline(AMPLE)).cost
    assert liquid < result.lower_bound and result.gap < 0.02


@pytest.fixture
def counted_time(monkeypatch):
    """A millisecond passes at each look at the clock and at no other time, so a limit falls alike on any machine."""
    ticks, solve = itertools.count(), cp_model.CpSolver.solve

    def solve_by_work_alone(solver, model):
        solver.parameters.max_time_in_seconds *= 1e6  # still 0 if the time is up
        return solve(solver, model)

    clock = types.SimpleNamespace(monotonic=lambda: next(ticks) / 1024)  # which adds up with no rounding
    monkeypatch.setattr("ballast.fleet.rebalance.solver.deadline.time", clock)
    monkeypatch.setattr(cp_model.CpSolver, "solve", solve_by_work_alone)
    monkeypatch.setattr(pywraplp.Solver, "SetTimeLimit", lambda *_: None)


@pytest.mark.parametrize("looks", [30, 200, 500])
def test_planning_again_moves_nothing_at_these_cut_points(counted_time, looks):
    read = cluster_from_mapping(tight_cluster(6, 0.9, 2, balanciness=5))
    result = plan(read, looks / 1024)
    assert result.steps
    assert plan(read.moved(result.placements), looks / 1024).steps == ()
    if not any("time ran out" in note for note in result.notes):
        assert plan(read.moved(result.placements), AMPLE).steps == ()


@pytest.mark.parametrize("must_move", [True, False])
@pytest.mark.parametrize("seed", [2, 3])
def test_when_the_time_runs_out_planning_again_moves_nothing_or_the_plan_warns(counted_time, seed, must_move):
    described = tight_cluster(6, 0.9, seed, balanciness=5)
    described["nodes"]["down"]["maintenance"] = must_move
    read = cluster_from_mapping(described)
    before, warnings = objective_for(read).cost(read, read.placement).total, set()
    for looks in (18, 21, 30, 45, 54, 70, 120, 200):
        result = plan(read, looks / 1024)
        assert result.steps and plan_faults(read, result.steps, result.placements) == []
        warnings.add(warned := any("time ran out" in note for note in result.notes))
        if not warned:
            for limit in (looks / 1024, AMPLE):
                assert plan(read.moved(result.placements), limit).steps == (), looks
        elif not must_move:
            assert 2 * result.cost.total <= before, looks
    assert warnings == {True, False}


def test_the_reference_scenarios():
    paths = sorted(reference("rebalance/scenarios").glob("*/*.yaml"))
    assert len(paths) == 65
    for path in paths:
        read = load_cluster(str(path))
        result = plan(read, AMPLE)
        assert read.warnings == ()
        for check in check_expectations(read, result):
            assert check.passed and (path.stem in TIES or "equal cost" not in check.detail), (
                path.name,
                check,
            )
        if result.executable:
            assert_promises(read, result)


def test_every_expectation_can_fail():
    read = cluster({"A": node(), "B": node(), "C": node(1)}, {"a": vm("A", 8), "b": vm("A", 1)})
    wrong = Expectation(False, True, True, 0, {"a": "== b"}, "A", False)
    result = plan(read)
    failed = {
        check.name for check in check_expectations(replace(read, expect=wrong), result) if not check.passed
    }
    assert failed == {"feasible", "max_migrations", "placements", "node_empty", "path_feasible"}
    crammed = replace(result, placements={"a": "C", "b": "C"})
    failed = {
        check.name for check in check_expectations(replace(read, expect=wrong), crammed) if not check.passed
    }
    assert {"constraints_satisfied", "spread_improved"} <= failed
