"""What an administrator can ask of the core. The same functions serve a running server and a stopped one."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from itertools import compress
from typing import Any

from ballast.balancer.balancer import Balancer
from ballast.balancer.explain import explain_pick
from ballast.balancer.model import MAX_REASON, NOBODY, Drain, Request
from ballast.balancer.rules import split_last
from ballast.balancer.status import Json, pool_status, user_averages
from ballast.common.errors import BallastError


@dataclass(frozen=True)
class Command:
    """`run(balancer, now, **arguments)` returns JSON-ready data, or raises BallastError. It may be async."""

    run: Callable[..., Any]
    changes: bool = False  # so its answer waits for the disk
    offline: bool = True  # it makes sense with the server stopped


def explain(
    balancer: Balancer,
    now: float,
    alias: str,
    uid: int = NOBODY,
    gid: int = -1,
    args: tuple[str, ...] = (),
    client_ip: str = "127.0.0.1",
    policy: str | None = None,
    detail: int | None = None,
) -> Json:
    request = Request(alias, uid, gid, args, client_ip)
    if alias not in balancer.choosers:
        request.alias, request.last = split_last(alias, balancer.rules.last_suffix)
    return explain_pick(balancer, request, now, policy, detail)


def users(balancer: Balancer, now: float) -> Json:
    return {"count": balancer.history.users, "users": user_averages(balancer)}


def drain(balancer: Balancer, now: float, host: str, reason: str = "", seconds: float | None = None) -> Json:
    if len(reason) > MAX_REASON:
        raise BallastError(f"the reason is longer than {MAX_REASON} characters", "shorten it; users see it")
    name = balancer.hosts.resolve(host)
    reason = " ".join(reason.encode(errors="replace").decode().split())
    balancer.set_drain(name, Drain(reason, now, None if seconds is None else now + seconds))
    row, until = getattr(balancer.hosts.by_name.get(name), "row", None), balancer.table.until
    emptied = [
        alias
        for alias, members in balancer.hosts.members.items()
        if row is not None and members[row] and max(compress(until, members)) < now
    ]
    return {"host": name, "drained": True, "reason": reason, "drain_remaining": seconds, "emptied": emptied}


def undrain(balancer: Balancer, now: float, host: str) -> Json:
    balancer.end_drains(now)
    name = balancer.hosts.resolve(host)
    was_drained = name in balancer.hosts.drains
    balancer.set_drain(name, None)
    return {"host": name, "drained": False, "was_drained": was_drained}


COMMANDS = {
    "status": Command(pool_status, offline=False),
    "explain": Command(explain, offline=False),
    "users": Command(users),
    "drain": Command(drain, changes=True),
    "undrain": Command(undrain, changes=True),
    "save": Command(lambda balancer, now: {}, changes=True),
}
