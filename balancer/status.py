"""The balancer's state as JSON-ready data, for ballastctl and the HTTP API. Nothing here changes it.

Long lists are generators, which `pacing.encode_json` draws on between picks.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import Any

from ballast.balancer.balancer import Balancer
from ballast.balancer.model import Host
from ballast.common.order import natural_key
from ballast.policy.catalogue import USER_FIGURES

Json = dict[str, Any]

STATES = ("stale", "out", "degraded", "drained", "up")  # the worst first

_FIGURES = ("cpus", "cpu_percent", "load_1", "ram_total", "mem", "sessions", "pending")
_NO_SESSIONS = "its agent reports no sessions; it has user_load 0, or is an older one that was stopped"
_LARGEST = 1.7976931348623157e308


def json_number(value: float | None) -> float | int | None:
    """JSON has no NaN or infinity, so they become null and the largest double."""
    if value is None or math.isnan(value):
        return None
    return int(value) if abs(value) < 2**53 and value == int(value) else max(-_LARGEST, min(value, _LARGEST))


def hosts_in_order(balancer: Balancer) -> Iterator[Host]:
    """Safe to draw on between reports: a host that is forgotten meanwhile is left out."""
    by_name = balancer.hosts.by_name
    return (host for host in list(balancer.hosts.in_order) if by_name.get(host.name) is host)


def named_or_all(balancer: Balancer, name: str | None) -> Iterator[Host]:
    if name is None:
        return hosts_in_order(balancer)
    return filter(None, [balancer.hosts.by_name.get(balancer.hosts.resolve(name))])


def user_label(name: str | None, uid: int | None) -> str | None:
    return name or (None if uid is None else str(uid))


def host_view(balancer: Balancer, host: Host, now: float) -> Json:
    state, reason = balancer.hosts.state(host, now)
    drain = balancer.hosts.drain_of(host.name)
    return {
        "host": host.name,
        "pools": host.pools,
        "aliases": [alias for alias, members in balancer.hosts.members.items() if members[host.row]],
        "state": state,
        "reason": reason,
        "drain_remaining": round(max(drain.until - now, 0), 1) if drain and drain.until is not None else None,
        "age": round(max(now - host.arrived, 0), 1),
        **{name: json_number(host.numbers.get(name)) for name in _FIGURES},
        "detached": len(host.detached),
        "faults": host.faults,
    }


def alias_view(balancer: Balancer, alias: str) -> Json:
    rule = balancer.rules.aliases[alias]
    return {"policy": rule.policy.text, "pools": sorted(rule.pools), "sticky": rule.sticky}


def pool_status(balancer: Balancer, now: float, describe_key: Callable[[str], Json] = lambda key: {}) -> Json:
    return {
        "aliases": {alias: alias_view(balancer, alias) for alias in balancer.rules.aliases},
        "users": balancer.history.users,
        "hosts": (
            host_view(balancer, host, now) | describe_key(host.key) for host in hosts_in_order(balancer)
        ),
    }


def user_averages(balancer: Balancer) -> Iterator[Json]:
    """Averages only, in no order. Ranking or sorting every user would stall picks, so the caller does that."""
    history = balancer.history
    columns = {name: balancer.table.user_column(number) for number, name in enumerate(USER_FIGURES)}
    for user_row in range(1, len(history.user_rows.uids)):
        if history.totals(uid := history.user_rows.uids[user_row]):
            figures = {name: json_number(column[user_row]) for name, column in columns.items()}
            yield {"user": user_label(balancer.accounts.name_of(uid), uid), "uid": uid, **figures}


def users_on(balancer: Balancer, host: Host, uid: int | None = None) -> Iterator[Json]:
    """Everyone with a session or detached work there, or only `uid`."""
    for each, use in balancer.usage.on_host(host).items():
        if uid in (None, each):
            yield {
                "user": user_label(balancer.accounts.name_of(each), each),
                "uid": each,
                "host": host.name,
                "sessions": use.sessions,
                "detached": use.detached,
                "cpus": None if use.cpus is None else round(use.cpus, 3),
                "memory": use.memory,
            }


def busiest_first(user: Json) -> tuple[float, float, int, str, int]:
    """The sort key for a row of `users_on`."""
    return (
        -(user["cpus"] or 0),
        -(user["memory"] or 0),
        -user["sessions"],
        natural_key(user["host"]),
        user["uid"],
    )


def why_users_are_unknown(balancer: Balancer, host: Host, now: float) -> str | None:
    """Why `users_on` may not be everyone, if it may not."""
    if balancer.hosts.is_silent(host, now):
        return "it is stale, with no recent report"
    if "scan" in host.faults:  # a hook or a path that fails hides nobody
        return f"its agent cannot list the processes: {host.faults['scan']}"
    if not host.sessions_known:
        return f"its last report, which said that {host.out}, had no sessions" if host.out else _NO_SESSIONS
    if balancer.history.is_full() and host.numbers.get("sessions"):
        return "max_users is reached, so the server does not follow every user"
    return None
