"""Scans at an interval, logs what each scan found, and stops cleanly on a signal."""

from __future__ import annotations

import logging
import signal
import time
from collections.abc import Callable

from ballast.common.names import printable, some
from ballast.fleet.scale.controller import Controller, Outcome
from ballast.fleet.scale.endpoint import Health
from ballast.fleet.scale.plan import Plan

log = logging.getLogger(__name__)


def run_forever(
    controller: Controller, interval: float, health: Health, publish: Callable[[Outcome], None]
) -> None:
    """The first SIGTERM or SIGINT lets the scan in progress finish. A second one ends it."""
    stopping = False

    def stop(*_: object) -> None:
        nonlocal stopping
        if stopping:
            raise KeyboardInterrupt
        stopping = True

    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, stop)
    dry = {group.name for group in controller.groups if controller.is_dry(group)}
    warned: set[str] = set()
    while not stopping:
        started = time.monotonic()
        outcome = controller.scan()
        health.record(outcome.failed)
        warned = _log(outcome, dry, warned)
        publish(outcome)
        while not stopping and (left := started + interval - time.monotonic()) > 0:
            if controller.store.is_newly_ours():
                break
            time.sleep(min(left, 0.25))


def _log(outcome: Outcome, dry: set[str], warned: set[str]) -> set[str]:
    """Returns the warnings that now stand. Each is logged when it arises, and not at every scan."""
    standing = set()
    for plan in outcome.plans:
        log.info("%s", printable(_summary(plan, plan.name in dry)))
        for entry in plan.diagnostics:
            standing.add(text := str(entry))
            if entry.severity == "error":
                log.error("%s", text)
            elif text not in warned:
                log.warning("%s", text)
    for error in outcome.errors:
        log.error("%s", error)
    return standing


def _summary(plan: Plan, dry: bool) -> str:
    changes = {"untaint": plan.untaint, "taint": plan.unhealthy + plan.taint, "delete": plan.delete}
    actions = [
        f"{verb} {some([node.name for node in nodes], 10)}" for verb, nodes in changes.items() if nodes
    ]
    if plan.abandon:
        actions.append(f"end {some(plan.abandon, 10)}")
    if plan.add:
        actions.append(f"add {plan.add}")
    intent = f" (dry: would {'; '.join(actions)})" if dry and actions else ""
    ignored = f"; ignored {some([pod for pod, _ in plan.ignored])}" if plan.ignored else ""
    return f"{plan.name}: {plan.delta:+d}: {'; '.join(plan.steps)}{ignored}{intent}"
