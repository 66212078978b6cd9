"""A lowered tree to instructions for the evaluator.

A Perl value is text or a number as its use demands, so each node is compiled in the form that its parent
needs. Only text operators need the OBJECT form; everything else stays in columns of doubles.
"""

from __future__ import annotations

from array import array
from collections.abc import Callable
from enum import Enum
from typing import Any, NamedTuple

from ballast.ext.evaluator import Instruction, Kernel, Level, Op
from ballast.policy import patterns, perl
from ballast.policy.analysis import BIT_OPERATORS, CHOICES, EXTREMES, TESTS, Facts, analyse
from ballast.policy.catalogue import SESSION_TERMS, Scope
from ballast.policy.table import Table
from ballast.policy.tree import FOLDS, Node, descend

TURN = "(turn)"  # the request input that counts turns of round_robin; no term can have this name
GROUPS = "user_groups"  # the input behind member()
AMONG_MISSERS = "user_among_missers"  # the input that turns the table's `missers` into other_host_misses
MAX_SESSION_CACHES = 6  # for each policy; one takes 8 bytes for every session of every host


class Form(Enum):
    NUMBER = 0
    TRUTH = 1  # zero or not
    HIGH = 2  # the two halves of 64 bits
    LOW = 3
    OBJECT = 4
    PATTERN = 5


class Context(NamedTuple):
    """Instructions are shared only within a context, since a cache or a fold runs its own on other rows."""

    cache: object = None
    fold: Node | None = None


_FROM_OBJECT: dict[Form, Callable[[perl.Value], float]] = {
    Form.NUMBER: perl.number,
    Form.TRUTH: perl.truth,
    Form.HIGH: perl.high_bits,
    Form.LOW: perl.low_bits,
}
_KERNELS = {
    "+": Kernel.ADD,
    "-": Kernel.SUBTRACT,
    "*": Kernel.MULTIPLY,
    "/": Kernel.DIVIDE,
    "%": Kernel.MODULO,
    "**": Kernel.POWER,
    "neg": Kernel.NEGATE,
    "abs": Kernel.ABS,
    "int": Kernel.INT,
    "sqrt": Kernel.SQRT,
    "log": Kernel.LOG,
    "exp": Kernel.EXP,
    "min": Kernel.MIN,
    "max": Kernel.MAX,
    "<": Kernel.LESS,
    "<=": Kernel.LESS_EQUAL,
    "==": Kernel.EQUAL,
    "!=": Kernel.NOT_EQUAL,
    "<=>": Kernel.COMPARE,
}
_MIRRORED = {">": "<", ">=": "<="}
_TEXT_TESTS = {"lt": "<", "gt": ">", "le": "<=", "ge": ">=", "eq": "==", "ne": "!="}
_BITWISE = {"&": Kernel.BIT_AND, "|": Kernel.BIT_OR, "^": Kernel.BIT_XOR}
_HOST_LIST = [("literal", "(?^:^|,)"), ("term", "host"), ("literal", "(?^:,|$)")]


