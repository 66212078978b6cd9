"""Turns what nodes and guests are measured to use into limits, beside those on their configured sizes.

What a node uses beyond its guests is the host's own, such as Ceph's. Its guests may together use the rest of
the node, less any part of the reserve that the host is not using yet. A node that is past that already keeps
its guests, and takes no more. So these limits forbid moves, and never demand one.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace

from ballast.fleet.rebalance.model import (
    CPU_IN_USE,
    KIB_PER_GIB,
    MILLICORES,
    RAM_IN_USE,
    Guest,
    Node,
    kib_needed,
)


def with_measured_use(
    nodes: Mapping[str, Node],
    guests: Mapping[str, Guest],
    node_use: Mapping[str, Mapping[str, float]],
    guest_cpu: Mapping[str, float],
) -> tuple[dict[str, Node], dict[str, Guest]]:
    """`node_use` has each node's `memory_used_gb` and `cpu_used`, where known. `guest_cpu` is in CPUs."""
    needs: dict[str, dict[str, int]] = {}
    if any("memory_used_gb" in use for use in node_use.values()) or any(
        guest.memory_used_gb is not None for guest in guests.values()
    ):
        needs[RAM_IN_USE] = {name: kib_needed(guest.real_memory_gb) for name, guest in guests.items()}
    if any("cpu_used" in use for use in node_use.values()):
        needs[CPU_IN_USE] = {name: round(guest_cpu[name] * MILLICORES) for name in guests}
    if not needs:
        return dict(nodes), dict(guests)
    taken: dict[str, dict[str, int]] = defaultdict(lambda: dict.fromkeys(needs, 0))
    for resource, amounts in needs.items():
        for name, amount in amounts.items():
            taken[guests[name].node][resource] += amount
    return (
        {name: _limited(node, node_use[name], taken[name]) for name, node in nodes.items()},
        {
            name: replace(guest, measured_needs={resource: needs[resource][name] for resource in needs})
            for name, guest in guests.items()
        },
    )


def _limited(node: Node, use: Mapping[str, float], taken: Mapping[str, int]) -> Node:
    host_memory = max(0, use.get("memory_used_gb", 0) - taken.get(RAM_IN_USE, 0) / KIB_PER_GIB)
    host_cores = max(0, use.get("cpu_used", 0) - taken.get(CPU_IN_USE, 0) / MILLICORES)
    offered = {
        RAM_IN_USE: round((node.memory_gb - max(host_memory, node.reserve_memory_gb)) * KIB_PER_GIB),
        CPU_IN_USE: round((node.cores - max(host_cores, node.reserve_cores)) * MILLICORES),
    }
    limits = {resource: max(amount, offered[resource]) for resource, amount in taken.items()}
    return replace(node, host_memory_gb=host_memory, host_cores=host_cores, measured_limits=limits)
