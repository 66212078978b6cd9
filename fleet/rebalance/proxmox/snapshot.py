"""Turns a survey into the cluster's YAML format. Nothing here touches the network."""

from __future__ import annotations

import json
import math
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

import yaml

from ballast.common.errors import BallastError, Diagnostic, Place, did_you_mean
from ballast.fleet.rebalance.loader import FORMAT_VERSION, cluster_from_mapping
from ballast.fleet.rebalance.model import Cluster
from ballast.fleet.rebalance.proxmox import history
from ballast.fleet.rebalance.proxmox.api import Row, number
from ballast.fleet.rebalance.proxmox.fit import Judge
from ballast.fleet.rebalance.proxmox.ha import read_ha
from ballast.fleet.rebalance.proxmox.names import Names
from ballast.fleet.rebalance.proxmox.site import NodeSettings, Site
from ballast.fleet.rebalance.proxmox.survey import GUEST_KINDS, Survey
from ballast.fleet.rebalance.tags import unclear_tag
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
    doubts: tuple[Diagnostic, ...]  # those of the warnings about a rule that could not be applied
    replicated: Mapping[str, frozenset[str]]  # guest -> pools whose disks are on its targets already

    def as_yaml(self) -> str:
        return yaml.safe_dump(self.document, sort_keys=False, default_flow_style=None, width=110)

    def as_json(self) -> str:
        return json.dumps(self.document, indent=2) + "\n"


