"""Rewrites ProxLB's settings as ours, and says where the two differ. It follows ProxLB's manual.

A file with `proxmox_api` is ProxLB's own, so its defaults and its meanings hold. In any other, only the keys
that we do not have are taken as ProxLB's. A key that neither has stays as it is, to draw its warning later.
"""

from __future__ import annotations

import ipaddress
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from ballast.common.errors import Diagnostic
from ballast.fleet.rebalance.model import GUEST_TYPES
from ballast.fleet.rebalance.proxmox.access import Token, base_urls
from ballast.fleet.rebalance.proxmox.windows import DAY, DAYS, WEEK, minute_of_day
from ballast.fleet.yamlfile import Value, from_plain

_PARALLEL_JOBS, _BALANCINESS = 5, 10  # its defaults
_EAGER_LEVEL = 4  # ProxLB does not weigh a move's cost, and level 3 would leave a large cluster uneven
_SECTIONS = ("proxmox_api", "proxmox_cluster", "service", "solver")
_NO_EFFECT = {
    "enforce_affinity": "Ballast always mends a broken rule, and moves nothing if it cannot; see --best-effort",
    "enforce_pinning": "Ballast always mends a broken pin, and moves nothing if it cannot; see --best-effort",
    "balance_larger_guests_first": "Ballast takes the moves that gain most for what they copy",
}


@dataclass
class Translation:
    top: Value
    token: Token | None = None
    notes: list[Diagnostic] = field(default_factory=list)  # what differs
    doubts: list[Diagnostic] = field(default_factory=list)  # what was not understood


def translate(top: Value) -> Translation:
    return _Translator(top).translation()


