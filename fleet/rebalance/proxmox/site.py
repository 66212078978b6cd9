"""The settings file: how to reach the cluster, and what Proxmox itself cannot record about it."""

from __future__ import annotations

import contextlib
import math
import os
import shlex
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any
from urllib.parse import urlsplit

from ballast.common import values
from ballast.common.errors import BallastError, Diagnostic, Place
from ballast.common.text import MIB
from ballast.fleet.rebalance.loader import MAX_CORES, MAX_GIB, check_version, cluster_from_mapping
from ballast.fleet.rebalance.model import Balancing
from ballast.fleet.rebalance.proxmox.access import Token, base_urls
from ballast.fleet.rebalance.proxmox.proxlb import Translation, translate
from ballast.fleet.rebalance.proxmox.windows import Window, read_windows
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
    local_disks: bool = True
    max_moves: float = math.inf  # in one round
    max_moves_per_node: float = math.inf
    cooldown: float = 0
    windows: tuple[Window, ...] = ()
    blackouts: tuple[Window, ...] = ()

    def closed(self, time: float) -> str:
        """Why no migration may start at this time."""
        if blackout := next((window for window in self.blackouts if window.holds(time)), None):
            return f"moves are barred by the blackout {blackout.name}"
        if self.windows and not any(window.holds(time) for window in self.windows):
            return "no window for moves is open"
        return ""


@dataclass(frozen=True)
class NotifySettings:
    webhook: str = field(default="", repr=False)
    command: tuple[str, ...] = ()


@dataclass(frozen=True)
class NodeSettings:
    name: Value
    reserve: Mapping[str, Any] = field(default_factory=dict)
    maintenance: bool | tuple[Window, ...] = False
    ignore: bool = False

    def in_maintenance(self, time: float) -> bool:
        windows = self.maintenance
        return windows if isinstance(windows, bool) else any(window.holds(time) for window in windows)


@dataclass(frozen=True)
class GuestSettings:
    name: Value
    priority: int | None = None
    trust: tuple[str, ...] = ()  # keys of its configuration whose needs every node meets


@dataclass(frozen=True)
class PoolSettings:
    name: Value
    type: str = ""  # a key under `constraints`
    hard: bool = True
    pin: Sequence[Value] = ()
    ignore: bool = False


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
    token: Token | None = None  # only ProxLB's file holds one
    token_file: str | None = None
    ca_file: str | None = None
    log: str | None = None
    lock_file: str | None = None
    migration: MigrationSettings = MigrationSettings()
    balancing: Mapping[str, Any] = field(default_factory=dict)  # as in a cluster file
    reserve: Mapping[str, Any] = field(default_factory=dict)
    notify: NotifySettings = NotifySettings()
    nodes: tuple[NodeSettings, ...] = ()
    vms: tuple[GuestSettings, ...] = ()
    pools: tuple[PoolSettings, ...] = ()
    rules: tuple[SiteRule, ...] = ()
    pins: tuple[tuple[Value, list[Value]], ...] = ()
    ignore: tuple[Value, ...] = ()
    evacuate: str | None = None  # from the command line
    warnings: tuple[Diagnostic, ...] = ()  # what was not understood; any of it may be a safety rule
    notes: tuple[Diagnostic, ...] = ()  # how a setting of ProxLB's differs here

    @property
    def needs_guest_history(self) -> bool:
        """True where the method balances a figure that changes from minute to minute."""
        method = self.balancing.get("method", Balancing.method)
        return method not in ("memory", "disk") or self.balancing.get("mode") == "psi"


def load_site(path: str) -> Site:
    """Reads our settings, or ProxLB's."""
    return site_from(read_settings(path), os.path.dirname(path))


def site_from(translation: Translation, folder: str = "") -> Site:
    site = _Reader(folder).site(translation.top)
    warnings = sorted([*translation.doubts, *site.warnings], key=lambda warning: warning.place.line)
    return replace(site, token=translation.token, warnings=tuple(warnings), notes=tuple(translation.notes))


def read_settings(path: str) -> Translation:
    top = read_yaml(path, 4 * MIB)
    if not (top.is_mapping or top.is_null):  # it may be the token's file, so its text is not shown
        raise top.error("this is not a settings file", 'write "url: https://HOST:8006", and so on')
    check_version(top, FORMAT_VERSION)
    return translate(top)


def _parsed(parse: Callable[[str], Any]) -> Callable[[Value], Any]:
    def read(value: Value) -> Any:
        try:
            return parse(value.text())
        except ValueError as error:
            raise value.error(str(error)) from None

    return read


def _named(section: Value) -> list[tuple[Value, Value]]:
    """Each key of a mapping as a value of its own, which can be blamed, with what it holds."""
    names = []
    for key, item in section.entries().items():
        name = Value(key, item.file, item.line)
        name.key, name.parent = key, section
        names.append((name, item))
    return names


