"""Judges where each guest can run, from what it needs and what the nodes have."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Iterator
from dataclasses import dataclass

from ballast.fleet.rebalance.proxmox import precondition
from ballast.fleet.rebalance.proxmox.api import Row, number
from ballast.fleet.rebalance.proxmox.ha import HighAvailability
from ballast.fleet.rebalance.proxmox.needs import Disk, Needs, read_needs
from ballast.fleet.rebalance.proxmox.networks import bridges_of, is_private, network_obstacle
from ballast.fleet.rebalance.proxmox.processors import Processor, processor_obstacle
from ballast.fleet.rebalance.proxmox.survey import NodeFacts, Survey

# Types of local storage from which Proxmox can copy a container's volumes, and those with their snapshots.
_COPYABLE = ("dir", "zfspool", "lvmthin", "lvm", "btrfs")
_COPYABLE_WITH_SNAPSHOTS = ("zfspool", "btrfs")


@dataclass(frozen=True)
class Fit:
    blocked: str  # why it can go nowhere
    barred: dict[str, str]  # node -> why it cannot go there
    copied: dict[str, float]  # local pool -> GiB that a move would copy
    replicated: frozenset[str]  # pools whose disks are on each possible target already
    shared: set[str]


class Judge:
    def __init__(
        self, survey: Survey, ha: HighAvailability, receiving: Collection[str], local_disks: bool
    ) -> None:
        """`receiving` names the nodes that take guests. Without `local_disks`, a guest that has any stays."""
        self.survey, self.ha, self.receiving, self.local_disks = survey, ha, receiving, local_disks
        self.shared_pools = survey.shared_pools
        self.pools: dict[str, dict[str, Row]] = defaultdict(dict)
        for row in survey.storages:
            if row.get("status") == "available":
                self.pools[str(row.get("node"))][str(row.get("storage"))] = row
        self.facts = {node: survey.facts.get(node, NodeFacts()) for node in survey.online}
        self.bridges = {node: bridges_of(survey, node) for node in survey.online}
        self.processors = {n: Processor.read(survey.nodes[n], self.facts[n].status) for n in survey.online}
        self.jobs: dict[int, list[Row]] = defaultdict(list)
        for job in survey.replication:
            self.jobs[int(number(job, "guest"))].append(job)

    def fit(self, vmid: int, trusted: Collection[str]) -> Fit:
        row = self.survey.guests[vmid]
        needs = read_needs(vmid, self.survey.configs.get(vmid, {}), self.shared_pools, trusted)
        others = sorted(self.survey.online - {row["node"]})
        barred = {
            node: why for node in others if (why := next(self.obstacles(vmid, needs, node, trusted), ""))
        }
        copied, replicas = needs.disks, self.replicas(vmid)
        ready = {
            node for node in others if replicas.get(node) and node in self.receiving and node not in barred
        }
        if ready:  # it goes only there, so its replicated disks need no room, and cost nothing
            copied = [disk for disk in needs.disks if not self.is_replicated(row["node"], disk)]
        if (ready and copied != needs.disks) or (replicas and row["type"] == "qemu"):
            barred = {
                node: f"{node} has no replica of it" for node in others if node not in (ready or replicas)
            } | barred
        sizes: dict[str, float] = defaultdict(float)
        for disk in copied:
            if disk.pool in self.pools[row["node"]]:
                sizes[disk.pool] += disk.gb
        replicated = frozenset(disk.pool for disk in needs.disks if disk not in copied)
        return Fit(next(self.ties(vmid, needs, trusted), ""), barred, sizes, replicated, needs.shared)

    def replicas(self, vmid: int) -> dict[str, bool]:
        """Each node that a job replicates it to, and whether its disks have got there."""
        home = self.survey.guests[vmid]["node"]
        states = {state.get("id"): state for state in self.facts[home].replication}
        return {
            # A job turns round after a move, but its record may lag.
            str(job.get("source") if job.get("target") == home else job.get("target")): (
                bool(number(states[job.get("id")], "last_sync"))
                if job.get("id") in states
                else not number(job, "disable")
            )
            for job in self.jobs[vmid]
            if not job.get("remove_job")
        }

    def pool_type(self, node: str, disk: Disk) -> str:
        return str(self.pools[node].get(disk.pool, {}).get("plugintype", ""))

    def is_replicated(self, node: str, disk: Disk) -> bool:
        return disk.replicable and self.pool_type(node, disk) == "zfspool"

    def obstacles(self, vmid: int, needs: Needs, node: str, trusted: Collection[str]) -> Iterator[str]:
        survey, row = self.survey, self.survey.guests[vmid]
        home, is_vm = row["node"], row["type"] == "qemu"
        if node not in self.ha.targets.get(vmid, [node]):
            yield f"its HA rule keeps it off {node}"
        for pool in sorted({disk.pool for disk in needs.disks} - self.pools[node].keys()):
            yield f"{node} lacks the storage {pool}"
        # Proxmox tells the size of a VM's unused disk before its move. A container's may be all of the pool's use.
        for disk in (disk for disk in needs.disks if not (is_vm or disk.gb or disk.key in trusted)):
            here, there = (self.pools[name].get(disk.pool, {}) for name in (home, node))
            replicated = self.replicas(vmid).get(node) and self.is_replicated(home, disk)
            if not replicated and number(here, "disk") > number(there, "maxdisk") - number(there, "disk"):
                yield f"{disk.key} has no known size, and may not fit in {disk.pool} on {node}"
        for plug in needs.networks.values():
            if why := network_obstacle(plug, self.bridges[home], self.bridges[node]):
                yield f"{node} {why}"
        config = {key: value for key, value in survey.configs.get(vmid, {}).items() if key in ("cpu", "kvm")}
        if "cpu" in trusted:
            config.pop("cpu", None)
        if why := processor_obstacle(is_vm, config, self.processors[home], self.processors[node]):
            yield why
        if needs.highest_cpu >= number(survey.nodes[node], "maxcpu"):
            yield f"its affinity names CPU {needs.highest_cpu}, which {node} lacks"
        machine, newest = survey.machines.get(vmid) or needs.machine, self.facts[node].newest_machine
        if machine and newest and machine > newest:
            yield f"the QEMU of {node} is too old for its machine version, {machine[0]}.{machine[1]}"
        modes = {number(survey.nodes[name], "cgroup-mode") for name in (home, node)}
        if not is_vm and modes == {1, 2}:
            yield f"{node} uses another version of cgroups than {home}"
        yield from precondition.obstacles(survey.preconditions.get(vmid, {}), node, lasting_only=True)

    def ties(self, vmid: int, needs: Needs, trusted: Collection[str]) -> Iterator[str]:
        row, config = self.survey.guests[vmid], self.survey.configs.get(vmid, {})
        home, managed = row["node"], vmid in self.ha.managed
        if lock := row.get("lock") or config.get("lock"):
            yield f"it is locked ({lock})"
        if vmid in self.survey.unreadable:
            yield self.survey.unreadable[vmid]
        if row.get("status") not in ("running", "stopped") or (
            row.get("status") == "stopped" and managed and row.get("hastate") == "started"
        ):
            yield f"its status is {row.get('status')}"
        if managed and row.get("hastate", "started") not in ("started", "stopped"):
            yield f"its HA state is {row['hastate']}"
        yield from needs.ties
        yield from self.storage_ties(vmid, needs)
        for key, plug in needs.networks.items():
            if not any(plug["bridge"] in bridges for bridges in self.bridges.values()):
                yield f"not even {home} lists its bridge {plug['bridge']}; the token may lack SDN.Audit"
            elif key not in trusted and is_private(plug["bridge"], self.bridges[home]):
                yield f"{key} is on the bridge {plug['bridge']}, which has no port to other nodes"

    def storage_ties(self, vmid: int, needs: Needs) -> Iterator[str]:
        row = self.survey.guests[vmid]
        home = row["node"]
        has_snapshots = vmid in self.survey.with_snapshots or "parent" in self.survey.configs.get(vmid, {})
        for disk in needs.disks:
            kind = self.pool_type(home, disk)
            if disk.pool not in self.pools[home]:
                yield f"its storage {disk.pool} is not available, or the token cannot see it"
            elif not self.local_disks:
                yield f"{disk.key} is on local storage, and local_disks is false"
            elif row["type"] == "qemu":
                if has_snapshots and not (self.replicas(vmid) and disk.replicable):
                    yield "it has snapshots on local disks that are not replicated"
            elif has_snapshots and kind not in _COPYABLE_WITH_SNAPSHOTS:
                yield f"it has snapshots on {disk.pool}, and only those on ZFS or Btrfs can move"
            elif kind and kind not in _COPYABLE:
                yield f"Proxmox cannot copy {disk.key} from a storage of the type {kind}"
