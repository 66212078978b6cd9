"""A cap on a user's sessions that a burst of logins would pass."""

from __future__ import annotations

import math
from collections.abc import Iterator

from ballast.policy import perl
from ballast.policy.slips.slip import Slip, is_negative, own_nodes, replaced
from ballast.policy.tree import Node, descend

_PENDING = {"user_host_sessions": "user_host_pending", "user_pool_sessions": "user_pool_pending"}
_MIRRORED = {">": "<", ">=": "<=", "<": ">", "<=": ">="}


def cap_slips(root: Node) -> Iterator[Slip]:
    read = {node.name for node in descend(root, skip=("named",)) if node.op == "term"}
    refusing = dict(_refusing_tests(root))
    for test in own_nodes(root):
        if test.op not in _MIRRORED:
            continue
        (count, limit), op = test.operands, test.op
        if count.op == "literal":
            count, limit, op = limit, count, _MIRRORED[op]
        pending = _PENDING.get(count.name) if count.op == "term" else None
        if not pending or pending in read:
            continue
        # A test for any session at all may be a wish to go back there, unless having one rules the host out.
        most = perl.number(limit.value) - (op in (">=", "<")) if limit.op == "literal" else math.inf
        if most > 0 or refusing.get(test) == (op in (">", ">=")):
            message = f"{count.name} rises only when a host reports, so a burst of logins passes this cap"
            yield Slip(count, message, [replaced(count, f"{count.name} + {pending}")])


def _refusing_tests(root: Node) -> Iterator[tuple[Node, bool]]:
    """Each with the outcome that leads to a negative value."""
    for choice in own_nodes(root):
        if choice.op == "?:" and is_negative(choice.operands[1]) != is_negative(choice.operands[2]):
            tests = [choice.operands[0]]
            for test in tests:
                tests += test.operands if test.op in ("&&", "||") else ()
                yield test, is_negative(choice.operands[1])
