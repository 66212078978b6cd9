"""The settings file: how to reach the cluster, and what Proxmox itself cannot record about it."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, field
from typing import Any

from ballast.common import values
from ballast.common.errors import BallastError, Diagnostic, Place
from ballast.common.text import MIB
from ballast.fleet.rebalance.loader import MAX_CORES, MAX_GIB, check_version, cluster_from_mapping
from ballast.fleet.rebalance.model import Balancing
from ballast.fleet.rebalance.proxmox.access import base_url
from ballast.fleet.yamlfile import Value, read_yaml

FORMAT_VERSION = 1
MAX_URLS = 16

Readers = Mapping[str, Callable[[Value], Any]]


@dataclass(frozen=True)
class MigrationSettings:
    """Times are seconds."""

    timeout: float = 3600  # for one migration
    patience: float = 180  # for HA to begin one, for figures to catch up, and for others' migrations to end
    poll_interval: float = 2
    max_replans: int = 5  # in one round
    retry_after: float = 3600  # how long a guest stays pinned after a failure
    bwlimit: int | None = None  # KiB/s
    shutdown_timeout: float | None = None  # of a container
    conntrack_state: bool = False


@dataclass(frozen=True)
class SiteRule:
    kind: str  # its key under `constraints`
    name: str
    guests: list[Value]
    hard: bool


@dataclass(frozen=True)
class Site:
    """Names stay `Value`s, so that one which the cluster turns out to lack is reported with its line."""

    urls: tuple[str, ...] = ()
    token_file: str | None = None
    ca_file: str | None = None
    log: str | None = None
    lock_file: str | None = None
    migration: MigrationSettings = MigrationSettings()
    balancing: Mapping[str, Any] = field(default_factory=dict)  # as in a cluster file
    reserve: Mapping[str, Any] = field(default_factory=dict)
    nodes: tuple[tuple[Value, Mapping[str, Any]], ...] = ()
    priorities: tuple[tuple[Value, int], ...] = ()
    rules: tuple[SiteRule, ...] = ()
    pins: tuple[tuple[Value, list[Value]], ...] = ()
    ignore: tuple[Value, ...] = ()
    evacuate: str | None = None  # from the command line
    warnings: tuple[Diagnostic, ...] = ()

    @property
    def needs_guest_history(self) -> bool:
        """True where the method balances a figure that changes from minute to minute."""
        method = self.balancing.get("method", Balancing.method)
        return method not in ("memory", "disk") or self.balancing.get("mode") == "psi"


def load_site(path: str) -> Site:
    return _Reader(os.path.dirname(path)).site(read_yaml(path, 4 * MIB))


def _parsed(parse: Callable[[str], Any]) -> Callable[[Value], Any]:
    def read(value: Value) -> Any:
        try:
            return parse(value.text())
        except ValueError as error:
            raise value.error(str(error)) from None

    return read


def _one_or_many(value: Value) -> list[Value]:
    return value.items() if value.is_list else [value]


def _key_of(value: Value) -> Value:
    key = Value(value.key, value.file, value.line)
    key.key, key.parent = value.key, value.parent
    return key


_DURATIONS = ("timeout", "patience", "poll_interval", "retry_after", "shutdown_timeout")
_MIGRATION: Readers = {
    **dict.fromkeys(_DURATIONS, _parsed(values.positive_seconds)),
    "max_replans": lambda value: value.whole(0, 100),
    "bwlimit": lambda value: value.whole(1, 1 << 40),
    "conntrack_state": Value.flag,
}
_RESERVE: Readers = {
    "cpu": lambda value: value.number(0, MAX_CORES),
    "memory_gb": lambda value: value.number(0, MAX_GIB),
    "storage_gb": lambda value: {pool: size.number(0, MAX_GIB) for pool, size in value.entries().items()},
}


class _Reader:
    def __init__(self, folder: str) -> None:
        self.folder = folder
        self.warnings: list[Diagnostic] = []

    def read(self, value: Value, readers: Readers) -> dict[str, Any]:
        return {key: readers[key](item) for key, item in value.fields(readers, self.warnings).items()}

    def site(self, top: Value) -> Site:
        if not (top.is_mapping or top.is_null):  # it may be the token's file, so its text is not shown
            raise top.error("this is not a settings file", 'write "url: https://HOST:8006", and so on')
        check_version(top, FORMAT_VERSION)
        for key in sorted(top.entries().keys() & {"token", "token_secret", "secret", "password"}):
            raise top.entries()[key].error("a secret does not belong in this file", "use token_file")
        found = self.read(
            top,
            {
                "version": Value.whole,
                "url": self.urls,
                **dict.fromkeys(["token_file", "ca_file", "log", "lock_file"], self.path),
                "migration": lambda value: MigrationSettings(**self.read(value, _MIGRATION)),
                "balancing": self.balancing,
                "reserve": self.reserve,
                "nodes": self.nodes,
                "vms": self.priorities,
                "constraints": self.constraints,
            },
        )
        found.pop("version", None)
        renamed = {"urls": found.pop("url", ()), "priorities": found.pop("vms", ())}
        constraints = found.pop("constraints", {})
        return Site(**found, **renamed, **constraints, warnings=tuple(self.warnings))

    def urls(self, value: Value) -> tuple[str, ...]:
        if len(items := _one_or_many(value)) > MAX_URLS:
            raise value.error(f"there are more than {MAX_URLS} addresses", "two or three nodes are enough")
        return tuple(map(_parsed(base_url), items))

    def path(self, value: Value) -> str:
        if "!" in value.text() and "=" in value.text():
            raise value.error(
                "expected the name of a file, not a token", "put the token in a file of its own"
            )
        return os.path.join(self.folder, os.path.expanduser(value.text()))

    def balancing(self, value: Value) -> dict[str, Any]:
        """The cluster's loader judges these keys. Its messages get the lines that they have here."""

        def relocate(place: Place) -> None:
            key = place.label.removeprefix("balancing.").partition("[")[0]
            place.line = value.entries().get(key, value).line

        settings = {key: item.plain() for key, item in value.entries().items()}
        try:
            probe = cluster_from_mapping(
                {"nodes": {"n": {"online": False}}, "balancing": settings}, value.file
            )
        except BallastError as error:
            relocate(error.place)
            raise
        for warning in probe.warnings:
            relocate(warning.place)
        self.warnings += probe.warnings
        understood = asdict(probe.balancing) | {"guest_types": list(probe.balancing.guest_types)}
        return {key: understood[key] for key in settings if understood.get(key) is not None}

    def reserve(self, value: Value) -> dict[str, Any]:
        return self.read(value, _RESERVE)

    def nodes(self, value: Value) -> tuple[tuple[Value, Mapping[str, Any]], ...]:
        readers: Readers = {"reserve": self.reserve, "maintenance": Value.flag}
        return tuple((_key_of(node), self.read(node, readers)) for node in value.entries().values())

    def priorities(self, value: Value) -> tuple[tuple[Value, int], ...]:
        for guest in value.entries().values():
            guest.fields(["priority"], self.warnings)
        return tuple(
            (_key_of(guest), guest.require("priority").whole(1, 3)) for guest in value.entries().values()
        )

    def constraints(self, value: Value) -> dict[str, Any]:
        kinds = ("affinity", "anti_affinity")
        lists = self.read(value, dict.fromkeys([*kinds, "pin", "ignore"], Value.items))
        for pin in lists.get("pin", []):
            pin.fields(["vm", "nodes"], self.warnings)
        return {
            "rules": tuple(self.rule(kind, item) for kind in kinds for item in lists.get(kind, [])),
            "pins": tuple(
                (pin.require("vm"), _one_or_many(pin.require("nodes"))) for pin in lists.get("pin", [])
            ),
            "ignore": tuple(
                item.require("vm") if item.is_mapping else item for item in lists.get("ignore", [])
            ),
        }

    def rule(self, kind: str, value: Value) -> SiteRule:
        found = self.read(value, {"name": Value.text, "vms": Value.items, "hard": Value.flag})
        name = found.get("name", f"{kind}-{value.key}")
        return SiteRule(kind, name, value.require("vms").items(), found.get("hard", True))
