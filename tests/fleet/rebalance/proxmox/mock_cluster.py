"""A Proxmox VE cluster in memory, built from the API's documented behaviour. `mock_server` puts it on HTTP."""

import re
import time
from collections import Counter
from dataclasses import dataclass, field

GIB = 1 << 30
ALL_RIGHTS = ("Sys.Audit", "VM.Audit", "Datastore.Audit", "VM.Migrate")
RRD_STEPS = {  # version -> timeframe -> (seconds, points)
    8: {"hour": (60, 70), "day": (1800, 70), "week": (10800, 70)},
    9: {"hour": (60, 60), "day": (60, 1440), "week": (1800, 336)},
}

XEON = {
    "vendor": "GenuineIntel",
    "model": "Intel(R) Xeon(R) Gold 6230",
    "flags": "lm vmx aes pni avx avx2 avx512f",
}
POOL_TYPES = {"local-lvm": "lvmthin", "local-zfs": "zfspool", "local-odd": "drbd"}


class Fault(Exception):
    def __init__(self, status, message, errors=None):
        self.status, self.message, self.errors = status, message, errors


@dataclass
class Node:
    name: str
    memory_gb: float = 64
    cpus: int = 32
    status: str = "online"
    hastate: str = "online"
    reachable: bool = True
    version: int | None = None  # where it differs from the cluster's
    cpu: float = 0.1
    pools: dict = field(default_factory=lambda: {"local-lvm": 1000})  # name -> GiB
    shared: tuple = ("ceph",)
    other_use: dict = field(default_factory=dict)  # GiB in a pool that no guest's size accounts for
    history: object = None  # age in seconds -> fields of a point
    host_gb: float = 0  # memory in use that is no guest's
    bridges: dict = field(default_factory=lambda: {"vmbr0": {}})  # name -> further fields
    processor: dict = field(default_factory=lambda: XEON)
    machine: str = "9.2"  # the newest that its QEMU has
    row: dict = field(default_factory=dict)  # further fields among the resources
    unreachable_by_ssh: bool = False


@dataclass
class Guest:
    vmid: int
    node: str
    memory_gb: float = 4
    cpus: int = 2
    name: str | None = None
    type: str = "qemu"
    status: str = "running"
    cpu: float = 0.25
    used_gb: float = 1
    tags: str = ""
    lock: str | None = None
    template: bool = False
    hastate: str | None = None
    config: dict = field(default_factory=dict)
    precondition: dict = field(default_factory=dict)
    history: object = None
    seconds: float = 20  # that its migration takes
    ha_delay: float | None = 10  # until HA begins one; None is never
    fails_with: str | None = None
    exit_status: str = "OK"
    restarts: bool = True
    runs_for: float | None = None  # seconds, after it arrives
    snapshots: dict = field(default_factory=dict)  # name -> the keys that differ in it
    row: dict = field(default_factory=dict)

    @property
    def sid(self):
        return f"{'vm' if self.type == 'qemu' else 'ct'}:{self.vmid}"

    def volumes(self):
        """(volume, GiB) for each disk on a storage."""
        for value in map(str, self.config.values()):
            if (match := re.match(r"([\w-]+:[^,]+).*size=(\d+)G", value)) and "cdrom" not in value:
                yield match[1], int(match[2])


