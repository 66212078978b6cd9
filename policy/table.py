"""The table that policies are evaluated over: the extension's columns, with text and host names beside them."""

from __future__ import annotations

from array import array
from collections.abc import Collection, Mapping

from ballast.ext.evaluator import Table as Columns
from ballast.policy import perl
from ballast.policy.catalogue import YIELDING
from ballast.policy.hostnames import HostNames
from ballast.policy.perl import Value


class Table(Columns):
    """Only a term that some policy uses has a column, so hooks cannot make the table wide."""

    def __init__(self) -> None:
        super().__init__()
        self.names = HostNames()
        self.hooked: set[str] = set()  # the names in YIELDING that any host has reported
        self._presence: dict[str, array[float]] = {}
        self._numbers: list[dict[str, float]] = []
        self._texts: list[dict[str, str]] = []
        self._text_columns: dict[str, dict[int, str]] = {}

    def add_host(self) -> int:
        self.add_rows(1)
        for column in self._presence.values():
            column.append(0)
        self._numbers.append({})
        self._texts.append({})
        return self.rows - 1

    def set_host(self, row: int, numbers: dict[str, float], texts: dict[str, str]) -> None:
        """Replaces all of a host's terms. The table keeps both dicts, and `update_host` writes to `numbers`."""
        self.names.rename(row, self._texts[row].get("host"), texts.get("host"))
        self._numbers[row], self._texts[row] = numbers, texts
        self.set_terms(row, numbers, True)
        if not (numbers.keys().isdisjoint(YIELDING) and YIELDING.isdisjoint(texts)):
            self.hooked |= YIELDING.intersection([*numbers, *texts])
        for name, present in self._presence.items():
            present[row] = name in numbers or name in texts
        for name, column in self._text_columns.items():
            if name in texts:
                column[row] = texts[name]
                self.host_column(name)[row] = perl.number(texts[name])
            else:
                column.pop(row, None)

    def update_host(self, row: int, numbers: dict[str, float]) -> None:
        self._numbers[row].update(numbers)
        self.set_terms(row, numbers, False)
        for name, present in self._presence.items():
            if name in numbers:
                present[row] = 1

    def host_terms(self, row: int) -> Mapping[str, Value]:
        return {**self._numbers[row], **self._texts[row]}

    def host_term(self, row: int, name: str) -> Value | None:
        return self._texts[row].get(name, self._numbers[row].get(name))

    def columns_of(self, name: str) -> tuple[array[float], dict[int, str]]:
        """A term's number for every row, and its text for the rows where it is text."""
        numbers = self.host_column(name)
        if name not in self._text_columns:
            texts = self._text_columns[name] = {}
            for row in range(len(self._numbers)):
                if (value := self.host_term(row, name)) is not None:
                    numbers[row] = perl.number(value)
                    if isinstance(value, str):
                        texts[row] = value
        return numbers, self._text_columns[name]

    def presence_of(self, name: str) -> array[float]:
        """1 for each row where the term has a value, and 0 for the others."""
        if name not in self._presence:
            rows = zip(self._numbers, self._texts, strict=True)
            self._presence[name] = array("d", [name in numbers or name in texts for numbers, texts in rows])
        return self._presence[name]

    def keep_columns(self, names: Collection[str]) -> None:
        """Drops the other columns. A program that uses one must not run again."""
        for name in self._presence.keys() - names - self.hooked:
            del self._presence[name]
        for name in self._text_columns.keys() - names - self.hooked:
            del self._text_columns[name]
            self.drop_host_column(name)
