"""Puts a hook's `term value` lines into a report. A line that could get the report refused is skipped."""

from __future__ import annotations

import re

from ballast.common.errors import BallastError, Diagnostic, Place
from ballast.common.names import is_term
from ballast.common.report import MAX_NUMBER, MAX_TERMS, MAX_TEXT, Report
from ballast.common.settings import agent
from ballast.common.values import is_number

MAX_WARNINGS = 5  # for each hook, so that a wrong program cannot flood the log

_HINT = 'print "term value" lines'


def apply_hook(report: Report, output: str, setting: str) -> list[Diagnostic]:
    """Changes `report`, and returns a warning for the lines that it skipped."""
    return [
        Diagnostic("warning", f"line skipped: {cause}", _HINT, Place(f"output of {setting}", number))
        for number, cause in _apply(report, output)[1][:MAX_WARNINGS]
    ]


def refuse_rubbish(output: str, last_sound: str) -> None:
    """Raises if there are only bad lines, or if new ones stand where the last sound output had a term."""
    terms, skipped = _apply(Report("", [], 0), output)
    if skipped:
        old_terms, old_skipped = _apply(Report("", [], 0), last_sound)
        old_causes = {cause for _, cause in old_skipped}
        causes = [cause for _, cause in skipped if not terms or cause not in old_causes]
        if causes and (not terms or old_terms - terms):
            raise BallastError(f"its output is not terms: {causes[0]}", _HINT)


def lasting_lines(output: str) -> str:
    """What can be reported again. A counter or a clock that stood still would make the host look idle."""
    return "\n".join(line for line in output.split("\n") if not re.match(r"\s*(d_|(up)?time\s)", line))


def _apply(report: Report, output: str) -> tuple[set[str], list[tuple[int, str]]]:
    """The terms that were set, and the number and fault of each other line."""
    terms, skipped = set(), []
    for number, line in enumerate(output.split("\n"), 1):
        words = line.strip().split(None, 1)
        if not words or words[0].startswith("#"):
            continue
        try:
            _set_term(report, words[0], words[1] if len(words) > 1 else "")
            terms.add(words[0])
        except ValueError as error:
            skipped.append((number, str(error)))
    return terms, skipped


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
    return float(text) if is_number(text) and abs(float(text)) <= MAX_NUMBER else None