class Compiler:
    def __init__(
        self,
        root: Node,
        table: Table,
        describe: Callable[[str], tuple[Scope, bool]],
        named_hosts: bool,
        inputs: list[str],
        turns: array[float],
    ) -> None:
        self.table = table
        self.describe = describe
        self.named_hosts = named_hosts  # every row's `host` is in table.names
        self.facts: dict[Node, Facts] = {}
        self.inputs = inputs
        self.budget = patterns.Budget()
        self.turns = turns  # for each row, the turn at which round_robin last chose it
        self._done: dict[tuple[int, Form, Context], Instruction] = {}
        self._session_caches = 0
        outer_folds = [node for node in descend(root, skip=FOLDS) if node.op in FOLDS]
        self._nests_folds = any(
            node.op in FOLDS for fold in outer_folds for node in descend(fold.operands[0])
        )
        self._shapes: dict[object, int] = {}

    def for_hosts(self, node: Node, form: Form, cached: bool = True) -> Instruction:
        analyse(node, self.describe, self.facts, self._shapes)
        context = Context() if cached else Context(cache="none")
        return _raised(self.emit(node, form, context), Level.HOST)

    def emit(self, node: Node, form: Form, context: Context) -> Instruction:
        facts = self.facts[node]
        if facts.level == Level.REQUEST:
            context = Context()
        elif facts.level == Level.HOST:
            context = Context(context.cache)
        if form is Form.TRUTH and not facts.may_be_text:
            form = Form.NUMBER
        # Folds can share a cache, unless one may run in the middle of another.
        cache_key = (facts.shape, form, Context("shared", context.fold if self._nests_folds else None))
        if context.cache is None and (cache_key in self._done or self._worth_caching(node, form)):
            if cache_key not in self._done:
                self._session_caches += facts.level == Level.SESSION
                inner = self.emit(node, form, Context(cache=cache_key))
                self._done[cache_key] = _step(Op.CACHE, None, inner, boxed=inner.boxed)
            return self._done[cache_key]
        key = (facts.shape, form, context)
        if key not in self._done:
            self._done[key] = self._convert(node, form, context)
        return self._done[key]

    def _worth_caching(self, node: Node, form: Form) -> bool:
        facts = self.facts[node]
        if facts.varies or (node.op in ("term", "hook", "has") and form is Form.NUMBER):
            return False
        if facts.level == Level.SESSION:
            return form is Form.NUMBER and self._session_caches < MAX_SESSION_CACHES
        return facts.level == Level.HOST

    def _convert(self, node: Node, form: Form, context: Context) -> Instruction:
        """Derives the wanted form from the one that the node gives naturally."""
        facts = self.facts[node]
        if form is Form.PATTERN:
            compile_pattern = self.budget.compile_pattern if facts.varies else patterns.compile_pattern
            return _apply(compile_pattern, self.emit(node, Form.OBJECT, context))
        if node.op == "literal":
            return _constant(node.value if form is Form.OBJECT else _FROM_OBJECT[form](node.value), form)
        if node.op in CHOICES or (node.op in EXTREMES and form is not Form.NUMBER):
            return self._choice(node, form, context)
        if node.op in BIT_OPERATORS:
            return self._bits(node, form, context)
        if form is Form.NUMBER and node.op != ".":
            return self._number(node, context)
        if facts.may_be_text:
            if form is Form.OBJECT:
                return self._text(node, context)
            return _step(Op.UNBOX, None, _apply(_FROM_OBJECT[form], self.emit(node, Form.OBJECT, context)))
        number = self.emit(node, Form.NUMBER, context)
        if form is Form.OBJECT:
            return _apply(perl.boolean, _box(number)) if node.op in TESTS else _box(number)
        return _kernel(Kernel.HIGH if form is Form.HIGH else Kernel.LOW, number)

    def _choice(self, node: Node, form: Form, context: Context) -> Instruction:
        first, last = node.operands[0], node.operands[-1]
        yes, no = (last, first) if node.op in ("&&", "min") else (node.operands[-2], last)
        level = self.facts[node].level
        if node.op in EXTREMES:  # as in List::Util, the result is the operand itself, text and all
            test = _operator(
                "<", self.emit(last, Form.NUMBER, context), self.emit(first, Form.NUMBER, context)
            )
        else:
            test = self.emit(first, Form.TRUTH, context)
        return Instruction(
            Op.BRANCH,
            level,
            form is Form.OBJECT,
            None,
            test if test.level == Level.REQUEST else _raised(test, level),
            _raised(self.emit(yes, form, context), level),
            _raised(self.emit(no, form, context), level),
        )

    def _bits(self, node: Node, form: Form, context: Context) -> Instruction:
        if form not in (Form.HIGH, Form.LOW):
            high, low = self.emit(node, Form.HIGH, context), self.emit(node, Form.LOW, context)
            if form is Form.OBJECT:
                return _apply(perl.join_bits, _box(high), _box(low))
            return _kernel(Kernel.ADD, _kernel(Kernel.MULTIPLY, high, _constant(2.0**32)), low)
        left, right = node.operands[0], node.operands[-1]
        if node.op == "~":
            return _kernel(Kernel.SUBTRACT, _constant(2.0**32 - 1), self.emit(left, form, context))
        if node.op in _BITWISE:
            return _kernel(_BITWISE[node.op], self.emit(left, form, context), self.emit(right, form, context))
        places = self.emit(right, Form.NUMBER, context)
        return _kernel(
            Kernel.SHIFT_HIGH if form is Form.HIGH else Kernel.SHIFT_LOW,
            self.emit(left, Form.HIGH, context),
            self.emit(left, Form.LOW, context),
            places if node.op == "<<" else _kernel(Kernel.NEGATE, places),
        )

    def _number(self, node: Node, context: Context) -> Instruction:
        if node.op in ("term", "hook"):
            return self._term(node)
        if node.op == "has":
            return self._has(node.operands[0])
        if node.op == "member":
            group = self.emit(node.operands[0], Form.OBJECT, context)
            return _step(Op.UNBOX, None, _apply(perl.is_member, group, self._input(GROUPS, boxed=True)))
        if node.op in FOLDS:
            each = _raised(
                self.emit(node.operands[0], Form.NUMBER, context._replace(fold=node)), Level.SESSION
            )
            return Instruction(Op.SUM if node.op == "sum" else Op.PRODUCT, Level.HOST, False, None, each)
        if node.op == "!":
            return _kernel(Kernel.NOT, self.emit(node.operands[0], Form.TRUTH, context))
        if node.op in ("=~", "!~", "eq", "ne") and (found := self._host_lookup(node, context)):
            return found if node.op in ("=~", "eq") else _kernel(Kernel.NOT, found)
        if node.op in ("=~", "!~"):
            subject, pattern = node.operands
            match = self.budget.match if self.facts[subject].varies else patterns.match
            if self.facts[pattern].varies:
                match = self.budget.match_user_pattern
            operands = self.emit(subject, Form.OBJECT, context), self.emit(pattern, Form.PATTERN, context)
            found = _step(Op.UNBOX, None, _apply(match, *operands))
            return found if node.op == "=~" else _kernel(Kernel.NOT, found)
        if node.op == "cmp" or node.op in _TEXT_TESTS:
            texts = [self.emit(operand, Form.OBJECT, context) for operand in node.operands]
            order = _step(Op.UNBOX, None, _apply(perl.compare_text, *texts))
            return order if node.op == "cmp" else _operator(_TEXT_TESTS[node.op], order, _constant(0.0))
        return _operator(node.op, *[self.emit(operand, Form.NUMBER, context) for operand in node.operands])

    def _host_lookup(self, node: Node, context: Context) -> Instruction | None:
        """Turns a test of an argument against every host's name into one search of the names."""
        subject, other = node.operands
        if node.op in ("eq", "ne") and subject.op == "term" and subject.name == "host":
            subject, other = other, subject
        if (
            not self.named_hosts
            or self.facts[subject].level != Level.REQUEST
            or not self.facts[subject].varies
        ):
            return None
        pieces = [other]
        while pieces[0].op == "." and len(pieces) < len(_HOST_LIST):
            pieces[:1] = pieces[0].operands
        written = [(piece.op, piece.value) for piece in pieces]
        if node.op in ("eq", "ne") and written == [("term", "host")]:
            search = self.table.names.equal_to
        elif node.op in ("=~", "!~") and written == _HOST_LIST:
            search = self.table.names.listed_in
        else:
            return None
        rows = _apply(search, self.emit(subject, Form.OBJECT, context))
        return Instruction(Op.SPARSE, Level.HOST, False, None, rows)

    def _text(self, node: Node, context: Context) -> Instruction:
        if node.op not in ("term", "hook"):
            operands = [self.emit(operand, Form.OBJECT, context) for operand in node.operands]
            return _apply(perl.concatenate if node.op == "." else perl.negate, *operands)
        if self.facts[node].level == Level.REQUEST:
            return self._input(node.name, boxed=True)
        texts = self.table.columns_of(node.name)[1]
        return _step(Op.TEXT_COLUMN, texts, self.emit(node, Form.NUMBER, context), boxed=True)

    def _describe(self, node: Node) -> tuple[Scope, bool]:
        return (Scope.HOST, True) if node.op == "hook" else self.describe(node.name)

    def _has(self, node: Node) -> Instruction:
        scope = self._describe(node)[0]
        if scope is Scope.SESSION:
            present = self.table.session_presence(SESSION_TERMS.index(node.name))
            return (
                _raised(_constant(1.0), Level.SESSION)
                if present is None
                else _session_column(node.name, present)
            )
        if scope is Scope.HOST:
            return _column(self.table.presence_of(node.name))
        if scope is Scope.REQUEST:
            return Instruction(Op.GIVEN, Level.REQUEST, False, self.inputs.index(node.name))
        return _raised(_constant(1.0), Level.HOST)

    def _term(self, node: Node) -> Instruction:
        name, (scope, may_be_text) = node.name, self._describe(node)
        if scope is Scope.SESSION:
            return _session_column(name, self.table.session_column(SESSION_TERMS.index(name)))
        if scope is Scope.HOST:
            return _column(self.table.columns_of(name)[0])
        if scope is Scope.REQUEST and may_be_text:
            return _step(Op.UNBOX, None, _apply(perl.number, self._input(name, boxed=True)))
        if scope is Scope.REQUEST:
            return self._input(name, boxed=False)
        if name == "random":
            return Instruction(Op.RANDOM, Level.HOST, False, None)
        if name == "round_robin":
            waited = _operator("-", self._input(TURN, boxed=False), _column(self.turns))
            return _operator("/", _constant(1.0), waited)
        if name == "other_host_misses":
            return _operator("-", _column(self.table.missers), self._sparse(AMONG_MISSERS))
        return self._sparse(name)

    def _sparse(self, name: str) -> Instruction:
        return Instruction(Op.SPARSE, Level.HOST, False, None, self._input(name, boxed=True))

    def _input(self, name: str, boxed: bool) -> Instruction:
        return Instruction(Op.INPUT, Level.REQUEST, boxed, self.inputs.index(name))


