"""Kubernetes quantities, read exactly and rounded up to whole millicores and bytes."""

from __future__ import annotations

import math
import re
from fractions import Fraction
from typing import NamedTuple

LARGEST = 2**63 - 1  # Kubernetes holds no more

_BINARY = {f"{letter}i": 1024**power for power, letter in enumerate("KMGTPE", 1)}
_DECIMAL = {letter: 1000**power for power, letter in enumerate("kMGTPE", 1)}
_SMALL = {letter: Fraction(1, 1000**power) for power, letter in enumerate("mun", 1)}
_SUFFIXES: dict[str, int | Fraction] = {"": 1, **_BINARY, **_DECIMAL, **_SMALL}
# The bounds keep a number such as 1e999999999 from being worked out.
_QUANTITY = re.compile(
    r"([-+]?(?:[0-9]{1,40}(?:\.[0-9]{0,40})?|\.[0-9]{1,40}))(?:[eE]([-+]?[0-9]{1,3})|(.*))"
)


class Resources(NamedTuple):
    cpu: int  # millicores
    memory: int  # bytes

    def holds(self, request: Resources) -> bool:
        return request.cpu <= self.cpu and request.memory <= self.memory

    def less(self, other: Resources) -> Resources:
        return Resources(max(0, self.cpu - other.cpu), max(0, self.memory - other.memory))

    def __str__(self) -> str:
        return f"{show_cpu(self.cpu)} cpu, {show_memory(self.memory)} memory"


NOTHING = Resources(0, 0)


def total(amounts: list[Resources]) -> Resources:
    return Resources(sum(amount.cpu for amount in amounts), sum(amount.memory for amount in amounts))


def parse_quantity(written: object) -> int | Fraction:
    """The exact value of a quantity such as "500m", "1.5Gi" or 2. Raises ValueError."""
    text = str(written)
    match = _QUANTITY.fullmatch(text)
    if match is None or (match[3] or "") not in _SUFFIXES:
        raise ValueError(f'expected a quantity such as 500m, 2 or 1.5Gi, not "{text[:60]}"')
    figure = int(match[1]) if match[1].isdigit() else Fraction(match[1])
    return figure * (Fraction(10) ** int(match[2]) if match[2] else _SUFFIXES[match[3]])


def parse_size(text: str) -> Resources:
    """CPU,MEMORY, as a flag gives the size of a node."""
    cpu, comma, memory = text.partition(",")
    size = Resources(Amounts(1000)[cpu.strip()], Amounts(1)[memory.strip()]) if comma else NOTHING
    if not all(size):
        raise ValueError(f'expected CPU,MEMORY above zero, such as 4,16Gi, not "{text}"')
    return size


class Amounts(dict[object, int]):
    """Maps a quantity as written to whole units. A cluster repeats a few quantities very many times."""

    def __init__(self, units: int) -> None:
        self.units = units
        self.misspelt: list[str] = []

    def __missing__(self, written: object) -> int:
        # Escalator's manual writes megabytes as "mb", which Kubernetes itself refuses.
        text = str(written)
        in_mb = self.units == 1 and re.fullmatch("[0-9.]+mb", text)
        amount = parse_quantity(text[:-2] + "M" if in_mb else text) * self.units
        if not 0 <= amount <= LARGEST:
            raise ValueError(f'"{text}" is {"negative" if amount < 0 else "too large"}')
        if in_mb:
            self.misspelt.append(text)
        whole = math.ceil(amount)
        if isinstance(written, str):  # a stored 1 would also answer for true
            self[written] = whole
        return whole


def show_cpu(millicores: int) -> str:
    return f"{millicores}m"


def show_memory(size: int) -> str:
    """In the shortest exact unit, or else rounded in a binary one."""
    exact = [f"{size // unit}{name}" for name, unit in (_BINARY | _DECIMAL).items() if size % unit == 0]
    shortest = min([str(size), *exact], key=len)
    if len(shortest) <= 7:
        return shortest
    name, unit = max((item for item in _BINARY.items() if item[1] <= size), key=lambda item: item[1])
    return f"{size / unit:.2f}{name}"
