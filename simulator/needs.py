"""What a policy reads, so that a run can leave out the work behind every other term."""

from __future__ import annotations

from dataclasses import dataclass

from ballast.policy.catalogue import SESSION_TERMS, USER_COLUMNS
from ballast.simulator.hosts import FIGURES
from ballast.simulator.model import Contender

_CONSTANT = {"host", "fqdn", "alias"}
_REQUEST = {"random", "round_robin", "hour", "weekday", "user_uid", "user_gid", "user_name", "user_groups"}
_HISTORY = {"users", *(f"{prefix}_{column}" for prefix in ("user", "user_i") for column in USER_COLUMNS)}
_SESSIONS = {*SESSION_TERMS, "user_host_sessions", "user_pool_sessions"}
_PROGRESS = {"session_i_cpu", "session_i_time"}
_PICKS = {
    *("pending", "pending_cpu", "pending_mem", "pending_ram", "pending_load"),
    *("user_host_pending", "user_pool_pending"),
    *("user_host_misses", "other_host_misses"),
}
KNOWN = {*FIGURES, *_CONSTANT, *_REQUEST, *_HISTORY, *_SESSIONS, *_PICKS}


@dataclass(frozen=True)
class Needs:
    figures: list[str]  # of hosts
    history: bool  # users' averages
    sessions: bool  # which sessions each host has
    progress: bool  # their figures that change with every report
    picks: bool  # earlier picks: those pending or missed
    last_hosts: bool


def needs_of(contender: Contender) -> Needs | None:
    """None if the policy has a term that is not known here, and so needs whole reports."""
    terms = set(contender.policy.terms)
    if not terms <= KNOWN:
        return None
    last_hosts = bool(contender.sticky) or contender.returns == "always"
    picks = last_hosts or bool(terms & _PICKS)
    return Needs(
        figures=[name for name in FIGURES if name in terms],
        history=picks or bool(terms & _HISTORY),
        sessions=picks or bool(terms & _SESSIONS),
        progress=bool(terms & _PROGRESS),
        picks=picks,
        last_hosts=last_hosts,
    )
