"""What the compiler needs to know of each node: what its value depends on, and what kind of value it is."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from ballast.ext.evaluator import Level
from ballast.policy.catalogue import Scope
from ballast.policy.tree import FOLDS, Node

BIT_OPERATORS = frozenset(["&", "|", "^", "~", "<<", ">>"])
NUMBER_TESTS = frozenset(["<", ">", "<=", ">=", "==", "!="])
TEXT_TESTS = frozenset(["lt", "gt", "le", "ge", "eq", "ne"])
TESTS = NUMBER_TESTS | TEXT_TESTS | {"=~", "!~", "!", "has", "member"}
EXTREMES = frozenset(["min", "max"])
CHOICES = frozenset(["?:", "&&", "||"])

_LEVELS = {
    Scope.REQUEST: Level.REQUEST,
    Scope.HOST: Level.HOST,
    Scope.PICK: Level.HOST,
    Scope.SESSION: Level.SESSION,
}


@dataclass(frozen=True, slots=True)
class Facts:
    level: Level
    varies: bool  # from one request to the next, on the same table
    may_be_text: bool  # other than the empty string of a false test
    shape: int  # the same for nodes that are written alike


def analyse(
    node: Node,
    describe: Callable[[str], tuple[Scope, bool]],
    facts: dict[Node, Facts],
    shapes: dict[object, int],
) -> Facts:
    """Fills `facts` for the whole of a lowered tree. `describe` gives a term's scope, and whether it may be text."""
    if node in facts:
        return facts[node]
    operands = [analyse(operand, describe, facts, shapes) for operand in node.operands]
    level = max([operand.level for operand in operands], default=Level.REQUEST)
    varies = any(operand.varies for operand in operands)
    may_be_text = node.op == "."
    if node.op == "term":
        scope, may_be_text = describe(node.name)
        level, varies = _LEVELS[scope], scope in (Scope.REQUEST, Scope.PICK)
    elif node.op == "hook":
        level, may_be_text = Level.HOST, True
    elif node.op == "member":
        varies = True
    elif node.op == "literal":
        may_be_text = isinstance(node.value, str)
    elif node.op in FOLDS:
        level = Level.HOST
    elif node.op in CHOICES or node.op in EXTREMES or node.op == "neg":
        may_be_text = any(operand.may_be_text for operand in operands[-2:])
    written = (node.op, repr(node.value), *[operand.shape for operand in operands])
    facts[node] = Facts(level, varies, may_be_text, shapes.setdefault(written, len(shapes)))
    return facts[node]
