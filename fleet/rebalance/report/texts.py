"""The report as Markdown, and as JUnit XML."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby
from xml.etree import ElementTree

from ballast.common.names import printable
from ballast.fleet.rebalance.report.entry import Attempt, Entry

# An underscore inside a word is plain text already.
_MARKUP = re.compile(r"[\\`*\[\]<>|&#~$]|(?<![^\W_])_|_(?![^\W_])|^[-+=]|(?<=^\d)[.)](?= )")


def _plain(text: str) -> str:
    return _MARKUP.sub(r"\\\g<0>", printable(" ".join(text.split())))


def _table(headings: Sequence[str], rows: Iterable[Sequence[str]], numeric: Sequence[str] = ()) -> str:
    rule = ["---:" if heading in numeric else "---" for heading in headings]
    lines = [map(_plain, headings), rule, *(map(_plain, row) for row in rows)]
    return "\n".join(f"| {' | '.join(cells)} |" for cells in lines)


def markdown(entries: Sequence[Entry]) -> str:
    troubled = sum(bool(entry.problem) for entry in entries)
    headings = ["Name", "Result", "Status", "Moves", "Spread, in points"]
    blocks = [
        "# Rebalance report",
        f"{len(entries) - troubled} of {len(entries)} went as they should.",
        _table(headings, map(_summary, entries), ["Moves"]),
    ]
    for entry in entries:
        if entry.problem or entry.moves or not entry.from_log:
            blocks += _section(entry)
    return "\n\n".join(blocks) + "\n"


def _summary(entry: Entry) -> list[str]:
    spread = "{0} {1.before:.1f} to {1.after:.1f}".format(*entry.spread) if entry.spread else ""
    return [entry.name, entry.verdict, entry.plan.status if entry.plan else "", str(entry.moves), spread]


def _section(entry: Entry) -> Iterator[str]:
    yield f"## {_plain(entry.name)}"
    yield from map(
        _plain, filter(None, [entry.description, entry.problem, *(f"Left: {text}" for text in entry.left)])
    )
    if entry.checks:
        rows = ([check.name, "passed" if check.passed else "failed", check.detail] for check in entry.checks)
        yield _table(["Check", "Result", "Detail"], rows)
    for number, attempt in enumerate(entry.attempts, start=1):
        if len(entry.attempts) > 1:
            yield f"### Plan {number}"
        yield from _attempt(attempt)


def _attempt(attempt: Attempt) -> Iterator[str]:
    plan = attempt.plan
    if plan.steps:
        yield _table(["Step", "Guest", "From", "To", "Remarks"], _moves(attempt), ["Step"])
    if attempt.metrics and (plan.steps or plan.node_states):
        figures = [f"{metric} {when}" for metric in attempt.metrics for when in ("before", "after")]
        yield _table(["Node", "State", *figures], _loads(attempt), figures)
    kinds = {
        "Conflict": plan.conflicts,
        "Note": plan.notes,
        "Stays": plan.reasons_for_staying,
        "Warning": attempt.warnings,
    }
    if items := [f"- {kind}: {_plain(text)}" for kind, texts in kinds.items() for text in texts]:
        yield "\n".join(items)


def _loads(attempt: Attempt) -> Iterator[list[str]]:
    for node in attempt.nodes:
        cells = [node, attempt.plan.node_states.get(node, "")]
        for load in (attempt.plan.loads[metric].get(node) for metric in attempt.metrics):
            cells += [f"{load.before:.1f}%", f"{load.after:.1f}%"] if load else ["", ""]
        yield cells


def _moves(attempt: Attempt) -> Iterator[list[str]]:
    for number, step in enumerate(attempt.plan.steps, start=1):
        for move in step:
            fate = attempt.fate(number, move)
            outcome = fate.word + (f" ({fate.detail})" if fate.detail else "") if attempt.applied else ""
            remarks = "; ".join(filter(None, [attempt.remarks(move), outcome]))
            yield [str(number), move.guest, move.source, move.target, remarks]


def junit(entries: Sequence[Entry]) -> str:
    """A suite for each log, and for each folder of scenarios."""

    def suite_name(entry: Entry) -> str:
        return printable(entry.source if entry.from_log else os.path.dirname(entry.source) or "scenarios")

    root = ElementTree.Element("testsuites", _totals(entries), name="ballastctl rebalance")
    for name, group in groupby(sorted(entries, key=suite_name), suite_name):
        members = list(group)
        suite = ElementTree.SubElement(root, "testsuite", _totals(members), name=name)
        suite.extend([_case(entry, name) for entry in members])
    ElementTree.indent(root)
    return f'<?xml version="1.0" encoding="UTF-8"?>\n{ElementTree.tostring(root, encoding="unicode")}\n'


def _fault(entry: Entry) -> str:
    """JUnit's "error" is a case that could not be judged, as where no plan was made."""
    return "" if not entry.problem else "failure" if entry.attempts else "error"


def _totals(entries: Sequence[Entry]) -> dict[str, str]:
    faults = list(map(_fault, entries))
    return {
        "tests": str(len(entries)),
        "failures": str(faults.count("failure")),
        "errors": str(faults.count("error")),
        "time": f"{sum(entry.seconds for entry in entries):.3f}",
    }


def _case(entry: Entry, suite: str) -> ElementTree.Element:
    names = {"name": printable(entry.name), "classname": suite, "file": printable(entry.source)}
    case = ElementTree.Element("testcase", names, time=f"{entry.seconds:.3f}")
    if fault := _fault(entry):
        ElementTree.SubElement(case, fault, message=printable(entry.problem)).text = printable(entry.problem)
    lines = [f"{event.time} {event.text}" for event in entry.events]
    lines += [f"{check.name}: {check.detail}" for check in entry.checks]
    ElementTree.SubElement(case, "system-out").text = "\n".join(map(printable, lines))
    return case
