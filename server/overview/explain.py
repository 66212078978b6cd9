"""The `explain` command of a running server, which finds the user's account as a pick would."""

from __future__ import annotations

import time
from collections.abc import Sequence

from ballast.balancer.accounts import stand_in_uid
from ballast.balancer.balancer import Balancer
from ballast.balancer.explain import explain_steps
from ballast.balancer.model import NOBODY, Request
from ballast.balancer.rules import split_last
from ballast.balancer.status import Json
from ballast.common.errors import BallastError, Diagnostic
from ballast.common.names import is_user
from ballast.common.report import MAX_UID
from ballast.server.directory import Directory
from ballast.server.pacing import run_steps


async def explain(
    directory: Directory,
    balancer: Balancer,
    now: float,
    alias: str,
    uid: int = NOBODY,
    gid: int | None = None,
    args: Sequence[str] = (),
    client_ip: str = "127.0.0.1",
    policy: str | None = None,
    detail: int | None = None,
    user: str | None = None,
) -> Json:
    """`user` is a name or a uid, and comes before `uid`."""
    request = Request(alias, uid, args=args, client_ip=client_ip)
    if user is not None and not (is_user(user) and not (user.isdecimal() and int(user) > MAX_UID)):
        raise BallastError(
            f'"{user:.100}" is neither the name of a user nor a uid', "for example: --user ana"
        )
    if user is not None or uid != NOBODY:
        request.act_for(await directory.account(uid if user is None else user))
    if gid is not None:
        request.gid = gid
    if alias not in balancer.choosers:
        request.alias, request.last = split_last(alias, balancer.rules.last_suffix)
    explanation = await run_steps(explain_steps(balancer, request, time.monotonic(), policy, detail))
    if request.name and request.uid == stand_in_uid(request.name):
        message = f'no user "{request.name}" is known, so this is a pick for a user with no history'
        explanation["warnings"].append(
            Diagnostic("warning", message, "check the name, or give the uid").as_json()
        )
    return explanation
