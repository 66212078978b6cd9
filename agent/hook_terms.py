"""Puts a hook's `term value` lines into a report. A line that could get the report refused is skipped."""

from __future__ import annotations

import re

from ballast.common.errors import Diagnostic, Place
from ballast.common.names import is_term
from ballast.common.report import MAX_NUMBER, MAX_TERMS, MAX_TEXT, Report
from ballast.common.settings import agent

MAX_WARNINGS = 5  # for each hook, so that a wrong program cannot flood the log

_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)


def apply_hook(report: Report, output: str, setting: str) -> list[Diagnostic]:
    """Changes `report`, and returns a warning for the lines that it skipped."""
    warnings = []
    for number, line in enumerate(output.split("\n"), 1):
        words = line.strip().split(None, 1)
        if not words or words[0].startswith("#"):
            continue
        try:
            _set_term(report, words[0], words[1] if len(words) > 1 else "")
        except ValueError as error:
            place = Place(f"output of {setting}", number)
            warnings.append(
                Diagnostic("warning", f"line skipped: {error}", 'print "term value" lines', place)
            )
    return warnings[:MAX_WARNINGS]


def _set_term(report: Report, term: str, text: str) -> None:
    if not is_term(term):
        raise ValueError(f'"{term:.40}" is not a name of letters, digits and _')
    if not text:
        raise ValueError(f"{term} has no value")
    if len(text) > MAX_TEXT:
        raise ValueError(f"the value of {term} is longer than {MAX_TEXT} characters")
    if term == "host":
        report.host = agent.host(text)
    elif term == "alias":
        report.pools = agent.pools(text)
    elif term == "time":
        if (time := _number(text)) is None:
            raise ValueError(f'time is not a number: "{text:.40}"')
        report.time = time
    else:
        _store(report, term, text)


def _store(report: Report, term: str, text: str) -> None:
    report.numbers.pop(term, None)
    report.texts.pop(term, None)
    if len(report.numbers) + len(report.texts) >= MAX_TERMS:
        raise ValueError(f"a report holds at most {MAX_TERMS} terms")
    number = _number(text)
    # "007" and "1.50" stay text, so that `eq` and patterns see what the hook printed.
    if number is not None and f"{number:.15g}" == text != "-0":
        report.numbers[term] = int(text) if text.removeprefix("-").isdigit() else number
    else:
        report.texts[term] = text
    if term not in report.hooked:
        report.hooked.append(term)
    for counters in report.devices.values():
        counters.pop(term, None)


def _number(text: str) -> float | None:
    return float(text) if _NUMBER.fullmatch(text) and abs(float(text)) <= MAX_NUMBER else None
