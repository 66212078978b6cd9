"""Whether a node has the networks that a guest is plugged into."""

from __future__ import annotations

import functools
import re
from collections.abc import Iterator, Mapping

from ballast.fleet.rebalance.proxmox.api import Row, number
from ballast.fleet.rebalance.proxmox.survey import Survey

USUAL_MTU = 1500
_PORT_KEYS = {"bridge_ports", "ovs_ports"}


def bridges_of(survey: Survey, node: str) -> dict[str, Row]:
    """Its bridges that are up, and the SDN vnets whose zone works on it."""
    facts = survey.facts.get(node)
    rows = {str(row.get("iface")): row for row in (facts.interfaces if facts else ())}
    found = {name: row for name, row in rows.items() if row.get("type") == "vnet" or number(row, "active")}
    zones = {
        str(zone.get("zone")): re.findall(r"[^,;\s]+", str(zone.get("nodes", ""))) for zone in survey.zones
    }
    for vnet in survey.vnets:
        name, zone = str(vnet.get("vnet")), str(vnet.get("zone"))
        if (node, zone) in survey.broken_zones:
            found.pop(name, None)
        elif zone in zones and node in (zones[zone] or [node]):
            found.setdefault(name, {"type": "vnet"})
    return found


def network_obstacle(
    plug: Mapping[str, str], source: Mapping[str, Row], target: Mapping[str, Row]
) -> str | None:
    """Words to follow the target's name. What the source lacks as well cannot be something the guest needs."""
    name = plug["bridge"]
    if name not in target:
        return f"lacks the bridge {name}"
    if number(plug, "mtu") <= 1 and number(source.get(name, {}), "mtu") > USUAL_MTU:
        plug = {**plug, "mtu": str(source[name]["mtu"])}  # the guest takes on its bridge's
    tolerated = set(_shortcomings(plug, source[name])) if name in source else set()
    lacks = [text for text in _shortcomings(plug, target[name]) if text not in tolerated]
    return f"has a bridge {name} that {lacks[0]}" if lacks else None


def is_private(name: str, bridges: Mapping[str, Row]) -> bool:
    """A bridge without a port reaches only its host and the guests there, whatever another node calls so."""
    bridge = bridges.get(name, {})
    ports_are_told = any(row.keys() & _PORT_KEYS for row in bridges.values())
    return bridge.get("type") in ("bridge", "OVSBridge") and ports_are_told and not _has_port(bridge)


def _has_port(bridge: Row) -> bool:
    return any(bridge.get(key) not in (None, "", "none") for key in _PORT_KEYS)


def _shortcomings(plug: Mapping[str, str], bridge: Row) -> Iterator[str]:
    if bridge.get("type") == "vnet":  # one definition serves every node
        return
    if number(plug, "mtu") > number(bridge, "mtu", USUAL_MTU):
        yield f"does not reach an MTU of {plug['mtu']}"
    if not _has_port(bridge):
        yield "has no port to the outside"
    if bridge.get("type") == "OVSBridge":
        return
    if not number(bridge, "bridge_vlan_aware"):
        if "trunks" in plug:
            yield "is not VLAN aware"
        return
    wanted = _vlans(f"{plug.get('tag', '')} {plug.get('trunks', '')}")
    if lacking := wanted - _vlans(str(bridge.get("bridge_vids", "2-4094"))) - {1}:
        yield f"does not carry VLAN {min(lacking)}"


@functools.lru_cache(maxsize=256)
def _vlans(text: str) -> frozenset[int]:
    """Reads `2-100 200;300`."""
    spans = re.findall(r"(\d{1,4})(?:-(\d{1,4}))?", text)
    return frozenset(vlan for low, high in spans for vlan in range(int(low), int(high or low) + 1))
