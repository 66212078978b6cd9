"""Reads a cluster from YAML, or from a mapping of the same shape. docs/planners/rebalance-format.md lists the keys."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from ballast.common.errors import Diagnostic, did_you_mean
from ballast.fleet.rebalance import tags
from ballast.fleet.rebalance.measured import with_measured_use
from ballast.fleet.rebalance.model import (
    GUEST_TYPES,
    METHODS,
    MODES,
    Balancing,
    Cluster,
    Expectation,
    Guest,
    History,
    Hold,
    Node,
    Pin,
    Rule,
)
from ballast.fleet.yamlfile import Value, from_plain, read_yaml

__all__ = ["cluster_from_mapping", "load_cluster"]

FORMAT_VERSION = 1
MAX_NODES = 500
MAX_GUESTS = 20_000
MAX_POOLS = 256
# These keep the solver's sums inside 64 bits, and catch a size given in bytes.
MAX_CORES = 65_536
MAX_GIB = 10_000_000
MAX_WEIGHT = 1_000_000
MAX_METRIC_WEIGHT = 1_000

Readers = Mapping[str, Callable[[Value], Any]]


def load_cluster(path: str) -> Cluster:
    """Raises BallastError for a fault. Lesser doubts are in the cluster's `warnings`."""
    return _Reader().cluster(read_yaml(path), Path(path).stem)


def cluster_from_mapping(data: Mapping[str, object], source: str = "") -> Cluster:
    """The same from parsed data. Messages name `source`."""
    return _Reader().cluster(from_plain(data, source), source)


def check_version(top: Value, newest: int) -> None:
    if (version := top.entries().get("version")) and version.whole(1) > newest:
        raise version.error(
            f"this is version {version.whole()} of the format, and this Ballast reads up to {newest}",
            "upgrade Ballast",
        )


def _size(value: Value) -> float:
    return value.number(0, MAX_GIB)


def _sizes(value: Value) -> dict[str, float]:
    return {pool: _size(size) for pool, size in value.entries().items()}


def _percent(value: Value) -> float:
    return value.number(0, 100)


def _cores(value: Value) -> float:
    return value.number(0, MAX_CORES)


def _names(value: Value) -> frozenset[str]:
    return frozenset(item.text() for item in value.one_or_many())


def _tags(value: Value) -> tuple[str, ...]:
    """A list, or one string as Proxmox stores it."""
    return tuple(tag for item in value.one_or_many() for tag in re.findall(r"[^;,\s]+", item.text()))


def _reason_to_ignore(value: Value) -> str:
    """True or false, or the reason in several words."""
    return value.text() if " " in value.text() else "it is set to be ignored" * value.flag()


_BALANCING: Readers = {
    "method": lambda value: value.choice(METHODS),
    "mode": lambda value: value.choice(MODES),
    "balanciness": lambda value: value.whole(1, 5),
    **dict.fromkeys(["cpu_overcommit", "memory_overcommit"], lambda value: value.number(0.01, 1000)),
    **dict.fromkeys(["tolerance", "memory_threshold", "cpu_threshold", "disk_threshold"], _percent),
    **dict.fromkeys(["w_balance", "w_stickiness"], lambda value: value.whole(0, MAX_WEIGHT)),
    **dict.fromkeys(
        [
            name
            for part in ("cpu", "mem", "io")
            for name in (f"w_{part}_usage", f"w_{part}_psi", f"w_global_{part}")
        ],
        lambda value: value.whole(0, MAX_METRIC_WEIGHT),
    ),
    **dict.fromkeys(["max_parallel_migrations", "max_node_inflow"], lambda value: value.whole(0)),
    "guest_types": lambda value: tuple(item.choice(GUEST_TYPES) for item in value.one_or_many()),
    "require_opt_in": Value.flag,
    "best_effort": Value.flag,
}
_PRESSURES: Readers = dict.fromkeys(["cpu_pressure", "memory_pressure", "io_pressure"], _percent)
_USE: Readers = {"memory_used_gb": _size, "cpu_used": _cores}
_TOP = (
    "version",
    "name",
    "description",
    "balancing",
    "nodes",
    "vms",
    "constraints",
    "evacuate_node",
    "expect",
)


