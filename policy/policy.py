"""A checked policy, and its evaluation on values that the caller supplies."""

from __future__ import annotations

import math
import random
from array import array
from collections.abc import Collection, Mapping, Sequence
from typing import cast

from ballast.common.errors import Diagnostic, did_you_mean
from ballast.common.report import MAX_SESSIONS, SESSION_FIGURES
from ballast.policy import perl
from ballast.policy.catalogue import SESSION_TERMS, Scope
from ballast.policy.checks import check
from ballast.policy.parser import parse
from ballast.policy.perl import Value
from ballast.policy.program import Program, describe_term
from ballast.policy.table import Table
from ballast.policy.tree import EvaluationError, Locate, descend, locate_in


class Policy:
    """Made by `compile_policy`. `terms` holds the names it uses, and `warnings` what looks like a slip."""

    def __init__(
        self, text: str, locate: Locate, own_terms: Collection[str] | None, text_terms: Collection[str]
    ) -> None:
        self.text = text
        self.locate = locate
        self.tree = parse(text, locate)
        self.warnings: list[Diagnostic] = check(self.tree, locate, own_terms)
        self.terms = frozenset(node.name for node in descend(self.tree) if node.op == "term")
        self._own_terms = own_terms is not None
        self._text_terms = frozenset(text_terms)

    def evaluate(
        self, terms: Mapping[str, Value] | None = None, sessions: Sequence[Mapping[str, Value]] | None = None
    ) -> float:
        """The value for one host. A term that is not given counts as 1. Raises EvaluationError."""
        terms = dict(terms or {})
        table = Table()
        table.add_rows(1)
        if sessions is not None:
            terms.setdefault("sessions", len(sessions))
            self._load_sessions(table, terms, sessions)
        value = self._run(table, terms)[0]
        if math.isnan(value):
            raise EvaluationError(perl.failure_cause(value))
        return value + 0.0

    def evaluate_columns(self, columns: Mapping[str, Value | Sequence[Value]], count: int) -> list[float]:
        """The values for `count` candidates, NaN where there is none. A term is one value or a list of `count`."""
        table = Table()
        table.add_rows(count)
        return self._run(table, columns).tolist()

    def _run(self, table: Table, given: Mapping[str, Value | Sequence[Value]]) -> array[float]:
        descriptions: dict[str, tuple[Scope, bool]] = {}
        single: dict[str, object] = {}
        for name in self.terms:
            scope = Scope.HOST if self._own_terms else describe_term(name)[0]
            value = given.get(name, 1.0)
            if scope is Scope.SESSION or (name == "random" and scope is Scope.PICK and name not in given):
                descriptions[name] = scope, False
            elif not isinstance(value, str | int | float):
                descriptions[name] = Scope.HOST, _load_column(table, name, value) or name in self._text_terms
            elif scope is Scope.REQUEST or self._own_terms:
                single[name] = value if isinstance(value, str) else float(value)
                descriptions[name] = Scope.REQUEST, isinstance(value, str)
            else:
                descriptions[name] = Scope.HOST, _load_column(table, name, [value] * table.rows)
        program = Program(self.tree, table, descriptions.__getitem__, named_hosts=False)
        program.begin([single[name] for name in program.inputs], random.getrandbits(64))
        return program.values()

    def _load_sessions(
        self, table: Table, terms: Mapping[str, Value], sessions: Sequence[Mapping[str, Value]]
    ) -> None:
        if len(sessions) > MAX_SESSIONS:
            raise EvaluationError(f"more than {MAX_SESSIONS} sessions")
        for name in {name for session in sessions for name in session} & self.terms - set(SESSION_TERMS):
            raise EvaluationError(f'"{name}" is not a session term', did_you_mean(name, SESSION_TERMS))
        blank = [0] * len(SESSION_FIGURES)
        table.set_sessions(0, [[index, 0, *blank] for index in range(len(sessions))], {0: table.add_user()})
        for name in self.terms.intersection(SESSION_TERMS):
            column = table.session_column(SESSION_TERMS.index(name))
            for slot, session in enumerate(sessions):
                column[slot] = perl.number(terms.get(name, session.get(name, 1.0)))


def _load_column(table: Table, name: str, values: Sequence[Value]) -> bool:
    """Returns whether any value is text."""
    if len(values) != table.rows:
        raise ValueError(f'"{name}" has {len(values)} values for {table.rows} candidates')
    numbers, texts = table.columns_of(name)
    try:
        numbers[:] = array("d", cast("Sequence[float]", values))
    except TypeError:
        numbers[:] = array("d", map(perl.number, values))
        texts.update((row, value) for row, value in enumerate(values) if isinstance(value, str))
    return bool(texts)


def compile_policy(
    text: str,
    name: str = "policy",
    *,
    terms: Collection[str] | None = None,
    text_terms: Collection[str] = (),
    locate: Locate | None = None,
) -> Policy:
    """Parses and checks a policy, or raises PolicyError.

    `terms` replaces the login terms with the caller's own, and makes any other name an error; `text_terms`
    are those of them that hold text. `locate` maps an offset and a width in `text` to a place in a file.
    """
    return Policy(text, locate or locate_in(text, name), terms, text_terms)
