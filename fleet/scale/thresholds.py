"""The rule that turns utilisation into a number of machines. It uses integers and fractions alone."""

from __future__ import annotations

import math
from dataclasses import dataclass
from fractions import Fraction

from ballast.fleet.scale.quantity import Resources


@dataclass(frozen=True)
class Thresholds:
    """Three percentages, and how many machines go at a time below the first two."""

    lower: int = 10
    upper: int = 40
    up: int = 70
    slow_rate: int = 2
    fast_rate: int = 5


def percentages(load: Resources, capacity: Resources) -> tuple[Fraction, Fraction]:
    return Fraction(100 * load.cpu, capacity.cpu), Fraction(100 * load.memory, capacity.memory)


def show_percent(value: Fraction) -> str:
    """Two decimals, or as many more as keep a figure beside a threshold from looking equal to it."""
    for digits in range(2, 13):
        text = f"{float(value):.{digits}f}".rstrip("0").rstrip(".")
        if "." in text or value.denominator == 1:
            break
    return text + "%"


def _leader(shares: tuple[Fraction, Fraction]) -> tuple[str, Fraction]:
    return ("cpu", shares[0]) if shares[0] >= shares[1] else ("memory", shares[1])


def wanted_change(rule: Thresholds, count: int, shares: tuple[Fraction, Fraction]) -> tuple[int, str]:
    """The change to `count` machines that are used to `shares` percent, and the arithmetic in words."""
    resource, share = _leader(shares)
    figure = show_percent(share)
    if share < rule.lower:
        return -rule.fast_rate, f"{resource} at {figure} is below {rule.lower}%: remove {rule.fast_rate}"
    if share < rule.upper:
        return -rule.slow_rate, f"{resource} at {figure} is below {rule.upper}%: remove {rule.slow_rate}"
    if share <= rule.up:
        return 0, f"{resource} at {figure} is within {rule.upper}% to {rule.up}%"
    change = math.ceil(count * share / rule.up) - count
    formula = f"ceil({count} * ({figure[:-1]} - {rule.up}) / {rule.up})"
    return change, f"{resource} at {figure} is above {rule.up}%: add {formula} = {change}"


def from_zero(rule: Thresholds, load: Resources, size: Resources | None) -> tuple[int, str]:
    """How many machines of `size` an empty pool needs."""
    if size is None or not all(size):
        return 1, "from zero, with no node size known: add 1"
    resource, share = _leader(percentages(load, size))
    change = math.ceil(share / rule.up)
    figure = show_percent(share)
    return change, (
        f"from zero, {resource} is {figure} of one node ({size}): "
        f"add ceil({figure[:-1]} / {rule.up}) = {change}"
    )
