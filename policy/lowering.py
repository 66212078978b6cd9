"""Rewrites a policy's tree in the few forms that the compiler knows, so that a name costs nothing at a pick.

Named terms give way to their definitions, `//` and defined() to choices, and min() and max() take two operands.
Two kinds of node are new: a "hook" is a host's own term, whatever the catalogue says of its name, and "has" is
whether the term or hook under it has a value.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

from ballast.policy.catalogue import TERMS, Scope
from ballast.policy.tree import FOLDS, Node


class Lowering:
    def __init__(self, is_hooked: Callable[[Node], bool]) -> None:
        """`is_hooked` says of a name in the tree whether some host reports a term of that name, which then wins."""
        self._is_hooked = is_hooked
        self._values: dict[tuple[Node, bool], Node] = {}
        self._tests: dict[tuple[Node, bool], Node] = {}

    def value(self, node: Node, in_fold: bool = False) -> Node:
        if (node, in_fold) not in self._values:
            value = self._own_value(node, in_fold)
            if self._is_hooked(node):
                value = _like(node, "?:", _like(node, "has", _hook(node)), _hook(node), value)
            self._values[node, in_fold] = value
        return self._values[node, in_fold]

    def defined(self, node: Node, in_fold: bool = False) -> Node:
        """A test of whether the node has a value. As in Perl, a choice hands on the lack of one."""
        if (node, in_fold) not in self._tests:
            test = self._own_defined(node, in_fold)
            if self._is_hooked(node):
                test = _like(node, "||", _like(node, "has", _hook(node)), test)
            self._tests[node, in_fold] = test
        return self._tests[node, in_fold]

    def _own_value(self, node: Node, in_fold: bool) -> Node:
        if _is_empty(node, in_fold):
            return _literal(node, 1.0)
        if node.op in ("named", "derived"):
            return self.value(node.operands[0], in_fold)
        if node.op == "defined":
            return self.defined(node.operands[0], in_fold)
        operands = [self.value(operand, in_fold or node.op in FOLDS) for operand in node.operands]
        if node.op == "//":
            return _like(node, "?:", self.defined(node.operands[0], in_fold), *operands)
        if node.op in ("min", "max"):
            return _paired(node, operands)
        return _like(node, node.op, *operands) if operands else node

    def _own_defined(self, node: Node, in_fold: bool) -> Node:
        yes = _literal(node, 1.0)
        if _is_empty(node, in_fold):
            return _like(node, "!", yes)
        if node.op == "term":
            return _like(node, "has", node)
        if node.op in ("named", "derived"):
            return self.defined(node.operands[0], in_fold)
        if node.op == "//":
            return _like(node, "||", *[self.defined(operand, in_fold) for operand in node.operands])
        if node.op in ("?:", "&&", "||"):
            tests = [self.defined(operand, in_fold) for operand in node.operands[1:]]
            arms = {"?:": tests, "&&": [*tests, yes], "||": [yes, *tests]}[node.op]
            return _like(node, "?:", self.value(node.operands[0], in_fold), *arms)
        return _like(node, "?:", self.value(node, in_fold), yes, yes)  # true, unless it cannot be computed


def is_stray(node: Node) -> bool:
    """Whether, outside sum() and product(), this name can only mean a hook's term."""
    return node.yields and TERMS[node.name].scope is Scope.SESSION


def _is_empty(node: Node, in_fold: bool) -> bool:
    return node.op == "nothing" or (not in_fold and is_stray(node))


def _paired(node: Node, operands: Sequence[Node]) -> Node:
    if len(operands) == 1:
        return operands[0]
    half = len(operands) // 2
    return _like(node, node.op, _paired(node, operands[:half]), _paired(node, operands[half:]))


def _like(node: Node, op: str, *operands: Node) -> Node:
    return Node(op, node.source, node.start, node.end, operands)


def _hook(node: Node) -> Node:
    return Node("hook", node.source, node.start, node.end, value=node.name)


def _literal(node: Node, value: float) -> Node:
    return Node("literal", node.source, node.start, node.end, value=value)
