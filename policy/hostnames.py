"""Finds the hosts that an argument names, without a comparison or a match for each host."""

from __future__ import annotations

from collections import Counter

from ballast.policy import perl
from ballast.policy.perl import Value

Rows = dict[int, float] | float  # 1 for each row found, or the NaN that came in


class HostNames:
    """An index of distinct names that passed `is_host`, in which only "." means anything to a pattern."""

    def __init__(self) -> None:
        self._rows: dict[str, int] = {}
        self._shapes: Counter[tuple[int, tuple[int, ...]]] = Counter()  # length, and where the dots are

    def rename(self, row: int, old: str | None, new: str | None) -> None:
        if old == new:
            return
        if old is not None:
            del self._rows[old]
            self._shapes -= Counter([_shape(old)])
        if new is not None:
            self._rows[new] = row
            self._shapes[_shape(new)] += 1

    def equal_to(self, subject: Value) -> Rows:
        """`subject eq host`"""
        if subject != subject:
            return float(subject)
        row = self._rows.get(perl.text(subject))
        return {} if row is None else {row: 1.0}

    def listed_in(self, subject: Value) -> Rows:
        """`subject =~ (qr(^|,) . host . qr(,|$))`, exactly: a dot in a name matches any byte, even a comma."""
        if subject != subject:
            return float(subject)
        listing = perl.text(subject).encode(errors="surrogatepass").decode("latin-1").removesuffix("\n") + ","
        found = {}
        start = 0
        while start < len(listing):
            for length, dots in self._shapes:
                if listing[start + length : start + length + 1] == ",":
                    name = listing[start : start + length]
                    for dot in dots:
                        if name[dot] not in ".\n":
                            name = name[:dot] + "." + name[dot + 1 :]
                    if (row := self._rows.get(name)) is not None:
                        found[row] = 1.0
            start = listing.index(",", start) + 1
        return found


def _shape(name: str) -> tuple[int, tuple[int, ...]]:
    return len(name), tuple(position for position, char in enumerate(name) if char == ".")
