"""Operators that take in more than they seem to, or that do something else than they seem to."""

from __future__ import annotations

from collections.abc import Iterator

from ballast.policy.analysis import CHOICES, NUMBER_TESTS, TESTS, TEXT_TESTS
from ballast.policy.catalogue import find_term
from ballast.policy.slips.slip import (
    Slip,
    enclosed,
    inside,
    is_negative,
    meaning,
    operator_span,
    own_nodes,
    results,
)
from ballast.policy.slips.units import MEMORY, TIME
from ballast.policy.tree import NAMES, Node, descend

_COMPARISONS = NUMBER_TESTS | TEXT_TESTS
_INFIX = _COMPARISONS | {"+", "-", "*", "/", "%", "**", ".", "=~", "!~", "&&"}


def grouping_slips(root: Node, is_policy: bool) -> Iterator[Slip]:
    wholes = list(results(root)) if is_policy else []
    for node in wholes:
        total = _sum_in(node) if node.op in _COMPARISONS else None
        if total and not _are_alike(*total.operands):
            yield _swallowed_sum(node, total)
    for node in own_nodes(root):
        if node.op == "^" and not all(map(_is_test, node.operands)):
            at = operator_span(node)
            yield Slip(node, "^ is exclusive or, and a power is **", [(*at, "**")], at=at)
        elif node.op == "." and _is_bare(node.operands[0], "=~", "!~"):
            yield _early_match(root, node)
        elif node.op == "?:":
            yield from _choice(node, is_whole=node in wholes)
        elif node.op == "//":
            yield from _default(node)


def _early_match(root: Node, joined: Node) -> Slip:
    start = joined.operands[0].operands[1].start
    for node in reversed(list(own_nodes(root))):
        if node.op == "." and node.operands[0] is joined and not joined.grouped:
            joined = node
    return Slip(joined, "the match is made before the text is joined", enclosed(start, inside(joined)[1]))


# `load + pressure > 20 ? 100 : 0` and `sessions + pending >= 50 ? -1 : sessions` have one shape, and only the
# first is a slip. A sum is suspect if the choice looks like a penalty, with constant arms or an arm of 0, and its
# last addend is not known to be of a kind with the rest. If the arms are constant and the choice is the whole
# policy, any doubt is enough, since such a policy tells hardly any hosts apart: even a sum of two shares is suspect.


def _choice(node: Node, is_whole: bool) -> Iterator[Slip]:
    test, yes, no = node.operands
    zero = _leading_zero(no)
    total, is_constant = _sum_in(test), _is_constant(yes) and (zero is not None or _is_constant(no))
    is_swallowed = False
    if total and (is_whole or not node.grouped):
        is_alike, are_known = _are_alike(*total.operands), all(map(_kind, total.operands))
        if is_whole and is_constant:
            rules_out = is_negative(yes) or is_negative(no)
            is_swallowed = not is_alike or (_kind(total.operands[1]) == "share" and not rules_out)
        else:
            is_swallowed = are_known and not is_alike and (is_constant or _is_zero(yes) or _is_zero(no))
    if zero:
        message = "what follows the 0 is added only when the test is false"
        start = total.operands[1].start if total and is_swallowed else test.start
        yield Slip(node, message, enclosed(start, zero.end), at=(no.start, no.end))
    elif total and is_swallowed:
        yield _swallowed_sum(node, total)


def _leading_zero(node: Node) -> Node | None:
    """The 0 of `0 + ...`, even where a further comparison or choice has swallowed that sum."""
    while _is_bare(node, "?:", "&&", "||", "+", "-", *_COMPARISONS):
        if node.op in ("+", "-") and _is_zero(node.operands[0]):
            return node.operands[0]
        node = node.operands[0]
    return None


def _are_alike(left: Node, right: Node) -> bool:
    """Pending picks are added to sessions and to load alike."""
    if right.op in NAMES and "pending" in right.name and _kind(left) in ("count", "tasks", None):
        return True
    return _kind(left) is not None and _kind(left) == _kind(right)


def _swallowed_sum(node: Node, total: Node) -> Slip:
    left, right = total.operands
    message = f"{left.written:.80} is part of the test, and so is not added to the result"
    return Slip(node, message, enclosed(right.start, inside(node)[1]), at=inside(total))


def _sum_in(test: Node) -> Node | None:
    """The sum that a test begins with, if nothing shows that it was meant as one."""
    while _is_bare(test, "&&", "||", *_COMPARISONS):
        test = test.operands[0]
    is_sum = _is_bare(test, "+", "-") and not any(map(_is_constant, test.operands))
    return test if is_sum and (test.op == "+" or _kind(test) is None) else None


def _kind(node: Node) -> str | None:
    """What a value measures, roughly, or None if that is not known."""
    node = meaning(node)
    if node.op in NAMES:
        term = find_term(node.name)
        unit = term.unit if term else None
        return "memory" if unit in MEMORY.scales else "time" if unit in TIME.scales else unit
    if node.op in ("+", "-"):
        kinds = {_kind(operand) for operand in node.operands if not _is_constant(operand)}
        return kinds.pop() if len(kinds) == 1 else None
    if node.op == "/" and not any(map(_is_constant, node.operands)):
        return "share"
    return "test" if _is_test(node) else None


def _default(node: Node) -> Iterator[Slip]:
    left, right = node.operands
    term, default = left, right
    while _is_bare(term, *_INFIX, "neg", "!"):
        term = term.operands[-1]
    while _is_bare(default, *_INFIX) and not (_is_constant(default) and default.op not in _COMPARISONS):
        default = default.operands[0]
    if term is not left and term.op in NAMES:
        message = f"// applies to all of {left.written:.80}, which always has a value"
        yield Slip(node, message, enclosed(term.start, default.end))
    elif left.op not in (*NAMES, *CHOICES, "//"):
        advice = "put it straight after the term, as in: 2 * (weight // 1)"
        yield Slip(left, f"// has no effect, since {left.written:.80} always has a value", advice=advice)
    elif default is not right and _is_constant(default) and (right.op in _COMPARISONS or default.value == 1):
        message = f"all of {right.written:.80} is the default"
        yield Slip(node, message, enclosed(left.start, default.end), at=(right.start, right.end))


def _is_bare(node: Node, *operators: str) -> bool:
    return node.op in operators and not node.grouped


def _is_test(node: Node) -> bool:
    node = meaning(node)
    return node.op in TESTS or node.op in ("defined", "&&", "||")


def _is_zero(node: Node) -> bool:
    return node.op == "literal" and node.value == 0


def _is_constant(node: Node) -> bool:
    return not any(each.op in ("term", "derived", "member", "sum", "product") for each in descend(node))
