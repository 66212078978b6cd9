"""Makes a report's entries from scenario files and logs."""

from __future__ import annotations

import os
import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path

from ballast.common.errors import BallastError, Diagnostic, Place
from ballast.fleet.rebalance.expect import check_expectations
from ballast.fleet.rebalance.loader import load_cluster
from ballast.fleet.rebalance.planner import plan as make_plan
from ballast.fleet.rebalance.proxmox.narration import OUTCOMES, headline
from ballast.fleet.rebalance.proxmox.runlog import Record, is_log, read_log
from ballast.fleet.rebalance.report.entry import Attempt, Entry, Event, Fate
from ballast.fleet.rebalance.result import Plan

SUFFIXES = (".yaml", ".yml", ".jsonl")
MAX_FILES = 10_000
MAX_WARNINGS = 10  # for one log
_TONES = {
    "nothing_to_do": "",
    "planned": "info",
    "deferred": "info",
    "applied": "good",
    "partial": "warn",
    "interrupted": "warn",
}

_EVENT_TONES = {
    "plan": "info",
    "failed": "bad",
    "down": "bad",
    "blamed": "warn",
    "changed": "warn",
    "waiting": "warn",
}

Tell = Callable[[Diagnostic], None]


def collect(paths: Iterable[str], time_limit: float, last: int, tell: Tell) -> list[Entry]:
    """A file that cannot be read becomes a failed entry, so that the others are still reported."""
    entries = []
    for path in _files(paths):
        try:
            entries += _runs(path, last, tell) if is_log(path) else [_scenario(path, time_limit, tell)]
        except BallastError as error:
            tell(error.diagnostic)
            entries.append(Entry(Path(path).name, path, "Unreadable", "bad", str(error)))
    return entries


def _files(paths: Iterable[str]) -> list[str]:
    files = []
    for path in paths:
        if not os.path.isdir(path):
            files.append(path)
        elif found := [str(file) for file in Path(path).rglob("*") if file.suffix.lower() in SUFFIXES]:
            files += sorted(found)
        else:
            raise BallastError("holds no scenario or log", "their names end in .yaml or .jsonl", Place(path))
    if len(files) > MAX_FILES:
        raise BallastError(f"there are more than {MAX_FILES:,} files", "name a smaller folder")
    return list(dict.fromkeys(files))


def _scenario(path: str, time_limit: float, tell: Tell) -> Entry:
    cluster = load_cluster(path)
    for warning in cluster.warnings:
        tell(warning)
    began = time.monotonic()
    plan = make_plan(cluster, time_limit)
    checks = check_expectations(cluster, plan)
    problem = "; ".join(f"{check.name}: {check.detail}" for check in checks if not check.passed)
    containers = frozenset(name for name, guest in cluster.guests.items() if guest.type == "ct")
    return Entry(
        cluster.name,
        path,
        "Failed" if problem else "Passed",
        "bad" if problem else "good",
        problem,
        description=cluster.description,
        seconds=time.monotonic() - began,
        attempts=[Attempt(plan, containers, tuple(map(str, cluster.warnings)))],
        checks=checks,
    )


def _runs(path: str, last: int, tell: Tell) -> list[Entry]:
    """The newest first."""
    warnings: list[Diagnostic] = []
    runs: dict[str, list[tuple[Place, Record]]] = defaultdict(list)
    for place, record in read_log(path, warnings):
        runs[record["run"]].append((place, record))
        if len(runs) > last:
            del runs[next(iter(runs))]
    if not runs:
        raise BallastError("holds no record of a run", "give a file that rebalance run wrote", Place(path))
    entries = []
    for run_id, records in reversed(runs.items()):
        run = _Run(run_id, path)
        for place, record in records:
            try:
                run.add(record)
            except (KeyError, IndexError, TypeError, ValueError, AttributeError, OverflowError):
                warnings.append(Diagnostic("warning", "this record is damaged, and is left out", "", place))
        entries.append(run.entry)
    for warning in warnings[:MAX_WARNINGS]:
        tell(warning)
    if len(warnings) > MAX_WARNINGS:
        tell(
            Diagnostic(
                "warning", f"{len(warnings) - MAX_WARNINGS:,} more lines are left out", "", Place(path)
            )
        )
    return entries


def _names(plan: Plan) -> Iterator[object]:
    for move in (move for step in plan.steps for move in step):
        yield from (move.guest, move.source, move.target, move.follows or "", *move.after)


def _read_plan(data: Record) -> Plan:
    plan = Plan.from_json(data)
    plan.as_json()  # its sums fail where a cost is not a number
    texts = [text for pair in (*plan.staying.items(), *plan.node_states.items()) for text in pair]
    if not all(isinstance(text, str) for text in (*_names(plan), *plan.notes, *plan.conflicts, *texts)):
        raise TypeError
    return plan


class _Run:
    def __init__(self, run_id: str, path: str) -> None:
        problem = "the log has no end for this run: it is still going, or was killed"
        self.entry = Entry(run_id, path, "Unfinished", "warn", problem, from_log=True)
        self.began: datetime | None = None

    def add(self, record: Record) -> None:
        entry, text = self.entry, headline(record)
        when = datetime.fromisoformat(record["time"]).astimezone(UTC)
        if self.began is None:
            self.began, entry.name = when, f"{when:%Y-%m-%d %H:%M:%S} UTC"
        entry.seconds = (when - self.began).total_seconds()
        match record["event"]:
            case "start":
                entry.description = text
                entry.arrived = 0 if record["mode"] == "apply" else None
            case "plan":
                self.add_plan(record)
            case "migrating":
                self.settle(record, Fate("under way", "warn"))
            case "arrived":
                self.settle(record, Fate("arrived", "good", f"{record['seconds']:,.0f} s"))
                entry.arrived = (entry.arrived or 0) + 1
            case "failed":
                self.settle(record, Fate("failed", "bad", str(record["error"])))
            case "down":
                fates = entry.attempts[-1].fates
                for key in [key for key in fates if key[1] == record["guest"]][-1:]:
                    fates[key] = Fate("down", "bad", str(record["state"]))
            case "end":
                entry.left = list(map(str, record.get("left", ())))
                entry.tone = _TONES.get(record["outcome"], "bad")
                entry.verdict = OUTCOMES.get(record["outcome"], str(record["outcome"]))
                entry.problem = text if entry.tone in ("warn", "bad") else ""
        if text:
            entry.events.append(Event(f"{when:%H:%M:%S}", text, _EVENT_TONES.get(record["event"], "")))

    def add_plan(self, record: Record) -> None:
        containers = frozenset(name for name, guest in record["guests"].items() if guest["type"] == "ct")
        pinned = (f"{name} is pinned, because {reason}" for name, reason in record["pinned"].items())
        warnings = (*map(str, record["warnings"]), *pinned)
        applied = self.entry.arrived is not None
        self.entry.attempts.append(Attempt(_read_plan(record["plan"]), containers, warnings, applied))

    def settle(self, record: Record, fate: Fate) -> None:
        fates, key = self.entry.attempts[-1].fates, (record["step"], record["guest"])
        fates[key] = replace(fate, word="down") if key in fates and fates[key].word == "down" else fate
