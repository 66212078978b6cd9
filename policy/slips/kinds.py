"""Text where a number is wanted, and numbers where text is."""

from __future__ import annotations

import re
from collections.abc import Iterator
from enum import Enum

from ballast.policy import amounts, perl
from ballast.policy.analysis import CHOICES, TESTS, TEXT_TESTS
from ballast.policy.catalogue import TERMS, find_term
from ballast.policy.slips.slip import (
    Edit,
    Slip,
    inside,
    is_size,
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
_SUFFIXED = re.compile(r"\s*(\d+(?:\.\d*)?|\.\d+)\s*(.+?)\s*", re.S)
_ONLY_WORDS = re.compile(r"\(\?\^\w*:\^?\(?([A-Za-z]{2,40}(?:\|[A-Za-z]{2,40})*)\)?\$?\)")
_COMPARE_ALIKE = "compare it with a number, or compare the text with a term that is text"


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
        elif node.op in ("=~", "!~"):
            yield from _matched_number(node)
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
        return slip(never, advice=_COMPARE_ALIKE)
    if is_size(other) and _unit(one) == "seconds":
        minutes = amounts.meant(other.written.strip("() ").lower(), "seconds")
        message = f"{other.written} is a size, and {one.written} is in seconds"
        return (
            slip(message, replaced(other, minutes))
            if minutes.isdigit()
            else slip(message, advice="write seconds")
        )
    if (
        operator not in ("eq", "ne", "cmp")
        and other.op == "literal"
        and amounts.size(word)
        and not _is_text_term(one)
    ):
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
    amount = amounts.meant(literal.name, _unit(measured) if measured else None)
    message = f"{literal.written} counts as {perl.text(perl.number(literal.name))}: its suffix is ignored"
    if not amount:
        advice = "write a plain number, or a size such as 8G"
        return Slip(node, message, advice=advice, at=(literal.start, literal.end))
    edits = [(*operator_span(node), _FOR_NUMBERS[node.op])] if node.op in _FOR_NUMBERS else []
    return Slip(node, message, [*edits, replaced(literal, amount)], at=(literal.start, literal.end))


def _matched_number(node: Node) -> Iterator[Slip]:
    """Such as `user_gid =~ qr(staff|chem)`, whose words no number has."""
    subject, pattern = map(meaning, node.operands)
    match = _ONLY_WORDS.fullmatch(pattern.name) if pattern.op == "literal" else None
    if not match or subject.op != "term" or not _is_number(subject):
        return
    message, words = f"{subject.name} is a number, so no word matches it", re.findall("[A-Za-z]+", match[1])
    if subject.name == "user_uid":
        yield Slip(node, message, [replaced(node.operands[0], "user_name")])
        return
    tests = [f"member(q({word}))" for word in words] if subject.name == "user_gid" else []
    if subject.name == "weekday" and all(word[:3].lower() in _DAYS for word in words):
        tests = [f"weekday == {_DAYS.index(word[:3].lower())}" for word in words]
    corrected = " || ".join(tests)
    if len(tests) > 1 or subject.name == "weekday":
        corrected = f"({corrected})"
    corrected = "!" * (node.op == "!~") + corrected
    yield Slip(node, message, [(*inside(node), corrected)] if tests else [], "" if tests else _COMPARE_ALIKE)


def _unit(node: Node) -> str | None:
    node = meaning(node)
    while node.op == "//":
        node = meaning(node.operands[0])
    if node.op == "/" and all(operand.op in NAMES for operand in node.operands):
        return "share"
    term = find_term(node.name) if node.op in NAMES else None
    return term.unit if term and not term.is_text else None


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
