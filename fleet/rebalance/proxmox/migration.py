"""Starts migrations, and watches until each guest runs on its target or is known not to."""

from __future__ import annotations

import itertools
import math
import re
import time
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass

from ballast.fleet.rebalance.model import Guest, listing
from ballast.fleet.rebalance.proxmox import precondition
from ballast.fleet.rebalance.proxmox.api import NOT_IMPLEMENTED, Api, ApiError, Row, node_path, number
from ballast.fleet.rebalance.proxmox.ha import MOVING
from ballast.fleet.rebalance.proxmox.site import MigrationSettings
from ballast.fleet.rebalance.proxmox.snapshot import GIB, Snapshot
from ballast.fleet.rebalance.proxmox.survey import guest_path, guest_rows, is_online
from ballast.fleet.rebalance.result import Move

QUEUEING_TASK = "hamigrate"
MOVING_TASKS = {"vm": "qmigrate", "ct": "vzmigrate"}
MAX_TASKS = 1000
REFRESH_SECONDS = 10  # how old the figures in Proxmox's list of resources can be
_UPID = re.compile(r"UPID:([^:]+):[0-9A-Fa-f]+:[0-9A-Fa-f]+:([0-9A-Fa-f]{1,16}):([^:]+):([^:]*):.*")


@dataclass(frozen=True)
class Clock:
    now: Callable[[], float] = time.monotonic
    sleep: Callable[[float], None] = time.sleep


@dataclass(frozen=True)
class Task:
    upid: str
    node: str
    started: int
    kind: str
    vmid: str

    @classmethod
    def parse(cls, upid: object) -> Task | None:
        match = _UPID.fullmatch(str(upid))
        return cls(match[0], match[1], int(match[2], 16), match[3], match[4]) if match else None


@dataclass
class Transfer:
    """One guest on its way. It has no `task` if it follows another, or if the answer to our request was lost."""

    move: Move
    guest: Guest
    running: bool
    began: float
    since: int  # by the cluster's clock
    task: Task | None = None
    task_ended: bool = False
    idle_since: float | None = None  # since when nothing has been seen to happen
    error: str = ""
    seen_running: bool = False  # where it came to rest
    down: str = ""  # where and how it is, while it is at rest and does not run

    @property
    def vmid(self) -> int:
        return self.guest.vmid or 0


class Refused(Exception):
    """The migration did not start."""


def _refusal(error: ApiError) -> Exception:
    """That the API is gone, or the token void, is no fault of the guest's."""
    return error if error.status in (0, 401) else Refused(error.cause)


def _succeeded(exit_status: object) -> bool:
    return exit_status == "OK" or str(exit_status).startswith("WARNINGS")


def _is_moving(row: Row) -> bool:
    return row.get("lock") == "migrate" or row.get("hastate") in MOVING


def migrations_under_way(api: Api, patience: float, ours: Collection[int] = ()) -> list[str]:
    """Anyone else's. The room that they take on their targets shows nowhere, so no plan is safe meanwhile."""
    resources = api.rows("/cluster/resources")
    online = {row.get("node") for row in resources if row.get("type") == "node" and is_online(row)}
    guests = {vmid: row for vmid, row in guest_rows(resources).items() if row["node"] in online}
    busy = {vmid for vmid, row in guests.items() if _is_moving(row)}
    for node in sorted({row["node"] for row in guests.values()}):
        pending = _pending_on(api, node, int(api.server_time - patience))
        busy |= {vmid for vmid, row in guests.items() if row["node"] == node and str(vmid) in pending}
    return [f"{guests[vmid].get('name', 'guest')} ({vmid})" for vmid in sorted(busy.difference(ours))]


def recently_moved(api: Api, nodes: Collection[str], settings: MigrationSettings) -> set[int]:
    """Guests that anyone has migrated within the cooldown. Proxmox's tasks tell, so no run has to remember."""
    start = api.server_time - settings.cooldown
    moved = set()
    for node, kind in itertools.product(sorted(nodes), MOVING_TASKS.values()):
        query = {"typefilter": kind, "since": max(0, int(start - settings.timeout)), "limit": MAX_TASKS}
        for row in api.rows(node_path(node, "tasks"), **query):
            if number(row, "endtime") > start and _succeeded(row.get("status")):
                moved.add(int(number(row, "id")))
    return moved


def _pending_on(api: Api, node: str, since: int) -> set[str]:
    """Guests whose newest task is a migration too young to show as a lock, or a request that HA still holds."""
    try:
        rows = api.rows(node_path(node, "tasks"), source="all", since=since, limit=MAX_TASKS)
    except ApiError as error:
        if error.node_unreachable:
            return set()
        raise
    kinds = (QUEUEING_TASK, *MOVING_TASKS.values())
    tasks = [(task, row) for row in rows if (task := Task.parse(row.get("upid"))) and task.kind in kinds]
    tasks.sort(key=lambda pair: (pair[0].started, pair[0].kind != QUEUEING_TASK))
    newest = {task.vmid: (task, row) for task, row in tasks}
    return {
        vmid
        for vmid, (task, row) in newest.items()
        if "endtime" not in row or (task.kind == QUEUEING_TASK and _succeeded(row.get("status")))
    }


