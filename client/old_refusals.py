"""Tells silence from a refusal in the "-" reply of a 3.0.0 server, which has one reply for both.

Its reason has up to three clauses, one for each obstacle, and its words can no longer change. The reply counts
as silence only if every clause is understood and every barred host is named. In any doubt it stays a refusal.
"""

from __future__ import annotations

from ballast.client.avoid import meant_by
from ballast.client.query import Reply
from ballast.common.names import is_host

EMPTY_POOL = "no host of this pool has reported"
SILENCE = ("down (no report for over ", "down (it does not answer)", "down (its agent was stopped)")
SEVERAL = ", like others,"
MOST_CLAUSES = 3  # a reason with this many may have left more out


def reread(refusal: Reply, fallback: list[str]) -> Reply:
    """A "!" reply if silence is why there is no host, and otherwise `refusal`."""
    if refusal.text == EMPTY_POOL:
        return Reply("!", [], refusal.text)
    clauses = refusal.text.split("; ")
    barred = []
    for clause in clauses:
        subject, _, obstacle = clause.partition(" is ")
        if not is_host(subject.removesuffix(SEVERAL)) or not obstacle.startswith(("down (", "drained")):
            return refusal
        if not obstacle.startswith(SILENCE):
            # With no address to go by, the host must be known in hosts_X by its name.
            if subject.endswith(SEVERAL) or not meant_by([subject], fallback):
                return refusal
            barred.append(subject)
    if len(barred) == len(clauses) or len(clauses) >= MOST_CLAUSES:
        return refusal
    return Reply("!", barred, refusal.text)
