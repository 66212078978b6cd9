"""Perl's conversions and text operators, on single values.

A value is text, a float, or an int where all 64 bits matter. One that cannot be computed is a NaN whose
payload names the cause, and every function here passes it on.
"""

from __future__ import annotations

import math
import re
import struct
from collections.abc import Callable, Collection

Value = str | float | int

MAX_TEXT = 1 << 17  # room to join a few of the longest arguments
ALL_BITS = 2**64 - 1


def _failure(code: int) -> float:
    return float(struct.unpack("<d", struct.pack("<Q", 0x7FF8 << 48 | code))[0])


# ext/kernels.h makes the first two, and the last two of the causes.
DIVISION_BY_ZERO, MODULUS_ZERO, PATTERN_LIMIT, BAD_PATTERN, TEXT_LIMIT = map(_failure, range(1, 6))
_CAUSES = {
    1: "division by zero",
    2: "modulus zero",
    3: "a pattern went past its limit",
    4: "a pattern is not valid",
    5: f"text is longer than {MAX_TEXT} characters",
    6: "the square root of a negative number",
    7: "the logarithm of a number that is not positive",
}

_NUMBER = re.compile(r"\s*([-+]?(?:(?:\d+(?:\.\d*)?|\.\d+)(?:e[-+]?\d+)?|inf(?:inity)?|nan))\s*", re.A | re.I)
_WHOLE = re.compile(r"\s*([-+]?\d{1,20})\s*", re.A)


def failure_cause(value: float) -> str:
    """Why a NaN could not be computed, in words."""
    return _CAUSES.get(struct.pack("<d", value)[0], "not a number")


def number(value: Value) -> float:
    """Text counts for the number it begins with, or for zero."""
    if isinstance(value, str):
        match = _NUMBER.match(value)
        return float(match[1]) if match else 0.0
    return float(value)


def is_number(text: str) -> bool:
    """Whether all of the text is one number."""
    return _NUMBER.fullmatch(text) is not None


def text(value: Value) -> str:
    if isinstance(value, str):
        return value
    if isinstance(value, int) or (abs(value) < 2**53 and value.is_integer()):
        return str(int(value))
    return f"{value:.15g}".replace("inf", "Inf")


def truth(value: Value) -> float:
    if value != value:
        return float(value)
    return 0.0 if value in ("", "0", 0) else 1.0


def boolean(truth_value: float) -> Value:
    """What a comparison gives: false is the empty string."""
    return "" if truth_value == 0 else truth_value


def bits(value: Value) -> int:
    """The 64 bits that a bit operator sees. `value` must count for a number."""
    if isinstance(value, str):
        match = _WHOLE.fullmatch(value)
        value = int(match[1]) if match else number(value)
    return int(max(-(2**63), min(value, ALL_BITS))) & ALL_BITS


def high_bits(value: Value) -> float:
    return number(value) if math.isnan(number(value)) else float(bits(value) >> 32)


def low_bits(value: Value) -> float:
    return number(value) if math.isnan(number(value)) else float(bits(value) & 0xFFFFFFFF)


def join_bits(high: float, low: float) -> Value:
    return high + low if math.isnan(high + low) else int(high) << 32 | int(low)


def negate(value: Value) -> Value:
    """Perl's minus puts a sign before a word, and flips the sign of other text that has one."""
    if isinstance(value, str):
        first = value[:1]
        if first.isascii() and (first.isalpha() or first == "_"):
            return "-" + value
        if first in ("+", "-"):
            return ("-" if first == "+" else "+") + value[1:] if _keeps_text(value) else -number(value)
    return -number(value)


def _keeps_text(signed: str) -> bool:
    return signed[0] == "+" or not _NUMBER.fullmatch(signed)


def is_member(group: Value, groups: Collection[str] | float) -> float:
    """`groups` is a number where the user's are not known."""
    if group != group:
        return float(group)
    return float(not isinstance(groups, float) and text(group) in groups)


def on_text(operation: Callable[[str, str], Value]) -> Callable[[Value, Value], Value]:
    def apply(left: Value, right: Value) -> Value:
        if type(left) is str and type(right) is str:
            return operation(left, right)
        if left != left or right != right:
            return left if left != left else right
        return operation(text(left), text(right))

    return apply


concatenate = on_text(lambda left, right: left + right if len(left) + len(right) <= MAX_TEXT else TEXT_LIMIT)
compare_text = on_text(lambda left, right: float((left > right) - (left < right)))
