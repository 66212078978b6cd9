"""Each way in which a plan can be unsafe must be caught."""

import pytest

from ballast.fleet.rebalance.checker import plan_faults
from ballast.fleet.rebalance.result import Move
from tests.fleet.rebalance.clusters import cluster, node, pins, vm

THREE = {name: node() for name in "ABC"}
PAIR = {"a": vm("A", 8, 4), "b": vm("B", 8, 4)}
PVE = [{"vms": ["a", "b"], "origin": "pve"}]
SIDE_BY_SIDE = {"a": vm("A"), "b": vm("A")}


def faults(read, script):
    """Steps are split by `|`. "aB" sends a to B, and "bBa" has b follow a there."""
    where, steps = read.placement, []
    for words in script.split("|"):
        steps.append(
            tuple(Move(word[0], where[word[0]], word[1], word[2:] or None) for word in words.split())
        )
        where.update({move.guest: move.target for move in steps[-1]})
    return "; ".join(plan_faults(read, steps, where))


@pytest.mark.parametrize(
    ("read", "script", "message"),
    [
        (
            cluster({n: node(16, reserve={"memory_gb": 6}) for n in "AB"}, PAIR),
            "aB|bA",
            "B holds 16 GiB of RAM, and has room for 10",
        ),
        (cluster({n: node(10) for n in "AB"}, PAIR), "aB bA", "B holds 16 GiB of RAM"),
        (cluster({n: node(cores=4) for n in "AB"}, PAIR, cpu_overcommit=1), "aB|bA", "B holds 8 vCPUs"),
        (
            cluster({"A": node(storage_free={"p": 9}), "B": node()}, {"a": vm("A", disks={"p": 1})}),
            "aB|aA",
            "1 GiB in pool p",
        ),
        (cluster({"A": node(), "B": node(cores=2)}, {"a": vm("A", cpu=4)}), "aB|aA", "B has 2 CPUs"),
        (cluster(THREE, {"a": vm("A", allowed_nodes=["A", "B"])}), "aC|aB", "allowed_nodes"),
        (cluster(THREE, PAIR, evacuate_node="C"), "aC|aA", "C, which must be empty"),
        (cluster(THREE, PAIR, evacuate_node="A"), "bC", "a is on A, which must be empty"),
        (cluster({**THREE, "C": {"online": False}}, PAIR), "aC", "C is not another online node"),
        (cluster(THREE, PAIR, ignore=["a"]), "aC|aA", "a must stay on A"),
        (cluster(THREE, PAIR, pin=pins(a="AB")), "aC|aB", "a leaves its pin"),
        (cluster(THREE, PAIR, pin=pins(a="B")), "aC", "outside its pin"),
        (cluster(THREE, PAIR, anti_affinity=PVE), "aB bA", "a meets b on B"),
        (cluster(THREE, PAIR, anti_affinity=[{"vms": ["a", "b"]}]), "aB|bA", "a meets b on B"),
        (cluster(THREE, PAIR, anti_affinity=PVE, max_node_inflow=0), "aC bC|aA", "a meets b on C"),
        (cluster(THREE, SIDE_BY_SIDE, affinity=PVE), "aB|bB", "b would follow a"),
        (cluster(THREE, SIDE_BY_SIDE, affinity=[{"vms": ["a", "b"]}]), "aB", "broken: affinity"),
        (cluster(THREE, SIDE_BY_SIDE), "aB bBa", "b would not follow a"),
        (cluster(THREE, PAIR), "aC bC", "2 migrations go to C"),
        (cluster(THREE, PAIR, max_parallel_migrations=1), "aC bA", "2 migrations run at once"),
        (cluster(THREE, PAIR), "aB aC", "moves twice"),
    ],
    ids=range(21),
)
def test_unsafe_plans(read, script, message):
    assert message in faults(read, script)


def test_safe_plans():
    assert not faults(cluster(THREE, PAIR, anti_affinity=PVE, pin=pins(a="B", b="A")), "aC|bA|aB")
    assert not faults(cluster(THREE, SIDE_BY_SIDE, affinity=PVE, max_parallel_migrations=1), "aB bBa")


def test_the_steps_must_lead_to_the_placements():
    read = cluster(THREE, PAIR)
    assert plan_faults(read, [], {"a": "C", "b": "B"}) == ["a ends on A, not on C"]
    assert "not on the online node B" in plan_faults(read, [(Move("a", "B", "C"),)], {"a": "C", "b": "B"})[0]
