"""The tree of a policy, and its errors."""

from __future__ import annotations

import sys
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from ballast.common.errors import BallastError, Place

# A table of special cases, `host eq q(a) ? 1 : host eq q(b) ? ...`, takes one level and nine tokens a host.
MAX_LENGTH = 65_536
MAX_TOKENS = 5_000
MAX_DEPTH = 500

FOLDS = ("sum", "product")
# The last two have a definition as their operand. `explain` looks into a named term, and not into a derived one.
NAMES = ("term", "named", "derived")

Locate = Callable[[int, int], Place]  # from an offset and a width in the policy's text


class PolicyError(BallastError):
    """A policy that cannot be compiled."""


class EvaluationError(BallastError):
    """A value that cannot be computed, such as a division by zero."""


@dataclass(frozen=True, slots=True, eq=False)
class Source:
    """The text of one policy or of one named term."""

    text: str
    locate: Locate
    builtin: bool = False


@dataclass(slots=True, eq=False)
class Node:
    """`op` is "literal", one of NAMES, "nothing", "neg", "?:", a function's name or an operator's symbol.

    The middle of a chained comparison is one node with two parents, and so is a definition with two uses.
    """

    op: str
    source: Source
    start: int
    end: int
    operands: tuple[Node, ...] = ()
    value: str | float | int = ""  # a literal's value, or a term's name
    grouped: bool = False  # it stands in parentheses, which `start` and `end` include
    yields: bool = False  # on a host that reports a term of this name, that term is meant
    depth: int = field(init=False)

    def __post_init__(self) -> None:
        self.measure()

    def measure(self) -> None:
        self.depth = 1 + max((operand.depth for operand in self.operands), default=0)

    @property
    def name(self) -> str:
        return str(self.value)

    @property
    def place(self) -> Place:
        return self.source.locate(self.start, self.end - self.start)

    @property
    def written(self) -> str:
        return " ".join(self.source.text[self.start : self.end].split())


def descend(root: Node, skip: Collection[str] = ()) -> Iterator[Node]:
    """Each node once, from left to right, parents first. It does not look into nodes whose `op` is in `skip`."""
    seen, waiting = set(), [root]
    while waiting:
        node = waiting.pop()
        if node not in seen:
            seen.add(node)
            yield node
            if node.op not in skip:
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
    sys.setrecursionlimit(limit + 40 * MAX_DEPTH)
    try:
        yield
    finally:
        sys.setrecursionlimit(limit)
