"""One round: look at the cluster, plan, and if told to, migrate step by step."""

from __future__ import annotations

import contextlib
import secrets
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from enum import StrEnum

from ballast.common.errors import BallastError
from ballast.fleet.rebalance.checker import placement_faults, plan_faults
from ballast.fleet.rebalance.model import Cluster, listing
from ballast.fleet.rebalance.planner import plan as make_plan
from ballast.fleet.rebalance.proxmox.api import Api, ApiError
from ballast.fleet.rebalance.proxmox.guards import Interrupts
from ballast.fleet.rebalance.proxmox.migration import Clock, Migrator, Refused, Transfer, migrations_under_way
from ballast.fleet.rebalance.proxmox.runlog import FORMAT_VERSION, Record
from ballast.fleet.rebalance.proxmox.site import Site
from ballast.fleet.rebalance.proxmox.snapshot import Snapshot, build_snapshot
from ballast.fleet.rebalance.proxmox.survey import require_rights, survey_again, take_survey
from ballast.fleet.rebalance.result import Move, Plan, Step

REFRESH_SECONDS = 10  # how old Proxmox's figures can be
MAX_DOUBLINGS = 5  # of retry_after; each try at a guest that keeps failing makes others move to suit it


class Outcome(StrEnum):
    NOTHING_TO_DO = "nothing_to_do"
    PLANNED = "planned"  # in shadow mode
    APPLIED = "applied"
    PARTIAL = "partial"  # a migration failed, and the rest was done without it
    NO_PLAN = "no_plan"
    GAVE_UP = "gave_up"
    INTERRUPTED = "interrupted"
    ERROR = "error"


GOOD_OUTCOMES = (Outcome.NOTHING_TO_DO, Outcome.PLANNED, Outcome.APPLIED)


@dataclass(frozen=True)
class _Pinned:
    until: float
    cause: str


def step_faults(cluster: Cluster, step: Step) -> set[str]:
    """What is unsafe in the step itself, leaving aside what later steps are to mend."""
    end = cluster.placement | {move.guest: move.target for move in step}
    return set(plan_faults(cluster, [step], end)) - set(placement_faults(cluster, end))


def with_failures(cluster: Cluster, reasons: Mapping[str, str]) -> Cluster:
    """Keeps these guests where they are, without letting that make the rest infeasible."""
    stranded = {
        name: reasons.get(name, f"it stays with {listing(sorted(reasons.keys() & set(group)))}")
        for group in cluster.groups(rule for rule in cluster.rules if rule.together and rule.hard)
        if any(name in reasons and cluster.must_empty(cluster.guests[name].node) for name in group)
        for name in group
    }
    held = cluster.holding({**reasons, **stranded})
    held = replace(held, pins=tuple(pin for pin in held.pins if pin.guest not in reasons))
    # Nothing is sent to a node that must be emptied, so the room that they take there does not matter.
    return held.without({name for name in stranded if cluster.must_empty(cluster.guests[name].node)})


