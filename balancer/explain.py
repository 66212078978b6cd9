"""How a pick would go, and why, as JSON-ready data."""

from __future__ import annotations

import math
import random
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, takewhile

from ballast.balancer.balancer import Balancer
from ballast.balancer.choice import Chooser
from ballast.balancer.model import Host, Request
from ballast.balancer.rules import AliasRule
from ballast.balancer.status import Json, json_number
from ballast.common.errors import BallastError, did_you_mean
from ballast.policy import compile_policy, failure_cause
from ballast.policy.catalogue import USER_COLUMNS, Scope
from ballast.policy.program import describe_term
from ballast.policy.tree import Node


def explain_pick(
    balancer: Balancer, request: Request, now: float, policy: str | None = None, detail: int | None = None
) -> Json:
    """How a pick would go, hosts best first. Only the first `detail` hosts get their terms and branches."""
    rule = balancer.rules.aliases.get(request.alias)
    if policy is not None:
        trial = compile_policy(policy)
        rule = replace(rule, policy=trial) if rule else AliasRule(trial, frozenset([request.alias]))
    if rule is None:
        known = balancer.rules.aliases
        hint = did_you_mean(request.alias, known, f"add policy_{request.alias} to the settings, and reload")
        raise BallastError(f'the alias "{request.alias}" has no policy', hint)
    balancer.end_drains(now)
    try:
        return _explain(balancer, balancer.new_chooser(request.alias, rule), request, now, detail)
    finally:
        balancer.drop_unused_columns()


def _explain(balancer: Balancer, chooser: Chooser, request: Request, now: float, detail: int | None) -> Json:
    last_host = balancer.last_hosts.get(request.alias, request.uid)
    answer = chooser.decide(request, last_host, now, random.getrandbits(64))
    values, until = chooser.program.values(), balancer.table.until

    # Usable values in order, then last resorts, negative values and hosts that are out.
    tiers: tuple[list[Host], ...] = ([], [], [], [])
    for _, host in sorted(balancer.hosts.by_name.items()):
        if chooser.members[host.row]:
            value = values[host.row]
            tiers[3 if until[host.row] < now else 0 if value >= 0 else 2 if value < 0 else 1].append(host)
    tiers[0].sort(key=lambda host: values[host.row])
    ranked = sorted(chain(*tiers), key=lambda host: host.name != answer.host)
    details = [_details(balancer, chooser, request, host) for host in ranked[:detail]]
    contenders = tiers[0] if answer.outcome == "best" else []
    tied = [
        host.name for host in takewhile(lambda host: values[host.row] == values[ranked[0].row], contenders)
    ]

    def rows() -> Iterator[Json]:
        for index, host in enumerate(ranked):
            state, reason = balancer.hosts.state(host, now)
            value = values[host.row]
            yield {
                "host": host.name,
                "state": state,
                "reason": reason,
                "value": json_number(value),
                "error": failure_cause(value) if math.isnan(value) else None,
                **(details[index] if index < len(details) else {}),
            }

    return {
        "alias": request.alias,
        "policy": chooser.rule.policy.text,
        "warnings": [warning.as_json() for warning in chooser.rule.policy.warnings],
        "uid": request.uid,
        "args": list(request.args),
        "winner": answer.host,
        "outcome": answer.outcome,
        "notice": answer.notice,
        "tied": tied if len(tied) > 1 else [],
        "hosts": rows(),
    }


def _details(balancer: Balancer, chooser: Chooser, request: Request, host: Host) -> Json:
    def written(node: Node) -> str:
        return node.written

    path = chooser.program.path(host.row)
    terms: Json = {}
    missing = []
    for leaf in path.leaves:
        name = leaf.name or written(leaf)
        if name in terms:
            continue
        value: object = chooser.program.value_of(leaf, host.row)
        if leaf.op == "term" and describe_term(name)[0] is Scope.HOST:
            if (reported := balancer.table.host_term(host.row, name)) is None:
                missing.append(name)
            else:
                value = reported
        elif leaf.op == "term" and describe_term(name)[0] is Scope.REQUEST:
            value = chooser.reader(name)(request)
            if _lacks_value(balancer, request, name):
                missing.append(name)
        terms[name] = json_number(value) if isinstance(value, int | float) else value
    branches = [{"test": written(test), "taken": outcome} for test, outcome in path.branches]
    return {"terms": terms, "missing": missing, "branches": branches}


def _lacks_value(balancer: Balancer, request: Request, name: str) -> bool:
    if name.startswith("arg"):
        return int(name[3:]) >= len(request.args)
    if name == "users":
        return not balancer.history.users
    return name.removeprefix("user_") in USER_COLUMNS and not balancer.history.totals(request.uid)
