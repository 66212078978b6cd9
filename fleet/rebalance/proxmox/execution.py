"""Carries out one plan: starts each move as soon as it is safe, and sees every guest in."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace

from ballast.common.errors import BallastError
from ballast.fleet.rebalance.checker import placement_faults, plan_faults
from ballast.fleet.rebalance.model import Cluster, listing
from ballast.fleet.rebalance.proxmox.failures import Failures
from ballast.fleet.rebalance.proxmox.guards import Interrupts
from ballast.fleet.rebalance.proxmox.migration import (
    REFRESH_SECONDS,
    Migrator,
    Refused,
    Transfer,
    migrations_under_way,
)
from ballast.fleet.rebalance.proxmox.site import Site
from ballast.fleet.rebalance.proxmox.slots import Request, Slots
from ballast.fleet.rebalance.proxmox.snapshot import Snapshot, build_snapshot
from ballast.fleet.rebalance.proxmox.survey import survey_again
from ballast.fleet.rebalance.result import Move, Plan, Step

WATCH_SECONDS = 60  # after an arrival; a guest that stops later than this was more likely shut down

Log = Callable[..., None]


@dataclass
class Tally:
    """What has become of a round's migrations, over all its plans."""

    under_way: list[Transfer] = field(default_factory=list)
    arrived: list[Transfer] = field(default_factory=list)
    down: list[Transfer] = field(default_factory=list)
    failed: int = 0
    watched: dict[int, tuple[Transfer, float]] = field(default_factory=dict)  # vmid -> its arrival, and when
    places: dict[str, str] = field(default_factory=dict)  # of guests that moved since the last plan


def step_faults(cluster: Cluster, step: Step) -> set[str]:
    """What is unsafe in the step itself, leaving aside what later steps are to mend."""
    end = cluster.placement | {move.guest: move.target for move in step}
    return set(plan_faults(cluster, [step], end)) - set(placement_faults(cluster, end))


def wait_for_quiet(migrator: Migrator, log: Log) -> None:
    settings, clock = migrator.settings, migrator.clock
    began, waited = clock.now(), False
    while busy := migrations_under_way(migrator.api, settings.patience):
        if not waited:
            log("waiting", guests=busy)
        if clock.now() - began > settings.patience + settings.poll_interval:
            raise BallastError(
                f"a migration is still under way, of {listing(busy)}",
                "run again when it has ended; if a lock is left over, clear it with qm unlock or pct unlock",
            )
        waited = True
        clock.sleep(settings.poll_interval)


