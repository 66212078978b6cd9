"""One likely mistake, and the edits that mend it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from ballast.common.errors import Diagnostic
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

    def diagnostic(self) -> Diagnostic:
        source, (start, end) = self.node.source, self.span
        hint = "; ".join(filter(None, [self.advice, self._corrected() if self.edits else ""]))
        return Diagnostic("warning", self.message, hint, source.locate(start, end - start))

    def _corrected(self) -> str:
        text = self.node.source.text
        is_short = len(text) <= SHOWN_WHOLE
        done, last = (0, len(text)) if is_short else (self.node.start, self.node.end)
        pieces = []
        for start, end, replacement in sorted(self.edits):
            pieces += [text[done:start], replacement]
            done = end
        lines = "".join([*pieces, text[done:last]]).splitlines()
        corrected = " ".join(line.strip().removesuffix("\\").strip() for line in lines)
        return f"write: {corrected}" if is_short else f"write this part as: {corrected}"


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


def meaning(node: Node) -> Node:
    """What a site's named term stands for."""
    while node.op == "named" and not node.operands[0].source.builtin:
        node = node.operands[0]
    return node
