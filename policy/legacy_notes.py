"""Points out the parts of a policy that meant something else in Ballast 2.5 (docs/reference/ballast-2.5.md)."""

from __future__ import annotations

from collections.abc import Iterator

from ballast.common.errors import Diagnostic
from ballast.policy import Policy, perl
from ballast.policy.catalogue import find_term
from ballast.policy.tree import FOLDS, Node, descend, room_to_recurse

_HINT = "if the policy was written for 2.5, see docs/reference/ballast-2.5.md"
_NEVER_ZERO = ("cpus", "ram_total", "uptime", "users", "user_time", "user_i_time", "random")


def notes_for(policy: Policy) -> list[Diagnostic]:
    """One note for each kind of difference, at the first place that it affects."""
    first: dict[str, Node] = {}
    with room_to_recurse():
        for node in descend(policy.tree, skip=("named", "derived")):
            for place, message in _differences(node):
                first.setdefault(message, place)
    return [Diagnostic("note", message, _HINT, node.place) for message, node in first.items()]


def _differences(node: Node) -> Iterator[tuple[Node, str]]:
    if node.op == "term" and find_term(node.name) and (message := _term_difference(node.name)):
        yield node, message
    elif node.op == "abs" and any(inner.op == "term" for inner in descend(node)):
        yield node, "abs() of a term works; in Ballast 2.5 it was 0"
    elif node.op in FOLDS:
        for inner in filter(_is_quote, descend(node)):
            yield inner, "quotes inside sum() and product() work; in Ballast 2.5 they broke"
    elif node.op in ("/", "%") and _may_be_zero(node.operands[1]):
        yield node.operands[1], "a zero here makes the host a last resort; in Ballast 2.5 it could win"
    elif node.op in ("&", "|", "^", "~") and any(map(_is_quote, node.operands)):
        yield node, "bit operators take text as a number; Perl could combine its characters"


def _term_difference(name: str) -> str:
    if name.startswith("session_i_"):
        return "session_i_* terms have real values; in Ballast 2.5 they were 1"
    if name == "mem":
        return "mem is the bytes in use; in Ballast 2.5 it was 1"
    if name.endswith("_rank"):
        return "ranks start at 0; in Ballast 2.5 each was one higher"
    if name in ("user_time", "user_i_time"):
        return "session times are positive; in Ballast 2.5 they were negative"
    if name in ("user_mem", "user_ram", "user_i_mem", "user_i_ram"):
        return "a session's memory is its peak; Ballast 2.5 added that of ended processes"
    rate = name.removeprefix("d_")
    if rate in ("io_time", "io_read_time", "io_write_time"):
        return "disk times are in seconds; in Ballast 2.5 they were milliseconds"
    if rate.startswith("io_"):
        return "disks are counted once; Ballast 2.5 agents add their partitions"
    if rate.startswith("net_"):
        return "only physical interfaces are counted; Ballast 2.5 agents add loopback"
    return ""


def _is_quote(node: Node) -> bool:
    return node.op == "literal" and isinstance(node.value, str)


def _may_be_zero(node: Node) -> bool:
    if node.op == "literal":
        return perl.number(node.value) == 0
    if node.op == "term":
        return node.name not in _NEVER_ZERO
    if node.op == "+":  # the usual guard, `sessions + 1`
        return not any(operand.op == "literal" and not _may_be_zero(operand) for operand in node.operands)
    if node.op == "||":
        return _may_be_zero(node.operands[1])
    if node.op == "*":
        return any(_may_be_zero(operand) for operand in node.operands)
    return True