def _webhook(value: Value) -> str:
    with contextlib.suppress(ValueError):
        parts = urlsplit(url := value.text().strip())
        if (
            parts.scheme in ("http", "https")
            and parts.hostname
            and parts.port != 0
            and "@" not in parts.netloc
        ):
            return url
    raise value.error("expected a URL that starts with https://, without a user in it")  # it may be a secret


def _command(value: Value) -> tuple[str, ...]:
    words = (
        tuple(item.text() for item in value.items()) if value.is_list else tuple(_parsed(shlex.split)(value))
    )
    if not words or any("\0" in word for word in words):
        raise value.expected("a program and its arguments")
    return words


_DURATIONS = ("timeout", "patience", "poll_interval", "retry_after", "shutdown_timeout")
_MIGRATION: Readers = {
    **dict.fromkeys(_DURATIONS, _parsed(values.positive_seconds)),
    "max_replans": lambda value: value.whole(0, 100),
    "bwlimit": lambda value: value.whole(1, 1 << 40),
    **dict.fromkeys(["conntrack_state", "local_disks"], Value.flag),
    **dict.fromkeys(["max_moves", "max_moves_per_node"], lambda value: value.whole(0) or math.inf),
    "cooldown": _parsed(values.seconds),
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
        for key in sorted(top.entries().keys() & {"token", "token_secret", "secret", "password"}):
            raise top.entries()[key].error("a secret does not belong in this file", "use token_file")
        found = self.read(
            top,
            {
                "version": Value.whole,
                "url": self.urls,
                **dict.fromkeys(["token_file", "ca_file", "log", "lock_file"], self.path),
                "migration": self.migration,
                "notify": lambda value: NotifySettings(
                    **self.read(value, {"webhook": _webhook, "command": _command})
                ),
                "balancing": self.balancing,
                "reserve": self.reserve,
                "nodes": self.nodes,
                "vms": self.guests,
                "pools": self.pools,
                "constraints": self.constraints,
            },
        )
        found.pop("version", None)
        urls, constraints = found.pop("url", ()), found.pop("constraints", {})
        return Site(urls, **found, **constraints, warnings=tuple(self.warnings))

    def urls(self, value: Value) -> tuple[str, ...]:
        if len(items := value.one_or_many()) > MAX_URLS:
            raise value.error(f"there are more than {MAX_URLS} addresses", "two or three nodes are enough")
        return tuple(url for item in items for url in _parsed(base_urls)(item))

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

    def windows(self, value: Value) -> tuple[Window, ...]:
        return read_windows(value, self.warnings)

    def migration(self, value: Value) -> MigrationSettings:
        return MigrationSettings(
            **self.read(value, {**_MIGRATION, "windows": self.windows, "blackouts": self.windows})
        )

    def nodes(self, value: Value) -> tuple[NodeSettings, ...]:
        readers: Readers = {
            "reserve": self.reserve,
            "maintenance": lambda item: (
                self.windows(item) if item.is_list or item.is_mapping else item.flag()
            ),
            "ignore": Value.flag,
        }
        return tuple(NodeSettings(name, **self.read(node, readers)) for name, node in _named(value))

    def guests(self, value: Value) -> tuple[GuestSettings, ...]:
        readers: Readers = {
            "priority": lambda item: item.whole(1, 3),
            "trust": lambda item: tuple(key.text() for key in item.one_or_many()),
        }
        return tuple(GuestSettings(name, **self.read(guest, readers)) for name, guest in _named(value))

    def pools(self, value: Value) -> tuple[PoolSettings, ...]:
        readers: Readers = {
            "type": lambda item: item.choice(["affinity", "anti-affinity", "anti_affinity"]).replace(
                "-", "_"
            ),
            "pin": Value.one_or_many,
            **dict.fromkeys(["hard", "ignore"], Value.flag),
        }
        return tuple(PoolSettings(name, **self.read(pool, readers)) for name, pool in _named(value))

    def constraints(self, value: Value) -> dict[str, Any]:
        kinds = ("affinity", "anti_affinity")
        lists = self.read(value, dict.fromkeys([*kinds, "pin", "ignore"], Value.items))
        for pin in lists.get("pin", []):
            pin.fields(["vm", "nodes"], self.warnings)
        for item in lists.get("ignore", []):
            if item.is_mapping:
                item.fields(["vm"], self.warnings)
        return {
            "rules": tuple(self.rule(kind, item) for kind in kinds for item in lists.get(kind, [])),
            "pins": tuple(
                (pin.require("vm"), pin.require("nodes").one_or_many()) for pin in lists.get("pin", [])
            ),
            "ignore": tuple(
                item.require("vm") if item.is_mapping else item for item in lists.get("ignore", [])
            ),
        }

    def rule(self, kind: str, value: Value) -> SiteRule:
        found = self.read(value, {"name": Value.text, "vms": Value.items, "hard": Value.flag})
        name = found.get("name", f"{kind}-{value.key}")
        return SiteRule(kind, name, value.require("vms").items(), found.get("hard", True))
