"""How another policy would rank an alias's hosts. Nothing here changes a pick."""

from __future__ import annotations

import heapq
import math
import random
from array import array
from dataclasses import dataclass, replace

from ballast.balancer.advice import Advice, advise_on
from ballast.balancer.balancer import Balancer
from ballast.balancer.model import Host, Request
from ballast.balancer.rules import AliasRule
from ballast.balancer.status import Json, json_number
from ballast.balancer.trial import Steps, Survey, batches, follow_hosts, ready_chooser, survey
from ballast.common.errors import Place
from ballast.policy import Policy, failure_cause

SHOWN = 12  # the best under the new policy
SHOWN_FORMER = 3  # the best under the old, wherever they have gone


@dataclass
class Standings:
    """Equal values share a rank. Last resorts follow the others, and a host that is ruled out has none."""

    values: array[float]
    order: list[Host]
    ranks: dict[int, int]  # by row

    def entry(self, host: Host) -> Json:
        value = self.values[host.row]
        error = failure_cause(value) if math.isnan(value) else None
        return {"rank": self.ranks.get(host.row), "value": json_number(value), "error": error}


def _rank(hosts: list[Host], ranking: Standings) -> Steps[None]:
    """Fills in `ranking` as it is drawn on."""
    runs = []
    for batch in batches(hosts):
        pairs = [(ranking.values[host.row], host) for host in batch]
        keys = [(value, 0, host.name, host) for value, host in pairs if value >= 0]
        keys += [(math.inf, 1, host.name, host) for value, host in pairs if value != value]
        runs.append(sorted(keys))
        yield
    rank, previous = 0, None
    for position, (value, tier, _, host) in enumerate(heapq.merge(*runs), 1):
        if (value, tier) != previous:
            rank, previous = position, (value, tier)
        ranking.order.append(host)
        ranking.ranks[host.row] = rank
        yield


def _evaluate(balancer: Balancer, query: Request, rules: list[AliasRule], now: float) -> Steps[list[Survey]]:
    """The policies get one seed and one moment, so that neither `random` nor a report passes for a difference."""
    query.now, seed = now, random.getrandbits(64)
    with balancer.table.holding(frozenset().union(*(rule.policy.terms for rule in rules))):
        choosers = []
        for rule in rules:
            choosers.append((yield from ready_chooser(balancer, query.alias, rule)))
        surveys = []
        for chooser in choosers:
            follow_hosts(balancer, query.alias, chooser)
            chooser.begin(query, seed)
            surveys.append(survey(balancer, chooser, now))
            next(surveys[-1])  # its first step copies the table
    balancer.drop_unused_columns()
    found = []
    for steps in surveys:
        found.append((yield from steps))
    return found


def by_offset(offset: int, width: int) -> Place:
    """Compile with this. The page has the text, and finds the line itself."""
    return Place(column=offset + 1, width=width)


def preview(balancer: Balancer, query: Request, policy: Policy, now: float) -> Steps[Json]:
    present = balancer.rules.aliases[query.alias]
    trial, advice = replace(present, policy=policy), Advice()
    old, new = yield from _evaluate(balancer, query, [present, trial], now)
    yield from advise_on(advice, balancer, trial, new, is_ordinary=False)
    hosts = [host for host in new.live if host.row not in new.degraded]
    before, after = Standings(old.values, [], {}), Standings(new.values, [], {})
    for ranking in (before, after):
        yield from _rank(hosts, ranking)
    moved = failed = 0
    for batch in batches(hosts):
        moved += sum(before.ranks.get(host.row) != after.ranks.get(host.row) for host in batch)
        failed += sum(math.isnan(after.values[host.row]) for host in batch)
        yield
    warnings = [each for each in policy.warnings if not advice.supersedes(each)] + advice.warnings
    # A short pool is shown whole, with the hosts that are ruled out.
    extra = hosts if len(hosts) <= SHOWN + SHOWN_FORMER else before.order[:SHOWN_FORMER]
    shown = {host.name: host for host in [*after.order[:SHOWN], *extra]}
    last = len(hosts) + 1
    return {
        # The page can point only into the draft, not into the named terms that it uses.
        "warnings": [each.as_json() for each in warnings if not (each.place.file or each.place.label)],
        "up": len(hosts),
        "moved": moved,
        "ruled_out": len(hosts) - len(after.order),
        "failed": failed,
        "hosts": [
            {"host": host.name, "before": before.entry(host), "after": after.entry(host)}
            for host in sorted(shown.values(), key=lambda host: (after.ranks.get(host.row, last), host.name))
        ],
    }
