"""Terms that stand for an expression: a site's `term_X` settings, and those that Ballast defines."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping

from ballast.common.errors import Diagnostic
from ballast.common.names import MAX_NAME, is_term
from ballast.policy.catalogue import NO_VALUE, find_term
from ballast.policy.checks import refuse_bad_patterns
from ballast.policy.parser import RESERVED, parse
from ballast.policy.recommended import PARTS
from ballast.policy.slips import slips_in
from ballast.policy.tree import (
    MAX_DEPTH,
    MAX_TOKENS,
    Locate,
    Node,
    PolicyError,
    Source,
    descend,
    locate_in,
    room_to_recurse,
)

_SHORTEN = "use fewer named terms, or have a load_hook compute a part and report it as a term"


class NamedTerms:
    """Checks every definition, or raises PolicyError. `written` maps a name to its text and that text's places.

    A name in a site's text means the site's definition, then a hook's term, then Ballast's own. In Ballast's
    definitions it means only Ballast's own, except that a site may replace a part of `recommended`.
    """

    def __init__(self, written: Mapping[str, tuple[str, Locate]] | None = None) -> None:
        self.sources = {name: Source(text, locate) for name, (text, locate) in (written or {}).items()}
        self._builtin: dict[str, Source] = {}
        self._trees: dict[Source, Node] = {}
        for name, source in self.sources.items():
            _check_name(name, source)
        with room_to_recurse():
            for name, source in self.sources.items():
                self._tree(source, {source: name})
        self._warnings = {name: list(self._warnings_of(name)) for name in self.sources}

    @property
    def warnings(self) -> list[Diagnostic]:
        """Those of the definitions. A policy's own warnings do not repeat them."""
        return self.warnings_for(self.sources)

    def warnings_for(self, names: Collection[str]) -> list[Diagnostic]:
        return [warning for name, warnings in self._warnings.items() if name in names for warning in warnings]

    def parse(self, source: Source) -> Node:
        """The tree of a policy, in which each use of a named term has the definition's tree as its operand."""
        with room_to_recurse():
            root = self._linked(source, {})
        if sum(1 for _ in descend(root)) > 2 * MAX_TOKENS:
            message = f"with its named terms, the policy has more than {2 * MAX_TOKENS} values and operators"
            raise PolicyError(message, _SHORTEN, source.locate(0, 1))
        return root

    def slips(self, root: Node, is_policy: bool = True) -> list[Diagnostic]:
        return slips_in(
            root, self.sources, lambda text: self.parse(Source(text, locate_in(text, ""))), is_policy
        )

    def _warnings_of(self, name: str) -> Iterator[Diagnostic]:
        if find_term(name) and name not in PARTS:
            place = self.sources[name].locate(0, 1)
            yield Diagnostic(
                "warning", f'this hides the built-in term "{name}"', "choose another name", place
            )
        yield from self.slips(self._trees[self.sources[name]], is_policy=False)

    def _tree(self, source: Source, opened: dict[Source, str]) -> Node:
        if source not in self._trees:
            self._trees[source] = self._linked(source, opened)
        return self._trees[source]

    def _linked(self, source: Source, opened: dict[Source, str]) -> Node:
        """`opened` holds the definitions that led here, outermost first."""
        root = parse(source)
        refuse_bad_patterns(root)
        self._link(root, opened)
        return root

    def _link(self, node: Node, opened: dict[Source, str]) -> None:
        done: set[Node] = set()
        waiting = [node]
        while waiting:
            node = waiting[-1]
            if unlinked := [operand for operand in node.operands if operand not in done]:
                waiting += reversed(unlinked)
                continue
            waiting.pop()
            if node.op == "term":
                self._link_term(node, opened)
            node.measure()
            if node.depth > MAX_DEPTH:
                raise _too_deep(node)
            done.add(node)

    def _link_term(self, node: Node, opened: dict[Source, str]) -> None:
        name, term = node.name, find_term(node.name)
        if node.source.builtin and name == NO_VALUE:
            node.op = "nothing"
            return
        if name in self.sources and (name in PARTS or not node.source.builtin):
            node.op, source = "named", self.sources[name]
        else:
            node.yields = term is not None and term.yields and not node.source.builtin
            if term is None or not term.definition:
                return
            if name not in self._builtin:
                self._builtin[name] = Source(term.definition, locate_in(term.definition, name), builtin=True)
            node.op, source = "named" if name in PARTS else "derived", self._builtin[name]
        if source in opened:
            raise _circle(node, source, opened)
        if len(opened) > MAX_DEPTH:
            raise _too_deep(node)
        node.operands = (self._tree(source, {**opened, source: name}),)


def _check_name(name: str, source: Source) -> None:
    term = find_term(name)
    if not is_term(name):
        message = f'"{name}" cannot be the name of a term'
        hint = f"use up to {MAX_NAME} letters, digits and _, and begin with a letter"
    elif name in RESERVED or name == "recommended" or (term and not term.yields):
        message, hint = f'"{name}" is built in', f"choose another name, such as term_my_{name}"
    else:
        return
    raise PolicyError(message, hint, source.locate(0, 1))


def _too_deep(node: Node) -> PolicyError:
    return PolicyError(f"with its named terms, this nests more than {MAX_DEPTH} deep", _SHORTEN, node.place)


def _circle(use: Node, source: Source, opened: dict[Source, str]) -> PolicyError:
    names = [*opened.values()][[*opened].index(source) :]
    message = "a circle of named terms: " + " -> ".join([*names, use.name])
    place = source.locate(0, 1) if use.source.builtin else use.place
    return PolicyError(message, "a term cannot be defined by itself; rename one, or write it out", place)
