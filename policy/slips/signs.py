"""A policy whose value is negative on every host, whatever they report."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import cache

from ballast.policy import perl
from ballast.policy.analysis import TESTS
from ballast.policy.catalogue import find_term
from ballast.policy.slips.slip import Edit, Slip, enclosed, is_negative, results
from ballast.policy.tree import NAMES, Node

Range = tuple[float, float]

_ANYTHING = -math.inf, math.inf
_TINY = 1e-30  # stands for "above zero"
_LIMITS: dict[str, Range] = {
    "percent": (0, 100),
    "1 to 100": (1, 100),
    "0 to 23": (0, 23),
    "0 to 6": (0, 6),
    "number": (-1, math.inf),
    "text": _ANYTHING,
}
# On a host with room for a login, these are never zero.
_POSITIVE = frozenset(
    [
        *("boot_time", "time", "uptime", "cpus", "idle", "procs", "users"),
        *("mem", "ram", "ram_available", "ram_free", "ram_total"),
    ]
)


def sign_slips(root: Node) -> Iterator[Slip]:
    @cache
    def range_of(node: Node) -> Range:
        low, high = _range(node, [range_of(operand) for operand in node.operands])
        return _ANYTHING if math.isnan(low) or math.isnan(high) else (low, high)

    if range_of(root)[1] >= 0:
        return
    message, advice = "this is always negative, so every host is ruled out", "the lowest value from 0 up wins"
    arms = [node for node in results(root) if node.op != "?:"]
    # An arm of -1 is there to rule hosts out. The others were meant to rank them.
    edits = [edit for arm in arms if not is_negative(arm) for edit in _made_positive(arm)]
    if not edits:
        advice = (
            "give some hosts a value from 0 up; to close a pool, drain its hosts, so that users are told why"
        )
    yield Slip(root, message, edits, advice)


def _made_positive(node: Node) -> list[Edit]:
    """With the hosts in the same order."""
    if node.op == "neg" and not node.grouped:
        return [(node.start, node.operands[0].start, "1 / ")]
    return enclosed(node.start, node.end, "-1 / (")


def _range(node: Node, operands: list[Range]) -> Range:
    if node.op == "term":
        term = find_term(node.name)
        return (
            (1, math.inf)
            if node.name in _POSITIVE
            else _LIMITS.get(term.unit, (0, math.inf))
            if term
            else _ANYTHING
        )
    if node.op in ("literal", "nothing"):
        value = perl.number(node.value) if node.op == "literal" else 1
        return value, value
    if node.op in TESTS or node.op == "defined":
        return 0, 1
    lows, highs = [low for low, _ in operands], [high for _, high in operands]
    if node.op in NAMES:
        return operands[0]
    if node.op in ("?:", "//", "||", "&&"):
        results = {"?:": operands[1:], "&&": [(0, 0), operands[1]]}.get(node.op, operands)
        return min(low for low, _ in results), max(high for _, high in results)
    if node.op in ("min", "max"):
        return (min(lows), min(highs)) if node.op == "min" else (max(lows), max(highs))
    if node.op == "neg":
        return -highs[0], -lows[0]
    if node.op == "+":
        return sum(lows), sum(highs)
    if node.op == "-":
        return lows[0] - highs[1], highs[0] - lows[1]
    if node.op == "*":
        return _product(*operands)
    if node.op == "/" and lows[1] >= 0 and highs[1] > 0:
        return _product(operands[0], (1 / highs[1] or _TINY, 1 / lows[1] if lows[1] else math.inf))
    if node.op in ("abs", "sqrt", "exp") or (node.op in ("**", "int", "sum", "product") and lows[0] >= 0):
        return _TINY if lows[0] > 0 and node.op in ("abs", "sqrt", "exp", "**") else 0, math.inf
    return _ANYTHING


def _product(left: Range, right: Range) -> Range:
    corners = [one * other if one and other else 0 for one in left for other in right]
    return min(corners), max(corners)
