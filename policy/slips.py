"""Warnings about what compiles but is unlikely to be meant."""

from __future__ import annotations

from collections.abc import Collection, Iterator

from ballast.common.errors import Diagnostic, closest
from ballast.policy.catalogue import TERMS, find_term
from ballast.policy.tree import Node, descend

_FOR_TEXT = {"==": "eq", "!=": "ne", "<": "lt", ">": "gt", "<=": "le", ">=": "ge", "<=>": "cmp"}


def slips_in(root: Node, named: Collection[str], is_policy: bool = True) -> list[Diagnostic]:
    return [Diagnostic("warning", message, hint, node.place) for node, message, hint in _warnings(root)]


def _warnings(root: Node) -> Iterator[tuple[Node, str, str]]:
    unknown = set()
    for node in descend(root):
        if node.source is not root.source:
            continue
        if node.op == "term" and not find_term(node.name) and node.name not in unknown:
            unknown.add(node.name)
            match = closest(node.name, TERMS) if len(unknown) <= 20 else None  # guessing is slow
            guess = f'did you mean "{match}"?' if match else "where no host reports it, it counts as 1."
            hint = f'{guess} If a hook reports "{node.name}", nothing needs to change.'
            yield node, f'unknown term "{node.name}"', hint
        elif node.op in _FOR_TEXT and any(map(_is_word, node.operands)):
            hint = f"compare text with {_FOR_TEXT[node.op]}"
            yield node, f"{node.op} compares numbers, and a word counts as 0", hint
        elif (
            node.op in (".", "=~", "!~")
            and node.operands[0].op in ("=~", "!~")
            and not node.operands[0].grouped
        ):
            hint = "put the whole pattern in parentheses: arg0 =~ (qr(a) . host)"
            yield node, "the match is made before the text is joined", hint


def _is_word(node: Node) -> bool:
    if node.op == "term":
        return node.name in ("host", "fqdn", "alias")
    return node.op == "literal" and isinstance(node.value, str) and node.value[:1].isalpha()
