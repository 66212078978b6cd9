"""What a pod needs of a node besides cpu and memory, and the scheduler's rules for whether a node has it."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

from ballast.fleet.scale.requests import EMPTY, Extras, Json

Label = tuple[str, str]
NODE_NAME = "metadata.name"  # the one field that affinity can name; here it is matched as a label


class Taint(NamedTuple):
    key: str
    value: str
    effect: str

    def __str__(self) -> str:
        return f"{self.key}={self.value}" if self.value else self.key


class Toleration(NamedTuple):
    key: str
    operator: str
    value: str
    effect: str

    def covers(self, taint: Taint) -> bool:
        if self.key not in ("", taint.key) or self.effect not in ("", taint.effect):
            return False
        if self.operator in ("Gt", "Lt"):
            return _compares(taint.value, self.operator, self.value)
        return self.operator == "Exists" or self.value == taint.value


class Expression(NamedTuple):
    key: str
    operator: str
    values: tuple[str, ...]

    def holds(self, value: str | None) -> bool:
        """`value` is the node's for the key. An operator that is new to us rules nothing out."""
        if self.operator in ("In", "NotIn"):
            return (value in self.values) == (self.operator == "In")
        if self.operator in ("Exists", "DoesNotExist"):
            return (value is not None) == (self.operator == "Exists")
        if self.operator in ("Gt", "Lt"):
            return len(self.values) == 1 and _compares(value or "", self.operator, self.values[0])
        return True


class Needs(NamedTuple):
    """Many pods share one of these. Only a pod that waits for a node has its selector and terms here."""

    selector: tuple[Label, ...] = ()
    terms: tuple[tuple[Expression, ...], ...] = ()  # of required node affinity; one must hold
    tolerations: tuple[Toleration, ...] = ()
    extras: Extras = ()

    def tolerates(self, taint: Taint) -> bool:
        return any(toleration.covers(taint) for toleration in self.tolerations)

    def label_keys(self) -> set[str]:
        return {key for key, _ in self.selector} | {entry.key for term in self.terms for entry in term}

    def unmet_label(self, labels: Mapping[str, str]) -> str:
        """What keeps the pod from a node with these labels, or nothing."""
        for key, value in self.selector:
            if labels.get(key) != value:
                return f"selects the label {key}={value}, which the nodes lack"
        if self.terms and not any(
            term and all(entry.holds(labels.get(entry.key)) for entry in term) for term in self.terms
        ):
            return "its required node affinity matches none of the nodes"
        return ""


def _compares(found: str, operator: str, wanted: str) -> bool:
    try:
        return int(found) > int(wanted) if operator == "Gt" else int(found) < int(wanted)
    except ValueError:
        return False


def text(value: object) -> str:
    if not isinstance(value, str):
        raise TypeError
    return value


def read_terms(affinity: Json) -> tuple[tuple[Expression, ...], ...]:
    required = (affinity.get("nodeAffinity") or EMPTY).get("requiredDuringSchedulingIgnoredDuringExecution")
    return tuple(
        tuple(map(_expression, [*(term.get("matchExpressions") or ()), *(term.get("matchFields") or ())]))
        for term in (required or EMPTY).get("nodeSelectorTerms") or ()
    )


def _expression(entry: Json) -> Expression:
    values = list.__iter__(entry.get("values") or [])  # which refuses a bare string
    return Expression(text(entry["key"]), str(entry.get("operator")), tuple(map(text, values)))


class Tolerations(dict[tuple[Any, ...], tuple[Toleration, ...]]):
    """Reads lists of tolerations. Nearly every pod has the same few, so each is built once."""

    def read(self, listed: list[Json]) -> tuple[Toleration, ...]:
        return self[
            tuple([(t.get("key"), t.get("operator"), t.get("value"), t.get("effect")) for t in listed])
        ]

    def __missing__(self, written: tuple[Any, ...]) -> tuple[Toleration, ...]:
        found = self[written] = tuple(Toleration(*(text(part or "") for part in row)) for row in written)
        return found
