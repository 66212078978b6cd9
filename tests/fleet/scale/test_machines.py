"""Machines and Nodes that disagree, and groups that count in units."""

from dataclasses import replace

import pytest

from ballast.fleet.scale.machines import CloudGroup
from ballast.fleet.scale.memory import Batch, Memory
from tests.fleet.scale.objects import NOW, load, names, node, nodes, plan, warnings


def on(machine, **more):
    return node(machine, providerID=machine, **more)


def named(*machines, low=0, high=99, **more):
    return CloudGroup(low, high, len(machines), len(machines), dict.fromkeys(machines, 1), **more)


def play(minutes, arrive, demand=lambda minute: 3500):
    """The minute and size of each enlargement. `arrive` gives the Node of a new machine, or None."""
    items, desired, memory, bought = [node("first")], 1, Memory(), []
    for minute in range(minutes):
        cloud = CloudGroup(0, 99, desired, desired)
        planned = plan([*items, load(demand(minute))], cloud, memory, NOW + 60 * minute)
        memory = planned.memory_if_enlarged if planned.add else planned.memory
        bought += [(minute, planned.add)] * bool(planned.add)
        items += filter(
            None, (arrive(number, -60 * minute - 30) for number in range(desired, planned.target))
        )
        desired = planned.target
    return bought, planned


@pytest.mark.parametrize(
    "arrive",
    [
        lambda number, age: None,
        lambda number, age: node(f"n{number}", age=age, ready=False),
        lambda number, age: node(f"n{number}", age=age, taints=[{"key": "new", "effect": "NoSchedule"}]),
    ],
    ids=["no Node", "never Ready", "a taint that no pod tolerates"],
)
def test_growth_backs_off_while_no_new_machine_comes_into_service(arrive):
    bought, last = play(600, arrive)
    assert bought == [(0, 4), *((minute, 1) for minute in (20, 40, 80, 160, 320, 560))]
    assert "growth backs off" in warnings(last)


def test_one_machine_that_never_joins_is_replaced_and_holds_up_no_later_growth():
    def arrive(number, age):
        return None if number == 2 else node(f"n{number}", age=age)

    bought, last = play(40, arrive, lambda minute: 3500 if minute < 30 else 7000)
    assert bought == [(0, 4), (11, 1), (30, 5)]
    assert warnings(last).startswith("batch: 1 machine did not join within 10m")


def test_growth_resumes_once_a_try_works():
    bought, _ = play(30, lambda number, age: node(f"n{number}", age=age) if number > 4 else None)
    assert bought == [(0, 4), (20, 1), (22, 3)]


def test_the_join_timeout_can_be_set():
    waited, cloud = Memory(awaited=(Batch(NOW - 1000, 1),)), CloudGroup(0, 9, 2, 2)
    for setting, add in (("20m", 0), ("15m", 1), ("never read by Escalator", 1)):
        assert plan([node("a")], cloud, waited, min_nodes=2, scale_up_cool_down_timeout=setting).add == add


def test_an_old_stray_blocks_neither_the_minimum_nor_the_maximum():
    cloud = named("a", "stray", launched={"stray": NOW - 601})
    assert plan([on("a")], cloud, min_nodes=2).add == 1
    assert plan([on("a"), load(1400)], cloud, max_nodes=2).add == 1
    assert plan([on("a"), load(1400)], replace(cloud, launched={"stray": NOW - 600})).add == 0


def test_a_node_with_no_machine_does_not_hide_one_that_is_coming():
    cloud = named("a", "new", launched={"new": NOW - 5}, ended=frozenset(["ghost"]))
    planned = plan([on("a"), on("ghost"), load(1400)], cloud)
    assert (planned.wanted, planned.add) == (1, 0)
    assert "the machine of ghost is gone" in warnings(planned)


def test_surplus_nodes_do_not_use_up_the_maximum():
    planned = plan([*nodes(3), load(9000)], CloudGroup(0, 9, 2, 2), max_nodes=3)
    assert (planned.add, "3 Nodes for 2 machines" in warnings(planned)) == (1, True)


def test_nodes_that_cannot_be_removed_do_not_take_the_place_of_those_that_can():
    odd = [on("a-other", tainted=999), on("a-ended", tainted=999), node("a-nameless", tainted=999)]
    cloud = named("b", "c", low=1, ended=frozenset(["a-ended"]))
    assert names(plan([*odd, on("b", tainted=999), on("c"), load(500)], cloud).delete) == ["a-ended", "b"]
    assert names(plan([on("a-other"), on("b"), on("c")], cloud).taint) == ["b"]


def test_nodes_whose_machines_are_gone_do_not_pause_scaling():
    health = {"unhealthy_node_grace_period": "5m", "health_check_newest_nodes_percent": 100}
    cloud = named("a", unknown=frozenset(["ghost"]))
    assert plan([on("a"), on("ghost", ready="Unknown"), load(1400)], cloud, **health).add == 1


def test_only_a_machine_of_ours_that_has_long_had_no_node_anywhere_is_ended():
    long_ago = NOW - 2401
    cloud = named("a", "x", launched={"x": long_ago})
    memory = Memory(first_enlarged_at=long_ago, awaited=(Batch(long_ago, 1),))
    assert plan([on("a")], cloud, memory).abandon == ["x"]
    for kept in (
        plan([on("a")], cloud, memory, now=NOW - 1),
        plan([on("a")], cloud, replace(memory, first_enlarged_at=long_ago + 1)),
        plan([on("a")], cloud, replace(memory, awaited=())),  # its Node was deleted just now
        plan([on("a"), on("x", pool="other")], cloud, memory),
        plan([node("a")], cloud, memory),
        plan([on("z")], named("x", launched={"x": long_ago}), memory),
        plan([on("a")], replace(cloud, minimum=2), memory),
    ):
        assert kept.abandon == []


def test_units():
    def weighted(low=0, high=99, desired=8, weights=(4,)):
        return CloudGroup(low, high, desired, 8, {"a": 4, "b": 4}, weights)

    def grown(cloud, **changes):
        planned = plan([on("a"), on("b"), load(3500)], cloud, **changes)
        return planned.add, planned.target

    assert grown(weighted()) == (3, 20)
    assert grown(weighted(desired=5)) == (3, 20)  # two whole machines meet five units
    assert grown(weighted(desired=12)) == (2, 20)
    assert grown(weighted(high=16)) == (2, 16)
    assert grown(weighted(weights=(2, 4)), max_nodes=5) == (3, 14)
    assert len(plan([on("a"), on("b")], weighted(low=4), min_nodes=0).taint) == 1
    assert plan([on("a"), on("b")], weighted(low=5), min_nodes=0).taint == []
    assert len(plan([on("a", tainted=999), on("b", tainted=999)], weighted(low=1), min_nodes=0).delete) == 1
    assert plan([load(1)], CloudGroup(0, 99, 0, 0, {}, (4, 8)), min_nodes=0).target == 4
