from fractions import Fraction

import pytest

from ballast.fleet.scale.quantity import Amounts, parse_quantity, parse_size, show_memory
from ballast.fleet.scale.thresholds import show_percent
from ballast.fleet.scale.times import parse_duration, show_duration


@pytest.mark.parametrize(
    ("text", "value"),
    [
        *[("5", 5), ("5.", 5), ("+.5", Fraction(1, 2)), ("-1.25", Fraction(-5, 4)), (2, 2)],
        *[(0.1, Fraction(1, 10)), (1e-7, Fraction(1, 10**7)), ("100m", Fraction(1, 10))],
        *[("3n", Fraction(3, 10**9)), ("3u", Fraction(3, 10**6)), ("2k", 2000), ("1.5Gi", 3 * 2**29)],
        *[("1Ei", 2**60), ("1E", 10**18), ("1E3", 1000), ("12e-1", Fraction(6, 5)), ("1P", 10**15)],
    ],
)
def test_quantities(text, value):
    assert parse_quantity(text) == value


@pytest.mark.parametrize(
    "text", ["100mb", "1K", "1ki", "1GB", "1 Gi", "1e3Ki", "", ".", "Mi", "1e99999999", "1\n", True, "1_0"]
)
def test_not_quantities(text):
    with pytest.raises(ValueError, match="expected a quantity"):
        parse_quantity(text)


def test_amounts_round_up_and_are_bounded():
    cpu, memory = Amounts(1000), Amounts(1)
    assert (cpu["1100u"], cpu[0.1], memory["100m"], memory["100mb"]) == (2, 100, 1, 10**8)
    assert memory.misspelt == ["100mb"]
    for wrong in ("-1", "1e30", "100mb"):
        with pytest.raises(ValueError):
            cpu[wrong]


def test_node_size():
    assert parse_size("4, 16Gi") == (4000, 2**34)
    with pytest.raises(ValueError, match="CPU,MEMORY"):
        parse_size("4")


def test_figures_are_shown_without_misleading():
    assert [show_memory(size) for size in (0, 2**32, 10**9, 123456789)] == ["0", "4Gi", "1G", "117.74Mi"]
    shares = (Fraction(70), Fraction(245, 3), Fraction(700001, 10000), Fraction(0))
    assert list(map(show_percent, shares)) == ["70%", "81.67%", "70.0001%", "0%"]
    assert show_duration(3720) == "1h2m"


def test_durations():
    texts = ("90s", "1h30m", "1.5h", "0", "500ms", "1m500ms", "2000000us")
    assert list(map(parse_duration, texts)) == [90, 5400, 5400, 0, 0.5, 60.5, 2]
    for wrong in ("1d", "60", "", "m", "-1m", "1h 30m"):
        with pytest.raises(ValueError, match="expected a duration"):
            parse_duration(wrong)
