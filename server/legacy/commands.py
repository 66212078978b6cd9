"""The serving end of --dump, --jsondump, --add, --purge and `ballastctl import`.

A change is on disk when its command returns. Each pauses as it works, so that picks go on meanwhile.
"""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterator
from typing import Any

from ballast.balancer.balancer import Balancer
from ballast.common.errors import BallastError, Place
from ballast.common.report import ReportError, check_report
from ballast.policy import failure_cause, patterns
from ballast.server.commands import Command
from ballast.server.legacy.intake import MILLISECONDS, report_of_terms
from ballast.server.legacy.keys import check_entry, check_pattern, parse_key
from ballast.server.legacy.view import LONG_AGO, View
from ballast.server.pacing import LONG_LIST, SLICE_SECONDS, Pacer, gather_slowly
from ballast.server.store.changes import epoch_offset


def _compiled(source: str) -> tuple[str, patterns.Pattern]:
    check_pattern(source, Place())
    return source, patterns.compile_pattern(source)


def _matches(key: str, source: str, pattern: patterns.Pattern) -> bool:
    if math.isnan(outcome := patterns.match(key, pattern)):
        hint = "nothing was changed; use a simpler pattern"
        raise BallastError(f'cannot match "{source:.80}": {failure_cause(outcome)}', hint)
    return bool(outcome)


def dump(balancer: Balancer, now: float, pattern: str | None = None) -> Iterator[list[tuple[str, str, str]]]:
    """The key, kind and value of each match, in short lists. The encoder pauses between lists, even empty ones."""
    wanted, chunk = None if pattern is None else _compiled(pattern), []
    due = time.monotonic() + SLICE_SECONDS
    for key, kind, read in View(balancer, now).entries():
        if (wanted is None or _matches(key, *wanted)) and (value := read()) is not None:
            chunk.append((key, kind, value))
        if time.monotonic() > due:
            yield chunk
            chunk, due = [], time.monotonic() + SLICE_SECONDS
    yield chunk


async def purge(balancer: Balancer, now: float, items: list[str]) -> list[list[str]]:
    """The keys that went, in lists. All are found before any goes, so a pattern that fails changes nothing."""
    view, pacer = View(balancer, now), Pacer()
    wanted = await pacer.run(map(_compiled, items))
    doomed, forgotten, gone = [], set(), []
    for key, _, read in view.entries():
        for each in wanted:
            await pacer.pause()
            if _matches(key, *each) and read() is not None:
                doomed.append(key)
                if key.endswith(":host"):
                    forgotten.add(parse_key(key).owner)
                break
    for key in doomed:
        goes_with_its_host = key.rpartition(":")[0] in forgotten and not key.endswith(":host")
        if goes_with_its_host or view.delete(key):
            gone.append(key)
        await pacer.pause()
    return [gone[first : first + LONG_LIST] for first in range(0, len(gone), LONG_LIST)]


def _for_each(change: Callable[[Balancer, View, float, Any], bool]) -> Command:
    """A command that makes a change for each of its items, and answers with what each gave."""

    async def run(balancer: Balancer, now: float, items: list[Any]) -> list[bool]:
        view = View(balancer, now)
        return await gather_slowly(change(balancer, view, now, item) for item in items)

    return Command(run, changes=True)


def _add(balancer: Balancer, view: View, now: float, item: tuple[str, str]) -> bool:
    """Whether a policy can see the key."""
    check_entry(*item, Place())
    return view.put(*item)


def _import_user(balancer: Balancer, view: View, now: float, item: tuple[int, list[float]]) -> bool:
    """The longer history wins, so a repeat does nothing."""
    uid, figures = item
    totals = balancer.history.totals(uid)
    if is_longer := totals is None or totals[-1] < figures[-1]:
        view.put_user(uid, figures)
    return is_longer


def _import_last(balancer: Balancer, view: View, now: float, item: tuple[str, int, str]) -> bool:
    """A pick of our own is later than any in a dump."""
    alias, uid, host = item
    if is_new := balancer.last_hosts.get(alias, uid) is None:
        view.put_last(alias, uid, host, now - LONG_AGO)
    return is_new


def _import_host(balancer: Balancer, view: View, now: float, terms: dict[str, str]) -> bool:
    """The terms serve logins until the host's agent first reports here."""
    disk_times = {*MILLISECONDS, *(counter.removeprefix("d_") for counter in MILLISECONDS)}
    try:
        report = report_of_terms(terms, disk_times)
        check_report(report)
        arrived = min(report.time - epoch_offset(), now)
        is_up = now - arrived <= balancer.rules.host_timeout
        if taken := is_up and balancer.hosts.name_for(report.host) not in balancer.hosts.by_name:
            balancer.take_report(report, arrived)
    except ReportError:
        return False
    return taken


COMMANDS = {
    "dump": Command(dump),
    "purge": Command(purge, changes=True),
    "add": _for_each(_add),
    "import_users": _for_each(_import_user),
    "import_last": _for_each(_import_last),
    "import_hosts": _for_each(_import_host),
}