def inputs_of(root: Node, describe: Callable[[str], tuple[Scope, bool]]) -> list[str]:
    """The values that a request must bring for any part of this tree."""
    special = {"round_robin": TURN, "other_host_misses": AMONG_MISSERS}
    names = []
    for node in descend(root):
        if node.op == "member":
            names.append(GROUPS)
        elif node.op == "term" and (scope := describe(node.name)[0]) is Scope.REQUEST:
            names.append(node.name)
        elif node.op == "term" and scope is Scope.PICK and node.name != "random":
            names.append(special.get(node.name, node.name))
    return list(dict.fromkeys(names))


def _raised(step: Instruction, level: Level) -> Instruction:
    if step.level == level:
        return step
    return Instruction(
        Op.BROADCAST if step.level == Level.REQUEST else Op.SPREAD, level, step.boxed, None, step
    )


def _step(op: Op, data: object, *operands: Instruction, boxed: bool = False) -> Instruction:
    level = max(operand.level for operand in operands)
    return Instruction(op, level, boxed, data, *[_raised(operand, level) for operand in operands])


def _kernel(kernel: Kernel, *operands: Instruction) -> Instruction:
    return _step(Op.KERNEL, kernel, *operands)


def _operator(op: str, *operands: Instruction) -> Instruction:
    if op in _MIRRORED:
        op, operands = _MIRRORED[op], operands[::-1]
    return _kernel(_KERNELS[op], *operands)


def _apply(function: Callable[..., Any], *operands: Instruction) -> Instruction:
    return _step(Op.APPLY, function, *operands, boxed=True)


def _box(number: Instruction) -> Instruction:
    return _step(Op.BOX, None, number, boxed=True)


def _constant(value: perl.Value, form: Form = Form.NUMBER) -> Instruction:
    return Instruction(Op.CONSTANT, Level.REQUEST, form is Form.OBJECT, value)


def _column(values: array[float]) -> Instruction:
    return Instruction(Op.COLUMN, Level.HOST, False, values)


def _session_column(name: str, values: array[float]) -> Instruction:
    return Instruction(
        Op.USER_COLUMN if name.startswith("user_") else Op.COLUMN, Level.SESSION, False, values
    )
