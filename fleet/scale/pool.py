"""Applies the thresholds to a pool of login hosts, whose load is what they use and not what is requested."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any, NamedTuple

from ballast.common.errors import BallastError, did_you_mean
from ballast.common.names import counted, some
from ballast.fleet.scale.plan import Sizing
from ballast.fleet.scale.quantity import Resources, total
from ballast.fleet.scale.thresholds import Thresholds, percentages, wanted_change

_FIGURES = ("cpus", "cpu_percent", "ram_total", "mem")


class Host(NamedTuple):
    name: str
    size: Resources
    used: Resources
    sessions: int


@dataclass
class PoolPlan(Sizing):
    counts: dict[str, int] = field(default_factory=dict)  # of hosts in each state
    drain: list[Host] = field(default_factory=list)
    drained: list[str] = field(default_factory=list)  # which could come back in place of new hosts

    @property
    def delta(self) -> int:
        return self.add - len(self.drain)


def plan_pool(status: Mapping[str, Any], alias: str, rule: Thresholds, low: int, high: int) -> PoolPlan:
    """`status` is what `ballastctl status --json` prints. The pool keeps from `low` to `high` hosts."""
    rows = [row for row in status["hosts"] if alias in row["aliases"]]
    if not rows and alias not in status["aliases"]:
        known = f"the aliases are: {', '.join(status['aliases']) or 'none'}"
        raise BallastError(
            f'the server has no alias "{alias}"', did_you_mean(alias, status["aliases"], known)
        )
    plan = PoolPlan(alias)
    for row in rows:
        plan.counts[row["state"]] = plan.counts.get(row["state"], 0) + 1
    plan.drained = sorted(row["host"] for row in rows if row["state"] == "drained")
    up = [row for row in rows if row["state"] == "up"]
    hosts = [host for host in map(_host, up) if host]
    # The users of a drained host will come back to the others.
    leaving = [_host(row) for row in rows if row["state"] == "drained" and row.get("sessions")]
    plan.load = total([host.used for host in hosts + leaving if host])
    plan.capacity = total([host.size for host in hosts])
    if unknown := [row["host"] for row in up if _host(row) is None]:
        message = f"{some(unknown)} reported no cpu or memory figures"
        plan.note("warning" if hosts else "error", message, "see ballastctl status; the rest stand for them")
    if hosts:
        plan.shares = percentages(plan.load, plan.capacity)
        plan.wanted, reason = wanted_change(rule, len(up), plan.shares)
        plan.steps.append(reason)
    elif not up:
        plan.steps.append("no host is up")
    if not plan.failed:
        _settle(plan, hosts, len(up), rule, max(low, 1), high)
    return plan


def _host(row: Mapping[str, Any]) -> Host | None:
    if any(row.get(key) is None for key in _FIGURES):
        return None
    cpus, busy, kilobytes, in_use = (Fraction(str(row[key])) for key in _FIGURES)
    size = Resources(round(cpus * 1000), round(kilobytes * 1024))
    used = Resources(round(cpus * busy * 10), round(in_use))
    return Host(row["host"], size, used, int(row.get("sessions") or 0)) if min(size) > 0 else None


def _settle(plan: PoolPlan, hosts: list[Host], count: int, rule: Thresholds, low: int, high: int) -> None:
    target = min(max(count + plan.wanted, low), max(low, high))
    if target != count + plan.wanted:
        limit = f"minimum of {low}" if target > count + plan.wanted else f"maximum of {high}"
        plan.steps.append(f"the {limit} makes that {counted(target, 'host')} in all")
    plan.add = max(0, target - count)
    capacity, needed = plan.capacity, []
    for host in sorted(hosts, key=lambda host: (host.sessions, host.used, host.name)):
        if count - len(plan.drain) <= target:
            break
        rest = capacity.less(host.size)
        if all(rest) and max(percentages(plan.load, rest)) <= rule.up:
            plan.drain.append(host)
            capacity = rest
        else:
            needed.append(host)
    # The maximum holds whatever the load, so the smallest of the needed hosts go too.
    needed.sort(key=lambda host: host.size)
    while needed and count - len(plan.drain) > high:
        plan.drain.append(needed.pop(0))
        capacity = capacity.less(plan.drain[-1].size)
    if needed:
        names = some([host.name for host in needed])
        subject = names if len(needed) == 1 else f"any of {names}"
        plan.steps.append(f"draining {subject} would take the rest above {rule.up}%")
    if hosts and all(capacity):
        grown = Resources(*(amount * (count + plan.add) // count for amount in capacity))
        plan.shares_after = percentages(plan.load, grown)