class MockCluster:
    def __init__(self, version=9, now=time.time):
        self.version, self.now = version, now
        self.nodes, self.guests = {}, {}
        self.rights = set(ALL_RIGHTS)
        self.quorate = True
        self.ha_resources, self.ha_rules, self.ha_groups, self.replication = [], [], [], []
        self.options = {}
        self.vnets, self.zones, self.more_rows, self.replication_states = [], [], [], []
        self.tasks, self.agenda = [], []
        self.posts = []  # (vmid, form) of every request to migrate, even a refused one
        self.flying = {}  # vmid -> target
        self.most_at_once = 0
        self.peak_memory = Counter()

    def add_node(self, name, memory_gb=64, **more):
        self.nodes[name] = Node(name, memory_gb, **more)
        return self.nodes[name]

    def add_guest(self, vmid, node, memory_gb=4, ha=None, **more):
        """`ha` is True, or further fields of its HA resource."""
        guest = self.guests[vmid] = Guest(vmid, node, memory_gb, **{"name": f"g{vmid}", **more})
        if ha:
            guest.hastate = guest.hastate or ("started" if guest.status == "running" else "stopped")
            self.ha_resources.append({"sid": guest.sid, "state": "started", **({} if ha is True else ha)})
        return guest

    def add_rule(self, name, vmids, **fields):
        kind = "node-affinity" if "nodes" in fields else "resource-affinity"
        sids = ",".join(self.guests[vmid].sid for vmid in vmids)
        self.ha_rules.append({"rule": name, "type": kind, "resources": sids, **fields})

    @property
    def placement(self):
        self.advance()
        return {vmid: guest.node for vmid, guest in self.guests.items()}

    def later(self, seconds, action, start=None):
        """`action` is given the time for which it was set."""
        self.agenda.append(((start or self.now()) + seconds, action))

    def advance(self):
        while due := [item for item in self.agenda if item[0] <= self.now()]:
            self.agenda.remove(item := min(due, key=lambda item: item[0]))
            item[1](item[0])

    def require(self, right):
        if right not in self.rights:
            raise Fault(403, f"Permission check failed (/, {right})")

    def reach(self, name):
        node = self.nodes[name]
        if node.status != "online" or not node.reachable:
            raise Fault(595, "No route to host")
        return node

    def find(self, node, kind, vmid):
        self.reach(node)
        guest = self.guests.get(int(vmid))
        if guest is None or (guest.node, guest.type) != (node, kind):
            raise Fault(500, f"Configuration file 'nodes/{node}/qemu-server/{vmid}.conf' does not exist")
        return guest

    def resources(self):
        for node in self.nodes.values():
            yield self.node_row(node)
            yield from self.storage_rows(node) if "Datastore.Audit" in self.rights else ()
        yield from map(self.guest_row, self.guests.values()) if "VM.Audit" in self.rights else ()
        yield from self.more_rows
        yield {"type": "sdn", "sdn": "localnetwork", "node": next(iter(self.nodes)), "status": "ok"}

    def node_row(self, node):
        row = {"type": "node", "node": node.name, "status": node.status, "hastate": node.hastate, **node.row}
        if node.status == "online" and "Sys.Audit" in self.rights:
            used = node.host_gb + sum(
                g.used_gb for g in self.guests.values() if g.node == node.name and g.status != "stopped"
            )
            row |= {
                "maxcpu": node.cpus,
                "cpu": node.cpu,
                "maxmem": int(node.memory_gb * GIB),
                "mem": int(used * GIB),
            }
        return row

    def storage_rows(self, node):
        volumes = [volume for g in self.guests.values() if g.node == node.name for volume in g.volumes()]
        status = "available" if node.status == "online" else "unknown"
        common = {"type": "storage", "node": node.name, "status": status, "content": "images,rootdir"}
        for pool, size in node.pools.items():
            used = node.other_use.get(pool, 0) + sum(
                gib for name, gib in volumes if name.startswith(f"{pool}:")
            )
            yield {
                **common,
                "storage": pool,
                "plugintype": POOL_TYPES[pool],
                "shared": 0,
                "maxdisk": size * GIB,
                "disk": used * GIB,
            }
        for pool in node.shared:
            yield {**common, "storage": pool, "shared": 1, "maxdisk": 9000 * GIB, "disk": GIB}
        yield {**common, "storage": "local", "content": "iso,backup", "maxdisk": 90 * GIB, "disk": GIB}

    def guest_row(self, guest):
        row = {"type": guest.type, "vmid": guest.vmid, "node": guest.node, "status": "unknown"}
        if self.nodes[guest.node].status == "online" and guest.status != "unknown":
            row |= {
                "name": guest.name,
                "status": guest.status,
                "template": int(guest.template),
                "cpu": guest.cpu,
            }
            row |= {"maxcpu": guest.cpus or self.nodes[guest.node].cpus}
            row |= {"maxmem": int(guest.memory_gb * GIB), "mem": int(guest.used_gb * GIB)}
        flags = {"tags": guest.tags, "lock": guest.lock, "hastate": guest.hastate, **guest.row}
        return row | {key: value for key, value in flags.items() if value}

    def config(self, guest):
        memory = int(guest.memory_gb * 1024)
        config = {"memory": str(memory) if guest.type == "qemu" else memory, "cores": guest.cpus}
        config |= {"lock": guest.lock, "tags": guest.tags, "template": int(guest.template), **guest.config}
        return {key: value for key, value in config.items() if value}

    def points(self, history, timeframe, usual):
        step, count = RRD_STEPS[self.version][timeframe]
        end = int(self.now()) // step * step
        for age in range((count - 1) * step, -1, -step):
            point = history(age) if history else usual
            yield {
                "time": end - age,
                **{k: v for k, v in point.items() if self.version > 8 or "pressure" not in k},
            }

    def is_managed(self, guest):
        return any(row["sid"] == guest.sid and row["state"] != "ignored" for row in self.ha_resources)

    def partners(self, guest, affinity):
        rules = [r for r in self.ha_rules if r["type"] == "resource-affinity" and r["affinity"] == affinity]
        sids = {sid for r in rules if guest.sid in (members := r["resources"].split(",")) for sid in members}
        return [other for other in self.guests.values() if other.sid in sids and other is not guest]

    def local_disks(self, guest):
        pools = self.nodes[guest.node].pools
        return [{"volid": v, "size": gib * GIB} for v, gib in guest.volumes() if v.partition(":")[0] in pools]

    def precondition(self, guest):
        self.require("VM.Migrate")
        if guest.lock:
            raise Fault(500, f"VM is locked ({guest.lock})")
        refusals = {name: {} for name in self.nodes if name != guest.node}
        for rival in self.partners(guest, "negative"):
            refusals[rival.node] = {
                "blocking-ha-resources": [{"sid": rival.sid, "cause": "resource-affinity"}]
            }
        answer = {"running": int(guest.status == "running")}
        if self.version > 8:
            answer["dependent-ha-resources"] = [other.sid for other in self.partners(guest, "positive")]
        if guest.type == "lxc":
            return answer | {"not-allowed-nodes": refusals} | guest.precondition
        answer |= {
            "not_allowed_nodes": refusals,
            "local_disks": self.local_disks(guest),
            "local_resources": [],
        }
        return answer | guest.precondition

    def migrate(self, guest, form):
        self.require("VM.Migrate")
        target, running = form["target"], guest.status == "running"
        if not self.quorate:
            raise Fault(500, "cluster not ready - no quorum?")
        if guest.lock:
            raise Fault(500, f"VM is locked ({guest.lock})")
        if running and form.get("online" if guest.type == "qemu" else "restart") != "1":
            raise Fault(500, "can't migrate running guest without --online or --restart")
        if not self.is_managed(guest):
            needs_disks = running and guest.type == "qemu" and self.local_disks(guest)
            fault = (
                "can't live migrate attached local disks"
                if needs_disks and "with-local-disks" not in form
                else None
            )
            return self.begin(guest, target, self.now(), fault)["upid"]
        if any(rival.node == target for rival in self.partners(guest, "negative")):
            raise Fault(500, f"cannot migrate resource '{guest.sid}' to node '{target}'")
        task = self.new_task(guest, "hamigrate", self.now())
        self.later(min(1, guest.seconds), lambda at: task.update(endtime=int(at), status="OK"))
        for member in (guest, *self.partners(guest, "positive")):
            if member.ha_delay is not None and member.node != target:
                self.later(member.ha_delay, lambda at, member=member: self.begin(member, target, at))
        return task["upid"]

    def start_backup(self, node):
        upid = f"UPID:{node}:00000001:00000001:{int(self.now()) - 9000:08X}:vzdump::root@pam:"
        self.tasks.append(
            {"upid": upid, "node": node, "type": "vzdump", "id": "", "starttime": int(self.now()) - 9000}
        )
        return self.tasks[-1]

    def new_task(self, guest, kind, at):
        upid = f"UPID:{guest.node}:{len(self.tasks):08X}:0001E240:{int(at):08X}:{kind}:{guest.vmid}:ballast@pve!b:"
        self.tasks.append(
            {"upid": upid, "node": guest.node, "type": kind, "id": str(guest.vmid), "starttime": int(at)}
        )
        return self.tasks[-1]

    def begin(self, guest, target, at, fault=None):
        task = self.new_task(guest, "qmigrate" if guest.type == "qemu" else "vzmigrate", at)
        if guest.type == "qemu" and guest.cpus > self.nodes[target].cpus:
            fault = f"MAX {self.nodes[target].cpus} vcpus allowed per VM on this node"
        if self.nodes[target].unreachable_by_ssh:
            fault = "Can't connect to destination address using public key"
        fault, hastate = fault or guest.fails_with, guest.hastate
        guest.lock, guest.hastate = "migrate", "migrate" if self.is_managed(guest) else hastate
        self.flying[guest.vmid] = target
        self.most_at_once = max(self.most_at_once, len(self.flying))
        there = [g for g in self.guests.values() if target in (g.node, self.flying.get(g.vmid))]
        taken = sum(g.memory_gb for g in there if g.status != "stopped")
        self.peak_memory[target] = max(self.peak_memory[target], taken)

        def end(at):
            del self.flying[guest.vmid]
            guest.lock, guest.hastate = None, hastate
            task.update(
                endtime=int(at), status="migration aborted" if fault else guest.exit_status, fault=fault
            )
            guest.node = guest.node if fault else target
            bridges = re.findall(r"bridge=(\w+)", str(guest.config))
            vnets = {vnet["vnet"] for vnet in self.vnets}
            if not guest.restarts or set(bridges) - self.nodes[guest.node].bridges.keys() - vnets:
                guest.status = "stopped"
            if guest.runs_for is not None:
                self.later(guest.runs_for, lambda _: setattr(guest, "status", "stopped"), at)

        self.later(guest.seconds, end, at)
        return task
