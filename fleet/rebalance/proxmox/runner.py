"""One round: look at the cluster, plan, and if told to, migrate."""

from __future__ import annotations

import contextlib
import secrets
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from datetime import UTC, datetime
from enum import StrEnum

from ballast.common.errors import BallastError, Diagnostic
from ballast.fleet.rebalance import salvage
from ballast.fleet.rebalance.model import Cluster, Hold, listing
from ballast.fleet.rebalance.planner import plan as make_plan
from ballast.fleet.rebalance.planner import plan_around
from ballast.fleet.rebalance.proxmox.api import Api
from ballast.fleet.rebalance.proxmox.execution import Execution, Tally, wait_for_quiet
from ballast.fleet.rebalance.proxmox.failures import Failures
from ballast.fleet.rebalance.proxmox.guards import Interrupts
from ballast.fleet.rebalance.proxmox.migration import Clock, Migrator, recently_moved
from ballast.fleet.rebalance.proxmox.runlog import FORMAT_VERSION, Record
from ballast.fleet.rebalance.proxmox.site import Site
from ballast.fleet.rebalance.proxmox.snapshot import Snapshot, build_snapshot
from ballast.fleet.rebalance.proxmox.survey import require_rights, take_survey
from ballast.fleet.rebalance.rationing import rationed
from ballast.fleet.rebalance.result import Plan
from ballast.fleet.rebalance.summary import stopped_notes

WEEK_MINUTES = 7 * 24 * 60

Write = Callable[[Record], None]


class Outcome(StrEnum):
    NOTHING_TO_DO = "nothing_to_do"
    PLANNED = "planned"  # in shadow mode
    APPLIED = "applied"
    DEFERRED = "deferred"  # moves are wanted, but may not be made now
    PARTIAL = "partial"  # a migration failed and the rest was done without it, or an evacuation was cut short
    GUEST_DOWN = "guest_down"
    NO_PLAN = "no_plan"
    GAVE_UP = "gave_up"
    INTERRUPTED = "interrupted"
    ERROR = "error"


GOOD_OUTCOMES = (Outcome.NOTHING_TO_DO, Outcome.PLANNED, Outcome.APPLIED, Outcome.DEFERRED)


def refuse_doubts(doubts: tuple[Diagnostic, ...]) -> None:
    """Any setting that was not understood may be one that was meant to keep a guest safe."""
    for doubt in doubts:
        message = (
            f"--apply stops at what it does not understand: {doubt.message.removesuffix(' has no effect')}"
        )
        raise BallastError(message, doubt.hint, doubt.place)


def cooling(cluster: Cluster, moved: set[int]) -> Cluster:
    """Holds guests that moved lately, except where an evacuation, a limit or a rule may need them to move."""
    names = {name for name, guest in cluster.guests.items() if guest.vmid in moved and not guest.hold}
    if names:
        names -= salvage.troubled_guests(cluster.online())
    hold = Hold("it moved within the cooldown", evacuate=True)
    return replace(
        cluster, guests={**cluster.guests, **{n: replace(cluster.guests[n], hold=hold) for n in names}}
    )


