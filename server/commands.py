"""What an administrator can ask of the balancer. The same functions serve a running server and a stopped one."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import compress
from typing import Any

from ballast.balancer.balancer import Balancer
from ballast.balancer.model import MAX_REASON, Drain
from ballast.balancer.status import Json, pool_status, user_averages
from ballast.common.errors import BallastError
from ballast.server import people


@dataclass(frozen=True)
class Command:
    """`run(balancer, now, **arguments)` returns JSON-ready data, or raises BallastError. It may be async."""

    run: Callable[..., Any]
    changes: bool = False  # so its answer waits for the disk
    offline: bool = True  # it makes sense with the server stopped
    log_lines: Callable[[Any], Iterable[str]] = lambda answer: ()


def users(balancer: Balancer, now: float) -> Json:
    return {"count": balancer.history.users, "users": user_averages(balancer)}


def accounts(balancer: Balancer, now: float, users: list[str]) -> list[Json]:
    """It waits for the directory, so a running server has another in its place."""
    return [people.account_view(people.account_now(balancer.accounts, user)) for user in users]


def host_names(balancer: Balancer, now: float) -> list[str]:
    return [*balancer.hosts.by_name, *(balancer.hosts.drains.keys() - balancer.hosts.by_name.keys())]


def resolve(balancer: Balancer, now: float, hosts: list[str]) -> Iterator[str]:
    return map(balancer.hosts.resolve, hosts)


def drain(balancer: Balancer, now: float, host: str, reason: str = "", seconds: float | None = None) -> Json:
    return drain_hosts(balancer, now, [balancer.hosts.resolve(host)], reason, seconds)[0]


def undrain(balancer: Balancer, now: float, host: str) -> Json:
    balancer.end_drains(now)
    return undrain_hosts(balancer, now, [balancer.hosts.resolve(host)])[0]


# The next three take exact names, a few dozen at a time.


def drain_hosts(
    balancer: Balancer,
    now: float,
    hosts: list[str],
    reason: str = "",
    seconds: float | None = None,
    keep: bool = False,
) -> list[Json]:
    """With `keep`, a drain that is in force stays as it is."""
    if len(reason) > MAX_REASON:
        raise BallastError(f"the reason is longer than {MAX_REASON} characters", "shorten it; users see it")
    balancer.end_drains(now)
    reason = " ".join(reason.encode(errors="replace").decode().split())
    new = Drain(reason, now, None if seconds is None else now + seconds)
    drains = {name: (keep and balancer.hosts.drain_of(name)) or new for name in hosts}
    for name in hosts:
        if drains[name] is new:
            balancer.set_drain(name, new)
    emptied = _aliases_left_empty(balancer, hosts, now)
    return [
        {
            "host": name,
            "drained": True,
            "reason": each.reason,
            "drain_remaining": seconds if each is new else each.until and round(each.until - now, 1),
            "emptied": emptied,
        }
        for name, each in drains.items()
    ]


def _aliases_left_empty(balancer: Balancer, hosts: list[str], now: float) -> list[str]:
    rows = [balancer.hosts.by_name[name].row for name in hosts if name in balancer.hosts.by_name]
    return [
        alias
        for alias, members in balancer.hosts.members.items()
        if any(members[row] for row in rows)
        and not any(map(now.__le__, compress(balancer.table.until, members)))
    ]


def undrain_hosts(balancer: Balancer, now: float, hosts: list[str]) -> list[Json]:
    balancer.end_drains(now)
    answers = [
        {"host": name, "drained": False, "was_drained": balancer.hosts.drain_of(name) is not None}
        for name in hosts
    ]
    for name in hosts:
        balancer.set_drain(name, None)
    return answers


def forget_hosts(balancer: Balancer, now: float, hosts: list[str]) -> list[Json]:
    """A host that still reports will be back at once, so its drain stays. That of one which is gone goes too."""
    answers = []
    for name in hosts:
        host = balancer.hosts.by_name.get(name)
        was_reporting = host is not None and not balancer.hosts.is_silent(host, now)
        if host is not None:
            balancer.forget_host(name)
        if name in balancer.hosts.drains and not was_reporting:
            balancer.set_drain(name, None)
        answers.append(
            {"host": name, "was_reporting": was_reporting, "drained": name in balancer.hosts.drains}
        )
    return answers


def forget_last_hosts(balancer: Balancer, now: float, uid: int) -> Json:
    last_hosts = {alias: last.host for alias, last in balancer.last_hosts.of_user(uid).items()}
    for alias in last_hosts:
        balancer.set_last_host(alias, uid, None)
    return {"uid": uid, "last_hosts": last_hosts}


def _logged_as(done: str) -> Callable[[Any], Iterator[str]]:
    def lines(answer: Json | list[Json]) -> Iterator[str]:
        for each in answer if isinstance(answer, list) else [answer]:
            yield f"{each['host']} {done}" + (f" ({each['reason']})" if each.get("reason") else "")

    return lines


COMMANDS = {
    "status": Command(pool_status, offline=False),
    "users": Command(users),
    "accounts": Command(accounts),
    "host_names": Command(host_names),
    "resolve": Command(resolve),
    "drain": Command(drain, changes=True, log_lines=_logged_as("drained")),
    "undrain": Command(undrain, changes=True, log_lines=_logged_as("undrained")),
    "drain_hosts": Command(drain_hosts, changes=True, log_lines=_logged_as("drained")),
    "undrain_hosts": Command(undrain_hosts, changes=True, log_lines=_logged_as("undrained")),
    "forget_hosts": Command(forget_hosts, changes=True, log_lines=_logged_as("forgotten")),
    "forget_last_hosts": Command(forget_last_hosts, changes=True),
    "save": Command(lambda balancer, now: {}, changes=True),
}
