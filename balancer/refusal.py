"""Why a request gets no host, and whether that is final.

Only an administrator, the host itself or the policy can refuse a login. A host that is silent has refused nothing,
and neither has one that the client could not reach by the name that we gave. If there is such a host, the server
cannot answer: the client goes on to other servers and to hosts_X, and leaves out the hosts that did refuse.
"""

from __future__ import annotations

from itertools import compress, islice

from ballast.balancer.accounts import FIRST_STAND_IN
from ballast.balancer.hosts import Hosts
from ballast.balancer.model import Answer, Host, Request
from ballast.balancer.rules import AliasRule
from ballast.policy.program import Program

MAX_AVOIDED = 2000  # hosts; no more would fit in a reply
_SHOWN_REASONS = 3
_HOSTS_DESCRIBED = 200  # enough to explain an empty pool, without a slow pick on a huge one


def obstacle(
    hosts: Hosts, program: Program, host: Host | None, request: Request, now: float, has_well: bool = False
) -> str:
    """What keeps this request from that host, as the end of a sentence."""
    if host is None:
        return "is no longer in the pool"
    state, reason = hosts.state(host, now)
    if state in ("drained", "out"):
        return ("is drained" if state == "drained" else "is down") + (f" ({reason})" if reason else "")
    if program.value(host.row) < 0:
        return "is down (the policy rules it out)"
    if state == "stale":
        return f"is down ({reason})"
    if host.name in request.failed:
        return "is down (it does not answer)"
    return f"is degraded ({reason})" if state == "degraded" and has_well else ""


def no_host(
    hosts: Hosts, rule: AliasRule, members: bytearray, program: Program, request: Request, now: float
) -> Answer:
    values, by_row = program.values(), hosts.by_row
    rows = list(compress(range(len(members)), members))
    barred = [row for row in hosts.barred_rows(now) if members[row]]
    is_guess = request.account_is_late and _reads_unknown(program, request)
    ruled_out = [] if is_guess else [row for row in rows if values[row] < 0]
    refusing = dict.fromkeys(barred + ruled_out)
    allowed = [by_row[row] for row in islice((row for row in rows if row not in refusing), _HOSTS_DESCRIBED)]

    groups: dict[str, list[str]] = {}
    for host in [*(by_row[row] for row in islice(refusing, _HOSTS_DESCRIBED)), *allowed]:
        groups.setdefault(obstacle(hosts, program, host, request, now), []).append(host.name)
    groups.pop("", None)
    reasons = [
        f"{names[0]} {why}" if len(names) == 1 else f"{names[0]}, like others, {why}"
        for why, names in islice(groups.items(), _SHOWN_REASONS)
    ]
    if unheard := _unheard(hosts, rule):
        reasons.append(f"{unheard} has not reported")
    if is_guess and allowed:
        reasons.insert(0, "the user directory does not answer")
    answer = Answer(None, "no_host", "; ".join(reasons) if rows else "no host of this pool has reported")
    if refusing and not request.reads_avoid:
        # Such a client could fall on a host that has refused, which is not worth it for one that it has tried.
        allowed = [host for host in allowed if not _failed(hosts, host, request, now)]
    if allowed or unheard or not rows:
        answer.outcome = "cannot_answer"
        answer.avoid = _names([by_row[row] for row in islice(refusing, MAX_AVOIDED)], allowed)
    return answer


def _reads_unknown(program: Program, request: Request) -> bool:
    """Whether the policy has ruled on a guess, for want of the directory."""
    unknown = {"user_groups"} if request.name else {"user_groups", "user_name"}
    if request.uid >= FIRST_STAND_IN:
        unknown |= {"user_uid", "user_gid"}
    return not unknown.isdisjoint(program.inputs)


def _failed(hosts: Hosts, host: Host, request: Request, now: float) -> bool:
    return host.name in request.failed and not hosts.is_silent(host, now)


def _unheard(hosts: Hosts, rule: AliasRule) -> str:
    """A host in hosts_X that has never reported. If none there is known, the list just uses other names."""
    unknown = [name for name in rule.fallback if not hosts.find(name)]
    return unknown[0] if 0 < len(unknown) < len(rule.fallback) else ""


def _names(refusing: list[Host], allowed: list[Host]) -> list[str]:
    shared = {address for host in allowed for address in host.addresses}
    names = [name for host in refusing for name in (host.name, host.texts["fqdn"], *host.former_names)]
    names += [address for host in refusing for address in host.addresses if address not in shared]
    return list(dict.fromkeys(names))
