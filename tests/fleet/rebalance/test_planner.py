"""Cases from the field, and those that trip other planners. `plan` has the checker replay each one."""

import pytest

from ballast.common.errors import BallastError
from ballast.fleet.rebalance import planner
from ballast.fleet.rebalance.ordering import find_route
from ballast.fleet.rebalance.planner import plan
from ballast.fleet.rebalance.result import Plan, Status
from ballast.fleet.rebalance.solver import search
from ballast.fleet.rebalance.solver.deadline import Deadline
from ballast.fleet.rebalance.traffic import Traffic
from tests.fleet.rebalance.clusters import cluster, drifted_cluster, moves, node, pins, vm

SWAP = pins(a="B", b="A")


def equal(names, *args, **more):
    return {name: node(*args, **more) for name in names}


def test_pinned_guests_in_place_need_nothing():
    nodes = equal("AB", storage_free={"local": 100})
    result = plan(cluster(nodes, {"a": vm("A", disks={"local": 80}), "b": vm("B")}, pin=pins(a="A", b="B")))
    assert (result.status, result.steps) == (Status.OPTIMAL, ())


def test_free_space_given_as_capacity_is_explained():
    result = plan(cluster(equal("AB", storage_free={"local": 20}), {"a": vm("A", disks={"local": 80})}))
    assert result.status is Status.INFEASIBLE
    assert (
        "80 GiB in pool local" in result.conflicts[0] and "storage_free must include" in result.conflicts[0]
    )


def test_an_impossible_rule_moves_nothing_unless_best_effort_is_asked_for():
    parts = equal("AB"), {name: vm("A") for name in "abcd"}
    rule = [{"name": "web", "vms": list("abcd")}]
    strict = plan(cluster(*parts, anti_affinity=rule, balanciness=1))
    assert (strict.status, strict.steps, set(strict.placements.values())) == (Status.INFEASIBLE, (), {"A"})
    assert strict.conflicts == (
        'anti-affinity rule "web" keeps a, b, c and d apart',
        "only A and B can take guests",
    )
    lenient = plan(cluster(*parts, anti_affinity=rule, balanciness=1, best_effort=True))
    assert (lenient.status, lenient.moves) == (Status.FEASIBLE, 2)
    assert '"web"' in lenient.notes[0]
    native = [{**rule[0], "origin": "pve"}]
    assert plan(cluster(*parts, anti_affinity=native, best_effort=True)).moves == 1  # a second would join it


def test_best_effort_evacuates_what_it_can():
    nodes = {"A": node(maintenance=True), "B": node()}
    read = cluster(nodes, {"a": vm("A", blocked="it has a GPU"), "b": vm("A")}, best_effort=True)
    assert plan(read).placements == {"a": "A", "b": "B"}
    assert plan(read).conflicts[0] == "a must stay on A: it has a GPU"


def test_a_target_is_never_overfilled():
    nodes, vms = (
        {"A": node(128), "B": node(64, reserve={"memory_gb": 5})},
        {name: vm("A", 24) for name in "abc"},
    )
    assert plan(cluster(nodes, vms)).moves == 1
    assert plan(cluster(nodes, vms, evacuate_node="A")).conflicts == (
        "A is to be evacuated, so a, b and c must leave it",
        "the guests need 72 GiB of RAM, and there is room for 59 GiB of RAM on B",
    )


def test_no_endless_shuffling():
    vms = {"a": vm("A", 60), "b": vm("B", 70), "c": vm("C", 70), "x": vm("B", 10)}
    read = cluster(equal("ABC", 100), vms, pin=pins(x="AB"))
    result = plan(read)
    assert moves(result) == [[("x", "A")]]
    assert plan(read.moved(result.placements)).steps == ()


def test_a_group_of_one_constrains_nothing():
    vms = {f"g{n}": vm("ABC"[n % 3], tags=[f"plb_anti_affinity_{n}"]) for n in range(9)}
    assert plan(cluster(equal("ABC"), vms)).steps == ()


def test_a_vm_never_goes_to_a_narrower_node():
    nodes, vms = {"A": node(16, 16), "B": node(16, 4)}, {"wide": vm("A", 8, 8), "held": vm("A", 8)}
    result = plan(cluster(nodes, vms, ignore=["held"]))
    assert result.steps == ()
    assert "cannot run there (wide)" in result.notes[0] and "is held (held)" in result.notes[0]