class _Reader:
    def __init__(self) -> None:
        self.warnings: list[Diagnostic] = []
        self.nodes: dict[str, Node] = {}
        self.guests: dict[str, Guest] = {}
        self.pins: list[Pin] = []
        self.node_use: dict[str, dict[str, float]] = {}  # the keys of `_USE` that each has
        self.guest_cpu: dict[str, float] = {}

    def cluster(self, top: Value, default_name: str) -> Cluster:
        check_version(top, FORMAT_VERSION)
        found = top.fields(_TOP, self.warnings)
        if "nodes" not in found:
            hint = did_you_mean("nodes", top.entries().keys() - {"nodes"})
            raise top.error(
                '"nodes" is missing', "check its spelling" if hint else "see conf/rebalance/cluster.yaml"
            )
        nothing = Value("", top.file)
        balancing = Balancing(**self.read(found.get("balancing", nothing), _BALANCING))
        for name, value in self.named(found["nodes"], MAX_NODES, "nodes").items():
            self.nodes[name] = self.node(name, value)
        for name, value in self.named(found.get("vms", nothing), MAX_GUESTS, "guests").items():
            self.guests[name] = self.guest(name, value, balancing)
        if len({pool for guest in self.guests.values() for pool in guest.disks}) > MAX_POOLS:
            raise found["vms"].error(f"the disks are in more than {MAX_POOLS} pools")
        self.nodes, self.guests = with_measured_use(self.nodes, self.guests, self.node_use, self.guest_cpu)
        rules = self.constraints(found.get("constraints", nothing))
        return Cluster(
            nodes=self.nodes,
            guests=self.guests,
            rules=(*rules, *tags.rules_from_tags(self.guests.values())),
            pins=tuple(self.pins),
            balancing=balancing,
            evacuate_node=self.node_name(found["evacuate_node"]) if "evacuate_node" in found else None,
            name=found["name"].text() if "name" in found else default_name,
            description=found.get("description", nothing).text().strip(),
            expect=self.expectation(found["expect"]) if "expect" in found else None,
            warnings=tuple(sorted(self.warnings, key=lambda warning: warning.place.line)),
        )

    def read(self, value: Value, readers: Readers) -> dict[str, Any]:
        return {key: readers[key](item) for key, item in value.fields(readers, self.warnings).items()}

    def named(self, value: Value, most: int, what: str) -> dict[str, Value]:
        if value.is_list:
            raise value.expected(f"{what} keyed by name", 'write each as "NAME: {...}", without a dash')
        if len(entries := value.entries()) > most:
            raise value.error(f"there are more than {most:,} {what}", "plan the cluster in parts")
        return entries

    def node_name(self, value: Value) -> str:
        if (name := value.text()) not in self.nodes:
            raise value.error(f'unknown node "{name}"', did_you_mean(name, self.nodes, "list it under nodes"))
        return name

    def known(self, values: list[Value], names: Collection[str], what: str) -> tuple[str, ...]:
        """The names that exist, once each. Guests come and go, so a stale name only draws a warning."""
        for value in values:
            if value.text() not in names:
                # Each hint compares with every name, so a file full of stale ones would take minutes.
                hint = did_you_mean(value.text(), names) if len(self.warnings) < 50 else ""
                self.warnings.append(value.warning(f'unknown {what} "{value.text()}" is left out', hint))
        return tuple(dict.fromkeys(value.text() for value in values if value.text() in names))

    def history(self, value: Value) -> History:
        if not value.is_mapping:
            return History(*[_percent(value)] * 3)
        found = self.read(value, dict.fromkeys(["current", "day", "week"], _percent))
        current = _percent(value.require("current"))
        day = found.get("day", current)
        return History(current, day, found.get("week", day))

    def node(self, name: str, value: Value) -> Node:
        reserves = {"cpu": _cores, "memory_gb": _size, "storage_gb": _sizes}
        found = self.read(
            value,
            {
                "cpu_total": lambda item: item.whole(0, MAX_CORES),
                "memory_total_gb": _size,
                "storage_free": _sizes,
                "shared_storage": _names,
                "reserve": lambda item: self.read(item, reserves),
                "maintenance": Value.flag,
                "online": Value.flag,
                "ignore": _reason_to_ignore,
                "stopped_guests": lambda item: tuple(guest.text() for guest in item.one_or_many()),
                **_USE,
                **dict.fromkeys(["cpu_percent", "memory_percent", "iowait_percent"], self.history),
                **_PRESSURES,
            },
        )
        if found.get("online", True):
            value.require("cpu_total").whole(1, MAX_CORES)
            value.require("memory_total_gb").number(0.001, MAX_GIB)
        reserve, storage = found.pop("reserve", {}), found.pop("storage_free", {})
        for pool in sorted(reserve.get("storage_gb", {}).keys() - storage.keys()):
            where = value.require("reserve").require("storage_gb").require(pool)
            self.warnings.append(where.warning(f'the node has no pool "{pool}"', did_you_mean(pool, storage)))
        self.node_use[name] = {key: found.pop(key) for key in _USE if key in found}
        return Node(
            name,
            left_alone=found.pop("ignore", ""),
            cores=found.pop("cpu_total", 0),
            memory_gb=found.pop("memory_total_gb", 0),
            storage=storage,
            reserve_cores=reserve.get("cpu", 0),
            reserve_memory_gb=reserve.get("memory_gb", 0),
            reserve_storage=reserve.get("storage_gb", {}),
            **{key: item for key, item in found.items() if key not in _PRESSURES},
        )

    def guest(self, name: str, value: Value, balancing: Balancing) -> Guest:
        found = self.read(
            value,
            {
                "node": self.node_name,
                "cpu": lambda item: item.whole(0, MAX_CORES),
                "memory_gb": _size,
                "cpu_usage": _cores,
                **_PRESSURES,
                "disks": _sizes,
                "shared_storage": _names,
                "priority": lambda item: item.whole(1, 3),
                "type": lambda item: item.choice(GUEST_TYPES),
                "tags": _tags,
                "vmid": lambda item: item.whole(1, 999_999_999),
                "ha": Value.flag,
                "allowed_nodes": lambda item: frozenset(self.known(item.one_or_many(), self.nodes, "node")),
                "barred": self.barred,
                "blocked": Value.text,
                "auto_rebalance": Value.flag,
                **_USE,
            },
        )
        if self.nodes[value.require("node").text()].online:  # an offline node reports no sizes
            value.require("cpu")
            value.require("memory_gb")
        vcpus, blocked = found.pop("cpu", 0), found.pop("blocked", "")
        self.guest_cpu[name] = found.pop("cpu_used", found.get("cpu_usage", vcpus))
        opted_out = (
            None if found.pop("auto_rebalance", True) else Hold("its auto-rebalance is off", evacuate=True)
        )
        guest = Guest(name, vcpus=vcpus, **({"memory_gb": 0, "cpu_usage": vcpus} | found))
        if wanted := tags.pinned_names(guest):
            self.pin_by_tags(name, wanted, value.require("tags"))
        if blocked.lower() in ("true", "false", "yes", "no"):
            raise value.require("blocked").expected("a reason", 'such as "locked for a backup"')
        hold = Hold(blocked) if blocked else tags.hold_for(guest, balancing) or opted_out
        return replace(guest, hold=hold) if hold else guest

    def barred(self, value: Value) -> dict[str, str]:
        for name, why in value.entries().items():
            if name not in self.nodes:
                raise why.error(
                    f'unknown node "{name}"', did_you_mean(name, self.nodes, "list it under nodes")
                )
        return {name: why.text() or f"it is barred from {name}" for name, why in value.entries().items()}

    def pin_by_tags(self, guest: str, wanted: list[str], where: Value) -> None:
        folded = {name.lower() for name in self.nodes}
        for name in wanted:
            if name not in folded:
                message = f"the tag {tags.PIN_PREFIX}{name} names no node, and is left out"
                self.warnings.append(where.warning(message, did_you_mean(name, folded)))
        if nodes := tuple(name for name in self.nodes if name.lower() in wanted):
            self.pins.append(Pin(guest, nodes))

    def constraints(self, value: Value) -> list[Rule]:
        lists = self.read(value, dict.fromkeys(["affinity", "anti_affinity", "pin", "ignore"], Value.items))
        for item in lists.get("pin", []):
            self.pin(item)
        for item in lists.get("ignore", []):
            if item.is_mapping:
                item.fields(["vm"], self.warnings)
            for name in self.known([item.require("vm") if item.is_mapping else item], self.guests, "guest"):
                self.guests[name] = replace(self.guests[name], hold=Hold("it is on the ignore list"))
        rules = [
            self.rule(item, kind) for kind in ("affinity", "anti_affinity") for item in lists.get(kind, [])
        ]
        return [rule for rule in rules if len(rule.guests) > 1]

    def pin(self, value: Value) -> None:
        value.fields(["vm", "nodes", "strict"], self.warnings)
        guests = self.known([value.require("vm")], self.guests, "guest")
        wanted = value.require("nodes").one_or_many()
        nodes = self.known(wanted, self.nodes, "node")
        if guests and not nodes:
            hint = did_you_mean(wanted[0].text(), self.nodes) if wanted else ""
            raise value.require("nodes").error("the pin names no node that exists", hint)
        self.pins += [Pin(guest, nodes) for guest in guests]

    def rule(self, value: Value, kind: str) -> Rule:
        readers: Readers = {
            "name": Value.text,
            "vms": Value.items,
            "hard": Value.flag,
            "origin": lambda item: item.choice(("plb", "pve")),
        }
        found = self.read(value, readers)
        rule = Rule(
            name=found.get("name", f"{kind}-{value.key}"),
            guests=self.known(value.require("vms").items(), self.guests, "guest"),
            together=kind == "affinity",
            hard=found.get("hard", True),
            origin=found.get("origin", "plb"),
        )
        if rule.origin == "pve" and not rule.hard:
            message = "Proxmox's own rules are never soft, so origin has no effect here"
            self.warnings.append(value.warning(message, "remove hard or origin"))
        return rule

    def expectation(self, value: Value) -> Expectation:
        flags = ["feasible", "constraints_satisfied", "spread_improved", "path_feasible"]
        readers: Readers = {
            **dict.fromkeys(flags, Value.flag),
            "max_migrations": lambda item: item.whole(0),
            "placements": lambda item: {guest: node.text() for guest, node in item.entries().items()},
            "node_empty": self.node_name,
        }
        return Expectation(**self.read(value, readers))
