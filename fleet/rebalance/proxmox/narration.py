"""The events of the log, in words."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

from ballast.common.names import counted
from ballast.fleet.rebalance.model import listing
from ballast.fleet.rebalance.proxmox.runlog import Record
from ballast.fleet.rebalance.result import Plan

OUTCOMES = {
    "nothing_to_do": "Nothing to do",
    "planned": "Planned, not applied",
    "applied": "Applied",
    "partial": "Applied in part",
    "deferred": "Put off",
    "guest_down": "Stopped, as a guest is down",
    "no_plan": "No plan",
    "gave_up": "Gave up",
    "interrupted": "Interrupted",
    "error": "Stopped by an error",
}


def headline(record: Record) -> str:
    """One sentence. It is empty for an event that this release does not know."""
    route = f"step {record.get('step')}: {record.get('guest')}"
    match record["event"]:
        case "start":
            return f"{'Applying' if record['mode'] == 'apply' else 'Shadow run'} on {record['url']}"
        case "plan":
            plan = record["plan"]
            size = f"{counted(plan['moves'], 'guest')} to move in {counted(len(plan['steps']), 'step')}"
            return f"{record['cluster']}: {plan['status']}" + (f", {size}" if plan["steps"] else "")
        case "waiting":
            return f"Waiting for {listing(record['guests'])} to finish migrating"
        case "changed":
            return f"The cluster changed before step {record['step']}: {'; '.join(record['reasons'])}"
        case "migrating":
            return f"{route} is leaving {record['from']} for {record['to']}"
        case "arrived":
            return f"{route} arrived on {record['to']} after {record['seconds']:,.0f} s"
        case "failed":
            return f"{route} failed to move to {record['to']}: {record['error']}"
        case "down":
            return f"{record['guest']} is down after its migration: it is {record['state']}"
        case "blamed":
            return f"Migrations to {record['node']} keep failing, so no more are sent there"
        case "end":
            tally = ", ".join(f"{record[key]} {key}" for key in ("arrived", "failed") if record[key])
            if record["outcome"] == "guest_down":
                return f"{record['message']}. The run was stopped" + (f" ({tally})" if tally else "")
            outcome = OUTCOMES.get(record["outcome"], str(record["outcome"]))
            return ": ".join(filter(None, [outcome + (f" ({tally})" if tally else ""), record["message"]]))
    return ""


def narrate(record: Record) -> Iterator[str]:
    """Lines for a terminal."""
    if record["event"] == "end" and record["outcome"] in ("error", "no_plan"):
        record = {**record, "message": ""}  # the cause has its own lines
    left = [f"left: {text}" for text in record.get("left", ())]
    # The last line sums a round up, but a guest that is down comes before all else.
    yield from (
        [headline(record), *left] if record.get("outcome") == "guest_down" else [*left, headline(record)]
    )
    if record["event"] == "plan":
        yield from (f"  {line}" for line in _plan_lines(record))
    elif record["event"] == "end" and record["outcome"] == "planned":
        yield "  To migrate, run again with --apply."


def _plan_lines(record: Record) -> Iterator[str]:
    plan = Plan.from_json(record["plan"])
    for number, step in enumerate(plan.steps, start=1):
        for move in step:
            remarks = [
                f"follows {move.follows}" if move.follows else "",
                "parking" if move.parking else "",
                "restarts" if record["guests"][move.guest]["type"] == "ct" else "",
            ]
            aside = f" ({', '.join(filter(None, remarks))})" if any(remarks) else ""
            yield f"{number}. {move.guest}: {move.source} -> {move.target}{aside}"
    for metric, spread in plan.spreads.items() if plan.steps else ():
        yield f"{metric} spread: {spread.before:.1f} -> {spread.after:.1f} points"
    yield from (f"conflict: {fact}" for fact in plan.conflicts)
    yield from (f"note: {note}" for note in plan.notes)
    unpinned = {name: why for name, why in plan.staying.items() if name not in record["pinned"]}
    yield from (f"stays: {text}" for text in replace(plan, staying=unpinned).reasons_for_staying)
    yield from (f"pinned: {name}: {reason}" for name, reason in record["pinned"].items())
    yield from (f"warning: {warning}" for warning in record["warnings"])
