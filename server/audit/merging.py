"""Joins the rows of several servers. Each makes its own picks, but all see the same sessions and events."""

from __future__ import annotations

from collections.abc import Iterable
from operator import itemgetter

from ballast.balancer.status import Json

SAME_EVENT_SECONDS = 30.0  # how far apart two servers may date one event, by their delays and their clocks

_SAME_THING = {"sessions": itemgetter("host", "id"), "hosts": itemgetter("host")}
_SAME_EVENT = itemgetter("host", "event", "detail")


def merged(table: str, rows: Iterable[Json]) -> list[Json]:
    """Newest first, and each thing once. A row has its "time" and "server"."""
    ordered = sorted(rows, key=itemgetter("time"), reverse=True)
    if table == "events":
        return _distinct_events(ordered)
    if table not in _SAME_THING:
        return ordered
    # An agent that cannot tell its boots apart may use an id again, so one server's rows are all distinct.
    first_seen_by: dict[object, str] = {}
    identity = _SAME_THING[table]
    return [row for row in ordered if first_seen_by.setdefault(identity(row), row["server"]) == row["server"]]


def _distinct_events(ordered: list[Json]) -> list[Json]:
    kept: list[Json] = []
    latest: dict[object, Json] = {}
    for row in ordered:
        other = latest.get(_SAME_EVENT(row)) if row["host"] else None
        if (
            other is None
            or other["server"] == row["server"]
            or other["time"] - row["time"] > SAME_EVENT_SECONDS
        ):
            latest[_SAME_EVENT(row)] = row
            kept.append(row)
    return kept
