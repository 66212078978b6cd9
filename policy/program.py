"""A policy compiled against one table. The server, `explain`, `eval` and the planners all evaluate through it."""

from __future__ import annotations

import math
from array import array
from collections.abc import Callable

from ballast.ext.evaluator import Instruction, Kernel, Level, Machine, Op, Search
from ballast.policy.catalogue import Scope, find_term
from ballast.policy.compiler import TURN, Compiler, Form, inputs_of
from ballast.policy.lowering import Lowering
from ballast.policy.table import Table
from ballast.policy.trace import Path, Question, Tracer
from ballast.policy.tree import FOLDS, Node, descend, room_to_recurse


def describe_term(name: str) -> tuple[Scope, bool]:
    """A term's scope, and whether it may be text. A name outside the catalogue comes from a hook."""
    term = find_term(name)
    return (term.scope, term.is_text) if term else (Scope.HOST, True)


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
        self._tree, self.table, self._describe, self._named_hosts = root, table, describe, named_hosts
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
        self._terms = {node.name for node in descend(root) if node.op == "term"}
        self._request_terms = {
            node: self.inputs.index(node.name)
            for node in descend(root)
            if node.op == "term" and node.name in self.inputs and describe(node.name)[0] is Scope.REQUEST
        }
        self._tracer = Tracer(root)
        self._values: list[object] = []
        self._seed = 0
        self._compile()

    def _compile(self) -> None:
        """Done again when a host first reports a term that Ballast also defines; until then that costs nothing."""
        self._hooks_known = len(self.table.hooked)
        self._lowering = Lowering(self._is_hooked)
        with room_to_recurse():
            root = self._lowering.value(self._tree)
            self._compiler = Compiler(
                root, self.table, self._describe, self._named_hosts, self._all_inputs, self._turns
            )
            self._root = self._compiler.for_hosts(root, Form.NUMBER)
        self._machine = Machine(self.table)
        self.search = Search(self._machine, self._root, bounded=self._turn_position < 0)
        self._probes: dict[tuple[Node, Form | None], Instruction] = {}
        self._budget = self._compiler.budget
        self._columns = self.table.columns_among(self._terms)

    def is_usable(self) -> bool:
        """False once the table has dropped a column that it reads."""
        columns = self.table.columns_among(self._terms)
        return all(columns.get(name) is column for name, column in self._columns.items())

    def begin(self, inputs: list[object], seed: int) -> None:
        if len(self.table.hooked) != self._hooks_known:
            self._compile()
        self._budget.spent, self._values, self._seed = 0.0, inputs, seed
        if self._turn_position >= 0:
            self._turns.extend([-math.inf] * (self.table.rows - len(self._turns)))
            inputs = inputs.copy()
            inputs.insert(self._turn_position, self._turn + 2)
        self._machine.begin(inputs, seed)

    def choose(self, members: bytearray, now: float) -> tuple[int, int]:
        """The best live member's row, and a row whose value could not be computed. Each is -1 for none."""
        return self.search.choose(members, now)

    def leaders(self, members: bytearray, now: float, count: int) -> list[tuple[int, float]]:
        """Straight after `choose`: the rows and values of the best few usable hosts, the winner first."""
        return self.search.leaders(members, now, count)

    def catch_up(self, rows: int = 1024) -> bool:
        """Does now, for up to so many changed hosts, the work that the next pick would. True if none is left."""
        if len(self.table.hooked) != self._hooks_known:
            self._compile()
        return self.search.catch_up(rows)

    def values(self, first: int = 0, count: int | None = None) -> array[float]:
        return self._machine.values(self._root, first, self.table.rows if count is None else count)

    def value(self, row: int) -> float:
        return self._machine.values(self._root, row, 1)[0]

    def value_of(self, node: Node, row: int, form: Form = Form.NUMBER) -> float:
        """The value of a part of the policy that lies outside any fold."""
        return self._machine.values(self._probe(node, form), row, 1)[0]

    def values_of(self, node: Node) -> array[float]:
        return self._machine.values(self._probe(node, Form.NUMBER), 0, self.table.rows)

    def shown(self, node: Node, row: int) -> str | float:
        """As `value_of`, except that a name which stands for text gives that text."""
        name = node
        while name.op == "named" and not (name.yields and self._ask(Question.HOOKED, name, row)):
            name = name.operands[0]
        text: object = name.value if name.op == "literal" else self.table.host_text(row, name.name)
        if name in self._request_terms and not (name.yields and self._ask(Question.HOOKED, name, row)):
            text = self._values[self._request_terms[name]]
        return text if isinstance(text, str) else self.value_of(node, row)

    def has_value(self, node: Node, row: int) -> bool:
        return self._machine.values(self._probe(node, None), row, 1)[0] != 0

    def _probe(self, node: Node, form: Form | None) -> Instruction:
        """With no form, it tells whether the node has a value."""
        probe = self._probes.get((node, form))
        if probe is None:
            with room_to_recurse():
                lowered = self._lowering.value(node) if form else self._lowering.defined(node)
                probe = self._compiler.for_hosts(lowered, form or Form.TRUTH, cached=False)
            self._probes[node, form] = probe
        return probe

    def path(self, row: int) -> Path:
        return self._tracer.path(row, self._ask)

    def _ask(self, question: Question, node: Node, row: int) -> float:
        if question is Question.TRUTH:
            return self.value_of(node, row, Form.TRUTH)
        if question is Question.DEFINED:
            return self.has_value(node, row)
        return node.yields and self.table.host_term(row, node.name) is not None

    def chosen(self, row: int) -> None:
        """Gives the row its turn if round_robin had a part in its value, so other branches keep no one waiting."""
        if self._rotating and not self._rotating.isdisjoint(self.path(row).leaves):
            self._turn += 1
            self._turns[row] = self._turn

    def frozen(self) -> Callable[[], Program]:
        """Copies what the present request reads. The call makes a program whose answers no later change moves."""
        table = self.table.copy(self._terms)
        inputs = [dict(value) if isinstance(value, dict) else value for value in self._values]
        seed, turn, turns = self._seed, self._turn, self._turns[:]

        def compiled() -> Program:
            program = Program(self._tree, table)
            program._turn, program._turns[:] = turn, turns
            program.begin(inputs, seed)
            return program

        return compiled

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
