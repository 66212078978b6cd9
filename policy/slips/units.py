"""Memory or time in different units, added, compared or divided.

A number in a policy may convert a unit or may be a weight: the 4 in `4 * user_ram` makes kB, and the one in
`ram_total / 4` takes a quarter. So a value has a set of units that it might be in, and two values clash only if no
reading of their numbers makes them agree. A hook's term has no known unit, and so clashes with nothing.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

from ballast.policy import perl
from ballast.policy.analysis import NUMBER_TESTS, TESTS
from ballast.policy.catalogue import IN_BYTES, PAGE, find_term
from ballast.policy.parser import SIZES
from ballast.policy.slips.slip import Edit, Slip, enclosed, is_size, own_nodes, replaced
from ballast.policy.tree import NAMES, Node

MAX_READINGS = 64


@dataclass(frozen=True, eq=False)
class Dimension:
    scales: dict[str, float]  # each unit, in the base unit
    rates: dict[str, float]  # units in which the dimension cancels, but a scale is left
    least_conversion: float  # a smaller factor is a weight
    tolerance: float  # 1000 for 1024 is near enough


MEMORY = Dimension({"bytes": 1, "sectors": 512, "kB": 1024, "pages": PAGE}, {}, 200, 1.5)
TIME = Dimension(
    {"seconds": 1, "jiffies": 0.01}, {"seconds a minute": 1 / 60, "jiffies a minute": 0.01 / 60}, 50, 5
)


@dataclass(frozen=True)
class Amount:
    power: int = 0  # of the dimension
    scale: float = 1.0  # the likeliest
    readings: frozenset[float] = frozenset([1.0])  # the scales that it might have
    named: tuple[tuple[Node, str], ...] = ()  # a term or size of each unit that went into it, with that unit
    constant: float | None = None


_PLAIN = Amount()


def unit_slips(root: Node) -> Iterator[Slip]:
    for dimension in (MEMORY, TIME):
        yield from _Check(dimension).slips(root)


class _Check:
    def __init__(self, dimension: Dimension) -> None:
        self._dimension = dimension
        self._amounts: dict[Node, Amount | None] = {}
        self._clashes: dict[Node, tuple[Node, Node]] = {}

    def slips(self, root: Node) -> Iterator[Slip]:
        self._amount(root)
        nodes = list(own_nodes(root))
        factors = {operand for node in nodes if node.op in ("*", "/") for operand in node.operands}
        for node in nodes:
            if node in self._clashes:
                yield self._clash(node, *self._clashes[node])
            elif node.op in ("*", "/") and node not in factors and self._is_bad_ratio(self._amounts[node]):
                yield self._bad_ratio(node)

    def _amount(self, node: Node) -> Amount | None:
        """None if the unit is not known."""
        if node not in self._amounts:
            self._amounts[node] = self._measure(node)
        return self._amounts[node]

    def _measure(self, node: Node) -> Amount | None:
        if node.op == "literal":
            size = Amount(1, named=((node, "bytes"),))
            return (
                size
                if self._dimension is MEMORY and is_size(node)
                else Amount(constant=perl.number(node.value))
            )
        if node.op in NAMES and (node.op == "term" or node.operands[0].source.builtin):
            return self._of_term(node)
        amounts = [self._operand(node, operand) for operand in node.operands]
        if node.op in ("*", "/", "**") and amounts[0] and amounts[1]:
            return self._product(node.op, amounts[0], amounts[1])
        if node.op in ("+", "-", "min", "max", "//", "<=>", *NUMBER_TESTS):
            shared = self._shared(node, amounts)
            return _PLAIN if node.op in (*NUMBER_TESTS, "<=>") else shared
        if node.op == "?:":  # the arms may be scores of quite different kinds
            arms = [arm for arm in amounts[1:] if arm is None or arm.constant is None]
            if len(arms) == 2 and not (arms[0] and arms[1] and _are_same(arms[0], arms[1])):
                return None
            return arms[0] if arms else _PLAIN
        if node.op in ("named", "neg", "abs", "int", "sum"):
            amount = amounts[0]
            return None if node.op == "named" and self._is_bad_ratio(amount) else amount
        return _PLAIN if node.op in TESTS else None

    def _operand(self, node: Node, operand: Node) -> Amount | None:
        amount = self._amount(operand)
        if node.op in ("*", "/") and is_size(operand) and operand.value in (SIZES["K"], PAGE, SIZES["M"]):
            other = self._amount(node.operands[operand is node.operands[0]])
            if other is None or other.named:
                return Amount(constant=float(operand.value))  # `ram_total * 1K` converts
        return None if node.op not in ("*", "/", "named") and self._is_bad_ratio(amount) else amount

    def _of_term(self, node: Node) -> Amount | None:
        term, dimension = find_term(node.name), self._dimension
        if term is None or term.is_text:
            return None
        unit = term.unit if dimension is TIME else term.unit.removesuffix(" a minute")
        scale = dimension.scales.get(unit) or dimension.rates.get(unit)
        if scale is None:
            return None if dimension is TIME and unit.endswith(" a minute") else _PLAIN
        return Amount(int(unit in dimension.scales), scale, frozenset([scale]), ((node, term.unit),))

    def _product(self, op: str, left: Amount, right: Amount) -> Amount | None:
        if left.constant is not None and right.constant is not None:
            return _folded(op, left.constant, right.constant)
        if op == "**":
            return None if left.named or right.named else _PLAIN
        sign, left, right = 1 if op == "*" else -1, self._as_factor(left), self._as_factor(right)
        readings = frozenset(one * other**sign for one in left.readings for other in right.readings)
        if len(readings) > MAX_READINGS or not all(1e-100 < reading < 1e100 for reading in readings):
            return None
        power, scale = left.power + sign * right.power, left.scale * right.scale**sign
        return Amount(power, scale, readings, _named(left, right))

    def _as_factor(self, amount: Amount) -> Amount:
        size = abs(amount.constant or 1)
        if not 1e-30 < size < 1e30:
            return _PLAIN
        if max(size, 1 / size) >= self._dimension.least_conversion:
            return Amount(0, 1 / size, frozenset([1, 1 / size]))
        if self._dimension is MEMORY and size in (4, 0.25, 2, 0.5):  # pages and sectors, to kB or from it
            return Amount(0, 1, frozenset([1, 1 / size]))
        return replace(amount, constant=None)

    def _shared(self, node: Node, amounts: list[Amount | None]) -> Amount | None:
        """The unit of operands that should all have the same. Plain numbers take that of the others."""
        measured = [
            (each, amount)
            for each, amount in zip(node.operands, amounts, strict=True)
            if amount and amount.named
        ]
        if not measured:
            return _PLAIN if all(amounts) else None
        (first, unit), readings = measured[0], measured[0][1].readings
        for operand, amount in measured[1:]:
            if amount.power != unit.power:
                return None
            readings = frozenset(each for each in readings if self._has(amount, each))
            if not readings:
                self._clashes[node] = first, operand
                return None
        scale = unit.scale if unit.scale in readings else min(readings)
        return replace(unit, scale=scale, readings=readings, named=_named(*[each for _, each in measured]))

    def _has(self, amount: Amount, scale: float) -> bool:
        return any(
            abs(math.log(each / scale)) < math.log(self._dimension.tolerance) for each in amount.readings
        )

    def _is_bad_ratio(self, amount: Amount | None) -> bool:
        """Jiffies over seconds is not one: it is the percent of a CPU."""
        if self._dimension is TIME or amount is None or amount.power or len(amount.named) < 2:
            return False
        return not self._has(amount, 1)

    def _clash(self, node: Node, left: Node, right: Node) -> Slip:
        one, other = self._amounts[left], self._amounts[right]
        assert one and other
        edits = self._in_bytes(node) or _divided(right, one.scale / other.scale)
        return Slip(node, f"mixed units: {_described(left, one)}, and {_described(right, other)}", edits)

    def _bad_ratio(self, node: Node) -> Slip:
        amount = self._amounts[node]
        assert amount
        units = ", and ".join(f"{each.written} is in {unit}" for each, unit in amount.named)
        # Of the 1000 in `mem / ram_total * 1000`, which could convert or weigh, assume the lesser mistake.
        scale = min(amount.readings, key=lambda reading: abs(math.log(reading)))
        edits = self._in_bytes(node) or _divided(node, 1 / scale)
        return Slip(node, f"mixed units: {units}", edits)

    def _in_bytes(self, root: Node) -> list[Edit]:
        """Edits that put every term in bytes, if there is a term for each and no conversion to upset."""
        if self._dimension is not MEMORY:
            return []
        edits = []
        for parent in own_nodes(root):
            for node in () if parent.op in NAMES else parent.operands:
                scale = self._as_factor(self._operand(parent, node) or _PLAIN).scale
                is_factor = parent.op in ("*", "/") and node.op == "literal"
                if scale != 1 and node.op in NAMES and node.name in IN_BYTES:
                    edits.append(replaced(node, IN_BYTES[node.name]))
                elif scale != 1 and (node.op in NAMES or is_factor or node.op == "**"):
                    return []
        return list(dict.fromkeys(edits))


def _named(*amounts: Amount) -> tuple[tuple[Node, str], ...]:
    first: dict[str, Node] = {}
    for amount in amounts:
        for node, unit in amount.named:
            first.setdefault(unit, node)
    return tuple((node, unit) for unit, node in first.items())


def _are_same(one: Amount, other: Amount) -> bool:
    return (one.power, one.readings, bool(one.named)) == (other.power, other.readings, bool(other.named))


def _folded(op: str, left: float, right: float) -> Amount | None:
    try:
        return Amount(
            constant=left * right if op == "*" else left / right if op == "/" else math.pow(left, right)
        )
    except (ArithmeticError, ValueError):
        return None


def _divided(node: Node, factor: float) -> list[Edit]:
    step = f" / {factor:.10g}" if factor >= 1 else f" * {1 / factor:.10g}"
    is_tight = node.grouped or node.op not in ("+", "-", "//", "?:")
    return [(node.end, node.end, step)] if is_tight else enclosed(node.start, node.end, "(", f"){step}")


def _described(node: Node, amount: Amount) -> str:
    if len(amount.named) == 1 and amount.named[0][0] is node:
        return f"{node.written} is in {amount.named[0][1]}"
    return f"{node.written:.60} comes from {' and '.join(unit for _, unit in amount.named)}"
