"""Text where a number is wanted, and numbers where text is."""

from __future__ import annotations

import re
from collections.abc import Iterator
from enum import Enum

from ballast.policy import perl
from ballast.policy.analysis import CHOICES, TESTS, TEXT_TESTS
from ballast.policy.catalogue import IN_BYTES, TERMS, find_term
from ballast.policy.slips.slip import (
    Edit,
    Slip,
    inside,
    meaning,
    operator_span,
    own_nodes,
    replaced,
)
from ballast.policy.tree import NAMES, Node

_FOR_TEXT = {"==": "eq", "!=": "ne", "<": "lt", ">": "gt", "<=": "le", ">=": "ge", "<=>": "cmp"}
_FOR_NUMBERS = {text: number for number, text in _FOR_TEXT.items()}
_TAKE_TEXT = TEXT_TESTS | {"cmp", ".", "=~", "!~", "member"}
_DAYS = ("sun", "mon", "tue", "wed", "thu", "fri", "sat")
_SECONDS = {"s": 1, "m": 60, "min": 60, "h": 3600, "d": 86_400, "w": 604_800}
_SUFFIXED = re.compile(r"\s*(\d+\.?\d*|\.\d+)\s*(.+?)\s*", re.S)


class Use(Enum):
    NUMBER = "a number"
    TRUTH = "true or false"
    TEXT = "text"


def uses(root: Node, use: Use = Use.NUMBER) -> Iterator[tuple[Node, Use]]:
    """What each node's value is taken for in the end. A node may come once for each use."""
    seen, waiting = set(), [(root, use)]
    while waiting:
        if (visit := waiting.pop()) in seen:
            continue
        seen.add(visit)
        yield visit
        node, use = visit
        if node.op in CHOICES:
            # A true left side of || is also its result.
            taken = node.operands if node.op == "||" else node.operands[1:]
            wanted = [(node.operands[0], Use.TRUTH), *((operand, use) for operand in taken)]
        elif node.op in ("named", "//"):
            wanted = [(operand, use) for operand in node.operands]
        else:
            use = (
                Use.TRUTH
                if node.op == "!"
                else Use.TEXT
                if node.op in (*_TAKE_TEXT, "defined")
                else Use.NUMBER
            )
            wanted = [(operand, use) for operand in node.operands]
        waiting += reversed(wanted)


def kind_slips(root: Node, is_policy: bool) -> Iterator[Slip]:
    explained: set[Node] = set()
    for node in own_nodes(root):
        if node.op in _FOR_TEXT or node.op in _FOR_NUMBERS:
            for slip in _comparison(node, *node.operands) or _comparison(node, *reversed(node.operands)):
                explained.update(node.operands)
                yield slip
    # A named term may be meant as text, so its own result is left to whoever uses it.
    for node, use in uses(root, Use.NUMBER if is_policy else Use.TEXT):
        if use is Use.NUMBER and node.source is root.source and node not in explained:
            if (word := _word(node)) and node.op == "literal" and _SUFFIXED.fullmatch(word):
                yield _suffix(node, node, None)
            elif (word or _is_text_term(node)) and node.op != "named" and node is not root:
                message = f"{node.written} is text, and here it counts as a number"
                yield Slip(node, message, advice="test text with eq or =~, as in: host eq q(n1) ? 1 : 0")


def _comparison(node: Node, one: Node, other: Node) -> list[Slip]:
    """The slip, if any, with `other` as the side that was written to be compared with."""
    word, subject, operator = _word(other), meaning(one).name if meaning(one).op in NAMES else "", node.op
    is_equality, negation = operator in ("==", "!=", "eq", "ne"), "!" * (operator in ("!=", "ne"))

    def slip(message: str, *edits: Edit, advice: str = "") -> list[Slip]:
        return [Slip(node, message, edits, advice)]

    def compared(symbols: dict[str, str]) -> Edit:
        return *operator_span(node), symbols.get(operator, operator)

    if word and _is_number(one):
        never = f"{one.written} is a number, and {other.written} is not"
        if subject == "user_gid" and is_equality:
            return slip(never, (*inside(node), f"{negation}member({other.written})"))
        if subject == "user_uid" and is_equality:
            return slip(never, replaced(one, "user_name"), compared(_FOR_TEXT))
        if subject == "weekday" and word[:3].lower() in _DAYS:
            return slip(never, replaced(other, str(_DAYS.index(word[:3].lower()))), compared(_FOR_NUMBERS))
        if other.op == "literal" and _SUFFIXED.fullmatch(word):
            return [_suffix(node, other, one)]
        return slip(never, advice="compare it with a number, or compare the text with a term that is text")
    if operator in _FOR_TEXT and word and other.op == "literal" and _size(word) and not _is_text_term(one):
        return [_suffix(node, other, one)]
    if operator in _FOR_TEXT and (word or _is_text_term(other)):
        if meaning(other).name == "user_name" and one.op == "literal" and _is_number(one):
            return slip("user_name is text, and counts as 0 here", replaced(other, "user_uid"))
        return slip(f"{operator} compares numbers, and a word counts as 0", compared(_FOR_TEXT))
    if operator in ("lt", "gt", "le", "ge") and _is_number(one) and _is_number(other):
        return slip(f"{operator} compares text, by which 10 comes before 9", compared(_FOR_NUMBERS))
    return []


def _suffix(node: Node, literal: Node, measured: Node | None) -> Slip:
    """`node` is the literal itself, or its comparison with `measured`."""
    match = _SUFFIXED.fullmatch(literal.name)
    assert match
    amount, suffix = re.sub(r"^0+(?=\d)", "", match[1]), match[2]
    term = find_term(measured.name) if measured and measured.op in NAMES else None
    edits = [(*operator_span(node), _FOR_NUMBERS[node.op])] if node.op in _FOR_NUMBERS else []
    is_time = term.unit == "seconds" if term else suffix != "M"
    if is_time and suffix in _SECONDS:
        amount = perl.text(float(amount) * _SECONDS[suffix])
    elif size := _size(literal.name):
        amount = size
        if measured and term and term.unit != "bytes" and term.name in IN_BYTES:
            edits.append(replaced(measured, IN_BYTES[term.name]))
    message = f"{literal.written} counts as {perl.text(perl.number(literal.name))}: its suffix is ignored"
    return Slip(node, message, [*edits, replaced(literal, amount)], at=(literal.start, literal.end))


def _size(text: str) -> str:
    """As the language writes it, or nothing."""
    match = re.fullmatch(r"\s*0*(\d+(?:\.\d+)?)\s*([kmgtp])(i?b)?\s*", text, re.I)
    return match[1] + match[2].upper() if match else ""


def _word(node: Node) -> str:
    """The text of a quote that is no number."""
    node = meaning(node)
    is_word = node.op == "literal" and isinstance(node.value, str) and not perl.is_number(node.value)
    return node.name if is_word else ""


def _is_text_term(node: Node) -> bool:
    """An argument may well hold a number."""
    node = meaning(node)
    return node.op == "term" and node.name in TERMS and TERMS[node.name].is_text and node.name != "arg0"


def _is_number(node: Node) -> bool:
    node = meaning(node)
    if node.op in NAMES:
        term = find_term(node.name)
        return term is not None and not term.is_text
    if node.op == "literal":
        return not isinstance(node.value, str)
    return node.op not in (*CHOICES, *TESTS, "//", ".", "neg", "min", "max", "defined")
