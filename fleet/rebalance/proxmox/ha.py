"""Proxmox HA's rules (version 9) and groups (version 8), as the constraints that they amount to."""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field

from ballast.fleet.rebalance.proxmox.api import Row, number

MOVING = ("migrate", "relocate")  # values of `hastate`


@dataclass(frozen=True)
class GuestRule:
    name: str
    together: bool
    vmids: tuple[int, ...]


@dataclass
class HighAvailability:
    managed: set[int] = field(default_factory=set)
    rules: list[GuestRule] = field(default_factory=list)
    targets: dict[int, set[str]] = field(default_factory=dict)  # the only nodes that it may be sent to
    bound: set[int] = field(default_factory=set)  # those that HA would not leave anywhere else
    opted_out: set[int] = field(default_factory=set)  # of automatic rebalancing
    unclear: dict[int, str] = field(default_factory=dict)  # under a rule that is not understood
    notes: list[str] = field(default_factory=list)

    def confine(self, vmid: int, ranks: dict[str, int], strict: bool, failback: bool) -> None:
        """`ranks` holds the priority of each listed node that can take guests."""
        if not ranks and not strict:
            return  # other nodes are the last resort, and it has come to that
        best = max(ranks.values(), default=0)
        nodes = {node for node, rank in ranks.items() if rank == best or not failback}
        self.targets[vmid] = nodes & self.targets.get(vmid, nodes)
        if strict or failback:
            self.bound.add(vmid)


def _vmids(sids: object) -> list[int]:
    return [int(digits) for digits in re.findall(r"\d{1,9}", str(sids))]


def _ranks(row: Row, available: Collection[str]) -> dict[str, int]:
    """Reads `a:2,b:1,c`."""
    listed = {
        name: int(rank or 0)
        for name, rank in re.findall(r"([^\s,;:]+)(?::(\d{1,9}))?", str(row.get("nodes", "")))
    }
    if row.get("affinity") == "negative":
        return {name: 0 for name in available if name not in listed}
    return {name: rank for name, rank in listed.items() if name in available}


def read_ha(
    resources: Sequence[Row], rules: Sequence[Row], groups: Sequence[Row], available: Collection[str]
) -> HighAvailability:
    """`available` names the nodes that HA would use: online, and not in its maintenance mode."""
    managed = {
        vmid: row for row in resources if row.get("state") != "ignored" for vmid in _vmids(row.get("sid"))
    }
    ha = HighAvailability(set(managed))
    ha.opted_out = {vmid for vmid, row in managed.items() if not number(row, "auto-rebalance", 1)}
    by_name = {str(group.get("group")): group for group in groups}
    for vmid, row in managed.items():
        if group := by_name.get(str(row.get("group"))):
            strict, failback = bool(number(group, "restricted")), not number(group, "nofailback")
            ha.confine(vmid, _ranks(group, available), strict, failback)
    for rule in (rule for rule in rules if not number(rule, "disable")):
        name, members = str(rule.get("rule")), [v for v in _vmids(rule.get("resources")) if v in managed]
        if rule.get("errors"):
            ha.notes.append(f'the HA rule "{name}" has errors, so neither Proxmox nor Ballast applies it')
        elif rule.get("type") == "resource-affinity" and rule.get("affinity") in ("positive", "negative"):
            ha.rules.append(GuestRule(name, rule.get("affinity") == "positive", tuple(members)))
        elif rule.get("type") == "node-affinity":
            for vmid in members:
                failback = bool(number(managed[vmid], "failback", 1))
                ha.confine(vmid, _ranks(rule, available), bool(number(rule, "strict")), failback)
        else:
            ha.unclear |= dict.fromkeys(
                members, f'its HA rule "{name}" is of a kind that Ballast does not know'
            )
    return ha
