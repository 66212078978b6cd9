"""A plain walk of the tree. It is the reference that tests compare the evaluator with; nothing else runs it."""

from __future__ import annotations

import math
import operator
import sys
from collections.abc import Callable, Mapping, Sequence

from ballast.policy import patterns, perl
from ballast.policy.perl import ALL_BITS, Value
from ballast.policy.tree import NAMES, EvaluationError, Node, room_to_recurse

Terms = Mapping[str, Value]


def walk(root: Node, terms: Terms, sessions: Sequence[Terms] = ()) -> float:
    with room_to_recurse():
        return _number(_value(root, terms, sessions, {}))


def _computed(value: Value) -> Value:
    if value != value:
        raise EvaluationError(perl.failure_cause(float(value)))
    return value


def _number(value: Value) -> float:
    return float(_computed(perl.number(value)))


def _bits(value: Value) -> int:
    _number(value)
    return perl.bits(value)


def _divide(left: float, right: float) -> float:
    return left / right if right else perl.DIVISION_BY_ZERO


def _modulo(left: float, right: float) -> float:
    if abs(right) < 2**64:
        right = math.copysign(math.floor(abs(right) + (0 if abs(left) < 2**64 else 0.5)), right)
        left = float(math.trunc(left)) if abs(left) < 2**64 else left
    if not right:
        return perl.MODULUS_ZERO
    return left % right if math.isfinite(left) else math.nan


def _power(base: float, exponent: float) -> float:
    try:
        return math.pow(base + 0.0, exponent)
    except OverflowError:
        if base < 0 and not exponent.is_integer():
            return math.nan
        return -math.inf if base < 0 and exponent % 2 else math.inf
    except ValueError:
        return math.inf if base == 0 else math.nan


def _shift(value: Value, left: float) -> int:
    bits = _bits(value)
    if abs(left) >= 64:
        return 0
    return bits << int(left) & ALL_BITS if left >= 0 else bits >> int(-left)


_ARITHMETIC: dict[str, Callable[[float, float], float]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": _divide,
    "%": _modulo,
    "**": _power,
    "<=>": lambda left, right: float((left > right) - (left < right)),
}
_BITWISE: dict[str, Callable[[int, int], int]] = {"&": operator.and_, "|": operator.or_, "^": operator.xor}
_NUMERIC_TESTS = {"<": "lt", ">": "gt", "<=": "le", ">=": "ge", "==": "eq", "!=": "ne"}


def _binary(op: str, left: Value, right: Value) -> Value:
    if op in _ARITHMETIC:
        return _ARITHMETIC[op](_number(left), _number(right))
    if op in _BITWISE:
        return _BITWISE[op](_bits(left), _bits(right))
    if op in ("<<", ">>"):
        return _shift(left, _number(right) if op == "<<" else -_number(right))
    if op == ".":
        return perl.concatenate(left, right)
    if op == "cmp":
        return perl.compare_text(left, right)
    if op in ("=~", "!~"):
        holds = _computed(patterns.match(left, patterns.compile_pattern(right))) == (op == "=~")
    elif op in _NUMERIC_TESTS:
        holds = getattr(operator, _NUMERIC_TESTS[op])(_number(left), _number(right))
    else:
        holds = getattr(operator, op)(perl.text(left), perl.text(right))
    return 1.0 if holds else ""


_UNARY: dict[str, Callable[[Value], Value]] = {
    "neg": perl.negate,
    "abs": lambda value: abs(_number(value)),
    "!": lambda value: "" if perl.truth(value) else 1.0,
    "~": lambda value: ALL_BITS - _bits(value),
    "int": lambda value: (
        float(math.trunc(_number(value))) if math.isfinite(_number(value)) else _number(value)
    ),
    "sqrt": lambda value: math.sqrt(_number(value)) if _number(value) >= 0 else math.nan,
    "log": lambda value: math.log(_number(value)) if _number(value) > 0 else math.nan,
    "exp": lambda value: (
        math.exp(_number(value)) if _number(value) <= math.log(sys.float_info.max) else math.inf
    ),
}


def _is_defined(node: Node, terms: Terms, sessions: Sequence[Terms], session: Terms) -> bool:
    def defined(index: int) -> bool:
        return _is_defined(node.operands[index], terms, sessions, session)

    if node.op in NAMES:
        return node.name in terms or node.name in session or (bool(node.operands) and defined(0))
    if node.op == "//":
        return defined(0) or defined(1)
    if node.op in ("?:", "&&", "||"):
        holds = bool(perl.truth(_value(node.operands[0], terms, sessions, session)))
        return defined(1 if holds else 2) if node.op == "?:" else holds != (node.op == "&&") or defined(1)
    _value(node, terms, sessions, session)
    return node.op != "nothing"


def _value(node: Node, terms: Terms, sessions: Sequence[Terms], session: Terms) -> Value:
    def operand(index: int, within: Terms = session) -> Value:
        return _value(node.operands[index], terms, sessions, within)

    if node.op == "literal":
        return node.value
    if node.op == "nothing":
        return 1.0
    if node.op in ("named", "derived") and node.name not in terms:
        return operand(0)
    if node.op in ("defined", "//"):
        is_defined = _is_defined(node.operands[0], terms, sessions, session)
        return operand(0 if is_defined else 1) if node.op == "//" else 1.0 if is_defined else ""
    if node.op in ("min", "max"):
        best = operand(0)
        for each in map(operand, range(1, len(node.operands))):
            best = each if (_number(each) < _number(best)) == (node.op == "min") else best
        return best
    if node.op == "member":
        return 1.0 if perl.text(operand(0)) in str(terms.get("user_groups", "")).split() else ""
    if node.op in NAMES:
        value = terms.get(node.name, session.get(node.name, 1.0))
        return _computed(value if isinstance(value, str) else float(value))
    if node.op == "?:":
        return operand(1 if perl.truth(operand(0)) else 2)
    if node.op in ("&&", "||"):
        left = operand(0)
        return operand(1) if bool(perl.truth(left)) == (node.op == "&&") else left
    if node.op in ("sum", "product"):
        total = 0.0 if node.op == "sum" else 1.0
        for each in sessions:
            total = _ARITHMETIC["+" if node.op == "sum" else "*"](total, _number(operand(0, each)))
        return _computed(total)
    if node.op in _UNARY:
        return _computed(_UNARY[node.op](operand(0)))
    return _computed(_binary(node.op, operand(0), operand(1)))