class Runner:
    """Failures are remembered from round to round, until `retry_after` has passed."""

    def __init__(
        self,
        api: Api,
        site: Site,
        write: Write,
        apply: bool = False,
        time_limit: float = 30,
        clock: Clock | None = None,
    ) -> None:
        self.api, self.site, self.write, self.apply, self.time_limit = api, site, write, apply, time_limit
        self.clock = clock or Clock()
        self.interrupts = Interrupts()
        self.failures = Failures()
        self.run_id = ""
        self.tally = Tally()
        self.cluster: Cluster | None = None  # as this round last saw it

    def round(self) -> Outcome:
        """Logs how it ended, whatever happens. BallastError and KeyboardInterrupt then pass on."""
        self.run_id = f"{datetime.now(UTC):%Y%m%dT%H%M%SZ}-{secrets.token_hex(3)}"
        self.tally, self.cluster = Tally(), None
        self.failures.begin_round(self.clock.now())
        self.log("start", mode="apply" if self.apply else "shadow", url=self.api.urls[0])
        try:
            return self.end(*self.attempts())
        except (KeyboardInterrupt, BallastError) as error:
            flying = [transfer.move.guest for transfer in self.tally.under_way]
            going_on = f"Proxmox goes on migrating {listing(flying)}" if flying else ""
            outcome = Outcome.ERROR if isinstance(error, BallastError) else Outcome.INTERRUPTED
            if self.end(outcome, str(error) or going_on) is Outcome.GUEST_DOWN:
                return Outcome.GUEST_DOWN
            raise

    def repeat(
        self,
        pause: float,
        on_error: Callable[[BallastError], None],
        reload: Callable[[], tuple[Api, Site, Write]] | None = None,
    ) -> Outcome:
        """Until interrupted, or a guest is down. An error ends it only in the first round, as a wrong setting would.

        Settings that cannot be reloaded may hold a new safety rule, so no round runs until they can.
        """
        stale = False
        with contextlib.suppress(KeyboardInterrupt):
            outcome = self.round()
            while outcome is not Outcome.GUEST_DOWN and not self.interrupts.requested:
                self.interrupts.pause(self.clock.sleep, self.until_next_round(pause))
                stale, self.interrupts.reload = stale or self.interrupts.reload, False
                try:
                    if stale and reload:
                        earlier, (self.api, self.site, self.write), stale = self.api, reload(), False
                        earlier.close()
                    outcome = self.round()
                except BallastError as error:
                    on_error(error)
            return outcome
        return Outcome.INTERRUPTED

    def until_next_round(self, pause: float) -> float:
        """The pause, unless a window opens or a node's maintenance begins before its end."""

        def calls_for_moves(time: float) -> set[str]:
            nodes = {node.name.text() for node in self.site.nodes if node.in_maintenance(time)}
            return set() if self.site.migration.closed(time) else {"", *nodes}

        now = self.api.now()
        before = calls_for_moves(now)
        for minute in range(1, min(WEEK_MINUTES, int((now % 60 + pause) // 60)) + 1):
            wait = 60 * minute - now % 60
            if (after := calls_for_moves(now + wait)) - before:
                return wait + 2  # its clock is known only to the second
            before = after
        return pause

    def log(self, event: str, **fields: object) -> None:
        time = datetime.now(UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")
        self.write({"version": FORMAT_VERSION, "time": time, "run": self.run_id, "event": event, **fields})

    def end(self, outcome: Outcome, message: str) -> Outcome:
        tally = self.tally
        left = self.left() if self.apply and outcome is not Outcome.NO_PLAN else []
        if tally.down:
            downs = (f"{transfer.move.guest} is down: it is {transfer.down}" for transfer in tally.down)
            outcome, message = Outcome.GUEST_DOWN, "; ".join(filter(None, [*downs, message]))
        self.log(
            "end",
            outcome=outcome.value,
            message=message,
            arrived=len(tally.arrived),
            failed=tally.failed,
            left=left,
        )
        return outcome

    def where_now(self, cluster: Cluster) -> Cluster:
        places = {name: node for name, node in self.tally.places.items() if name in cluster.guests}
        return cluster.online().moved(places)

    def left(self) -> list[str]:
        if self.cluster is None:
            return []
        now = self.where_now(self.cluster)
        return [*salvage.describe(now, now.placement), *stopped_notes(now)]

    def attempts(self) -> tuple[Outcome, str]:
        settings = self.site.migration
        if self.apply:
            refuse_doubts(self.site.warnings)
            require_rights(self.api, {"/vms": "VM.Migrate"}, "grant it to the token and to its user")
        migrator = Migrator(self.api, settings, self.clock)
        baseline, moved = None, set[int]()
        replans = 0
        while replans <= settings.max_replans:
            if self.apply:
                wait_for_quiet(migrator, self.log)
            survey = take_survey(self.api, node_history=False, guest_history=self.site.needs_guest_history)
            snapshot = build_snapshot(survey, self.site, baseline)
            refuse_doubts(snapshot.doubts if self.apply else ())
            if baseline is None and settings.cooldown:
                moved = recently_moved(self.api, survey.answering, settings)
            self.cluster, self.tally.places = snapshot.cluster, {}
            plan, capped = self.plan(snapshot, moved, had_plan=baseline is not None)
            baseline = baseline or snapshot.cluster
            if not plan.executable:
                return Outcome.NO_PLAN, "; ".join(plan.conflicts or plan.notes)
            if not self.apply:
                return Outcome.PLANNED if plan.steps or capped else Outcome.NOTHING_TO_DO, ""
            blamed = len(self.failures.targets)
            execution = Execution(migrator, self.site, self.interrupts, self.failures, self.tally, self.log)
            if execution.carry_out(snapshot, baseline, plan):
                return self.verdict(snapshot.cluster, execution.put_off or capped)
            # Finding a bad target is progress, and there are only so many.
            replans = 0 if len(self.failures.targets) > blamed else replans + 1
        return Outcome.GAVE_UP, f"max_replans ({settings.max_replans}) is used up"

    def verdict(self, cluster: Cluster, put_off: str) -> tuple[Outcome, str]:
        now = self.where_now(cluster)
        if self.tally.failed or (
            put_off and any(now.must_empty(guest.node) for guest in now.guests.values())
        ):
            return Outcome.PARTIAL, put_off
        if self.tally.arrived:
            return Outcome.APPLIED, put_off
        return Outcome.DEFERRED if put_off else Outcome.NOTHING_TO_DO, put_off

    def plan(self, snapshot: Snapshot, moved: set[int], had_plan: bool) -> tuple[Plan, str]:
        """Also returns what the cap on moves has put off."""
        whole, settings = snapshot.cluster, self.site.migration
        cluster = self.failures.restricted(cooling(whole, moved))
        plan = make_plan(cluster, self.time_limit)
        # What a failure or the cooldown stands in the way of must not stop the rest.
        if (
            not plan.executable
            and cluster != whole
            and (had_plan or make_plan(whole, self.time_limit).executable)
        ):
            plan = plan_around(cluster, self.time_limit)
        made = Counter(transfer.move.target for transfer in self.tally.arrived)
        allowed = rationed(cluster, plan, settings.max_moves, settings.max_moves_per_node, made)
        changes = {
            name: node for name, node in allowed.placements.items() if node != cluster.guests[name].node
        }
        movers = (cluster.guests[move.guest] for step in allowed.steps for move in step)
        closed = [
            f"migrations to {node} keep failing: {mark.cause}" for node, mark in self.failures.targets.items()
        ]
        self.log(
            "plan",
            cluster=cluster.name,
            plan=replace(allowed, placements=changes).as_json(),
            guests={guest.name: {"vmid": guest.vmid, "type": guest.type} for guest in movers},
            pinned=self.failures.pinned(cluster),
            warnings=[*map(str, snapshot.warnings), *closed],
        )
        return allowed, "" if allowed is plan else allowed.notes[0]
