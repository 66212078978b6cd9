"""The balancer's state as JSON-ready data, for ballastctl and the HTTP API. Nothing here changes it.

Long lists are generators, which `pacing.encode_json` draws on between picks.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

from ballast.balancer.balancer import Balancer
from ballast.balancer.model import Host
from ballast.policy.catalogue import USER_FIGURES

Json = dict[str, Any]

_FIGURES = ("cpus", "cpu_percent", "load_1", "ram_total", "mem", "sessions", "pending")
_LARGEST = 1.7976931348623157e308


def json_number(value: float | None) -> float | int | None:
    """JSON has no NaN or infinity, so they become null and the largest double."""
    if value is None or math.isnan(value):
        return None
    return int(value) if abs(value) < 2**53 and value == int(value) else max(-_LARGEST, min(value, _LARGEST))


def host_view(balancer: Balancer, host: Host, now: float) -> Json:
    state, reason = balancer.hosts.state(host, now)
    drain = balancer.hosts.drains.get(host.name)
    return {
        "host": host.name,
        "pools": host.pools,
        "aliases": [alias for alias, members in balancer.hosts.members.items() if members[host.row]],
        "state": state,
        "reason": reason,
        "drain_remaining": round(max(drain.until - now, 0), 1) if drain and drain.until is not None else None,
        "age": round(max(now - host.arrived, 0), 1),
        **{name: json_number(host.numbers.get(name)) for name in _FIGURES},
    }


def pool_status(balancer: Balancer, now: float) -> Json:
    hosts = balancer.hosts.by_name
    return {
        "aliases": {
            alias: {"policy": rule.policy.text, "pools": sorted(rule.pools), "sticky": rule.sticky}
            for alias, rule in balancer.rules.aliases.items()
        },
        "users": balancer.history.users,
        "hosts": (host_view(balancer, hosts[name], now) for name in sorted(hosts) if name in hosts),
    }


def user_averages(balancer: Balancer) -> Iterator[Json]:
    """Averages only. Ranks for every figure would stall picks to build, so the caller works them out."""
    history = balancer.history
    columns = {name: balancer.table.user_column(number) for number, name in enumerate(USER_FIGURES)}
    for uid in history.uids():
        user_row = history.user_rows[uid]
        yield {"uid": uid, **{name: json_number(column[user_row]) for name, column in columns.items()}}
