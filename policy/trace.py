"""Which parts of a policy one host's value rests on."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from enum import Enum

from ballast.policy.analysis import CHOICES
from ballast.policy.tree import FOLDS, Node

MAX_REMEMBERED = 256  # paths; a table of special cases has one for each host


class Question(Enum):
    TRUTH = 0
    DEFINED = 1
    HOOKED = 2  # whether the host reports a term of this name


Ask = Callable[[Question, Node, int], float]  # the last is the host's row


@dataclass(eq=False)
class Path:
    branches: list[tuple[Node, bool]] = field(default_factory=list)  # each ?: test met, and its outcome
    leaves: list[Node] = field(default_factory=list)  # the terms, folds and member() tests that were read
    named: list[Node] = field(default_factory=list)  # the named terms on the way, outermost first


@dataclass
class _Fork:
    question: Question
    node: Node
    ways: dict[bool | None, _Fork | Path] = field(default_factory=dict)


class Tracer:
    """Most hosts go the same way, so a path is walked once and then found by the answers that led to it."""

    def __init__(self, root: Node) -> None:
        self._root = root
        self._start: dict[bool | None, _Fork | Path] = {}
        self._remembered = 0

    def path(self, row: int, ask: Ask) -> Path:
        reached = self._start.get(None)
        while isinstance(reached, _Fork):
            reached = reached.ways.get(_outcome(ask(reached.question, reached.node, row)))
        if reached is not None:
            return reached
        self._remembered += 1
        ways, last = self._start if self._remembered <= MAX_REMEMBERED else {}, None

        def answer(question: Question, node: Node) -> bool | None:
            nonlocal ways, last
            fork = ways.setdefault(last, _Fork(question, node))
            assert isinstance(fork, _Fork)
            ways, last = fork.ways, _outcome(ask(question, node, row))
            return last

        path = _walk(self._root, answer)
        ways[last] = path
        return path


def _outcome(value: float) -> bool | None:
    return None if math.isnan(value) else bool(value)


def _walk(root: Node, answer: Callable[[Question, Node], bool | None]) -> Path:
    path, seen, waiting = Path(), set(), [root]
    while waiting:
        node = waiting.pop()
        if node in seen:
            continue
        seen.add(node)
        if node.op in ("term", "derived", *FOLDS) or (node.yields and answer(Question.HOOKED, node)):
            path.leaves.append(node)
        elif node.op == "//":
            waiting += reversed(node.operands[: 1 if answer(Question.DEFINED, node.operands[0]) else 2])
        elif node.op in CHOICES:
            test = node.operands[0]
            outcome = answer(Question.TRUTH, test)
            if node.op == "?:" and outcome is not None:
                path.branches.append((test, outcome))
                waiting.append(node.operands[1 if outcome else 2])
            elif outcome == (node.op == "&&"):
                waiting.append(node.operands[1])
            waiting.append(test)
        else:
            if node.op == "named":
                path.named.append(node)
            elif node.op == "member":
                path.leaves.append(node)
            waiting += reversed(node.operands)
    return path
