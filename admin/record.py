"""Reads the record a page at a time: from the servers, or from the file if this machine's server is stopped."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator
from dataclasses import replace
from operator import itemgetter
from typing import Any

from ballast.admin import people
from ballast.common.config import Config
from ballast.common.order import natural_key
from ballast.common.settings import servers
from ballast.common.settings.audit import record_path
from ballast.server.audit import merging, queries
from ballast.server.audit.schema import STARTED
from ballast.server.call import NotRunningError, ask_server
from ballast.server.people import no_such_user

Json = dict[str, Any]


def search(
    config: Config, table: str, limit: float = math.inf, user: str | None = None, **filters: Any
) -> Json:
    """The rows under the table's name, newest first; the "servers" that they cover; and what they are "lacking"."""
    wanted = queries.Search(table, int(min(limit, queries.PAGE_ROWS[table])), **filters)
    try:
        answers = list(_from_servers(config, wanted, limit, user))
    except NotRunningError:
        answers = list(_from_file(config, wanted, limit, user))
    rows = merging.merged(table, [row for answer in answers for row in answer["rows"]])
    return {
        table: rows if limit == math.inf else rows[: int(limit)],
        "servers": answers[0]["servers"],
        "lacking": list(dict.fromkeys(sentence for answer in answers for sentence in answer["lacking"])),
    }


def _from_servers(config: Config, wanted: queries.Search, limit: float, user: str | None) -> Iterator[Json]:
    fields = {name: getattr(wanted, name) for name in ("table", "limit", "since", "until", "host")}
    after, count = None, 0
    while after != {} and count < limit:
        answer = ask_server(config, "record", **fields, user=user, after=after)
        after, count = answer["next"], count + wanted.limit
        yield answer


def _from_file(config: Config, wanted: queries.Search, limit: float, user: str | None) -> Iterator[Json]:
    if (path := record_path(config)) is None:
        raise queries.record_is_off()
    if user is not None:
        (account,) = people.accounts_of(config, [user])
        wanted = wanted.of_user(user, account["uid"] if account["known"] else None)
    several = "data_host" in config.entries and len(set(servers(config))) > 1
    count = 0
    while count < limit:
        with queries.explained(path):
            page = queries.page(path, wanted)
        if wanted.user and wanted.uid is None and not count and not page["rows"]:
            raise no_such_user(wanted.user)
        if others := ", ".join(page["servers"]) or ("the other servers" if several else ""):
            page["gaps"].append(f"ballastd is not running here, so this lacks the record of {others}")
        yield {
            "rows": [{**row, "server": None} for row in page["rows"]],
            "servers": [],
            "lacking": page["gaps"],
        }
        if page["next"] is None:
            return
        wanted, count = replace(wanted, after=page["next"]), count + wanted.limit


def sessions(
    config: Config, since: float | None, user: str | None, host: str | None, with_open: bool
) -> Json:
    """Oldest first."""
    still_open, lacking = [], []
    if with_open:
        try:
            still_open = ask_server(config, "open_sessions", user=user, host=host)["sessions"]
        except NotRunningError:
            lacking.append("ballastd is not running, so this lacks the sessions that are still open")
    answer = search(config, "sessions", user=user, since=since, host=host)
    ended = {(each["host"], each["id"]) for each in answer["sessions"]}
    answer["sessions"] += [each for each in still_open if (each["host"], each["id"]) not in ended]
    answer["sessions"].sort(key=itemgetter("start"))
    return {**answer, "lacking": answer["lacking"] + lacking}


def state_changes(config: Config, limit: float = math.inf, until: float | None = None) -> list[Json]:
    """Oldest first, each with "time", "host", "state" and "detail"."""
    changes: list[Json] = []
    away: set[str] = set()
    for event in reversed(search(config, "events", limit, until=until)["events"]):
        if event["event"] == STARTED:
            changes += ({"time": event["time"], "host": host, "state": "up", "detail": ""} for host in away)
            away.clear()
        elif event["state"]:
            changes.append(event)
            (away.discard if event["state"] in ("up", "forgotten") else away.add)(event["host"])
    return changes


def not_up_at(changes: list[Json], when: float) -> list[Json]:
    latest = {change["host"]: change for change in changes if change["time"] <= when}
    return [latest[host] for host in sorted(latest, key=natural_key) if latest[host]["state"] != "up"]


def replay(config: Config, since: float) -> Json:
    """What `simulate --replay` plays: the sessions since then, the hosts that there were, and their states."""
    answer = sessions(config, since, None, None, with_open=True)
    hosts = {host["host"]: host for host in reversed(search(config, "hosts", since=since)["hosts"])}
    changes = state_changes(config)
    with contextlib.suppress(NotRunningError):
        changed = {change["host"] for change in changes}
        for host in ask_server(config, "status")["hosts"]:
            if host["state"] != "stale":
                hosts[host["host"]] = {**host, "memory": host["ram_total"] and host["ram_total"] * 1024}
            if host["host"] not in changed:  # it has been so for longer than the record keeps events
                changes.append({"time": 0, "host": host["host"], "state": host["state"]})
    at_first = [{**change, "time": since} for change in not_up_at(changes, since)]
    states = [
        _only(each, "time", "host", "state") for each in at_first + [c for c in changes if c["time"] > since]
    ]
    sizes = [_only(hosts[name], "host", "pools", "cpus", "memory") for name in sorted(hosts, key=natural_key)]
    return {**answer, "hosts": sizes, "states": states}


def _only(row: Json, *fields: str) -> Json:
    return {field: row[field] for field in fields}
