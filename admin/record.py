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


def replay(config: Config, since: float) -> Json:
    """What `simulate --replay` plays: the sessions since then, the hosts that there were, and their states."""
    answer = sessions(config, since, None, None, with_open=True)
    hosts = {host["host"]: host for host in reversed(search(config, "hosts", since=since)["hosts"])}
    changes = [event for event in reversed(search(config, "events")["events"]) if event["state"]]
    states = {event["host"]: event["state"] for event in changes if event["time"] < since}
    with contextlib.suppress(NotRunningError):
        changed = {event["host"] for event in changes}
        for host in ask_server(config, "status")["hosts"]:
            if host["state"] != "stale":
                hosts[host["host"]] = {**host, "memory": host["ram_total"] and host["ram_total"] * 1024}
            if host["host"] not in changed:
                states[host["host"]] = host["state"]
    at_first = [
        {"time": since, "host": host, "state": state} for host, state in states.items() if state != "up"
    ]
    later = [_only(event, "time", "host", "state") for event in changes if event["time"] >= since]
    sizes = [_only(hosts[name], "host", "pools", "cpus", "memory") for name in sorted(hosts, key=natural_key)]
    return {**answer, "hosts": sizes, "states": at_first + later}


def _only(row: Json, *fields: str) -> Json:
    return {field: row[field] for field in fields}
