"""Turns a survey into the cluster's YAML format. Nothing here touches the network."""

from __future__ import annotations

import json
import math
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

import yaml

from ballast.common.errors import BallastError, Diagnostic, Place, did_you_mean
from ballast.fleet.rebalance.loader import FORMAT_VERSION, cluster_from_mapping
from ballast.fleet.rebalance.model import Cluster
from ballast.fleet.rebalance.proxmox import history, precondition
from ballast.fleet.rebalance.proxmox.api import Row, number
from ballast.fleet.rebalance.proxmox.devices import Devices, read_devices
from ballast.fleet.rebalance.proxmox.ha import read_ha
from ballast.fleet.rebalance.proxmox.site import Site
from ballast.fleet.rebalance.proxmox.survey import GUEST_KINDS, Survey
from ballast.fleet.yamlfile import Value

GIB = 1 << 30
CURRENT_SPAN = 300  # seconds of I/O wait that count as "now"; Proxmox has that figure only as history
_PRESSURES = {f"{kind}_pressure": f"pressure{kind}some" for kind in ("cpu", "memory", "io")}

Entry = dict[str, Any]


@dataclass(frozen=True)
class Snapshot:
    survey: Survey
    document: Entry
    cluster: Cluster
    warnings: tuple[Diagnostic, ...]

    def as_yaml(self) -> str:
        return yaml.safe_dump(self.document, sort_keys=False, default_flow_style=None, width=110)

    def as_json(self) -> str:
        return json.dumps(self.document, indent=2) + "\n"


def build_snapshot(survey: Survey, site: Site) -> Snapshot:
    builder = _Builder(survey, site)
    document = builder.document()
    cluster = cluster_from_mapping(document, survey.name)
    notes = (Diagnostic("warning", note) for note in builder.notes())
    return Snapshot(survey, document, cluster, (*notes, *builder.warnings, *cluster.warnings))


def _labels(guests: Mapping[int, Row]) -> dict[int, str]:
    """A guest goes by its name, or by NAME/VMID where that name is missing or not its alone."""
    counts = Counter(str(row.get("name", "")) for row in guests.values())
    return {
        vmid: name if name and counts[name] == 1 else f"{name or GUEST_KINDS[row['type']]}/{vmid}"
        for vmid, row in guests.items()
        for name in [str(row.get("name", ""))]
    }


def _tidy(value: float, digits: int = 6) -> float:
    return int(rounded) if (rounded := round(float(value), digits)).is_integer() else rounded


def _percent(value: float) -> float:
    return _tidy(min(100, max(0, value)), 2)


def _present(entry: Entry) -> Entry:
    return {key: value for key, value in entry.items() if value}


def _cpus(row: Row, config: Row, in_use: float) -> int:
    if row["type"] == "qemu":
        return int(max(number(row, "maxcpu"), number(config, "sockets", 1) * number(config, "cores", 1)))
    # A container without a limit reports every CPU of its host, so it counts for what it uses.
    return max(1, math.ceil(number(config, "cores") or number(config, "cpulimit") or in_use))


def _memory_gb(row: Row, config: Row) -> float:
    configured = re.search(r"\d{1,12}", str(config.get("memory", 512)))  # MiB, or "current=MiB"
    return _tidy(number(row, "maxmem") / GIB or (int(configured[0]) / 1024 if configured else 0))


