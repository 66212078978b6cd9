"""A cap on a user's sessions that a burst of logins would pass."""

from __future__ import annotations

from collections.abc import Iterator

from ballast.policy.slips.slip import Slip, is_negative, own_nodes, replaced
from ballast.policy.tree import Node, descend

_PENDING = {"user_host_sessions": "user_host_pending", "user_pool_sessions": "user_pool_pending"}


def cap_slips(root: Node) -> Iterator[Slip]:
    read = {node.name for node in descend(root, skip=("named",))}
    for choice in own_nodes(root):
        if choice.op != "?:" or is_negative(choice.operands[1]) == is_negative(choice.operands[2]):
            continue
        too_many = (">", ">=") if is_negative(choice.operands[1]) else ("<", "<=")
        tests = [choice.operands[0]]
        for test in tests:
            if test.op in ("&&", "||"):
                tests += test.operands
            elif test.op in too_many and (count := test.operands[0]).op == "term":
                pending = _PENDING.get(count.name)
                if pending and pending not in read:
                    message = (
                        f"{count.name} rises only when a host reports, so a burst of logins passes this cap"
                    )
                    yield Slip(count, message, [replaced(count, f"{count.name} + {pending}")])
