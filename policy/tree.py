"""The tree of a policy, and its errors."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from ballast.common.errors import BallastError, Place

# A table of special cases, `host eq q(a) ? 1 : host eq q(b) ? ...`, takes one level and nine tokens a host.
MAX_LENGTH = 65_536
MAX_TOKENS = 5_000
MAX_DEPTH = 500

FOLDS = ("sum", "product")

Locate = Callable[[int, int], Place]  # from an offset and a width in the policy's text


class PolicyError(BallastError):
    """A policy that cannot be compiled."""


class EvaluationError(BallastError):
    """A value that cannot be computed, such as a division by zero."""


@dataclass(slots=True, eq=False)
class Node:
    """`op` is "literal", "term", "neg", "?:", a function's name or an operator as written.

    The middle of a chained comparison is one node with two parents.
    """

    op: str
    start: int
    end: int
    operands: tuple[Node, ...] = ()
    value: str | float | int = ""  # a literal's value, or a term's name
    depth: int = field(init=False)

    def __post_init__(self) -> None:
        self.depth = 1 + max((operand.depth for operand in self.operands), default=0)

    @property
    def name(self) -> str:
        return str(self.value)


def descend(root: Node, into_folds: bool = True) -> Iterator[Node]:
    """Each node once, from left to right, parents first."""
    seen, waiting = set(), [root]
    while waiting:
        node = waiting.pop()
        if node not in seen:
            seen.add(node)
            yield node
            if into_folds or node.op not in FOLDS:
                waiting += reversed(node.operands)


def locate_in(text: str, name: str) -> Locate:
    """Places in a policy that came from no file."""

    def locate(offset: int, width: int) -> Place:
        line_start = text.rfind("\n", 0, offset) + 1
        line = text.count("\n", 0, offset) + 1 if "\n" in text.strip() else 0
        return Place("", line, name, offset - line_start + 1, width, text[line_start:].partition("\n")[0])

    return locate


@contextmanager
def room_to_recurse() -> Iterator[None]:
    """Lets a recursive pass reach MAX_DEPTH. Calls between Python functions take no C stack."""
    limit = sys.getrecursionlimit()
    sys.setrecursionlimit(limit + 10 * MAX_DEPTH)
    try:
        yield
    finally:
        sys.setrecursionlimit(limit)
