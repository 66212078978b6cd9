"""Checks a plan against the `expect` section of its scenario."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

from ballast.fleet.rebalance.checker import placement_faults
from ballast.fleet.rebalance.model import Cluster, Expectation, Placement
from ballast.fleet.rebalance.objective import mean_spread, metrics, objective_for, priorities_remark
from ballast.fleet.rebalance.result import Plan, Status


@dataclass(frozen=True)
class Check:
    name: str  # the key in `expect`
    passed: bool
    detail: str


def check_expectations(cluster: Cluster, plan: Plan) -> list[Check]:
    """Without an `expect` section, a valid placement is expected."""
    expect = cluster.expect or Expectation()
    found = plan.executable or plan.status is Status.UNREACHABLE
    passed = found == expect.feasible and plan.status is not Status.UNKNOWN
    checks = [Check("feasible", passed, f"the status is {plan.status}")]
    return checks + list(_details(cluster, plan, expect)) if found else checks


def _details(cluster: Cluster, plan: Plan, expect: Expectation) -> Iterator[Check]:
    if expect.constraints_satisfied:
        faults = placement_faults(cluster, plan.placements)
        yield Check("constraints_satisfied", not faults, "; ".join(faults) or "every hard limit holds")
    if expect.spread_improved:
        weighted = metrics(cluster.balancing)
        before, after = (mean_spread(cluster, at, weighted) for at in (cluster.placement, plan.placements))
        detail = f"from {float(before):.1f} to {float(after):.1f} points{priorities_remark(cluster)}"
        yield Check("spread_improved", after < before or before == 0, detail)
    if expect.max_migrations is not None:
        detail = f"{plan.moves} moved, of {expect.max_migrations} allowed"
        yield Check("max_migrations", plan.moves <= expect.max_migrations, detail)
    if expect.placements:
        yield _placements(cluster, plan, expect.placements)
    if expect.node_empty is not None:
        left = sum(node == expect.node_empty for node in plan.placements.values())
        yield Check("node_empty", left == 0, f"{left} left on {expect.node_empty}")
    if expect.path_feasible is not None:
        yield Check("path_feasible", plan.executable == expect.path_feasible, f"the status is {plan.status}")


def _placements(cluster: Cluster, plan: Plan, wanted: Placement) -> Check:
    ends = plan.placements
    nodes = {
        guest: ends.get(node[2:].strip(), node) if node.startswith("==") else node
        for guest, node in wanted.items()
    }
    wrong = [
        f"{guest} is on {ends.get(guest, 'no node')}, not {node}"
        for guest, node in nodes.items()
        if ends.get(guest) != node
    ]
    if not wrong:
        return Check("placements", True, "as expected")
    if _ties(cluster, plan, nodes):
        return Check("placements", True, f"{'; '.join(wrong)}, at equal cost")
    return Check("placements", False, "; ".join(wrong))


def _ties(cluster: Cluster, plan: Plan, nodes: Placement) -> bool:
    """True if the expected nodes, with other guests as planned or unmoved, are valid and cost the same."""
    if not (nodes.keys() <= cluster.guests.keys() and set(nodes.values()) <= cluster.nodes.keys()):
        return False
    online = cluster.online()
    objective = objective_for(online)
    cost = objective.cost(online, plan.placements).total
    others = [{**base, **nodes} for base in (plan.placements, cluster.placement)]
    return any(not placement_faults(online, at) and objective.cost(online, at).total == cost for at in others)