class Migrator:
    def __init__(self, api: Api, settings: MigrationSettings, clock: Clock) -> None:
        self.api, self.settings, self.clock = api, settings, clock

    def start(self, snapshot: Snapshot, moves: Sequence[Move]) -> list[Transfer]:
        """Asks for the first move; Proxmox takes the others along. Raises Refused if it would not."""
        guests = [snapshot.cluster.guests[move.guest] for move in moves]
        rows = [snapshot.survey.guests[guest.vmid or 0] for guest in guests]
        try:
            answer = self._check(snapshot, moves[0], rows)
            copies = bool(
                guests[0].disks or snapshot.replicated[guests[0].name] or precondition.local_disks(answer)
            )
            form = self._form(moves[0], guests[0], rows[0], copies)
        except ApiError as error:
            raise _refusal(error) from None
        since, task = int(self.api.server_time) - 1, None
        try:
            task = Task.parse(self.api.post(guest_path(rows[0], "migrate"), form))
        except ApiError as error:
            if not error.maybe_done:
                raise _refusal(error) from None
        transfers = [
            Transfer(
                move, guest, row.get("status") != "stopped", self.clock.now(), task.started if task else since
            )
            for move, guest, row in zip(moves, guests, rows, strict=True)
        ]
        transfers[0].task = task
        return transfers

    def _check(self, snapshot: Snapshot, move: Move, rows: Sequence[Row]) -> Row:
        try:
            answer = self.api.record(guest_path(rows[0], "migrate"), target=move.target)
        except ApiError as error:
            if error.status == NOT_IMPLEMENTED:  # for containers, before version 9
                return {}
            raise
        problems = list(precondition.obstacles(answer, move.target))
        everyone = snapshot.survey.guests
        unplanned = precondition.followers(answer) - {int(number(row, "vmid")) for row in rows}
        if extra := sorted(vmid for vmid in unplanned if everyone.get(vmid, {}).get("node") != move.target):
            problems.append(f"HA would take {listing(map(str, extra))} along, which the plan has no room for")
        # Only this answer has the size of unused disks, and it does not check for space.
        needed: Counter[str] = Counter()
        for disk in precondition.local_disks(answer):
            storage = str(disk.get("volid")).partition(":")[0]
            if not (storage in snapshot.replicated[move.guest] and number(disk, "replicate", 1)):
                needed[storage] += int(number(disk, "size"))
        for pool in (row for row in snapshot.survey.storages if row.get("node") == move.target):
            size = needed[str(pool.get("storage"))]
            if size > max(0, number(pool, "maxdisk") - number(pool, "disk")):
                problems.append(f"{move.target} lacks {size / GIB:,.1f} GiB in {pool['storage']}")
        if problems:
            raise Refused("; ".join(problems))
        return answer

    def _form(self, move: Move, guest: Guest, row: Row, local_disks: bool) -> dict[str, object]:
        """Proxmox rejects a parameter that it does not know, even one set to 0, so only those in use are sent."""
        settings, running = self.settings, row.get("status") != "stopped"
        form: dict[str, object] = {"target": move.target, "bwlimit": settings.bwlimit}
        if guest.type == "ct":
            form |= {"restart": int(running), "timeout": math.ceil(settings.shutdown_timeout or 0)}
        elif running:
            form["online"] = 1
            form["with-local-disks"] = int(local_disks)
            form["with-conntrack-state"] = int(settings.conntrack_state and self._both_are_9(move))
        return {key: value for key, value in form.items() if value}

    def _both_are_9(self, move: Move) -> bool:
        """A cluster that is being upgraded runs both versions."""
        versions = (self.api.record(node_path(node, "version")) for node in (move.source, move.target))
        return all(re.match(r"9\.|\d\d", str(row.get("version"))) for row in versions)

    def poll(self, transfers: Sequence[Transfer]) -> list[Transfer]:
        """Waits a little, and returns those that have ended. One that did not arrive has an `error`."""
        self.clock.sleep(self.settings.poll_interval)
        silence = ""
        rows: dict[int, Row] | None = None
        try:
            rows = guest_rows(self.api.rows("/cluster/resources", type="vm"))
        except ApiError as error:
            silence = error.cause
        return [transfer for transfer in transfers if self._is_over(transfer, rows, silence)]

    def fallen(self, arrived: Sequence[Transfer]) -> list[Transfer]:
        """Those that have stopped since they arrived. Each gets a second look, in case it was only rebooting."""
        suspects = [transfer for transfer in arrived if transfer.running]
        for pause in (0, min(REFRESH_SECONDS, self.settings.patience)):
            if suspects:
                if pause:
                    self.clock.sleep(pause)
                rows = guest_rows(self.api.rows("/cluster/resources", type="vm"))
                for transfer in suspects:
                    row = rows.get(transfer.vmid)
                    transfer.down = self._trouble(row) if row and not _is_moving(row) else ""
                suspects = [transfer for transfer in suspects if transfer.down]
        return suspects

    def _trouble(self, row: Row) -> str:
        """How a guest is, unless it runs. Its own node is asked, since the list of resources lags."""
        try:
            answer = self.api.record(guest_path(row, "status", "current"))
            state = answer.get("qmpstatus") or answer.get("status")
        except ApiError as error:
            if not error.status:
                raise
            state = (
                row.get("status") if error.status == NOT_IMPLEMENTED else f"not to be seen ({error.cause})"
            )
        return "" if state == "running" else f"{state} on {row['node']}"

    def _is_over(self, transfer: Transfer, rows: dict[int, Row] | None, silence: str) -> bool:
        try:
            if rows is not None and self._has_ended(transfer, rows.get(transfer.vmid)):
                return True
        except ApiError as error:  # the migration goes on whether or not we can see it
            silence = error.cause
        if self.clock.now() - transfer.began < self.settings.timeout:
            return False
        if transfer.error:
            return True
        transfer.error = f"it had not arrived after {self.settings.timeout:g} s"
        transfer.error += f"; the last call failed: {silence}" if silence else ""
        return True

    def _has_ended(self, transfer: Transfer, row: Row | None) -> bool:
        move, task = transfer.move, transfer.task
        if task and not transfer.task_ended:
            status = self.api.record(node_path(task.node, "tasks", task.upid, "status"))
            if status.get("status") != "stopped":
                return False
            transfer.task_ended = True
            if not _succeeded(status.get("exitstatus")):
                transfer.error = self._cause(task, status.get("exitstatus"))
                return False  # `row` was read before the task was seen to end
        if row is None:
            transfer.error = transfer.error or "the guest no longer exists"
            return True
        if not transfer.error:
            if _is_moving(row):
                transfer.idle_since, transfer.down = None, ""
                return False
            if row["node"] == move.source:
                self._look_at_source(transfer)
                if not transfer.error:
                    return False
                transfer.idle_since = None
            elif row["node"] != move.target:
                transfer.error = f"it went to {row['node']} instead"
        return self._has_settled(transfer, row)

    def _has_settled(self, transfer: Transfer, row: Row) -> bool:
        """Whether its move failed or not, a guest that ran before must run now."""
        transfer.down = self._trouble(row) if transfer.running else ""
        # A container that cannot work where it is often starts, and then dies, so it must be seen twice.
        lasting = transfer.seen_running or transfer.guest.type == "vm" or not transfer.running
        transfer.seen_running = not transfer.down
        # The next plan is made from the list of resources, so that must have caught up too.
        listed = not transfer.running or row.get("status") == "running"
        locked = "lock" in row and not transfer.error
        if not transfer.down and lasting and listed and not locked:
            return True
        # HA starts its guests in its own time. Any other was started by the task, or never will be.
        patience = self.settings.patience if transfer.guest.ha or not transfer.down else 2 * REFRESH_SECONDS
        if not self._waited(transfer, min(patience, self.settings.patience)):
            return False
        if not transfer.error and (transfer.down or locked):
            state = transfer.down.rpartition(" on ")[0] or f"locked ({row['lock']})"
            transfer.error = f"it reached {transfer.move.target}, but is {state}"
        return True

    def _look_at_source(self, transfer: Transfer) -> None:
        """A guest at rest on its source has either not begun or failed. Only the list of tasks tells which."""
        rows = self.api.rows(
            node_path(transfer.move.source, "tasks"),
            vmid=transfer.vmid,
            typefilter=MOVING_TASKS[transfer.guest.type],
            source="all",
            since=transfer.since,
        )
        newest = max(rows, key=lambda row: number(row, "starttime"), default=None)
        if newest is None:
            self._wait(transfer, f"Proxmox had not begun to move it after {self.settings.patience:g} s")
        elif "endtime" not in newest:
            transfer.idle_since = None
        elif _succeeded(newest.get("status")):
            self._wait(transfer, f"its task ended well, but it is still on {transfer.move.source}")
        else:
            transfer.error = self._cause(Task.parse(newest.get("upid")), newest.get("status"))

    def _wait(self, transfer: Transfer, otherwise: str) -> None:
        if self._waited(transfer, self.settings.patience):
            transfer.error = otherwise

    def _waited(self, transfer: Transfer, seconds: float) -> bool:
        if transfer.idle_since is None:
            transfer.idle_since = self.clock.now()
            return False
        return self.clock.now() - transfer.idle_since >= seconds

    def _cause(self, task: Task | None, exit_status: object) -> str:
        """The exit status is often just "migration aborted". The first error in the task's log says why."""
        try:
            log = self.api.rows(node_path(task.node, "tasks", task.upid, "log"), limit=50_000) if task else []
        except ApiError:
            log = []
        detail = next(
            (text.partition("ERROR: ")[2] for line in log if "ERROR: " in (text := str(line.get("t")))), ""
        )
        return f"{exit_status}: {detail[:300]}" if detail and detail != exit_status else str(exit_status)
