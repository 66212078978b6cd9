"""The serving end of --dump, --jsondump, --add, --purge and `ballastctl import`.

Each gives a generator, and does its work only as `slices.encode_json` draws on that, so picks go on meanwhile.
A change is therefore on disk only after the next command that waits for the disk; see `calls.py`.
"""

from __future__ import annotations

import math
import time
from collections.abc import Iterator, Sequence

from ballast.balancer.balancer import Balancer
from ballast.common.errors import BallastError, Place
from ballast.common.report import ReportError, check_report
from ballast.policy import failure_cause, patterns
from ballast.server.commands import Command
from ballast.server.legacy.intake import MILLISECONDS, report_of_terms
from ballast.server.legacy.keys import check_entry, check_pattern, parse_key
from ballast.server.legacy.view import LONG_AGO, View
from ballast.server.store.changes import epoch_offset

CHUNK_SECONDS = 0.0002

Chunks = Iterator[list[tuple[str, str, str]]]


def _matching(view: View, sources: Sequence[str] | None) -> Chunks:
    """The key, kind and value of each match, in lists. A list may be empty: it marks a chance to pause."""
    compiled = []
    for source in sources or ():
        check_pattern(source, Place())
        compiled.append((source, patterns.compile_pattern(source)))
        yield []
    chunk: list[tuple[str, str, str]] = []
    due = time.monotonic() + CHUNK_SECONDS
    for key, kind, read in view.entries():
        found = sources is None
        for source, pattern in compiled:
            if math.isnan(outcome := patterns.match(key, pattern)):
                hint = "nothing was changed; use a simpler pattern"
                raise BallastError(f'cannot match "{source:.80}": {failure_cause(outcome)}', hint)
            if found := bool(outcome):
                break
            if time.monotonic() > due:
                yield chunk
                chunk, due = [], time.monotonic() + CHUNK_SECONDS
        if found and (value := read()) is not None:
            chunk.append((key, kind, value))
        if time.monotonic() > due:
            yield chunk
            chunk, due = [], time.monotonic() + CHUNK_SECONDS
    yield chunk


def dump(balancer: Balancer, now: float, pattern: str | None = None) -> Chunks:
    return _matching(View(balancer, now), None if pattern is None else [pattern])


def purge(balancer: Balancer, now: float, items: list[str]) -> Iterator[list[str]]:
    """The keys that went, in lists. All are found before any goes, so a pattern that fails changes nothing."""
    view = View(balancer, now)
    doomed: list[str] = []
    forgotten: set[str] = set()
    for chunk in _matching(view, items):
        doomed += [key for key, _, _ in chunk]
        forgotten.update(parse_key(key).owner for key, _, _ in chunk if key.endswith(":host"))
        yield []
    for key in doomed:
        goes_with_its_host = key.rpartition(":")[0] in forgotten and not key.endswith(":host")
        yield [key] if goes_with_its_host or view.delete(key) else []


def add(balancer: Balancer, now: float, items: list[tuple[str, str]]) -> Iterator[bool]:
    """For each key and value, whether a policy can see it."""
    view = View(balancer, now)
    for key, value in items:
        check_entry(key, value, Place())
        yield view.put(key, value)


def import_users(balancer: Balancer, now: float, items: list[tuple[int, list[float]]]) -> Iterator[bool]:
    """For each uid and its figures, whether they were taken: the longer history wins, so a repeat does nothing."""
    view = View(balancer, now)
    for uid, figures in items:
        totals = balancer.history.totals(uid)
        if is_longer := totals is None or totals[-1] < figures[-1]:
            view.put_user(uid, figures)
        yield is_longer


def import_last(balancer: Balancer, now: float, items: list[tuple[str, int, str]]) -> Iterator[bool]:
    """For each alias, uid and host, whether it was taken: a pick of our own is later than any in a dump."""
    view = View(balancer, now)
    for alias, uid, host in items:
        if is_new := balancer.last_hosts.get(alias, uid) is None:
            view.put_last(alias, uid, host, now - LONG_AGO)
        yield is_new


def import_hosts(balancer: Balancer, now: float, items: list[dict[str, str]]) -> Iterator[bool]:
    """For each host's terms, whether they were taken. They serve logins until its agent first reports here."""
    disk_times = {*MILLISECONDS, *(counter.removeprefix("d_") for counter in MILLISECONDS)}
    for terms in items:
        try:
            report = report_of_terms(terms, disk_times)
            check_report(report)
            arrived = min(report.time - epoch_offset(), now)
            is_up = now - arrived <= balancer.rules.host_timeout
            if taken := is_up and balancer.hosts.name_for(report.host) not in balancer.hosts.by_name:
                balancer.take_report(report, arrived)
        except ReportError:
            taken = False
        yield taken


COMMANDS = {
    "dump": Command(dump),
    "add": Command(add, changes=True),
    "purge": Command(purge, changes=True),
    "import_users": Command(import_users, changes=True),
    "import_last": Command(import_last, changes=True),
    "import_hosts": Command(import_hosts, changes=True),
}
