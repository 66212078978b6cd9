"""The errors that the grammar cannot see: unknown and misplaced terms, and bad patterns."""

from __future__ import annotations

from collections.abc import Collection

from ballast.common.errors import closest
from ballast.policy.catalogue import Scope, find_term
from ballast.policy.patterns import pattern_fault
from ballast.policy.tree import FOLDS, Node, PolicyError, descend


def refuse_stray_session_terms(root: Node) -> None:
    for node in descend(root, skip=(*FOLDS, "derived")):
        term = find_term(node.name) if node.op == "term" else None
        if term and term.scope is Scope.SESSION:
            hint = f"it has a value for each session, so write for example: sum({node.name})"
            if node.source is not root.source:
                hint += f"; or, in {root.place.label or 'the policy'}, put sum() around the named term"
            raise PolicyError(f'"{node.name}" can be used only inside sum() or product()', hint, node.place)


def refuse_other_terms(root: Node, own_terms: Collection[str]) -> None:
    """For a caller whose terms replace the catalogue."""
    for node in descend(root):
        if node.op in FOLDS or node.op == "member":
            message = f"{node.op}() works on login {'sessions' if node.op in FOLDS else 'accounts'}"
            raise PolicyError(f"{message}, and there are none here", "leave it out", node.place)
        if node.op == "term" and node.name not in own_terms:
            match = closest(node.name, own_terms)
            hint = f'did you mean "{match}"?' if match else "the terms are: " + ", ".join(sorted(own_terms))
            raise PolicyError(f'unknown term "{node.name}"', hint, node.place)


def refuse_bad_patterns(root: Node) -> None:
    for node in descend(root):
        for pattern in _literal_patterns(node):
            if "(?{" in pattern.name or "(??{" in pattern.name:
                hint = "compute it in a load_hook and report a term"
                raise PolicyError("a pattern cannot run code", hint, pattern.place)
            if fault := pattern_fault(pattern.name):
                hint = "put \\ before a special character to match it as it is"
                raise PolicyError(f"bad pattern: {fault}", hint, pattern.place)


def _literal_patterns(node: Node) -> list[Node]:
    if node.op in ("=~", "!~") and node.operands[1].op == "literal":
        return [node.operands[1]]
    return [node] if node.op == "literal" and node.name.startswith("(?^") else []
