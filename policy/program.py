"""A policy compiled against one table. The server, `explain`, `eval` and the planners all evaluate through it."""

from __future__ import annotations

import math
from array import array
from collections.abc import Callable
from dataclasses import dataclass, field

from ballast.ext.evaluator import Instruction, Kernel, Level, Machine, Op
from ballast.policy.analysis import CHOICES
from ballast.policy.catalogue import Scope, find_term
from ballast.policy.compiler import TURN, Compiler, Form, inputs_of
from ballast.policy.lowering import Lowering
from ballast.policy.table import Table
from ballast.policy.tree import FOLDS, Node, descend, room_to_recurse


def describe_term(name: str) -> tuple[Scope, bool]:
    """A term's scope, and whether it may be text. A name outside the catalogue comes from a hook."""
    term = find_term(name)
    return (term.scope, term.is_text) if term else (Scope.HOST, True)


@dataclass
class Path:
    """What one host's value rests on."""

    branches: list[tuple[Node, bool]] = field(default_factory=list)  # each ?: test met, and its outcome
    leaves: list[Node] = field(default_factory=list)  # the terms, folds and member() tests that were read
    named: list[Node] = field(default_factory=list)  # the named terms on the way, outermost first


class Program:
    """Call `begin` for each request, with a value or None for each name in `inputs`; then ask about any rows."""

    def __init__(
        self,
        root: Node,
        table: Table,
        describe: Callable[[str], tuple[Scope, bool]] = describe_term,
        named_hosts: bool = True,
        is_hooked: Callable[[Node], bool] | None = None,
    ) -> None:
        self._tree, self._table, self._describe, self._named_hosts = root, table, describe, named_hosts
        self._is_hooked = is_hooked or (lambda node: node.yields and node.name in table.hooked)
        self._all_inputs = inputs_of(root, describe)
        self.inputs = [name for name in self._all_inputs if name != TURN]
        self._turn_position = self._all_inputs.index(TURN) if TURN in self._all_inputs else -1
        self._turn, self._turns = 0, array("d")
        self._rotating = {  # the terms and folds that read round_robin
            leaf
            for leaf in descend(root, skip=FOLDS)
            if self._turn_position >= 0
            and (leaf.op == "term" or leaf.op in FOLDS)
            and any(map(_is_round_robin, descend(leaf)))
        }
        self._compile()

    def _compile(self) -> None:
        """Done again when a host first reports a term that Ballast also defines; until then that costs nothing."""
        self._hooks_known = len(self._table.hooked)
        self._lowering = Lowering(self._is_hooked)
        with room_to_recurse():
            root = self._lowering.value(self._tree)
            self._compiler = Compiler(
                root, self._table, self._describe, self._named_hosts, self._all_inputs, self._turns
            )
            self._root = self._compiler.for_hosts(root, Form.NUMBER)
        self._machine = Machine(self._table)
        self._probes: dict[tuple[Node, Form], Instruction] = {}
        self._budget = self._compiler.budget

    def begin(self, inputs: list[object], seed: int) -> None:
        if len(self._table.hooked) != self._hooks_known:
            self._compile()
        self._budget.spent = 0.0
        if self._turn_position >= 0:
            self._turns.extend([-math.inf] * (self._table.rows - len(self._turns)))
            inputs = inputs.copy()
            inputs.insert(self._turn_position, self._turn + 2)
        self._machine.begin(inputs, seed)

    def choose(self, members: bytearray, now: float) -> tuple[int, int]:
        """The best live member's row, and a row whose value could not be computed. Each is -1 for none."""
        found = self._machine.choose(self._root, members, now)
        self._winner = found[0]
        return found

    def leaders(self, members: bytearray, now: float, count: int) -> list[tuple[int, float]]:
        """Straight after `choose`: the rows and values of the best few usable hosts, the winner first."""
        values, until = self.values(), self._table.until
        usable = [
            (row, value)
            for row, value in enumerate(values)
            if members[row] and until[row] >= now and value >= 0
        ]
        return sorted(usable, key=lambda pair: (pair[1], pair[0] != self._winner))[:count]

    def catch_up(self, rows: int = 1 << 30) -> bool:
        """Does now, for up to so many changed hosts, the work that the next pick would. True if none is left."""
        return True

    def values(self) -> array[float]:
        return self._machine.values(self._root, 0, self._table.rows)

    def value(self, row: int) -> float:
        return self._machine.values(self._root, row, 1)[0]

    def value_of(self, node: Node, row: int, form: Form = Form.NUMBER) -> float:
        """The value of a part of the policy that lies outside any fold."""
        return self._probe(self._lowering.value, node, form, row)

    def has_value(self, node: Node, row: int) -> bool:
        return self._probe(self._lowering.defined, node, Form.TRUTH, row) != 0

    def _probe(self, lower: Callable[[Node], Node], node: Node, form: Form, row: int) -> float:
        with room_to_recurse():
            node = lower(node)
            if (node, form) not in self._probes:
                self._probes[node, form] = self._compiler.for_hosts(node, form, cached=False)
        return self._machine.values(self._probes[node, form], row, 1)[0]

    def path(self, row: int) -> Path:
        path, seen, waiting = Path(), set(), [self._tree]
        while waiting:
            node = waiting.pop()
            if node in seen:
                continue
            seen.add(node)
            is_hook = node.yields and self._table.host_term(row, node.name) is not None
            if is_hook or node.op in ("term", "derived", *FOLDS):
                path.leaves.append(node)
            elif node.op == "//":
                waiting += reversed(node.operands[: 1 if self.has_value(node.operands[0], row) else 2])
            elif node.op in CHOICES:
                test = node.operands[0]
                outcome = self.value_of(test, row, Form.TRUTH)
                if node.op == "?:" and not math.isnan(outcome):
                    path.branches.append((test, bool(outcome)))
                    waiting.append(node.operands[1 if outcome else 2])
                elif not math.isnan(outcome) and bool(outcome) == (node.op == "&&"):
                    waiting.append(node.operands[1])
                waiting.append(test)
            else:
                if node.op == "named":
                    path.named.append(node)
                elif node.op == "member":
                    path.leaves.append(node)
                waiting += reversed(node.operands)
        return path

    def chosen(self, row: int) -> None:
        """Gives the row its turn if round_robin had a part in its value, so other branches keep no one waiting."""
        if self._rotating and not self._rotating.isdisjoint(self.path(row).leaves):
            self._turn += 1
            self._turns[row] = self._turn

    def inherit_turns(self, earlier: Program) -> None:
        self._turn = earlier._turn
        self._turns[:] = earlier._turns

    def disassemble(self) -> list[str]:
        """The instructions, operands first, for people who work on the compiler."""
        numbers: dict[Instruction, int] = {}
        lines: list[str] = []

        def visit(step: Instruction) -> str:
            if step not in numbers:
                words = [visit(operand) for operand in (step.a, step.b, step.c) if operand is not None]
                if step.op == Op.KERNEL:
                    assert isinstance(step.data, Kernel)
                    words.insert(0, step.data.name)
                elif step.op in (Op.CONSTANT, Op.INPUT, Op.GIVEN, Op.APPLY):
                    words.insert(0, getattr(step.data, "__name__", repr(step.data)))
                numbers[step] = len(lines)
                lines.append(" ".join([f"%{len(lines)} =", Level(step.level).name, Op(step.op).name, *words]))
            return f"%{numbers[step]}"

        with room_to_recurse():
            visit(self._root)
        return lines


def _is_round_robin(node: Node) -> bool:
    return node.op == "term" and node.name == "round_robin"