class Execution:
    def __init__(
        self,
        migrator: Migrator,
        site: Site,
        interrupts: Interrupts,
        failures: Failures,
        tally: Tally,
        log: Log,
    ) -> None:
        self.migrator, self.site, self.interrupts = migrator, site, interrupts
        self.failures, self.tally, self.log = failures, tally, log
        self.api, self.clock = migrator.api, migrator.clock
        self.failed_before = tally.failed
        self.steps: dict[Move, int] = {}  # of those under way
        self.put_off = ""  # why moves that are safe were not made

    def carry_out(self, snapshot: Snapshot, baseline: Cluster, plan: Plan) -> bool:
        """False if it stopped for a new plan."""
        self.snapshot, self.baseline = snapshot, baseline
        self.expected = snapshot.cluster  # as the plan has it, with each guest under way still on its source
        self.slots = Slots(snapshot.cluster, plan.steps)
        while self.slots.waiting and self.may_start():
            requests = self.slots.ready()
            changes = self.changes_at_rest(requests)
            if changes and self.tally.arrived:  # the figures may only be lagging behind the last move
                self.clock.sleep(min(REFRESH_SECONDS, self.site.migration.patience))
                changes = self.changes_at_rest(requests)
            self.check_arrivals()
            if changes and not self.tally.down:
                self.log("changed", step=requests[0].step, reasons=changes)
                return False
            with self.interrupts.deferred():
                self.keep_slots_busy(requests)
        self.check_arrivals()
        return bool(self.tally.down) or self.tally.failed == self.failed_before

    def may_start(self) -> bool:
        if self.interrupts.reload:
            self.put_off = "the settings are to be reloaded"
        self.put_off = self.put_off or self.site.migration.closed(self.api.now())
        # After a failure, the others may count on the move that failed, as in a swap.
        troubled = self.tally.down or self.tally.failed > self.failed_before
        return not (self.put_off or troubled or self.interrupts.requested)

    def keep_slots_busy(self, requests: list[Request]) -> None:
        """Returns when nothing is under way. An error is held until then, so that every guest is seen in."""
        under_way, error, slot_freed = self.tally.under_way, None, False
        while requests or under_way:
            try:
                for request in requests:
                    if self.may_start():
                        self.start(request)
            except BallastError as caught:
                error = caught
            requests = []
            for transfer in self.migrator.poll(under_way) if under_way else ():
                under_way.remove(transfer)
                self.finish(transfer)
                slot_freed = True
            # While a guest may be down, no other is put at risk.
            if slot_freed and under_way and not error and not any(t.down or t.error for t in under_way):
                slot_freed = False
                try:
                    requests = self.next_requests()
                except BallastError as caught:
                    error = caught
        if error:
            raise error

    def next_requests(self) -> list[Request]:
        """Those that may start beside the moves under way. Any doubt waits until those have ended."""
        if not self.may_start() or not (requests := self.slots.ready()):
            return []
        ours = [transfer.vmid for transfer in self.tally.under_way]
        if migrations_under_way(self.api, self.site.migration.patience, ours) or self.changes(requests):
            return []
        self.check_arrivals()
        return requests

    def changes_at_rest(self, requests: list[Request]) -> list[str]:
        wait_for_quiet(self.migrator, self.log)
        return self.changes(requests)

    def changes(self, requests: list[Request]) -> list[str]:
        """Looks at the cluster again, for anything new that makes these moves unsafe."""
        moves = [move for request in requests for move in request.moves]
        vmids = {move.guest: self.expected.guests[move.guest].vmid or 0 for move in moves}
        nodes = {node for move in moves for node in (move.source, move.target)}
        survey = survey_again(self.api, self.snapshot.survey, vmids.values(), nodes)
        if not survey.quorate:
            raise BallastError("the cluster has no quorum, so nothing can migrate", "see pvecm status")
        self.snapshot = build_snapshot(survey, self.site, self.baseline)
        now = self.snapshot.cluster
        if gone := [
            name for name, vmid in vmids.items() if name not in now.guests or now.guests[name].vmid != vmid
        ]:
            return [f"{name} was stopped, renamed or removed" for name in gone]
        # A guest under way is locked, and may show on either node.
        flying = {move.guest: self.expected.guests[move.guest] for move in self.slots.under_way}
        step = (*self.slots.under_way, *moves)
        # A best-effort plan bends some rules knowingly. Those faults were there when it was made.
        faults = step_faults(replace(now, guests={**now.guests, **flying}), step) - step_faults(
            self.expected, step
        )
        return sorted(fault.removeprefix("step 1: ") for fault in faults)

    def check_arrivals(self) -> None:
        watched, start = self.tally.watched, self.clock.now() - WATCH_SECONDS
        for transfer in self.migrator.fallen([transfer for transfer, _ in watched.values()]):
            self.report_down(transfer)
        # Each is looked at once more after its time, or one that fell during a long wait would be missed.
        self.tally.watched = {
            v: entry for v, entry in watched.items() if entry[1] > start and not entry[0].down
        }

    def start(self, request: Request) -> None:
        try:
            transfers = self.migrator.start(self.snapshot, request.moves)
        except Refused as refusal:
            move = request.moves[0]
            self.record_failure(
                move, self.expected.guests[move.guest].vmid or 0, request.step, str(refusal), None
            )
            return
        self.slots.started(request)
        self.tally.under_way += transfers
        for transfer in transfers:
            self.steps[transfer.move] = request.step
            self.tally.watched.pop(transfer.vmid, None)
            task = transfer.task.upid if transfer.task else None
            self.log("migrating", step=request.step, vmid=transfer.vmid, **transfer.move.as_json(), task=task)

    def finish(self, transfer: Transfer) -> None:
        move, step = transfer.move, self.steps.pop(transfer.move)
        seconds = round(self.clock.now() - transfer.began, 1)
        self.slots.ended(move, arrived=not transfer.error)
        if transfer.down:
            self.report_down(transfer)
        if transfer.error:
            self.record_failure(move, transfer.vmid, step, transfer.error, seconds)
            return
        self.expected = self.expected.moved({move.guest: move.target})
        self.tally.arrived.append(transfer)
        self.tally.watched[transfer.vmid] = transfer, self.clock.now()
        self.tally.places[move.guest] = move.target
        self.failures.arrived(transfer.vmid, move.source, move.target)
        self.log("arrived", step=step, vmid=transfer.vmid, **move.as_json(), seconds=seconds)

    def report_down(self, transfer: Transfer) -> None:
        self.tally.down.append(transfer)
        if (node := transfer.down.rpartition(" on ")[2]) in self.expected.nodes:
            self.tally.places[transfer.move.guest] = node
        self.log("down", vmid=transfer.vmid, **transfer.move.as_json(), state=transfer.down)

    def record_failure(self, move: Move, vmid: int, step: int, error: str, seconds: float | None) -> None:
        """A move that was refused took no time at all."""
        self.tally.failed += 1
        self.log("failed", step=step, vmid=vmid, **move.as_json(), seconds=seconds or 0, error=error)
        retry_after = self.site.migration.retry_after
        if self.failures.failed(
            vmid, move.source, move.target, error, seconds is None, self.clock.now(), retry_after
        ):
            self.log("blamed", node=move.target, error=error)