class _Translator:
    def __init__(self, top: Value) -> None:
        self.result = Translation(top)
        self.whole = "proxmox_api" in top.entries()
        self.nothing = Value("", top.file)
        self.ours: dict[str, Any] = {key: item for key, item in top.entries().items() if key not in _SECTIONS}
        self.lines: dict[tuple[str, ...], int] = {}

    def translation(self) -> Translation:
        sections = self.result.top.entries()
        api, cluster, service, solver = (sections.get(name, self.nothing) for name in _SECTIONS)
        self.api(api)
        self.cluster(cluster)
        self.balancing(sections.get("balancing", self.nothing))
        self.service(service)
        self.solver(solver)
        self.result.top = from_plain(self.ours, self.result.top.file)
        for path, line in self.lines.items():
            value = self.result.top
            for key in path:
                value = value.entries()[key]
            value.line = value.line or line
        return self.result

    def section(self, *path: str) -> dict[str, Any]:
        """Our mapping at this path, made if need be."""
        found = self.ours
        for key in path:
            if isinstance(inner := found.setdefault(key, {}), Value):
                found[key] = dict(inner.entries())
            found = found[key]
        return found

    def put(self, source: Value, *path: str, value: object = None) -> None:
        """Sets one of our keys, to `value` or else as `source` is. Ours wins where the file has it too."""
        self.section(*path[:-1]).setdefault(path[-1], source if value is None else value)
        for end in range(1, len(path) + 1):
            self.lines.setdefault(path[:end], source.line)

    def note(self, value: Value, message: str, hint: str = "") -> None:
        self.result.notes.append(Diagnostic("note", message, hint, value.place))

    def fields(self, value: Value, *known: str) -> dict[str, Value]:
        return value.fields(known, self.result.doubts)

    def api(self, value: Value) -> None:
        logins = ("user", "pass", "token_id", "token_secret")
        keys = self.fields(value, "hosts", *logins, "ssl_verification", "timeout", "retries", "wait_time")
        if "hosts" in keys:
            self.put(
                keys["hosts"], "url", value=list(filter(None, map(self.address, keys["hosts"].one_or_many())))
            )
        if "token_secret" in keys:
            name = f"{value.require('user').text()}!{value.require('token_id').text()}"
            self.result.token = Token.parse(f"{name}={keys['token_secret'].text()}")
            if self.result.token is None:
                raise value.error(
                    "user, token_id and token_secret do not make a token", "write user as NAME@REALM"
                )
        elif "pass" in keys:
            self.note(keys["pass"], "Ballast logs in with a token, never a password", "give --token-file")
        if "user" in keys:
            self.note(
                keys["user"], "Ballast also checks bridges, which needs SDN.Audit", "grant PVEAuditor on /"
            )
        if "ssl_verification" in keys and not keys["ssl_verification"].flag():
            hint = "give --ca-file a copy of /etc/pve/pve-root-ca.pem"
            self.note(keys["ssl_verification"], "Ballast always checks the certificate", hint)

    def address(self, value: Value) -> str | None:
        """Without brackets, what follows the last colon of an IPv6 address is its port, if it can be."""
        text = value.text()
        host, _, port = text.rpartition(":")
        if _is_ipv6(host) and port.isdecimal():
            text = f"[{host}]:{port}"
        elif _is_ipv6(text):
            text = f"[{text}]"
        try:
            base_urls(text)
        except ValueError:
            self.note(value, "this is not an address, and is left out")
            return None
        return text

    def cluster(self, value: Value) -> None:
        keys = self.fields(
            value, "maintenance_nodes", "maintenance_nodes_schedule", "ignore_nodes", "overprovisioning"
        )
        for theirs, ours in (("maintenance_nodes", "maintenance"), ("ignore_nodes", "ignore")):
            for node in keys[theirs].one_or_many() if theirs in keys else ():
                self.put(node, "nodes", node.text(), ours, value=True)
        if "maintenance_nodes_schedule" in keys:
            self.schedule(keys["maintenance_nodes_schedule"])
        if "overprovisioning" in keys and keys["overprovisioning"].flag():
            message = "Ballast gives guests more RAM than a node has only up to a ratio that you set"
            if "memory_overcommit" not in self.section("balancing"):
                self.note(keys["overprovisioning"], message, "add balancing.memory_overcommit, such as 1.5")

    def schedule(self, value: Value) -> None:
        keys = self.fields(value, "duration", "pre-migration", "schedules")
        early = keys["pre-migration"].whole(0, WEEK) if "pre-migration" in keys else 0
        for node, times in keys.get("schedules", self.nothing).entries().items():
            minutes = early + round(60 * value.require("duration").number(0.02, WEEK / 60))
            windows = []
            for time in times.one_or_many():
                day, _, hour = time.text().lower().partition(",")
                if day.strip() not in DAYS or (minute := minute_of_day(hour)) is None:
                    raise time.expected('a time such as "Monday, 8:00"', "put it in quotes")
                index, start = divmod((DAYS.index(day.strip()) * DAY + minute - early) % WEEK, DAY)
                clock = f"{start // 60:02}:{start % 60:02}"
                windows.append({"days": [DAYS[index]], "start_time": clock, "duration": f"{minutes}m"})
            self.put(times, "nodes", node, "maintenance", value=windows)

    def balancing(self, value: Value) -> None:
        readers: dict[str, Callable[[Value], None]] = {
            "enable": self.enable,
            "balance_types": lambda item: self.put(item, "balancing", "guest_types"),
            "live": self.live,
            "with_local_disks": lambda item: self.put(item, "migration", "local_disks"),
            "with_conntrack_state": lambda item: self.put(item, "migration", "conntrack_state"),
            "max_job_validation": lambda item: self.put(item, "migration", "timeout"),
            "node_resource_reserve": self.reserves,
            "pools": self.pools,
            **dict.fromkeys(_NO_EFFECT, lambda item: self.note(item, _NO_EFFECT[item.key])),
        }
        if self.whole:
            readers["max_node_inflow"] = lambda item: self.put(item, "migration", "max_moves_per_node")
        names = [*readers, "parallel", "parallel_jobs", "psi", *["balanciness"] * self.whole]
        if not self.whole and value.entries().keys().isdisjoint(names):
            return
        ours = self.section("balancing")
        theirs = {name: item for name in names if name in ours and not (item := ours.pop(name)).is_null}
        for name, item in theirs.items():
            if name in readers:
                readers[name](item)
        if self.whole or "parallel" in theirs or "parallel_jobs" in theirs:
            parallel = "parallel" in theirs and theirs["parallel"].flag()
            jobs = theirs["parallel_jobs"].whole(1) if "parallel_jobs" in theirs else _PARALLEL_JOBS
            self.put(value, "balancing", "max_parallel_migrations", value=jobs if parallel else 1)
        if self.whole:
            self.meanings(value, theirs)
        elif "balanciness" in ours:
            message = "this is Ballast's level, of which 5 is the most eager, and not ProxLB's points"
            self.note(ours["balanciness"], message, "tolerance takes points")
        if "psi" in theirs and "mode" in ours and ours["mode"].text().lower() == "psi":
            hint = "remove them, and set balanciness to the points of pressure by which nodes may differ"
            self.result.doubts.append(theirs["psi"].warning("Ballast has no thresholds on pressure", hint))

    def meanings(self, value: Value, theirs: dict[str, Value]) -> None:
        """The keys that both have, and read differently."""
        where = theirs.get("balanciness", value)
        points = where.number(0, 100) if "balanciness" in theirs else _BALANCINESS
        self.put(where, "balancing", "tolerance", value=points)
        self.put(where, "balancing", "balanciness", value=_EAGER_LEVEL)
        self.note(
            where,
            f"balanciness is read as a tolerance of {points:g} points; beyond it, Ballast evens the load fully",
        )
        mode = self.section("balancing").setdefault("mode", from_plain("used"))
        if mode.text().lower() == "psi":
            self.put(mode, "migration", "max_moves", value=1)
            self.note(mode, "as in ProxLB, each run moves one guest", "keep --interval at 1h or more")
        if "cpu_overcommit" not in value.entries():
            self.note(
                value, "Ballast allows 2 vCPUs for each CPU", "set cpu_overcommit if your nodes hold more"
            )

    def enable(self, value: Value) -> None:
        if not value.flag():
            self.section("migration")["blackouts"] = [{"name": "balancing.enable: false"}]

    def live(self, value: Value) -> None:
        if not value.flag():
            ours = self.section("balancing")
            types = (
                [item.choice(GUEST_TYPES) for item in ours["guest_types"].one_or_many()]
                if "guest_types" in ours
                else GUEST_TYPES
            )
            ours["guest_types"] = [kind for kind in types if kind != "vm"]
            self.note(value, "Ballast never shuts a VM down to move it, so VMs stay")

    def reserves(self, value: Value) -> None:
        for node, item in value.entries().items():
            if memory := self.fields(item, "memory").get("memory"):
                owner = () if node in ("default", "defaults") else ("nodes", node)
                self.put(item, *owner, "reserve", "memory_gb", value=memory)

    def pools(self, value: Value) -> None:
        for name, pool in value.entries().items():
            self.put(
                pool,
                "pools",
                name,
                value={key: item for key, item in pool.entries().items() if key != "strict"},
            )
            if (strict := pool.entries().get("strict")) and not strict.flag():
                self.note(strict, "Ballast's pins are always strict")

    def service(self, value: Value) -> None:
        keys = self.fields(value, "daemon", "enable_ha", "schedule", "delay", "log_level")
        if "daemon" in keys and keys["daemon"].flag():
            schedule = self.fields(keys.get("schedule", self.nothing), "interval", "format")
            unit = schedule["format"].choice(["hours", "minutes"])[0] if "format" in schedule else "h"
            interval = schedule["interval"].whole(1) if "interval" in schedule else 12
            self.note(
                keys["daemon"],
                "Ballast runs once, unless told to repeat",
                f"give --interval {interval}{unit}",
            )
        if "enable_ha" in keys and keys["enable_ha"].flag():
            self.note(
                keys["enable_ha"], "Ballast elects no leader", "run it on one machine, such as an HA guest"
            )
        if "delay" in keys and (delay := keys["delay"].entries().get("enable")) and delay.flag():
            self.note(delay, "Ballast starts at once", "delay it with a systemd timer")

    def solver(self, value: Value) -> None:
        known = ("enable", "mode", "log_dir", "timeout_seconds", "use_reservations", "active_step_retries")
        keys = self.fields(value, *known)
        if "active_step_retries" in keys:
            self.put(keys["active_step_retries"], "migration", "max_replans")
        if keys.keys() - {"active_step_retries"}:
            self.note(
                value,
                "Ballast always solves, and always keeps reserves",
                "see --apply, --time-limit and --log",
            )


def _is_ipv6(text: str) -> bool:
    try:
        ipaddress.IPv6Address(text)
    except ValueError:
        return False
    return True