def test_an_offline_node_is_left_out():
    nodes = {**equal("AB"), "C": {"online": False, "maintenance": True}}
    result = plan(cluster(nodes, {"a": vm("A"), "b": vm("A"), "lost": {"node": "C"}}))
    assert sorted(result.placements.values()) == ["A", "B", "C"]
    assert result.notes == ("C is offline, so it and its guests were left out",)


def test_excluded_containers_stay_and_count_as_load():
    read = cluster(equal("AB"), {"ct": vm("A", 16, type="ct"), "vm": vm("A", 2)}, guest_types=["vm"])
    assert moves(plan(read)) == [[("vm", "B")]]


def test_ignore_tags():
    def planned(tag, **more):
        return plan(cluster(equal("AB"), {name: vm("A", tags=[tag]) for name in "ab"}, **more))

    assert planned("plb_ignore_x").moves == planned("ignore").moves == 0
    assert planned("ignore", evacuate_node="A").moves == 2
    assert planned("plb_ignore_x", evacuate_node="A").status is Status.INFEASIBLE


def test_followers_take_room_and_are_listed():
    vms = {"a1": vm("A", 2), "a2": vm("A", 10), "z": vm("B", 12)}
    rules = {"affinity": [{"vms": ["a1", "a2"], "origin": "pve"}], "pin": pins(a1="B", z="A")}
    result = plan(cluster({"A": node(32), "B": node(16)}, vms, max_parallel_migrations=1, **rules))
    assert result.as_json()["steps"] == [
        [{"guest": "z", "from": "B", "to": "A"}],
        [
            {"guest": "a1", "from": "A", "to": "B", "after": ["z"]},
            {"guest": "a2", "from": "A", "to": "B", "follows": "a1", "after": ["z"]},
        ],
    ]
    assert Plan.from_json(result.as_json()) == result


@pytest.mark.parametrize(
    ("nodes", "guest", "settings"),
    [
        (equal("AB", 16, reserve={"memory_gb": 6}), {"memory_gb": 8}, {}),
        (equal("AB", cores=4), {"cpu": 4}, {"cpu_overcommit": 1}),
        (
            {**equal("AB", 16, storage_free={"p": 99}), "C": node(16)},
            {"memory_gb": 12, "disks": {"p": 9}},
            {},
        ),
        (equal("AB"), {}, {"anti_affinity": [{"vms": ["a", "b"], "origin": "pve"}]}),
        (equal("AB"), {}, {"anti_affinity": [{"vms": ["a", "b"]}], "max_parallel_migrations": 1}),
    ],
    ids=["reserve", "vcpus", "pool", "native rule", "own rule"],
)
def test_a_swap_needs_a_node_to_park_on(nodes, guest, settings):
    vms = {"a": vm("A", **guest), "b": vm("B", **guest)}
    result = plan(cluster(nodes, vms, pin=SWAP, **settings))
    assert (result.status, result.steps, result.placements) == (Status.UNREACHABLE, (), {"a": "B", "b": "A"})
    assert "a and b wait for one another" in result.notes[0]
    result = plan(cluster({**nodes, "D": nodes["A"]}, vms, pin=SWAP, **settings))
    assert [(move.target == "D", move.parking) for (move,) in result.steps] == [
        (True, True),
        *[(False, False)] * 2,
    ]


def test_rivals_under_our_own_rule_may_trade_places_as_a_last_resort():
    read = cluster(equal("AB"), {"a": vm("A"), "b": vm("B")}, pin=SWAP, anti_affinity=[{"vms": ["a", "b"]}])
    assert moves(plan(read)) == [[("a", "B"), ("b", "A")]]


def test_a_bystander_and_its_partner_step_aside_and_return():
    vms = {"a": vm("A", 12), "b": vm("B", 12), "x": vm("B", 4), "y": vm("B", 4)}
    nodes = {"A": node(20), "B": node(24), "C": node(8)}
    rules = {"affinity": [{"vms": ["x", "y"], "origin": "pve"}], "pin": SWAP, "balanciness": 1}
    assert moves(plan(cluster(nodes, vms, **rules))) == [
        [("x", "C"), ("y", "C")], [("a", "B")], [("b", "A")], [("x", "B"), ("y", "B")],
    ]  # fmt: skip


def test_a_small_arrival_does_not_use_up_the_room_for_a_swap():
    vms = {"a": vm("A", 8), "b": vm("B", 8), "z": vm("C", 4)}
    result = plan(cluster({"A": node(8), "B": node(16), "C": node(4)}, vms, pin=pins(a="B", b="A", z="B")))
    assert moves(result) == [[("a", "B")], [("b", "A")], [("z", "B")]]


