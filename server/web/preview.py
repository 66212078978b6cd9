"""How another policy would rank an alias's hosts. Nothing here changes a pick."""

from __future__ import annotations

import heapq
import math
import random
from array import array
from collections.abc import Iterator
from dataclasses import dataclass, replace

from ballast.balancer.balancer import Balancer
from ballast.balancer.model import Host, Request
from ballast.balancer.status import Json, json_number
from ballast.common.errors import Diagnostic, Place
from ballast.policy import Policy, failure_cause
from ballast.policy.catalogue import find_term
from ballast.server.web.pacing import batches, gather_slowly

SHOWN = 12  # the best under the new policy
SHOWN_FORMER = 3  # the best under the old, wherever they have gone
SORTED_AT_ONCE = 500
ASKED_FOR_HOOKS = 100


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


def _rank(hosts: list[Host], ranking: Standings) -> Iterator[None]:
    """Fills in `ranking` as it is drawn on."""
    runs = []
    for batch in batches(hosts, SORTED_AT_ONCE):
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


def _evaluate(balancer: Balancer, query: Request, policy: Policy) -> list[array[float]]:
    """Both policies get one seed, so that `random` does not pass for a difference."""
    present, seed = balancer.choosers[query.alias], random.getrandbits(64)
    try:
        results = []
        for chooser in (present, balancer.new_chooser(query.alias, replace(present.rule, policy=policy))):
            chooser.begin(query, seed)
            results.append(chooser.program.values())
        return results
    finally:
        balancer.drop_unused_columns()


def _candidates(balancer: Balancer, alias: str, now: float) -> Iterator[Host | None]:
    """None for each other host, so that the caller can pause among those too."""
    members, until = bytes(balancer.hosts.members[alias]), balancer.table.until[:]
    hosts = list(balancer.hosts.by_name.values())
    return (host if members[host.row] and until[host.row] >= now else None for host in hosts)


def _is_about_hook(warning: Diagnostic, policy: Policy, hosts: list[Host]) -> bool:
    """The compiler cannot know which terms the hooks report, but we can."""
    start = warning.place.column - 1
    name = policy.text[start : start + warning.place.width]
    is_unknown = name in policy.terms and find_term(name) is None
    return is_unknown and any(name in host.numbers or name in host.texts for host in hosts[:ASKED_FOR_HOOKS])


def by_offset(offset: int, width: int) -> Place:
    """Compile with this. The page has the text, and finds the line itself."""
    return Place(column=offset + 1, width=width)


async def preview(balancer: Balancer, query: Request, policy: Policy, now: float) -> Json:
    before, after = (Standings(values, [], {}) for values in _evaluate(balancer, query, policy))
    hosts = list(filter(None, await gather_slowly(_candidates(balancer, query.alias, now))))
    for ranking in (before, after):
        await gather_slowly(_rank(hosts, ranking))
    moved = await gather_slowly(
        sum(before.ranks.get(host.row) != after.ranks.get(host.row) for host in batch)
        for batch in batches(hosts)
    )
    failed = await gather_slowly(
        sum(math.isnan(after.values[host.row]) for host in batch) for batch in batches(hosts)
    )
    # A short pool is shown whole, with the hosts that are ruled out.
    extra = hosts if len(hosts) <= SHOWN + SHOWN_FORMER else before.order[:SHOWN_FORMER]
    shown = {host.name: host for host in [*after.order[:SHOWN], *extra]}
    last = len(hosts) + 1
    return {
        "warnings": [each.as_json() for each in policy.warnings if not _is_about_hook(each, policy, hosts)],
        "up": len(hosts),
        "moved": sum(moved),
        "ruled_out": len(hosts) - len(after.order),
        "failed": sum(failed),
        "hosts": [
            {"host": host.name, "before": before.entry(host), "after": after.entry(host)}
            for host in sorted(shown.values(), key=lambda host: (after.ranks.get(host.row, last), host.name))
        ],
    }
