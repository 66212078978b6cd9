"""Looks at a policy's values on every host without holding up picks: the work is done in short steps."""

from __future__ import annotations

from array import array
from collections.abc import Generator, Iterator, Sequence
from dataclasses import dataclass
from typing import TypeVar

from ballast.balancer.balancer import Balancer
from ballast.balancer.choice import Chooser
from ballast.balancer.model import Host
from ballast.balancer.rules import AliasRule
from ballast.policy.program import Program

T = TypeVar("T")
Steps = Generator[None, None, T]  # between two steps, reports, picks and reloads may happen

HOSTS_A_STEP = 256


def batches(items: Sequence[T]) -> Iterator[Sequence[T]]:
    return (items[first : first + HOSTS_A_STEP] for first in range(0, len(items), HOSTS_A_STEP))


def ready_chooser(balancer: Balancer, alias: str, rule: AliasRule) -> Steps[Chooser]:
    """A chooser that can decide at once. The caller holds the policy's columns, with `table.holding`."""
    for name in rule.policy.terms | (rule.policy.named & balancer.table.hooked):
        yield from balancer.table.prepare(name)
    chooser = balancer.choosers.get(alias)
    if chooser is None or chooser.rule is not rule:
        chooser = balancer.new_chooser(alias, rule)
        yield
    yield from catch_up(chooser.program)
    follow_hosts(balancer, alias, chooser)
    return chooser


def catch_up(program: Program) -> Steps[None]:
    for _ in range(0, program.table.rows, HOSTS_A_STEP):  # bounded, however fast reports come
        if program.catch_up(HOSTS_A_STEP):
            break
        yield


def follow_hosts(balancer: Balancer, alias: str, chooser: Chooser) -> None:
    """Only the choosers in force hear of hosts that come and go, so another needs this after each pause."""
    if chooser is balancer.choosers.get(alias):
        return
    chooser.members.extend(bytes(balancer.table.rows - len(chooser.members)))
    present = balancer.rules.aliases.get(alias)
    is_same = present is not None and present.pools == chooser.rule.pools
    chooser.members = balancer.hosts.members[alias] if is_same else balancer.hosts.rows_in(chooser.rule.pools)


@dataclass(frozen=True)
class Survey:
    """One request's values, as they were at one moment."""

    program: Program
    values: array[float]  # by row
    hosts: list[Host]  # the alias's
    live: list[Host]  # those that are neither drained, out nor silent
    degraded: frozenset[int]  # rows


def survey(balancer: Balancer, chooser: Chooser, now: float) -> Steps[Survey]:
    """For the request that the chooser has just begun."""
    thaw, members = chooser.program.frozen(), bytes(chooser.members)
    everyone, degraded = list(balancer.hosts.by_name.values()), frozenset(balancer.hosts.degraded)
    yield
    program, values = thaw(), array("d")
    yield
    for rows in batches(range(program.table.rows)):
        values += program.values(rows[0], len(rows))
        yield
    found, until = Survey(program, values, [], [], degraded), program.table.until
    for batch in batches(everyone):
        hosts = [host for host in batch if members[host.row]]
        found.hosts.extend(hosts)
        found.live.extend([host for host in hosts if until[host.row] >= now])
        yield
    return found