def test_the_no_good_loop_finds_the_next_best_placement(monkeypatch):
    monkeypatch.setattr("ballast.fleet.rebalance.ordering.SEARCH_WIDTH", 0)
    monkeypatch.setattr(search.Search, "_build", lambda *_: None)
    vms = {"a": vm("B", 55), "b": vm("A", 45), "small": vm("B", 4)}
    result = plan(cluster({"A": node(80), "B": node(64)}, vms))
    assert (result.status, moves(result)) == (Status.FEASIBLE, [[("small", "A")]])
    assert "a better placement exists" in result.notes[0]


def test_large_disks_and_pressures_are_not_infeasible():
    nodes = equal("AB", storage_free={"p": 9000})
    assert plan(cluster(nodes, {"a": vm("A", disks={"p": 8000})}, evacuate_node="A")).moves == 1
    assert (
        plan(cluster(nodes, {f"g{n}": vm("A", cpu_pressure=80) for n in range(30)}, method="cpu_psi")).moves
        == 15
    )


def test_fractional_sizes_fill_a_node_exactly():
    vms = {name: vm("A", 0.1) for name in "abc"}
    assert plan(cluster(equal("AB", 0.3), vms, evacuate_node="A")).moves == 3


def test_forced_moves_that_would_open_the_gate_bring_balancing_with_them():
    read = cluster(equal("AB"), {"a": vm("A", 16), "b": vm("B", 16)}, pin=pins(a="B"), balanciness=3)
    result = plan(read)
    assert result.placements == {"a": "B", "b": "A"}
    assert plan(read.moved(result.placements)).steps == ()


def test_an_evacuation_spreads_out_even_when_balancing_is_off():
    read = cluster(
        {"A": node(maintenance=True), **equal("BCD")}, {f"g{n}": vm("A") for n in range(6)}, balanciness=1
    )
    assert plan(read).spreads["memory"].after == 0


@pytest.mark.parametrize(
    ("parallel", "inflow", "steps"), [(2, 1, 3), (0, 1, 2), (0, 0, 1), (1, 0, 6), (4, 2, 2)]
)
def test_steps_use_the_concurrency_allowed(parallel, inflow, steps):
    vms = {f"g{n}": vm("A") for n in range(6)}
    spread = pins(**{f"g{n}": "BCD"[n % 3] for n in range(6)})
    read = cluster(equal("ABCD"), vms, pin=spread, max_parallel_migrations=parallel, max_node_inflow=inflow)
    assert len(plan(read).steps) == steps


@pytest.mark.parametrize(("inflow", "steps"), [(1, [["big"], ["a"], ["b"]]), (2, [["big"], ["a", "b"]])])
def test_our_own_affinity_group_is_parted_only_where_the_limits_demand_it(inflow, steps):
    vms = {"big": vm("A", 32), "a": vm("A"), "b": vm("A")}
    read = cluster(
        equal("AB"), vms, evacuate_node="A", affinity=[{"vms": ["a", "b"]}], max_node_inflow=inflow
    )
    assert [[guest for guest, _ in step] for step in moves(plan(read))] == steps


def test_imbalance_that_does_not_pay_to_mend_is_explained():
    result = plan(cluster(equal("AB", 256), {f"g{n}": vm("A", 32) for n in range(7)}, balanciness=2))
    assert result.steps == ()
    assert "87.5 points" in result.notes[0] and "cost more than it gains at balanciness 2" in result.notes[0]


def test_conflicts_leave_out_what_is_not_to_blame():
    vms = {"a": vm("A", 40), "b": vm("B", 40), "c": vm("C"), "d": vm("C")}
    rules = {"pin": pins(c="AB", a="C", d="BC", b="C"), "anti_affinity": [{"vms": ["c", "d"]}]}
    assert plan(cluster(equal("ABC"), vms, **rules)).conflicts == (
        "a is pinned to C",
        "b is pinned to C",
        "there is room for 64 GiB of RAM on C, and a needs 40 GiB of RAM and b needs 40 GiB of RAM",
    )
    result = plan(cluster(equal("ABC"), vms, pin=pins(a="A", b="B") + pins(a="BC")))
    assert (result.status, result.conflicts) == (
        Status.RULE_CONFLICT,
        ("a is pinned to A", "a is pinned to B and C"),
    )


def test_a_time_out_is_unknown_or_harmless():
    assert plan(drifted_cluster(1, 10, down=1), time_limit=0).status is Status.UNKNOWN
    result = plan(drifted_cluster(1, 10), time_limit=0)
    assert (result.status, result.steps) == (Status.FEASIBLE, ())
    assert "raise the time limit" in result.notes[0]


