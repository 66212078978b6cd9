"""Turns the guest tags of ProxLB and ProxBalance into rules, pins and holds."""

from __future__ import annotations

from collections.abc import Iterable

from ballast.fleet.rebalance.model import Balancing, Guest, Hold, Rule

PIN_PREFIX = "plb_pin_"
# Prefix -> (together, hard). ProxBalance does not insist on its rules, but never joins two `exclude_` guests.
_RULE_PREFIXES = {
    "plb_affinity_": (True, True),
    "plb_anti_affinity_": (False, True),
    "affinity_": (True, False),
    "exclude_": (False, False),
}


def rules_from_tags(guests: Iterable[Guest]) -> list[Rule]:
    members: dict[str, list[str]] = {}
    for guest in guests:
        for tag in dict.fromkeys(map(str.lower, guest.tags)):
            members.setdefault(tag, []).append(guest.name)
    return [
        Rule(tag, tuple(names), together, hard, joinable=together or hard)
        for tag, names in members.items()
        for prefix, (together, hard) in _RULE_PREFIXES.items()
        if tag.startswith(prefix) and len(names) > 1
    ]


def pinned_names(guest: Guest) -> list[str]:
    """The node names in its pin tags, in lower case as Proxmox saves them. Any one of them will do."""
    return [tag.removeprefix(PIN_PREFIX) for tag in map(str.lower, guest.tags) if tag.startswith(PIN_PREFIX)]


def unclear_tag(tags: Iterable[str], nodes: Iterable[str]) -> str | None:
    """What is wrong with the first tag that is meant for ProxLB, but is none of its own or names no node."""
    pins = {PIN_PREFIX + node.lower() for node in nodes}
    for tag in map(str.lower, tags):
        if tag.startswith(PIN_PREFIX):
            if tag not in pins:
                return f"its tag {tag} names no node"
        elif tag.startswith("plb_") and not tag.startswith(("plb_ignore", *_RULE_PREFIXES)):
            return f"its tag {tag} is not one that Ballast knows"
    return None


def hold_for(guest: Guest, balancing: Balancing) -> Hold | None:
    tags = [tag.lower() for tag in guest.tags]
    for tag in tags:
        if tag.startswith("plb_ignore") or tag == "no-auto-migrate":
            return Hold(f"it is tagged {tag}")
    if guest.type not in balancing.guest_types:
        return Hold(f"guest_types leaves out {guest.type}")
    if balancing.require_opt_in and "auto-migrate-ok" not in tags:
        return Hold("it lacks the tag auto-migrate-ok")
    return Hold("it is tagged ignore", evacuate=True) if "ignore" in tags else None
