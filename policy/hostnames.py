"""Finds the hosts that an argument names, without a comparison or a match for each host."""

from __future__ import annotations

from collections import Counter

from ballast.policy import perl
from ballast.policy.perl import Value

Rows = dict[int, float] | float  # 1 for each row found, or a NaN

MAX_STEPS = 50_000  # about 10 ms. A name in a list takes a few, or some dozens where names vary much


class HostNames:
    """An index of distinct names that passed `is_host`, in which only "." means anything to a pattern."""

    def __init__(self) -> None:
        self._rows: dict[str, int] = {}
        self._shapes: dict[int, Counter[tuple[int, ...]]] = {}  # by length: where the dots are
        self._longest = 0

    def rename(self, row: int, old: str | None, new: str | None) -> None:
        if old == new:
            return
        if old is not None:
            del self._rows[old]
            self._shapes[len(old)] -= Counter([_dots(old)])
        if new is not None:
            self._rows[new] = row
            self._shapes.setdefault(len(new), Counter())[_dots(new)] += 1
            self._longest = max(self._longest, len(new))

    def copy(self) -> HostNames:
        names = HostNames()
        names._rows, names._longest = self._rows.copy(), self._longest
        names._shapes = {length: shapes.copy() for length, shapes in self._shapes.items()}
        return names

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
        found: dict[int, float] = {}
        start = steps = 0
        while start < len(listing):
            end = first_comma = listing.index(",", start)
            while start < end <= start + self._longest:
                for dots in self._shapes.get(end - start, ()):
                    name = listing[start:end]
                    for dot in dots:
                        if name[dot] not in ".\n":
                            name = name[:dot] + "." + name[dot + 1 :]
                    if (row := self._rows.get(name)) is not None:
                        found[row] = 1.0
                    steps += 1 + len(dots)
                end = listing.find(",", end + 1)
                steps += 1
            if steps > MAX_STEPS:
                return perl.PATTERN_LIMIT
            start = first_comma + 1
        return found


def _dots(name: str) -> tuple[int, ...]:
    return tuple(position for position, char in enumerate(name) if char == ".")