def test_an_unsafe_plan_is_withheld(monkeypatch):
    monkeypatch.setattr(Traffic, "has_room", lambda *_: True)
    with pytest.raises(BallastError, match="failed its safety check"):
        planner.plan(cluster(equal("AB", 10), {"a": vm("A", 8), "b": vm("B", 8)}, pin=SWAP))


@pytest.mark.parametrize("nodes", [{}, equal("A"), equal("A", maintenance=True), {"A": {"online": False}}])
def test_a_cluster_without_guests(nodes):
    assert plan(cluster(nodes, {})).status is Status.OPTIMAL


def test_odd_sizes():
    nodes = {"A": node(8, 1, reserve={"memory_gb": 99, "cpu": 9}), **equal("BC", 1023.987654)}
    vms = {"nothing": vm("A", 0, 0), "a": vm("A", 0.123456), "b": vm("B", 500.5, disks={"p": 0})}
    assert plan(cluster(nodes, vms, method="global_smart")).placements["a"] == "C"


def test_two_excluded_guests_are_never_joined_though_they_may_stay_together():
    def planned(homes, nodes, **more):
        return plan(
            cluster(nodes, {f"g{n}": vm(on, tags=["exclude_x"]) for n, on in enumerate(homes)}, **more)
        )

    assert planned("AAAB", equal("AB")).steps == ()
    assert planned("AAAB", equal("ABC")).moves == 1
    assert "exclude_x" in planned("AA", equal("AB"), evacuate_node="A").conflicts[0]
    assert sorted(planned("AA", equal("AB"), evacuate_node="A", best_effort=True).placements.values()) == [
        "A",
        "B",
    ]


@pytest.mark.parametrize(
    ("nodes", "vms", "rules", "left"),
    [
        ({}, {"x": vm("A", 200)}, {}, "x on A, which should be empty"),
        ({"D": node(cores=1)}, {"x": vm("D", cpu=9, blocked="no way")}, {}, "D is 7 vCPUs over its limit"),
        ({"D": {"online": False}}, {"x": vm("B")}, {"pin": pins(x="D")}, "x is pinned to D, but is on B"),
        ({}, {"x": vm("B")}, {"pin": pins(x="B") + pins(x="C")}, "x is pinned to C, but is on B"),
        (
            {},
            {"x": vm("B", blocked="no way"), "y": vm("C", blocked="no way")},
            {"affinity": [{"vms": ["x", "y"], "origin": "pve"}]},
            "keeps x and y together, but is broken",
        ),
        (
            equal("DE", 100, shared_storage="s"),
            {"x": vm("D", 90, shared_storage="s"), "y": vm("E", 90, shared_storage="s")},
            {"pin": pins(x="E", y="D")},
            "x is pinned to E, but is on D",
        ),
    ],
    ids=["no room", "overfull", "offline pin", "clashing pins", "split group", "no path"],
)
def test_with_best_effort_trouble_in_one_place_does_not_stop_the_rest(nodes, vms, rules, left):
    nodes = {"A": node(256, maintenance=True, stopped_guests=["cold"]), **equal("BC"), **nodes}
    parts = nodes, {"a": vm("A"), "b": vm("A"), **vms}
    assert not plan(cluster(*parts, **rules)).executable
    result = plan(cluster(*parts, **rules, best_effort=True))
    assert "A" not in (result.placements["a"], result.placements["b"])
    assert left in str(result.notes) and "cold on A" in result.notes[-1]


def test_best_effort_makes_room_where_no_single_move_would_do():
    nodes = {"A": node(maintenance=True), **equal("BC", 10)}
    vms = {"stuck": vm("A", 50), "a": vm("A", 10), "b": vm("B", 5), "c": vm("C", 5)}
    result = plan(cluster(nodes, vms, best_effort=True))
    assert [name for name, end in result.placements.items() if end == "A"] == ["stuck"]


def test_a_tolerance_is_in_the_points_that_a_plan_prints():
    vms = {"a": vm("A", 50), "b": vm("A", 3), "c": vm("B", 47)}
    assert [plan(cluster(equal("AB", 100), vms, tolerance=points)).moves for points in (6, 5.9)] == [0, 1]


def test_a_route_that_the_clock_cuts_short_never_passes_for_a_whole_one():
    read = cluster(equal("ABC", 10), {"a": vm("A", 8), "b": vm("B", 8)})
    assert find_route(read, {"a": "B", "b": "C"}, Deadline(0)).stuck == ["a"]
