"""Plans as JSON, and as text for a terminal."""

from __future__ import annotations

import textwrap
from fractions import Fraction

from ballast.common.names import counted, printable, some
from ballast.fleet.scale.cluster import UNLIMITED, Node
from ballast.fleet.scale.plan import Plan, Sizing
from ballast.fleet.scale.pool import PoolPlan
from ballast.fleet.scale.quantity import Resources, show_cpu, show_memory
from ballast.fleet.scale.thresholds import show_percent

WIDTH = 80
LISTED = 20  # nodes or pods under one heading; the JSON has them all


def _names(nodes: list[Node]) -> list[str]:
    return [node.name for node in nodes]


def _amounts(resources: Resources) -> dict[str, int]:
    return {"cpu_millicores": resources.cpu, "memory_bytes": resources.memory}


def _shares(shares: tuple[Fraction, Fraction] | None, suffix: str = "") -> dict[str, float | None]:
    cpu, memory = map(float, shares) if shares else (None, None)
    return {f"cpu_percent{suffix}": cpu, f"memory_percent{suffix}": memory}


def as_json(plan: Plan | PoolPlan) -> dict[str, object]:
    shared = {
        "delta": plan.delta,
        **_shares(plan.shares),
        **_shares(plan.shares_after, "_after"),
        "wanted": plan.wanted,
        "steps": plan.steps,
        "capacity": _amounts(plan.capacity),
        "add": plan.add,
    }
    own = _group_json(plan) if isinstance(plan, Plan) else _pool_json(plan)
    said = {
        f"{severity}s": [entry.message for entry in plan.diagnostics if entry.severity == severity]
        for severity in ("warning", "error")
    }
    return {**shared, **own, **said}


def _pool_json(plan: PoolPlan) -> dict[str, object]:
    drain = [host.name for host in plan.drain]
    return {"used": _amounts(plan.load), "hosts": plan.counts, "drain": drain, "drained": plan.drained}


def _group_json(plan: Plan) -> dict[str, object]:
    return {
        "untaint": _names(plan.untaint),
        "taint": _names(plan.taint),
        "taint_unhealthy": _names(plan.unhealthy),
        "delete": _names(plan.delete),
        "tainted": plan.fates,
        "requests": _amounts(plan.load),
        "daemonsets": {**_amounts(plan.daemonsets), "counted": plan.daemonsets_counted},
        "nodes": plan.counts,
        "min_nodes": plan.min_nodes,
        "max_nodes": None if plan.max_nodes == UNLIMITED else plan.max_nodes,
        "pods": plan.pods,
        "pending_pods": plan.pending,
        "locked": plan.locked,
        "ignored_pods": {str(pod): why for pod, why in plan.ignored},
        "infeasible_resizes": list(map(str, plan.infeasible)),
        "nodes_without_room": plan.without_room,
        "machines": {
            "desired": plan.cloud.desired,
            "desired_after": plan.target,
            "coming": plan.roll.coming,
            "overdue": plan.roll.overdue,
            "end": plan.abandon,
        },
        "oversized_pods": list(map(str, plan.oversized)),
        "unplaced_pods": list(map(str, plan.unplaced)),
        "more_nodes_to_pack": plan.more_to_pack,
    }


def as_text(plan: Plan | PoolPlan) -> str:
    noun = "node" if isinstance(plan, Plan) else "host"
    change = (
        f"{'+' if plan.delta > 0 else '-'}{counted(abs(plan.delta), noun)}" if plan.delta else "no change"
    )
    rows = _group_rows(plan) if isinstance(plan, Plan) else _pool_rows(plan)
    if plan.delta and plan.shares_after:
        rows.append(("after", "cpu {}, memory {}".format(*map(show_percent, plan.shares_after))))
    lines = [printable(f"{plan.name}: {change}")]
    for index, (heading, text) in enumerate(rows):
        margin = "" if index and heading == rows[index - 1][0] else heading
        lines += textwrap.wrap(
            printable(text),
            WIDTH,
            initial_indent=f"  {margin:<10}",
            subsequent_indent=" " * 14,
            break_on_hyphens=False,
            break_long_words=False,
        )
    return "\n".join(lines)


def _census(counts: dict[str, int]) -> str:
    return (
        ", ".join(f"{count} {state.replace('_', '-')}" for state, count in counts.items() if count) or "none"
    )


def _arithmetic(plan: Sizing, verb: str) -> list[tuple[str, str]]:
    rows = []
    for index, (heading, show) in enumerate((("cpu", show_cpu), ("memory", show_memory))):
        share = f" = {show_percent(plan.shares[index])}" if plan.shares else ""
        rows.append((heading, f"{show(plan.load[index])} {verb} of {show(plan.capacity[index])}{share}"))
    return rows


def _pool_rows(plan: PoolPlan) -> list[tuple[str, str]]:
    rows = [("hosts", _census(plan.counts)), *_arithmetic(plan, "used")]
    rows += [("decision", step) for step in plan.steps]
    if plan.add:
        instead = f", or undrain from: {some(plan.drained, LISTED)}" if plan.drained else ""
        rows.append(("add", counted(plan.add, "host") + instead))
    return rows + [("drain", f"{host.name} ({counted(host.sessions, 'session')})") for host in plan.drain]


def _group_rows(plan: Plan) -> list[tuple[str, str]]:
    ceiling = "no maximum" if plan.max_nodes == UNLIMITED else f"maximum {plan.max_nodes}"
    rows = [
        ("nodes", f"{_census(plan.counts)} (minimum {plan.min_nodes}, {ceiling})"),
        ("pods", f"{plan.pods:,}" + (f", of which {plan.pending:,} pending" if plan.pending else "")),
        *_listing("no room", [f"{name}: {why}" for name, why in plan.without_room.items()]),
        *_listing("ignored", [f"{pod}: {why}" for pod, why in plan.ignored]),
        *_listing("ignored", [f"{pod}: its resize, which is Infeasible" for pod in plan.infeasible]),
        *_arithmetic(plan, "requested"),
    ]
    if any(plan.daemonsets):
        effect = "taken off the capacity" if plan.daemonsets_counted else "not counted (--count-daemonsets)"
        rows.append(("daemons", f"{plan.daemonsets}, {effect}"))
    rows += [("decision", step) for step in plan.steps]
    for heading, nodes in (("unhealthy", plan.unhealthy), ("untaint", plan.untaint), ("taint", plan.taint)):
        if nodes:
            rows.append((heading, "taint " * (heading == "unhealthy") + some(_names(nodes), LISTED)))
    if plan.add:
        sizes = f"from {plan.cloud.desired} to {plan.target}" + " units" * bool(plan.cloud.weights)
        rows.append(("add", f"{counted(plan.add, 'node')} (cloud group {sizes})"))
    rows += _listing("end", [f"{machine}: it never joined" for machine in plan.abandon])
    going = dict.fromkeys(_names(plan.delete))
    for heading, names in (("delete", list(going)), ("keep", [n for n in plan.fates if n not in going])):
        rows += _listing(heading, [f"{name}: {plan.fates[name]}" for name in names])
    return rows


def _listing(heading: str, lines: list[str]) -> list[tuple[str, str]]:
    more = [f"and {len(lines) - LISTED:,} more"] if len(lines) > LISTED else []
    return [(heading, line) for line in lines[:LISTED] + more]