def build_snapshot(survey: Survey, site: Site, baseline: Cluster | None = None) -> Snapshot:
    """`baseline` is the cluster before this run moved anything.

    A node's figures lag behind an arrival, so its host is taken to use no less than it did then.
    """
    builder = _Builder(survey, site, baseline)
    document = builder.document()
    cluster = cluster_from_mapping(document, survey.name)
    notes = [Diagnostic("warning", note) for note in builder.notes()]
    # Best effort may go on past a guest's own rule, since that guest is held. The site's are of unknown reach.
    doubts = [*builder.names.doubts, *([] if cluster.balancing.best_effort else builder.unclear)]
    warnings = (*notes, *builder.names.warnings, *builder.unclear)
    return Snapshot(survey, document, cluster, warnings, tuple(doubts), builder.replicated)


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
    def __init__(self, survey: Survey, site: Site, baseline: Cluster | None) -> None:
        self.survey, self.site, self.baseline = survey, site, baseline
        self.names = Names(survey)
        self.labels = self.names.labels
        self.unclear: list[Diagnostic] = []
        self.replicated: dict[str, frozenset[str]] = {}
        self.settings = {name: keys for keys in site.nodes for name in self.names.nodes([keys.name])}
        self.emptied = {name for name in survey.online if self.must_empty(name)}
        available = {name for name in survey.online if survey.nodes[name].get("hastate") != "maintenance"}
        self.ha = read_ha(survey.ha_resources, survey.ha_rules, survey.ha_groups, available)
        receiving = {name for name in survey.online - self.emptied if not self.settings_of(name).ignore}
        self.judge = Judge(survey, self.ha, receiving, site.migration.local_disks)
        self.pools, self.shared_pools = self.judge.pools, survey.shared_pools
        self.guest_settings = {
            vmid: keys for keys in site.vms for vmid in self.names.guests([keys.name], binding=False)
        }
        self.active = {vmid for vmid in survey.guests if self.takes_room(vmid)}
        # A stopped member of an HA rule takes no RAM, but still follows its partners or bars their way.
        tied = {v for rule in self.ha.rules if self.active.intersection(rule.vmids) for v in rule.vmids}
        self.vms = {vmid: self.guest(vmid) for vmid in survey.guests if vmid in self.active or vmid in tied}

    def settings_of(self, node: str) -> NodeSettings:
        return self.settings.get(node) or NodeSettings(Value(node, ""))

    def must_empty(self, node: str) -> bool:
        settings = self.settings_of(node)
        by_ha = self.survey.nodes[node].get("hastate") == "maintenance"
        return node == self.site.evacuate or (
            not settings.ignore and (by_ha or settings.in_maintenance(self.survey.time))
        )

    def document(self) -> Entry:
        if (leaving := self.site.evacuate) is not None and leaving not in self.survey.nodes:
            hint = did_you_mean(leaving, self.survey.nodes)
            raise BallastError(f'unknown node "{leaving}"', hint, Place(label="--evacuate"))
        for reserve in (self.site.reserve, *(keys.reserve for keys in self.site.nodes)):
            self.names.storages(reserve.get("storage_gb", {}))
        taken = datetime.fromtimestamp(self.survey.time, UTC)
        return {
            "version": FORMAT_VERSION,
            "name": self.survey.name,
            "description": f"Read from Proxmox VE on {taken:%Y-%m-%d at %H:%M} UTC.",
            **_present({"balancing": dict(self.site.balancing)}),
            "nodes": {name: self.node(name) for name in self.survey.nodes},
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
        if survey.facts and not any(facts.interfaces for facts in survey.facts.values()):
            yield "no node lists a bridge, so guests with a network stay; grant SDN.Audit on / to the token"
        yield from survey.notes
        yield from self.ha.notes

    def node(self, name: str) -> Entry:
        row = self.survey.nodes[name]
        if name not in self.survey.online:
            return {"online": False}
        storage = self.local_storage(name)
        settings = self.settings_of(name)
        reserve = {**self.site.reserve, **settings.reserve}
        reserve["storage_gb"] = {
            pool: n for pool, n in reserve.get("storage_gb", {}).items() if pool in storage
        }
        waiting = history.field("iowait", 100)
        hour = self.survey.node_history.get(name, {}).get("hour", [])
        memory = 100 * number(row, "mem") / number(row, "maxmem")
        optional = {
            "reserve": _present(reserve),
            "maintenance": name in self.emptied,
            "ignore": settings.ignore or self.survey.unavailable.get(name),
            "stopped_guests": [
                self.labels[vmid]
                for vmid, guest in self.survey.guests.items()
                if guest["node"] == name and vmid not in self.vms
            ],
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
        return sizes | self.use(name, hour) | _present(optional)

    def use(self, node: str, hour: list[Row]) -> Entry:
        row = self.survey.nodes[node]
        # A node that gives no figure may be full.
        memory = (number(row, "mem", number(row, "maxmem")) - history.reclaimable_bytes(hour, row)) / GIB
        cpu = number(row, "cpu", 1) * number(row, "maxcpu")
        if before := self.baseline and self.baseline.nodes.get(node):
            guests: list[Any] = [entry for entry in self.vms.values() if entry["node"] == node]
            memory = max(
                memory, before.host_memory_gb + sum(g.get("memory_used_gb", g["memory_gb"]) for g in guests)
            )
            cpu = max(cpu, before.host_cores + sum(g.get("cpu_used", g["cpu_usage"]) for g in guests))
        return {"memory_used_gb": _tidy(max(0, memory), 3), "cpu_used": _tidy(max(0, cpu), 3)}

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
            # The host may hold more for a VM than the VM itself reports.
            if row.get("status") == "running" and (used := max(number(row, "mem"), number(row, "memhost"))):
                entry["memory_used_gb"] = _tidy(used / GIB, 3)
            if (now := _tidy(max(0, number(row, "cpu")) * number(row, "maxcpu"), 3)) != entry["cpu_usage"]:
                entry["cpu_used"] = now
        settings = self.guest_settings.get(vmid)
        fit = self.judge.fit(vmid, settings.trust if settings else ())
        self.replicated[self.labels[vmid]] = fit.replicated
        tags = re.findall(r"[^;,\s]+", str(row.get("tags") or config.get("tags", "")))
        if unclear := self.ha.unclear.get(vmid) or unclear_tag(tags, self.survey.nodes):
            hint = "mend it in Proxmox; with --best-effort, only this guest stays"
            self.unclear.append(Diagnostic("warning", f"{self.labels[vmid]}: {unclear}", hint))
        entry |= _present(
            {
                **{key: _percent(averages.get(name, 0)) for key, name in _PRESSURES.items()},
                "priority": settings and settings.priority,
                "disks": {pool: _tidy(size) for pool, size in fit.copied.items()},
                "shared_storage": sorted(fit.shared),
                "tags": tags,
                "ha": vmid in self.ha.managed,
                "barred": fit.barred,
                "blocked": fit.blocked or unclear,
            }
        )
        allowed = (
            self.survey.online.intersection(self.ha.targets.get(vmid, self.survey.online)) - fit.barred.keys()
        )
        if allowed != self.survey.online:
            entry["allowed_nodes"] = sorted(allowed)
        return entry | ({"auto_rebalance": False} if vmid in self.ha.opted_out else {})

    def constraints(self) -> Entry:
        found: dict[str, list[Any]] = {"affinity": [], "anti_affinity": [], "pin": []}

        def add_rule(kind: str, name: str, vmids: Iterable[int], **more: object) -> None:
            if len(members := [self.labels[vmid] for vmid in vmids if vmid in self.vms]) > 1:
                found[kind].append({"name": name, "vms": members, **more})

        for native in self.ha.rules:
            add_rule(
                "affinity" if native.together else "anti_affinity", native.name, native.vmids, origin="pve"
            )

        def add_pins(vmids: Iterable[int], owner: Value, names: Sequence[Value]) -> None:
            if not (allowed := self.names.nodes(names)):
                raise owner.error("its pin names no node that exists", f"use {', '.join(self.survey.nodes)}")
            found["pin"] += [{"vm": self.labels[v], "nodes": list(allowed)} for v in vmids if v in self.vms]

        for rule in self.site.rules:
            add_rule(rule.kind, rule.name, self.names.guests(rule.guests), hard=rule.hard)
        for vmid in sorted(self.ha.bound & self.active):
            if nodes := self.ha.targets[vmid]:
                found["pin"].append({"vm": self.labels[vmid], "nodes": sorted(nodes)})
        for guest, names in self.site.pins:
            add_pins(self.names.guests([guest]), guest, names)
        ignored = self.names.guests(self.site.ignore)
        for pool in self.site.pools:
            members = self.names.pool(pool.name)
            if pool.type:
                add_rule(pool.type, f"pool {pool.name.text()}", members, hard=pool.hard)
            if pool.pin:
                add_pins(members, pool.name, pool.pin)
            ignored += members if pool.ignore else []
        return {**found, "ignore": [self.labels[vmid] for vmid in dict.fromkeys(ignored) if vmid in self.vms]}
