"""How a pick would go, and why, as JSON-ready data."""

from __future__ import annotations

import heapq
import math
import random
from collections.abc import Iterator
from dataclasses import replace
from functools import cache

from ballast.balancer.advice import Advice, advise_on
from ballast.balancer.balancer import Balancer
from ballast.balancer.model import Answer, Host, Request
from ballast.balancer.rules import AliasRule
from ballast.balancer.status import Json, json_number
from ballast.balancer.trial import Steps, Survey, batches, ready_chooser, survey
from ballast.common.errors import BallastError, did_you_mean
from ballast.policy import compile_policy, failure_cause
from ballast.policy.program import Program
from ballast.policy.trace import Path
from ballast.policy.tree import NAMES, Node

# The order of hosts. A degraded host's tier follows those of the well ones.
_WINNER, _USABLE, _LAST_RESORT, _DEGRADED, _RULED_OUT, _DOWN = 0, 1, 2, 2, 5, 6


def explain_steps(
    balancer: Balancer, request: Request, now: float, policy: str | None = None, detail: int | None = None
) -> Steps[Json]:
    """How a pick would go, hosts best first. Only the first `detail` hosts get their terms and branches.

    The hosts are a generator, which reads a copy of the table. So it changes nothing, however slowly it is drawn.
    """
    named, rule = balancer.rules.named, _rule(balancer, request.alias, policy)
    balancer.end_drains(now)
    with balancer.table.holding(rule.policy.terms):
        chooser = yield from ready_chooser(balancer, request.alias, rule)
        last_host = balancer.last_host_for(request)
        answer = balancer.decide(chooser, request, last_host, now, random.getrandbits(64))
        found = yield from survey(balancer, chooser, now)
    balancer.drop_unused_columns()
    advice = Advice()
    yield from advise_on(advice, balancer, rule, found)
    written = [*rule.policy.warnings, *named.warnings_for(rule.policy.named)]
    warnings = [warning for warning in written if not advice.supersedes(warning)] + advice.warnings
    ranked = yield from _ranked(found, answer, now)
    for host in found.hosts[: detail != 0]:  # each part is compiled when it is first shown
        path = found.program.path(host.row)
        for node in (*path.leaves, *path.named):
            yield
            found.program.shown(node, host.row)
            found.program.has_value(node, host.row)
    return {
        "alias": request.alias,
        "policy": rule.policy.text,
        "warnings": [{**warning.as_json(), "excerpt": warning.place.excerpt} for warning in warnings],
        "uid": request.uid,
        "user": request.name or None,
        "args": list(request.args),
        "winner": answer.host,
        "outcome": answer.outcome,
        "notice": answer.notice,
        "tied": (yield from _tied(found, answer)),
        "hosts": _rows(balancer, found, ranked, now, len(found.hosts) if detail is None else detail),
    }


def _rule(balancer: Balancer, alias: str, policy: str | None) -> AliasRule:
    rule = balancer.rules.aliases.get(alias)
    if policy is not None:
        trial = compile_policy(policy, named=balancer.rules.named)
        return replace(rule, policy=trial) if rule else AliasRule(trial, frozenset([alias]))
    if rule is None:
        hint = did_you_mean(alias, balancer.rules.aliases, f"add policy_{alias} to the settings, and reload")
        raise BallastError(f'the alias "{alias}" has no policy', hint)
    return rule


def _ranked(found: Survey, answer: Answer, now: float) -> Steps[Iterator[Host]]:
    until = found.program.table.until

    def key(host: Host) -> tuple[int, float, str, int]:
        value = found.values[host.row]
        if until[host.row] < now or value < 0:
            tier, value = _DOWN if until[host.row] < now else _RULED_OUT, 0
        else:
            tier, value = (_USABLE, value) if value >= 0 else (_LAST_RESORT, 0)
            tier += _DEGRADED * (host.row in found.degraded)
        return _WINNER if host.name == answer.host else tier, value, host.name, host.row

    runs, by_row = [], {}
    for batch in batches(found.hosts):
        runs.append(sorted(map(key, batch)))
        by_row.update({host.row: host for host in batch})
        yield
    return (by_row[row] for *_, row in heapq.merge(*runs))


def _tied(found: Survey, answer: Answer) -> Steps[list[str]]:
    """The hosts from which the winner was drawn, if there were several."""
    winners = [host for host in found.live if host.name == answer.host]
    if not winners or answer.outcome not in ("best", "degraded"):
        return []
    best, tied = found.values[winners[0].row], []
    for batch in batches(found.live):
        equal = [host for host in batch if found.values[host.row] == best and host is not winners[0]]
        tied += [
            host.name for host in equal if answer.outcome == "degraded" or host.row not in found.degraded
        ]
        yield
    return [winners[0].name, *sorted(tied)] if tied else []


def _rows(
    balancer: Balancer, found: Survey, ranked: Iterator[Host], now: float, detail: int
) -> Iterator[Json]:
    program = found.program
    labels = cache(_labels)
    for position, host in enumerate(ranked):
        was_up = program.table.until[host.row] >= now and host.row not in found.degraded
        state, reason = ("up", "") if was_up else balancer.hosts.state(host, now)
        value = found.values[host.row]
        row: Json = {
            "host": host.name,
            "state": state,
            "reason": reason,
            "value": json_number(value),
            "error": failure_cause(value) if math.isnan(value) else None,
        }
        if position < detail:
            leaves, named, branches = labels(program.path(host.row))
            row["terms"] = _values(program, leaves, host.row)
            row["missing"] = [
                name
                for name, value in row["terms"].items()
                if value == 1 and leaves[name].op in NAMES and not program.has_value(leaves[name], host.row)
            ]
            row["named"], row["branches"] = _values(program, named, host.row), branches
        yield row


def _labels(path: Path) -> tuple[dict[str, Node], dict[str, Node], list[Json]]:
    return (
        {leaf.name or leaf.written: leaf for leaf in path.leaves},
        {node.name: node for node in path.named},
        [{"test": test.written, "taken": outcome} for test, outcome in path.branches],
    )


def _values(program: Program, nodes: dict[str, Node], row: int) -> Json:
    values = {name: program.shown(node, row) for name, node in nodes.items()}
    return {name: value if isinstance(value, str) else json_number(value) for name, value in values.items()}
