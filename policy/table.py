"""The table that policies are evaluated over: the extension's columns, with text and host names beside them."""

from __future__ import annotations

from array import array
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager

from ballast.ext.evaluator import Table as Columns
from ballast.policy import perl
from ballast.policy.catalogue import SESSION_TERMS, USER_COLUMNS, YIELDING, Scope, find_term
from ballast.policy.hostnames import HostNames
from ballast.policy.perl import Value

ROWS_A_STEP, USERS_A_STEP = 500, 2000


class Table(Columns):
    """Only a term that some policy uses has a column, so hooks cannot make the table wide."""

    def __init__(self) -> None:
        super().__init__()
        self.names = HostNames()
        self.hooked: set[str] = set()  # the names in YIELDING that any host has reported
        self._numbers: list[dict[str, float]] = []
        self._texts: list[dict[str, str]] = []
        self._text_columns: dict[str, dict[int, str]] = {}
        self._unfilled: dict[str, int] = {}  # how many of a new column's first rows are still to be read
        self._held: list[Collection[str]] = []

    def add_host(self) -> int:
        self.add_rows(1)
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
        for name, column in self._text_columns.items():
            if name in texts:
                column[row] = texts[name]
                self.host_column(name)[row], self.host_presence(name)[row] = perl.number(texts[name]), 1
            else:
                column.pop(row, None)

    def update_host(self, row: int, numbers: dict[str, float]) -> None:
        self._numbers[row].update(numbers)
        self.set_terms(row, numbers, False)

    def host_terms(self, row: int) -> Mapping[str, Value]:
        return {**self._numbers[row], **self._texts[row]}

    def host_term(self, row: int, name: str) -> Value | None:
        return self._texts[row].get(name, self._numbers[row].get(name))

    def host_text(self, row: int, name: str) -> str | None:
        return self._texts[row].get(name)

    def columns_of(self, name: str) -> tuple[array[float], dict[int, str]]:
        """A term's number for every row, and its text for the rows where it is text."""
        for _ in self.fill_column(name):
            pass
        return self.host_column(name), self._text_columns[name]

    def fill_column(self, name: str) -> Iterator[None]:
        """Makes a term's column in short steps, between which reports may come."""
        numbers = self.host_column(name)
        if name not in self._text_columns:
            self._text_columns[name], self._unfilled[name] = {}, len(self._numbers)
        texts, present = self._text_columns[name], self.host_presence(name)
        while end := self._unfilled.pop(name, 0):
            first = self._unfilled[name] = max(end - ROWS_A_STEP, 0)
            for row in range(first, end):
                if name in self._texts[row]:
                    texts[row] = self._texts[row][name]
                    numbers[row], present[row] = perl.number(texts[row]), 1
                elif name in self._numbers[row]:
                    numbers[row], present[row] = self._numbers[row][name], 1
            yield

    def prepare(self, name: str) -> Iterator[None]:
        """Makes whatever column a term needs, in short steps."""
        term, figure = find_term(name), name.removeprefix("user_")
        if name in SESSION_TERMS:
            while not self.fill_session_column(SESSION_TERMS.index(name), USERS_A_STEP):
                yield
            yield
        elif name != figure and figure in USER_COLUMNS:
            while not self.fill_user_column(USER_COLUMNS.index(figure), USERS_A_STEP):
                yield
        if name in self.hooked or term is None or (term.scope is Scope.HOST and not term.definition):
            yield from self.fill_column(name)

    def presence_of(self, name: str) -> array[float]:
        """1 for each row where the term has a value, and 0 for the others."""
        self.columns_of(name)
        return self.host_presence(name)

    def columns_among(self, names: Collection[str]) -> dict[str, array[float]]:
        return {name: self.host_column(name) for name in names if name in self._text_columns}

    def keep_columns(self, names: Collection[str]) -> None:
        """Drops the other columns, unless they are held. A program that uses one must not run again."""
        kept = self.hooked.union(names, *self._held)
        for name in self._text_columns.keys() - kept:
            del self._text_columns[name]
            self._unfilled.pop(name, None)
            self.drop_host_column(name)

    @contextmanager
    def holding(self, names: Collection[str]) -> Iterator[None]:
        """Keeps these columns for a program that is on trial."""
        self._held.append(names)
        try:
            yield
        finally:
            self._held.remove(names)

    def copy(self, terms: Collection[str]) -> Table:
        """A table to read these terms from, as they are now. Only the columns are copied, so it is quick."""
        names = (self.hooked.union(terms) & self._text_columns.keys()) - self._unfilled.keys()
        table = Table()
        table.copy_from(self, names, [SESSION_TERMS.index(name) for name in terms if name in SESSION_TERMS])
        table.names, table.hooked = self.names.copy(), self.hooked.copy()
        table._numbers, table._texts = self._numbers.copy(), self._texts.copy()
        table._text_columns = {name: self._text_columns[name].copy() for name in names}
        return table
