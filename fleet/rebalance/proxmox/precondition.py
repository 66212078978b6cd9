"""Reads the answer of `GET .../migrate`, in which Proxmox says what stands in a migration's way."""

from __future__ import annotations

from collections.abc import Iterator

from ballast.fleet.rebalance.model import listing
from ballast.fleet.rebalance.proxmox.api import Row

HA_PARTNERS = "blocking-ha-resources"
_OBSTACLES = {
    "unavailable_storages": "lacks the storage",
    "unavailable-resources": "lacks the mapped device",
    HA_PARTNERS: "is ruled out by HA because of",
}


def _names(items: object) -> list[str]:
    entries = items if isinstance(items, list) else [items]
    return [str(item.get("sid", item) if isinstance(item, dict) else item) for item in entries]


def obstacles(answer: Row, target: str, lasting_only: bool = False) -> Iterator[str]:
    """With `lasting_only`, leaves out HA partners, which a plan can move out of the way."""
    if devices := answer.get("local_resources"):
        yield f"it uses {listing(_names(devices))} of its node"
    refusals = answer.get("not_allowed_nodes") or answer.get("not-allowed-nodes") or {}
    for kind, items in (refusals.get(target) or {}).items():
        if items and not (lasting_only and kind == HA_PARTNERS):  # an empty entry is no obstacle
            yield f"{target} {_OBSTACLES.get(kind, f'is refused for {kind}:')} {listing(_names(items))}"


def followers(answer: Row) -> set[int]:
    sids = _names(answer.get("dependent-ha-resources") or [])
    return {int(vmid) for sid in sids if (vmid := sid.rpartition(":")[2]).isdecimal()}


def local_disks(answer: Row) -> list[Row]:
    return [disk for disk in answer.get("local_disks") or [] if isinstance(disk, dict)]
