"""One look at the cluster: the API's answers, gathered but not yet interpreted."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import cached_property
from typing import TypeVar

from ballast.common.errors import BallastError
from ballast.fleet.rebalance.loader import MAX_GUESTS, MAX_NODES
from ballast.fleet.rebalance.model import listing
from ballast.fleet.rebalance.proxmox import history
from ballast.fleet.rebalance.proxmox.api import (
    CONNECTIONS,
    NOT_IMPLEMENTED,
    Api,
    ApiError,
    Row,
    node_path,
    number,
)
from ballast.fleet.rebalance.proxmox.needs import machine_version, read_needs, volumes_left_behind

T = TypeVar("T")

GUEST_KINDS = {"qemu": "vm", "lxc": "ct"}
READ_RIGHTS = {"/": "Sys.Audit", "/vms": "VM.Audit", "/storage": "Datastore.Audit"}
_RIGHTS_HINT = "grant PVEAuditor on / to the token and to its user"
BACKUP = "its backup job is running"
_GUEST_FIGURES = ("cpu", "pressurecpusome", "pressurememorysome", "pressureiosome")


@dataclass(frozen=True)
class NodeFacts:
    """What a node has to offer a guest."""

    status: Row = field(default_factory=dict)
    interfaces: Sequence[Row] = ()
    newest_machine: tuple[int, int] | None = None  # the QEMU machine version
    replication: Sequence[Row] = ()  # the state of the jobs that start from it


@dataclass
class Survey:
    name: str
    quorate: bool
    time: float
    nodes: dict[str, Row]
    guests: dict[int, Row]
    storages: list[Row]
    online: set[str]
    pools: set[str] = field(default_factory=set)  # resource pools
    broken_zones: set[tuple[str, str]] = field(default_factory=set)  # (node, SDN zone)
    vnets: list[Row] = field(default_factory=list)
    zones: list[Row] = field(default_factory=list)
    facts: dict[str, NodeFacts] = field(default_factory=dict)
    unavailable: dict[str, str] = field(default_factory=dict)  # online node -> why it must be left alone
    ha_resources: list[Row] = field(default_factory=list)
    ha_rules: list[Row] = field(default_factory=list)
    ha_groups: list[Row] = field(default_factory=list)
    replication: list[Row] = field(default_factory=list)
    options: Row = field(default_factory=dict)
    configs: dict[int, Row] = field(default_factory=dict)
    preconditions: dict[int, Row] = field(default_factory=dict)  # of guests with mapped devices
    with_snapshots: set[int] = field(default_factory=set)  # of containers, and VMs with local disks
    machines: dict[int, tuple[int, int] | None] = field(default_factory=dict)  # where the nodes' QEMUs differ
    unreadable: dict[int, str] = field(default_factory=dict)  # vmid -> why
    node_history: dict[str, dict[str, list[Row]]] = field(default_factory=dict)  # node -> timeframe -> points
    guest_averages: dict[int, dict[str, float]] = field(default_factory=dict)  # over the last hour
    notes: list[str] = field(default_factory=list)

    @property
    def answering(self) -> set[str]:
        return {node for node in self.online if self.unavailable.get(node, BACKUP) == BACKUP}

    @cached_property
    def shared_pools(self) -> set[str]:
        return {str(row.get("storage")) for row in self.storages if number(row, "shared")}


def guest_rows(resources: Iterable[Row]) -> dict[int, Row]:
    rows = (row for row in resources if str(row.get("type")) in GUEST_KINDS and "node" in row)
    return {int(number(row, "vmid")): row for row in rows}


def guest_path(row: Row, *parts: str) -> str:
    return node_path(row["node"], row["type"], row["vmid"], *parts)


def is_online(node: Row) -> bool:
    return node.get("status") == "online" and node.get("hastate") != "fence"


def require_rights(api: Api, rights: dict[str, str], hint: str) -> None:
    """Proxmox hides what a token may not see, without an error. A plan on part of the guests would overfill."""
    for path, right in rights.items():
        granted = _optional(lambda: api.record("/access/permissions", path=path), None)  # noqa: B023
        # The value says whether the right reaches what is under the path.
        if granted is not None and not number(granted.get(path) or {}, right):
            raise BallastError(f"the token {api.token.name} lacks {right} on {path}", hint)


def take_survey(api: Api, node_history: bool = True, guest_history: bool = True) -> Survey:
    require_rights(api, READ_RIGHTS, _RIGHTS_HINT)
    survey = _overview(api)
    survey.options = _optional(lambda: api.record("/cluster/options"), {})
    survey.vnets = _rows_if_any(api, "/cluster/sdn/vnets", running=1)
    survey.zones = _rows_if_any(api, "/cluster/sdn/zones", running=1) if survey.vnets else []
    _each(lambda node: _read_history(api, survey, node, node_history), sorted(survey.online))
    _each(lambda node: _read_node(api, survey, node), sorted(survey.online))
    _each(lambda vmid: _read_guest(api, survey, vmid, guest_history), _of_interest(survey))
    return survey


def survey_again(api: Api, earlier: Survey, changed: Collection[int], nodes: Collection[str]) -> Survey:
    """A quick look before moves start. It reads in full only new guests, the `changed` ones, and `nodes`."""
    survey = _overview(api)
    survey.online -= {name for name, row in earlier.nodes.items() if is_online(row)} - earlier.online
    survey.configs = {vmid: config for vmid, config in earlier.configs.items() if vmid not in changed}
    survey.preconditions = {vmid: row for vmid, row in earlier.preconditions.items() if vmid not in changed}
    survey.vnets, survey.zones, survey.node_history = earlier.vnets, earlier.zones, earlier.node_history
    survey.facts = dict(earlier.facts)
    survey.unavailable = {node: why for node, why in earlier.unavailable.items() if node not in nodes}
    _each(lambda node: _read_node(api, survey, node), sorted(survey.online.intersection(nodes)))
    unread = [vmid for vmid in _of_interest(survey) if vmid not in survey.configs]
    _each(lambda vmid: _read_guest(api, survey, vmid, False), unread)
    return survey


def _overview(api: Api) -> Survey:
    status = next((row for row in api.rows("/cluster/status") if row.get("type") == "cluster"), None)
    resources = api.rows("/cluster/resources")
    nodes = {str(row.get("node")): row for row in resources if row.get("type") == "node"}
    survey = Survey(
        name=str(status.get("name", "cluster")) if status else next(iter(nodes), "cluster"),
        quorate=status is None or bool(number(status, "quorate")),
        time=api.server_time,
        nodes=dict(sorted(nodes.items())),
        guests={vmid: row for vmid, row in sorted(guest_rows(resources).items()) if row["node"] in nodes},
        storages=[row for row in resources if row.get("type") == "storage"],
        online={name for name, row in nodes.items() if is_online(row)},
        pools={str(row["pool"]) for row in resources if row.get("pool")},
        broken_zones={
            (str(row.get("node")), str(row.get("sdn") or row.get("network")))
            for row in resources
            if row.get("type") in ("sdn", "network") and row.get("status") in ("error", "pending")
        },
    )
    if len(nodes) > MAX_NODES or len(survey.guests) > MAX_GUESTS:
        raise BallastError(f"the cluster has more than {MAX_NODES} nodes or {MAX_GUESTS:,} guests")
    hidden = [name for name in sorted(survey.online) if not number(nodes[name], "maxmem")]
    if hidden or not nodes:
        raise BallastError(f"the token cannot see the size of {listing(hidden) or 'any node'}", _RIGHTS_HINT)
    survey.ha_resources = api.rows("/cluster/ha/resources")
    survey.ha_rules = _rows_if_any(api, "/cluster/ha/rules")
    survey.ha_groups = _rows_if_any(api, "/cluster/ha/groups")
    survey.replication = _rows_if_any(api, "/cluster/replication")
    return survey


def _rows_if_any(api: Api, path: str, **query: object) -> list[Row]:
    return _optional(lambda: api.rows(path, **query), [])


def _optional(call: Callable[[], T], otherwise: T) -> T:
    """For a call that only some versions have. Any other failure counts, or rules would be lost in silence."""
    try:
        return call()
    except ApiError as error:
        if error.status == NOT_IMPLEMENTED or "migrated to rules" in error.cause:
            return otherwise
        raise


def _each(read: Callable[[T], None], items: Iterable[T]) -> None:
    pool = ThreadPoolExecutor(CONNECTIONS)
    try:
        list(pool.map(read, items))
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def _of_interest(survey: Survey) -> list[int]:
    """A stopped guest matters only under HA, which may start it or move it along with another."""
    return [
        vmid
        for vmid, row in survey.guests.items()
        if row["node"] in survey.online and (row.get("status") != "stopped" or "hastate" in row)
    ]


def _read_history(api: Api, survey: Survey, node: str, with_history: bool) -> None:
    """The last hour is always read, since that shows whether the node answers."""
    try:
        survey.node_history[node] = {
            timeframe: api.rows(node_path(node, "rrddata"), timeframe=timeframe, cf="AVERAGE")
            for timeframe in (("hour", "day", "week") if with_history else ("hour",))
        }
    except ApiError as error:
        if error.node_unreachable:
            survey.online.discard(node)
            survey.notes.append(f"{node} does not answer ({error.cause}), so it counts as offline")
        elif error.status >= 500:
            survey.notes.append(f"{node} has no history ({error.cause})")
        else:
            raise


def _read_node(api: Api, survey: Survey, node: str) -> None:
    def rows(*path: str, **query: object) -> list[Row]:
        return _rows_if_any(api, node_path(node, *path), **query)

    try:
        versions = (machine_version(row.get("id")) for row in rows("capabilities", "qemu", "machines"))
        survey.facts[node] = NodeFacts(
            status=_optional(lambda: api.record(node_path(node, "status")), {}),
            interfaces=rows("network", type="any_bridge"),
            newest_machine=max(filter(None, versions), default=None),
            replication=rows("replication") if survey.replication else (),
        )
        # A backup job locks only the guest that it has reached, and fails on any that has left.
        if any("endtime" not in task for task in rows("tasks", typefilter="vzdump", source="active")):
            survey.unavailable[node] = BACKUP
    except ApiError as error:
        if error.status < 500:
            raise
        survey.unavailable[node] = f"it did not say what it has ({error.cause})"


def _read_guest(api: Api, survey: Survey, vmid: int, with_history: bool) -> None:
    row = survey.guests[vmid]
    if row["node"] not in survey.online:
        return
    try:
        # A VM moves as it runs now. A container restarts, and so takes on its pending changes.
        config = api.record(guest_path(row, "config"), **({"current": 1} if row["type"] == "qemu" else {}))
        needs = read_needs(vmid, config, survey.shared_pools)
        # `parent` shows a snapshot, but a rollback and a deletion can leave snapshots without one.
        listed = _rows_if_any(api, guest_path(row, "snapshot")) if needs.disks or row["type"] == "lxc" else []
        if names := sorted({str(snap.get("name")) for snap in listed} - {"current"}):
            survey.with_snapshots.add(vmid)
            if row["type"] == "lxc":
                earlier = {name: api.record(guest_path(row, "config"), snapshot=name) for name in names}
                config = {**config, **volumes_left_behind(config, earlier)}
        if row["type"] == "qemu" and len({facts.newest_machine for facts in survey.facts.values()}) > 1:
            status = _optional(lambda: api.record(guest_path(row, "status", "current")), None)
            survey.machines[vmid] = machine_version((status or {}).get("running-machine"))
        survey.configs[vmid] = config
    except ApiError as error:
        if error.status < 500:
            raise
        if error.node_unreachable:  # each further call would wait as long
            survey.online.discard(row["node"])
        survey.unreadable[vmid] = f"its configuration cannot be read ({error.cause})"
        return
    if needs.mapped:
        try:
            survey.preconditions[vmid] = api.record(guest_path(row, "migrate"))
        except ApiError as error:
            survey.unreadable[vmid] = f"it has mapped devices, and Proxmox did not say where ({error.cause})"
    if with_history:
        survey.guest_averages[vmid] = _guest_averages(api, row)


def _guest_averages(api: Api, row: Row) -> dict[str, float]:
    try:
        points = api.rows(guest_path(row, "rrddata"), timeframe="hour", cf="AVERAGE")
    except ApiError as error:
        if error.status < 500:
            raise
        return {}  # a new guest has no data yet
    averages = {name: history.average(points, history.field(name), history.HOUR) for name in _GUEST_FIGURES}
    return {name: value for name, value in averages.items() if value is not None}
