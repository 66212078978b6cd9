"""Which parts of a policy the dashboard shows beside each host's value."""

from __future__ import annotations

from dataclasses import dataclass

from ballast.balancer.status import Json
from ballast.policy import Policy
from ballast.policy.catalogue import Scope, find_term
from ballast.policy.tree import FOLDS, Node, descend, room_to_recurse

MAX_ADDENDS = 8  # the page has so many colours
MAX_OTHERS = 6
LONGEST_LABEL = 60


@dataclass(frozen=True)
class PolicyPart:
    node: Node
    adds: bool  # it is one of the parts whose sum is the value

    def as_json(self) -> Json:
        node = self.node
        term = find_term(node.name) if node.op in ("term", "derived") or _is_builtin(node) else None
        meaning = (
            term.meaning.replace("`", "")
            if term
            else (node.operands[0] if node.op == "named" else node).written
        )
        label = node.name if node.op in ("term", "derived", "named") else node.written
        label = label if len(label) <= LONGEST_LABEL else label[: LONGEST_LABEL - 1] + "…"
        return {
            "label": label,
            "meaning": meaning[:500],
            "unit": term.unit if term else "",
            "adds": self.adds,
        }


def parts_of(policy: Policy) -> list[PolicyPart]:
    """What the policy adds up, if it is a sum, and the site's named terms. Failing both, the figures that it reads."""
    with room_to_recurse():
        addends = _addends(policy.tree, True, {})
    if not 2 <= len(addends) <= MAX_ADDENDS:
        addends = []
    nodes = [node for node in descend(policy.tree, skip=FOLDS) if node is not policy.tree]
    others = [node for node in nodes if node.op == "named" and not _is_builtin(node)]
    if not others and not addends:
        others = list(filter(_is_public_figure, nodes))
    shown = {node.name for node in addends if node.op == "named"}
    distinct = {node.name: node for node in others if node.name not in shown}
    return [
        *(PolicyPart(node, adds=True) for node in addends),
        *(PolicyPart(node, adds=False) for node in list(distinct.values())[:MAX_OTHERS]),
    ]


def _addends(node: Node, is_whole: bool, opened: dict[Node, list[Node]]) -> list[Node]:
    """A named term stays one part, unless it is the whole value or a sum of other named terms."""
    if node.op == "+":
        addends: list[Node] = []
        waiting = [node]
        while waiting and len(addends) <= MAX_ADDENDS:
            if (each := waiting.pop()).op == "+":
                waiting += reversed(each.operands)
            else:
                addends += _addends(each, False, opened)
        return addends
    if node.op == "named":
        if (definition := node.operands[0]) not in opened:  # it may have many uses
            opened[definition] = _addends(definition, is_whole, opened)
        inner = opened[definition]
        return inner if len(inner) > 1 and (is_whole or all(each.op == "named" for each in inner)) else [node]
    if (
        is_whole
        and node.op == "?:"
        and len(usual := [each for each in node.operands[1:] if _varies(each)]) == 1
    ):
        return _addends(usual[0], is_whole, opened)  # as in "too_full ? -1 : cpu + memory"
    return [node]


def _varies(node: Node) -> bool:
    return any(each.op == "term" for each in descend(node))


def _is_builtin(node: Node) -> bool:
    return node.op == "named" and node.operands[0].source.builtin


def _is_public_figure(node: Node) -> bool:
    """Anyone may see the page. A hook may report anything, and pending_cpu can be one user's history."""
    term = find_term(node.name) if node.op in ("term", "derived") and not node.source.builtin else None
    return bool(
        term and term.scope is Scope.HOST and not term.is_text and not term.name.startswith("pending_")
    )
