"""What the grammar cannot see: unknown and misplaced terms, bad patterns, and likely slips."""

from __future__ import annotations

from collections.abc import Collection, Iterator

from ballast.common.errors import Diagnostic, closest
from ballast.policy.catalogue import TERMS, Scope, find_term
from ballast.policy.patterns import pattern_fault
from ballast.policy.tree import FOLDS, Locate, Node, PolicyError, descend

_FOR_TEXT = {"==": "eq", "!=": "ne", "<": "lt", ">": "gt", "<=": "le", ">=": "ge", "<=>": "cmp"}


def check(root: Node, locate: Locate, own_terms: Collection[str] | None) -> list[Diagnostic]:
    """Raises the first error, or returns the warnings. `own_terms` replaces the catalogue."""
    for node, message, hint in _errors(root, own_terms):
        raise PolicyError(message, hint, locate(node.start, node.end - node.start))
    if own_terms is not None:
        return []
    return [
        Diagnostic("warning", message, hint, locate(node.start, node.end - node.start))
        for node, message, hint in _warnings(root)
    ]


def _errors(root: Node, own_terms: Collection[str] | None) -> Iterator[tuple[Node, str, str]]:
    for node in descend(root, into_folds=False):
        if own_terms is None:
            term = find_term(node.name) if node.op == "term" else None
            if term and term.scope is Scope.SESSION:
                hint = f"it has a value for each session, so write for example: sum({node.name})"
                yield node, f'"{node.name}" can be used only inside sum() or product()', hint
        elif node.op in FOLDS:
            yield node, f"{node.op}() works on login sessions, and there are none here", "leave it out"
        elif node.op == "term" and node.name not in own_terms:
            match = closest(node.name, own_terms)
            hint = f'did you mean "{match}"?' if match else "the terms are: " + ", ".join(sorted(own_terms))
            yield node, f'unknown term "{node.name}"', hint
    for node in descend(root):
        for pattern in _literal_patterns(node):
            if "(?{" in pattern.name or "(??{" in pattern.name:
                yield pattern, "a pattern cannot run code", "compute it in a load_hook and report a term"
            elif fault := pattern_fault(pattern.name):
                yield (
                    pattern,
                    f"bad pattern: {fault}",
                    "put \\ before a special character to match it as it is",
                )


def _literal_patterns(node: Node) -> list[Node]:
    if node.op in ("=~", "!~") and node.operands[1].op == "literal":
        return [node.operands[1]]
    return [node] if node.op == "literal" and node.name.startswith("(?^") else []


def _warnings(root: Node) -> Iterator[tuple[Node, str, str]]:
    unknown = set()
    for node in descend(root):
        if node.op == "term" and not find_term(node.name) and node.name not in unknown:
            unknown.add(node.name)
            match = closest(node.name, TERMS) if len(unknown) <= 20 else None  # guessing is slow
            guess = f'did you mean "{match}"?' if match else "where no host reports it, it counts as 1."
            hint = f'{guess} If a hook reports "{node.name}", nothing needs to change.'
            yield node, f'unknown term "{node.name}"', hint
        elif node.op in _FOR_TEXT and any(map(_is_word, node.operands)):
            hint = f"compare text with {_FOR_TEXT[node.op]}"
            yield node, f"{node.op} compares numbers, and a word counts as 0", hint
        elif node.op in (".", "=~", "!~") and node.operands[0].op in ("=~", "!~") and _bare(node.operands[0]):
            hint = "put the whole pattern in parentheses: arg0 =~ (qr(a) . host)"
            yield node, "the match is made before the text is joined", hint


def _is_word(node: Node) -> bool:
    if node.op == "term":
        return node.name in ("host", "fqdn", "alias")
    return node.op == "literal" and isinstance(node.value, str) and node.value[:1].isalpha()


def _bare(node: Node) -> bool:
    """True unless it stands in parentheses."""
    return node.start == node.operands[0].start
