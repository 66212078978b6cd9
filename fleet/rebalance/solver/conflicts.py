"""Explains an impossible cluster by a small set of facts that cannot all hold."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

from ballast.fleet.rebalance.model import (
    CPU_IN_USE,
    RAM_IN_USE,
    Cluster,
    Guest,
    Pin,
    Rule,
    limit_hint,
    listing,
    quantity,
)
from ballast.fleet.rebalance.objective import Objective
from ballast.fleet.rebalance.solver.deadline import Deadline
from ballast.fleet.rebalance.solver.exact import whole_model
from ballast.fleet.rebalance.solver.layout import Layout
from ballast.fleet.rebalance.solver.local import repair
from ballast.fleet.rebalance.solver.problem import Problem

TRIAL_WORK = 0.5  # CP-SAT's effort on one subset; a fact stays in unless the rest is proved impossible
MAX_NAMED_NODES = 16  # beyond this, the limits on a resource stay one fact
MAX_LINES = 12


@dataclass(frozen=True)
class Emptied:
    node: str


@dataclass(frozen=True)
class Held:
    guest: str


@dataclass(frozen=True)
class Confined:
    """The guest is unable to migrate to some nodes."""

    guest: str


@dataclass(frozen=True)
class Limit:
    resource: str
    nodes: tuple[str, ...]


Fact = Rule | Pin | Emptied | Held | Confined | Limit


def contradicts_itself(cluster: Cluster) -> bool:
    """True if the rules and pins could not hold on any hardware."""
    groups = cluster.groups(rule for rule in cluster.rules if rule.together and rule.hard)
    group_of = {name: index for index, group in enumerate(groups) for name in group}
    for rule in cluster.rules:
        if (
            rule.hard
            and not rule.together
            and len({group_of[name] for name in rule.guests}) < len(rule.guests)
        ):
            return True
    pins = ([cluster.pinned_to[name] for name in group if name in cluster.pinned_to] for group in groups)
    return any(allowed and not frozenset.intersection(*allowed) for allowed in pins)


def rule_conflict(cluster: Cluster, clock: Deadline) -> list[Fact]:
    facts: list[Fact] = [*(rule for rule in cluster.rules if rule.hard), *cluster.pins]
    return _shrink(facts, lambda kept: contradicts_itself(_with_rules(cluster, kept)), clock)


def infeasible_core(cluster: Cluster, clock: Deadline) -> list[Fact]:
    everything = facts = list(_facts(cluster))

    def plainly_impossible(kept: list[Fact]) -> bool:
        return _relaxed(cluster, everything, kept).plainly_infeasible()

    def impossible(kept: list[Fact]) -> bool:
        problem = _relaxed(cluster, everything, kept)
        if problem.plainly_infeasible():
            return True
        if repair(Layout(problem, problem.home), clock):
            return False
        outcome = whole_model(problem, problem.home, priced=False).solve(TRIAL_WORK, clock)
        return outcome.proven and outcome.at is None

    # Counting is instant, so where it proves the case, it does most of the shrinking. A cause that
    # needs no limits is usually the shorter story.
    unlimited: list[Fact] = [fact for fact in facts if not isinstance(fact, Limit)]
    for subset in (unlimited, everything):
        if plainly_impossible(subset):
            facts = _shrink(subset, plainly_impossible, clock)
            break
    facts = _shrink(facts, impossible, clock)
    limits = [fact for fact in facts if isinstance(fact, Limit)]
    if not limits or len(cluster.nodes) > MAX_NAMED_NODES:
        return facts
    singles: list[Fact] = [Limit(limit.resource, (node,)) for limit in limits for node in limit.nodes]
    others: list[Fact] = [fact for fact in facts if not isinstance(fact, Limit)]
    singles = _shrink(singles, lambda kept: impossible(others + kept), clock)
    narrowed = [
        Limit(
            limit.resource, tuple(node for node in limit.nodes if Limit(limit.resource, (node,)) in singles)
        )
        for limit in limits
    ]
    return others + [limit for limit in narrowed if limit.nodes]


def _shrink(facts: list[Fact], impossible: Callable[[list[Fact]], bool], clock: Deadline) -> list[Fact]:
    """Drops ever smaller runs of facts while the rest stay impossible."""
    size = len(facts)
    while size > 1:
        size, start = (size + 1) // 2, 0
        while start < len(facts) and not clock.expired:
            if impossible(rest := facts[:start] + facts[start + size :]):
                facts = rest
            else:
                start += size
    return facts


def _obstacles(cluster: Cluster, guest: Guest) -> Iterator[str]:
    return filter(None, (guest.obstacle(node) for name, node in cluster.nodes.items() if name != guest.node))


def _facts(cluster: Cluster) -> Iterator[Fact]:
    yield from (Confined(name) for name, guest in cluster.guests.items() if any(_obstacles(cluster, guest)))
    yield from (Held(name) for name, guest in cluster.guests.items() if cluster.stays(guest))
    yield from cluster.pins
    yield from (rule for rule in cluster.rules if rule.hard or rule.bars_meeting)
    yield from (Emptied(name) for name in cluster.nodes if cluster.must_empty(name))
    resources = {resource for guest in cluster.guests.values() for resource in guest.needs}
    # The first are the first to be dropped, and a configured size makes a plainer cause than a measured one.
    ranked = sorted(resources, key=lambda name: (name in (RAM_IN_USE, CPU_IN_USE), name), reverse=True)
    yield from (Limit(resource, tuple(cluster.nodes)) for resource in ranked)


def _with_rules(cluster: Cluster, facts: list[Fact]) -> Cluster:
    rules = tuple(fact for fact in facts if isinstance(fact, Rule))
    return replace(cluster, rules=rules, pins=tuple(fact for fact in facts if isinstance(fact, Pin)))


def _relaxed(cluster: Cluster, everything: list[Fact], kept: list[Fact]) -> Problem:
    guests = dict(cluster.guests)
    for fact in set(everything).difference(kept):
        if isinstance(fact, Held):
            guests[fact.guest] = replace(guests[fact.guest], hold=None)
        elif isinstance(fact, Confined):
            guests[fact.guest] = replace(
                guests[fact.guest], type="ct", shared_storage=frozenset(), allowed_nodes=None, barred={}
            )
    emptied = {fact.node for fact in kept if isinstance(fact, Emptied)}
    nodes = {name: replace(node, maintenance=name in emptied) for name, node in cluster.nodes.items()}
    relaxed = replace(_with_rules(cluster, kept), nodes=nodes, guests=guests, evacuate_node=None)
    every_limit, kept_limits = (
        {(node, fact.resource) for fact in facts if isinstance(fact, Limit) for node in fact.nodes}
        for facts in (everything, kept)
    )
    return Problem(relaxed, Objective(0, 0), every_limit - kept_limits)


def describe(cluster: Cluster, facts: list[Fact]) -> tuple[str, ...]:
    emptied = [fact.node for fact in facts if isinstance(fact, Emptied)]
    shown = [fact for fact in facts if len(emptied) <= 3 or not isinstance(fact, Emptied)]
    lines = [_words(cluster, fact, facts) for fact in shown[-MAX_LINES:]]
    if len(emptied) > 3:
        lines.insert(0, f"{listing(emptied)} must be emptied")
    if len(shown) > MAX_LINES:
        lines.append(f"and {len(shown) - MAX_LINES} more pins, rules and held guests")
    largest = max(
        (len(fact.guests) for fact in facts if isinstance(fact, Rule) and not fact.together), default=0
    )
    if largest > len(usable := [name for name in cluster.nodes if name not in emptied]) > 0:
        lines.append(f"only {listing(usable)} can take guests")
    return tuple(lines)


def _words(cluster: Cluster, fact: Fact, facts: list[Fact]) -> str:
    match fact:
        case Emptied(node):
            why = "is in maintenance" if cluster.nodes[node].maintenance else "is to be evacuated"
            guests = listing(name for name, guest in cluster.guests.items() if guest.node == node)
            return f"{node} {why}, so " + (f"{guests} must leave it" if guests else "it takes no guest")
        case Held(name):
            hold = cluster.guests[name].hold
            return f"{name} must stay on {cluster.guests[name].node}: {hold and hold.reason}"
        case Confined(name):
            return f"{name} cannot go everywhere: {'; '.join(list(_obstacles(cluster, cluster.guests[name]))[:3])}"
        case Limit():
            return _limit_words(cluster, fact, facts)
    return str(fact)


def _limit_words(cluster: Cluster, limit: Limit, facts: list[Fact]) -> str:
    resource = limit.resource
    hint = limit_hint(cluster, resource)
    usable = [name for name in cluster.nodes if Emptied(name) not in facts]
    rooms = {
        n: cluster.nodes[n].limits(cluster.balancing).get(resource, 0) for n in usable if n in limit.nodes
    }
    needs = {name: guest.needs[resource] for name, guest in cluster.guests.items() if resource in guest.needs}
    if len(rooms) == len(usable) and sum(needs.values()) > sum(rooms.values()):
        total, room = quantity(resource, sum(needs.values())), quantity(resource, sum(rooms.values()))
        return f"the guests need {total}, and there is room for {room} on {listing(rooms)}{hint}"
    named = {fact.guest for fact in facts if isinstance(fact, Pin | Held | Confined)}
    named |= {name for fact in facts if isinstance(fact, Rule) for name in fact.guests}
    shown = sorted(needs.keys() & named or needs, key=lambda name: (-needs[name], name))
    wants = listing(f"{name} needs {quantity(resource, needs[name])}" for name in shown)
    if not any(rooms.values()):
        return f"{wants}, and there is none on {listing(rooms)}"
    offers = listing(f"{quantity(resource, room)} on {name}" for name, room in rooms.items())
    return f"there is room for {offers}, and {wants}{hint}"