class Runner:
    """Guests that failed stay pinned from round to round, until `retry_after` has passed."""

    def __init__(
        self,
        api: Api,
        site: Site,
        write: Callable[[Record], None],
        apply: bool = False,
        time_limit: float = 30,
        clock: Clock | None = None,
    ) -> None:
        self.api, self.site, self.write, self.apply, self.time_limit = api, site, write, apply, time_limit
        self.clock = clock or Clock()
        self.interrupts = Interrupts()
        self.migrator = Migrator(api, site.migration, self.clock)
        self.pinned: dict[int, _Pinned] = {}
        self.strikes: Counter[int] = Counter()  # failures in a row
        self.run_id = ""
        self.arrived = self.failed = 0
        self.in_flight: list[str] = []

    def round(self) -> Outcome:
        """Logs how it ended, whatever happens. BallastError and KeyboardInterrupt then pass on."""
        self.run_id = f"{datetime.now(UTC):%Y%m%dT%H%M%SZ}-{secrets.token_hex(3)}"
        self.arrived = self.failed = 0
        self.in_flight = []
        self.pinned = {vmid: pin for vmid, pin in self.pinned.items() if pin.until > self.clock.now()}
        self.log("start", mode="apply" if self.apply else "shadow", url=self.api.urls[0])
        try:
            return self.end(*self.attempts())
        except KeyboardInterrupt:
            left = f"Proxmox goes on migrating {listing(self.in_flight)}" if self.in_flight else ""
            self.end(Outcome.INTERRUPTED, left)
            raise
        except BallastError as error:
            self.end(Outcome.ERROR, str(error))
            raise

    def repeat(self, pause: float, on_error: Callable[[BallastError], None]) -> None:
        """Until interrupted. An error ends it only in the first round, where it is likely a wrong setting."""
        with contextlib.suppress(KeyboardInterrupt):
            self.round()
            while not self.interrupts.requested:
                self.clock.sleep(pause)
                try:
                    self.round()
                except BallastError as error:
                    on_error(error)

    def log(self, event: str, **fields: object) -> None:
        time = datetime.now(UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")
        self.write({"version": FORMAT_VERSION, "time": time, "run": self.run_id, "event": event, **fields})

    def end(self, outcome: Outcome, message: str) -> Outcome:
        self.log("end", outcome=outcome.value, message=message, arrived=self.arrived, failed=self.failed)
        return outcome

    def attempts(self) -> tuple[Outcome, str]:
        if self.apply:
            require_rights(self.api, {"/vms": "VM.Migrate"}, "grant it to the token and to its user")
        for _ in range(1 + self.site.migration.max_replans):
            if self.apply:
                self.wait_for_quiet()
            survey = take_survey(self.api, node_history=False, guest_history=self.site.needs_guest_history)
            snapshot = build_snapshot(survey, self.site)
            plan = self.plan(snapshot)
            if not plan.executable:
                return Outcome.NO_PLAN, "; ".join(plan.conflicts or plan.notes)
            if not self.apply:
                return Outcome.PLANNED if plan.steps else Outcome.NOTHING_TO_DO, ""
            if self.carry_out(snapshot, plan):
                done = Outcome.APPLIED if self.arrived else Outcome.NOTHING_TO_DO
                return Outcome.PARTIAL if self.failed else done, ""
        return Outcome.GAVE_UP, f"max_replans ({self.site.migration.max_replans}) is used up"

    def plan(self, snapshot: Snapshot) -> Plan:
        cluster = snapshot.cluster
        reasons = {
            name: f"its migration failed: {self.pinned[guest.vmid].cause}"
            for name, guest in cluster.guests.items()
            if guest.vmid in self.pinned
        }
        plan = make_plan(with_failures(cluster, reasons), self.time_limit)
        moved = {name: node for name, node in plan.placements.items() if node != cluster.guests[name].node}
        movers = (cluster.guests[move.guest] for step in plan.steps for move in step)
        self.log(
            "plan",
            cluster=cluster.name,
            plan=replace(plan, placements=moved).as_json(),
            guests={guest.name: {"vmid": guest.vmid, "type": guest.type} for guest in movers},
            pinned=reasons,
            warnings=list(map(str, snapshot.warnings)),
        )
        return plan

    def wait_for_quiet(self) -> bool:
        """True if it had to wait."""
        settings, began, waited = self.site.migration, self.clock.now(), False
        while busy := migrations_under_way(self.api, settings.patience):
            if not waited:
                self.log("waiting", guests=busy)
            if self.clock.now() - began > settings.patience + settings.poll_interval:
                raise BallastError(
                    f"a migration is still under way, of {listing(busy)}",
                    "run again when it has ended; if a lock is left over, clear it with qm unlock or pct unlock",
                )
            waited = True
            self.clock.sleep(settings.poll_interval)
        return waited

    def carry_out(self, snapshot: Snapshot, plan: Plan) -> bool:
        """False if it stopped for a new plan."""
        expected = snapshot.cluster
        for number, step in enumerate(plan.steps, start=1):
            snapshot, changes = self.look_again(snapshot, expected, step)
            if changes and number > 1:  # the figures may only be lagging behind the last step
                self.clock.sleep(min(REFRESH_SECONDS, self.site.migration.patience))
                snapshot, changes = self.look_again(snapshot, expected, step)
            if changes:
                self.log("changed", step=number, reasons=changes)
                return False
            with self.interrupts.deferred():
                if not self.run_step(snapshot, step, number):
                    return False
            expected = expected.moved({move.guest: move.target for move in step})
        return True

    def look_again(self, earlier: Snapshot, expected: Cluster, step: Step) -> tuple[Snapshot, list[str]]:
        """The cluster as it is now, and what has changed in it that makes the step unsafe."""
        self.wait_for_quiet()
        vmids = {move.guest: expected.guests[move.guest].vmid or 0 for move in step}
        snapshot = build_snapshot(survey_again(self.api, earlier.survey, vmids.values()), self.site)
        if not snapshot.survey.quorate:
            raise BallastError("the cluster has no quorum, so nothing can migrate", "see pvecm status")
        guests = snapshot.cluster.guests
        if gone := [name for name, vmid in vmids.items() if name not in guests or guests[name].vmid != vmid]:
            return snapshot, [f"{name} was stopped, renamed or removed" for name in gone]
        # A best-effort plan bends some rules knowingly. Those faults were there when it was made.
        faults = step_faults(snapshot.cluster, step) - step_faults(expected, step)
        return snapshot, sorted(fault.removeprefix("step 1: ") for fault in faults)

    def run_step(self, snapshot: Snapshot, step: Step, number: int) -> bool:
        failed_before = self.failed
        transfers: list[Transfer] = []
        try:
            for leader in (move for move in step if move.follows is None):
                group = [leader, *(move for move in step if move.follows == leader.guest)]
                transfers += self.start(snapshot, group, number)
                if self.failed > failed_before:
                    break  # the others may count on this one, as in a swap
        except ApiError:
            self.await_arrivals(transfers, number)
            raise
        self.await_arrivals(transfers, number)
        return self.failed == failed_before

    def await_arrivals(self, transfers: list[Transfer], number: int) -> None:
        for transfer in self.migrator.watch(transfers):
            self.in_flight.remove(transfer.move.guest)
            seconds = round(self.clock.now() - transfer.began, 1)
            self.finish(transfer.move, transfer.vmid, number, transfer.error, seconds)

    def start(self, snapshot: Snapshot, group: list[Move], number: int) -> list[Transfer]:
        try:
            transfers = self.migrator.start(snapshot, group)
        except Refused as refusal:
            self.finish(group[0], snapshot.cluster.guests[group[0].guest].vmid or 0, number, str(refusal), 0)
            return []
        self.in_flight += [move.guest for move in group]
        for transfer in transfers:
            task = transfer.task.upid if transfer.task else None
            self.log("migrating", step=number, vmid=transfer.vmid, **transfer.move.as_json(), task=task)
        return transfers

    def finish(self, move: Move, vmid: int, number: int, error: str, seconds: float) -> None:
        fields = {"step": number, "vmid": vmid, **move.as_json(), "seconds": seconds}
        if error:
            self.failed += 1
            span = self.site.migration.retry_after * 2 ** min(self.strikes[vmid], MAX_DOUBLINGS)
            self.pinned[vmid] = _Pinned(self.clock.now() + span, error)
            self.strikes[vmid] += 1
            self.log("failed", **fields, error=error)
        else:
            self.arrived += 1
            del self.strikes[vmid]
            self.log("arrived", **fields)
