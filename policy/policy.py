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
from ballast.policy.catalogue import IN_BYTES, PAGE, SESSION_TERMS, Scope
from ballast.policy.checks import refuse_bad_patterns, refuse_other_terms, refuse_stray_session_terms
from ballast.policy.compiler import GROUPS
from ballast.policy.named import NamedTerms
from ballast.policy.parser import parse
from ballast.policy.perl import Value
from ballast.policy.program import Program, describe_term
from ballast.policy.table import Table
from ballast.policy.tree import EvaluationError, Locate, Source, descend, locate_in

_BUILTIN_ONLY = NamedTerms()


class _GivenTable(Table):
    """A table whose columns the caller fills, and so also says which of them have values."""

    def __init__(self, rows: int, given: Collection[str]) -> None:
        super().__init__()
        self.add_rows(rows)
        self._given = given
        self.given_in_sessions: dict[int, array[float]] = {}

    def presence_of(self, name: str) -> array[float]:
        return array("d", [name in self._given]) * self.rows

    def session_presence(self, number: int) -> array[float] | None:
        return self.given_in_sessions.get(number)


class Policy:
    """Made by `compile_policy`. `warnings` holds what looks like a slip.

    `terms` holds the terms that it reads, itself or through named terms, and `named` the names of those.
    """

    def __init__(
        self,
        text: str,
        locate: Locate,
        own_terms: Collection[str] | None,
        text_terms: Collection[str],
        named: NamedTerms | None = None,
    ) -> None:
        self.text = text
        self.locate = locate
        self.warnings: list[Diagnostic] = []
        self.known_names = frozenset(named.sources if named else ())  # the site's named terms, used or not
        if own_terms is None:
            named = named or _BUILTIN_ONLY
            self.tree = named.parse(Source(text, locate))
            refuse_stray_session_terms(self.tree)
            self.warnings = named.slips(self.tree)
        else:
            self.tree = parse(Source(text, locate))
            refuse_other_terms(self.tree, own_terms)
            refuse_bad_patterns(self.tree)
        self.terms = frozenset(node.name for node in descend(self.tree) if node.op == "term")
        self.named = frozenset(node.name for node in descend(self.tree) if node.op in ("named", "derived"))
        self._own_terms = own_terms is not None
        self._text_terms = frozenset(text_terms)
        self._tried: Program | None = None

    def program_on(self, table: Table) -> Program:
        """A program for the caller alone: the one that was handed over, or else a new one."""
        tried, self._tried = self._tried, None
        return tried if tried and tried.table is table and tried.is_usable() else Program(self.tree, table)

    def hand_over(self, program: Program) -> None:
        """Keeps a program that has been tried, so that putting the policy in force need not compute every host."""
        self._tried = program

    def evaluate(
        self, terms: Mapping[str, Value] | None = None, sessions: Sequence[Mapping[str, Value]] | None = None
    ) -> float:
        """The value for one host. A term that is not given counts as 1. Raises EvaluationError.

        A named term that is given overrides its definition. `user_groups`, such as "chem staff", feeds member().
        """
        terms = dict(terms or {})
        table = _GivenTable(1, terms)
        if sessions is not None:
            terms.setdefault("sessions", len(sessions))
            self._load_sessions(table, terms, sessions)
        value = self._run(table, terms)[0]
        if math.isnan(value):
            raise EvaluationError(perl.failure_cause(value))
        return value + 0.0

    def evaluate_columns(self, columns: Mapping[str, Value | Sequence[Value]], count: int) -> list[float]:
        """The values for `count` candidates, NaN where there is none. A term is one value or a list of `count`."""
        return self._run(_GivenTable(count, columns), columns).tolist()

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
                single[name] = value if isinstance(value, str) else float(value) if name in given else None
                descriptions[name] = Scope.REQUEST, isinstance(value, str)
            else:
                descriptions[name] = Scope.HOST, _load_column(table, name, [value] * table.rows)
        overridden = self.named.intersection(given)
        for name in overridden:
            value = given[name]
            _load_column(table, name, [value] * table.rows if isinstance(value, str | int | float) else value)
        program = Program(
            self.tree,
            table,
            descriptions.__getitem__,
            named_hosts=False,
            is_hooked=lambda node: node.op in ("named", "derived") and node.name in overridden,
        )
        if not self._own_terms:
            single[GROUPS] = frozenset(str(given.get(GROUPS, "")).replace(",", " ").split())
        program.begin([single[name] for name in program.inputs], random.getrandbits(64))
        return program.values()

    def _load_sessions(
        self, table: _GivenTable, terms: Mapping[str, Value], sessions: Sequence[Mapping[str, Value]]
    ) -> None:
        if len(sessions) > MAX_SESSIONS:
            raise EvaluationError(f"more than {MAX_SESSIONS} sessions")
        sessions = [_in_pages(session) for session in sessions]
        for name in {name for session in sessions for name in session} & self.terms - set(SESSION_TERMS):
            raise EvaluationError(f'"{name}" is not a session term', did_you_mean(name, SESSION_TERMS))
        blank = [0] * len(SESSION_FIGURES)
        table.set_sessions(0, [[index, 0, *blank] for index in range(len(sessions))], {0: table.add_user()})
        for name in self.terms.intersection(SESSION_TERMS):
            column = table.session_column(SESSION_TERMS.index(name))
            present = table.given_in_sessions[SESSION_TERMS.index(name)] = array("d", [0]) * table.slots
            for slot, session in enumerate(sessions):
                column[slot] = perl.number(terms.get(name, session.get(name, 1.0)))
                present[slot] = name in terms or name in session


def _in_pages(session: Mapping[str, Value]) -> Mapping[str, Value]:
    """A session's byte terms follow from its pages, so a caller who gives bytes gives the pages."""
    pages = [name for name in ("session_i_ram", "user_i_ram") if IN_BYTES[name] in session]
    return {**{name: perl.number(session[IN_BYTES[name]]) / PAGE for name in pages}, **session}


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
    named: NamedTerms | None = None,
) -> Policy:
    """Parses and checks a policy, or raises PolicyError.

    `terms` replaces the login terms with the caller's own, and makes any other name an error; `text_terms`
    are those of them that hold text. `locate` maps an offset and a width in `text` to a place in a file.
    `named` holds the site's named terms.
    """
    return Policy(text, locate or locate_in(text, name), terms, text_terms, named)