class _Builder:
    def __init__(self, survey: Survey, site: Site) -> None:
        self.survey, self.site = survey, site
        self.warnings: list[Diagnostic] = []
        self.labels = _labels(survey.guests)
        self.shared_pools = {str(row.get("storage")) for row in survey.storages if number(row, "shared")}
        self.pools: dict[str, dict[str, Row]] = defaultdict(dict)
        for row in survey.storages:
            if row.get("status") == "available":
                self.pools[str(row.get("node"))][str(row.get("storage"))] = row
        available = {name for name in survey.online if survey.nodes[name].get("hastate") != "maintenance"}
        self.ha = read_ha(survey.ha_resources, survey.ha_rules, survey.ha_groups, available)
        self.replicas: dict[int, set[str]] = defaultdict(set)
        for job in survey.replication:
            self.replicas[int(number(job, "guest"))].add(str(job.get("target")))
        self.active = {vmid for vmid in survey.guests if self.takes_room(vmid)}
        # A stopped member of an HA rule takes no RAM, but still follows its partners or bars their way.
        tied = {v for rule in self.ha.rules if self.active.intersection(rule.vmids) for v in rule.vmids}
        self.vms = {vmid: self.guest(vmid) for vmid in survey.guests if vmid in self.active or vmid in tied}

    def document(self) -> Entry:
        for name, priority in self.site.priorities:
            for vmid in self.guests_called([name]):
                self.vms[vmid]["priority"] = priority
        overrides = {node: keys for name, keys in self.site.nodes for node in self.nodes_called([name])}
        if (leaving := self.site.evacuate) is not None:
            if leaving not in self.survey.nodes:
                hint = did_you_mean(leaving, self.survey.nodes)
                raise BallastError(f'unknown node "{leaving}"', hint, Place(label="--evacuate"))
            overrides[leaving] = {**overrides.get(leaving, {}), "maintenance": True}
        taken = datetime.fromtimestamp(self.survey.time, UTC)
        return {
            "version": FORMAT_VERSION,
            "name": self.survey.name,
            "description": f"Read from Proxmox VE on {taken:%Y-%m-%d at %H:%M} UTC.",
            **_present({"balancing": dict(self.site.balancing)}),
            "nodes": {name: self.node(name, overrides.get(name, {})) for name in self.survey.nodes},
            "vms": {self.labels[vmid]: entry for vmid, entry in self.vms.items()},
            **_present({"constraints": _present(self.constraints())}),
        }

    def notes(self) -> Iterator[str]:
        survey = self.survey
        if not survey.quorate:
            yield "the cluster has no quorum, so nothing can migrate"
        for name in sorted(survey.nodes.keys() - survey.online):
            yield f"{name} is offline, so it is neither a source nor a target"
        if re.search(r"ha-auto-rebalance\W+(1|True)", str(survey.options.get("crs", ""))):
            yield "Proxmox's own balancer (ha-auto-rebalance) is on, and will compete with this one"
        yield from survey.notes
        yield from self.ha.notes

    def node(self, name: str, override: Mapping[str, Any]) -> Entry:
        row = self.survey.nodes[name]
        if name not in self.survey.online:
            return {"online": False}
        storage = self.local_storage(name)
        reserve = {**self.site.reserve, **override.get("reserve", {})}
        reserve["storage_gb"] = {
            pool: n for pool, n in reserve.get("storage_gb", {}).items() if pool in storage
        }
        waiting = history.field("iowait", 100)
        hour = self.survey.node_history.get(name, {}).get("hour", [])
        memory = 100 * number(row, "mem") / number(row, "maxmem")
        optional = {
            "reserve": _present(reserve),
            "maintenance": row.get("hastate") == "maintenance" or override.get("maintenance"),
            "storage_free": storage,
            "shared_storage": sorted(self.shared_pools.intersection(self.pools[name])),
            "cpu_percent": self.figure(name, 100 * number(row, "cpu"), history.field("cpu", 100)),
            "memory_percent": self.figure(name, memory, history.memory_percent),
            "iowait_percent": self.figure(name, history.average(hour, waiting, CURRENT_SPAN) or 0, waiting),
        }
        sizes = {
            "cpu_total": int(number(row, "maxcpu")),
            "memory_total_gb": _tidy(number(row, "maxmem") / GIB),
        }
        return sizes | _present(optional)

    def figure(self, node: str, current: float, figure: history.Figure) -> Entry:
        points = self.survey.node_history.get(node, {})
        spans = {"day": history.DAY, "week": history.WEEK}
        averages = {name: history.average(points.get(name, []), figure, span) for name, span in spans.items()}
        return {name: _percent(n) for name, n in {"current": current, **averages}.items() if n is not None}

    def local_storage(self, node: str) -> dict[str, float]:
        """The format wants capacity: what is free, and what the listed guests would free by leaving."""
        own: dict[str, float] = defaultdict(float)
        for entry in self.vms.values():
            for pool, size in entry.get("disks", {}).items() if entry["node"] == node else ():
                own[pool] += size
        return {
            pool: _tidy(
                math.ceil(1000 * (max(0, number(row, "maxdisk") - number(row, "disk")) / GIB + own[pool]))
                / 1000
            )
            for pool, row in sorted(self.pools[node].items())
            if pool not in self.shared_pools
            and (pool in own or re.search("images|rootdir", str(row.get("content", "images"))))
        }

    def takes_room(self, vmid: int) -> bool:
        row = self.survey.guests[vmid]
        if number(row, "template") or number(self.survey.configs.get(vmid, {}), "template"):
            return False
        return row.get("status") != "stopped" or (vmid in self.ha.managed and row.get("hastate") == "started")

    def guest(self, vmid: int) -> Entry:
        row, config = self.survey.guests[vmid], self.survey.configs.get(vmid, {})
        entry: Entry = {"vmid": vmid, "type": GUEST_KINDS[row["type"]], "node": row["node"]}
        if row["node"] not in self.survey.online:
            return entry
        averages = self.survey.guest_averages.get(vmid, {})
        in_use = max(0, averages.get("cpu", number(row, "cpu"))) * number(row, "maxcpu")
        entry |= {"cpu": 0, "cpu_usage": 0, "memory_gb": 0}
        if vmid in self.active:
            entry |= {"cpu": _cpus(row, config, in_use), "cpu_usage": _tidy(in_use, 3)}
            entry["memory_gb"] = _memory_gb(row, config)
        devices = read_devices(config, self.shared_pools)
        here = self.pools[row["node"]]
        entry |= _present(
            {
                **{key: _percent(averages.get(name, 0)) for key, name in _PRESSURES.items()},
                "disks": {pool: _tidy(size) for pool, size in devices.local.items() if pool in here},
                "shared_storage": sorted(devices.shared),
                "tags": re.findall(r"[^;,\s]+", str(row.get("tags") or config.get("tags", ""))),
                "ha": vmid in self.ha.managed,
            }
        )
        targets = self.targets(vmid, devices)
        if targets != self.survey.online:
            entry["allowed_nodes"] = sorted(targets)
        return entry | _present({"blocked": next(self.blockers(vmid, devices), "")})

    def targets(self, vmid: int, devices: Devices) -> set[str]:
        row = self.survey.guests[vmid]
        nodes = self.ha.targets.get(vmid, self.survey.online) & self.survey.online
        if row["type"] == "qemu" and vmid in self.replicas:
            nodes &= self.replicas[vmid] | {row["node"]}
        answer = self.survey.preconditions.get(vmid, {})
        return {
            node
            for node in nodes
            if devices.local.keys() <= self.pools[node].keys()
            and not any(precondition.obstacles(answer, node, lasting_only=True))
        }

    def blockers(self, vmid: int, devices: Devices) -> Iterator[str]:
        row, config = self.survey.guests[vmid], self.survey.configs.get(vmid, {})
        if lock := row.get("lock") or config.get("lock"):
            yield f"it is locked ({lock})"
        if vmid in self.survey.unreadable:
            yield self.survey.unreadable[vmid]
        if vmid in self.active and row.get("status") != "running":
            yield f"its status is {row.get('status')}"
        if vmid in self.ha.managed and row.get("hastate", "started") not in ("started", "stopped"):
            yield f"its HA state is {row['hastate']}"
        yield from devices.blockers
        for pool in sorted(devices.local.keys() - self.pools[row["node"]].keys()):
            yield f"its storage {pool} is not available, or the token cannot see it"
        replicated = vmid in self.replicas and not devices.unreplicated
        if row["type"] == "qemu" and devices.local and "parent" in config and not replicated:
            yield "it has snapshots on local disks that are not replicated"

    def constraints(self) -> Entry:
        found: dict[str, list[Any]] = {"affinity": [], "anti_affinity": [], "pin": []}

        def add_rule(kind: str, name: str, vmids: Iterable[int], **more: object) -> None:
            if len(members := [self.labels[vmid] for vmid in vmids if vmid in self.vms]) > 1:
                found[kind].append({"name": name, "vms": members, **more})

        for native in self.ha.rules:
            add_rule(
                "affinity" if native.together else "anti_affinity", native.name, native.vmids, origin="pve"
            )
        for rule in self.site.rules:
            add_rule(rule.kind, rule.name, self.guests_called(rule.guests), hard=rule.hard)
        for vmid in sorted(self.ha.bound & self.active):
            if nodes := self.ha.targets[vmid]:
                found["pin"].append({"vm": self.labels[vmid], "nodes": sorted(nodes)})
        for guest, names in self.site.pins:
            if not (allowed := self.nodes_called(names)):
                raise guest.error("its pin names no node that exists", f"use {', '.join(self.survey.nodes)}")
            found["pin"] += [
                {"vm": self.labels[v], "nodes": list(allowed)} for v in self.guests_called([guest])
            ]
        return {**found, "ignore": [self.labels[vmid] for vmid in self.guests_called(self.site.ignore)]}

    def guests_called(self, names: Iterable[Value]) -> list[int]:
        """By vmid or by name. A name that several guests have means them all."""
        found = []
        for name in names:
            text = name.text()
            vmids = [
                v
                for v, row in self.survey.guests.items()
                if text in (str(v), row.get("name"), self.labels[v])
            ]
            if not vmids:
                hint = did_you_mean(text, self.labels.values()) if len(self.warnings) < 20 else ""
                self.warnings.append(name.warning(f'unknown guest "{text}" is left out', hint))
            found += vmids
        return [vmid for vmid in dict.fromkeys(found) if vmid in self.vms]

    def nodes_called(self, names: Iterable[Value]) -> list[str]:
        found = []
        for name in names:
            if (text := name.text()) in self.survey.nodes:
                found.append(text)
            else:
                hint = did_you_mean(text, self.survey.nodes)
                self.warnings.append(name.warning(f'unknown node "{text}" is left out', hint))
        return found
