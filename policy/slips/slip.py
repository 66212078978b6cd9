"""One likely mistake, and the edits that mend it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from ballast.common.errors import Diagnostic
from ballast.policy.parser import SIZES
from ballast.policy.tree import NAMES, Node, descend

SHOWN_WHOLE = 160  # characters; of a longer text, the hint has only the part that changes

Edit = tuple[int, int, str]  # a start, an end, and what to put between them


@dataclass(frozen=True)
class Slip:
    node: Node  # the edits lie within it
    message: str
    edits: Sequence[Edit] = ()
    advice: str = ""
    at: tuple[int, int] | None = None  # for the caret, if not the whole node

    @property
    def span(self) -> tuple[int, int]:
        return self.at or (self.node.start, self.node.end)

    def diagnostic(self, correction: Correction | None) -> Diagnostic:
        start, end = self.span
        hint = "; ".join(filter(None, [self.advice, correction.hint() if correction else ""]))
        return Diagnostic("warning", self.message, hint, self.node.source.locate(start, end - start))


@dataclass(frozen=True)
class Correction:
    text: str
    head: int  # so many characters at the start, and at the end, lie outside the part that has changed
    tail: int

    @classmethod
    def of(cls, slip: Slip, earlier: Correction | None = None) -> Correction:
        """With `earlier`, the slip is one in that correction's text."""
        text, pieces, done = slip.node.source.text, [], 0
        for start, end, replacement in sorted(slip.edits):
            pieces += [text[done:start], replacement]
            done = end
        head, tail = slip.node.start, len(text) - slip.node.end
        if earlier:
            head, tail = min(head, earlier.head), min(tail, earlier.tail)
        return cls("".join([*pieces, text[done:]]), head, tail)

    def hint(self) -> str:
        is_short = len(self.text) <= SHOWN_WHOLE
        shown = self.text if is_short else self.text[self.head : len(self.text) - self.tail]
        line = " ".join(line.strip().removesuffix("\\").strip() for line in shown.splitlines())
        return f"write: {line}" if is_short else f"write this part as: {line}"


def own_nodes(root: Node) -> Iterator[Node]:
    """Those written in the root's text, without the definitions of its named terms."""
    return descend(root, skip=NAMES)


def replaced(node: Node, text: str) -> Edit:
    return node.start, node.end, text


def enclosed(start: int, end: int, before: str = "(", after: str = ")") -> list[Edit]:
    return [(start, start, before), (end, end, after)]


def inside(node: Node) -> tuple[int, int]:
    """The span of an operator's node, without any parentheses around it."""
    return node.operands[0].start, node.operands[-1].end


def operator_span(node: Node) -> tuple[int, int]:
    left, right = node.operands
    start = node.source.text.find(node.op, left.end, right.start)
    return start, start + len(node.op)


def results(root: Node) -> Iterator[Node]:
    """The root, and the arms of the choices that it consists of: each may be the whole value."""
    waiting = [root]
    while waiting:
        yield (node := waiting.pop())
        if node.op == "?:":
            waiting += reversed(node.operands[1:])


def is_negative(node: Node) -> bool:
    """Whether it is written as a negative number, such as the -1 that rules a host out."""
    return node.op == "neg" and node.operands[0].op == "literal"


def is_size(node: Node) -> bool:
    return node.op == "literal" and not isinstance(node.value, str) and node.written.strip("() ")[-1] in SIZES


def meaning(node: Node) -> Node:
    """What a site's named term stands for."""
    while node.op == "named" and not node.operands[0].source.builtin:
        node = node.operands[0]
    return node
