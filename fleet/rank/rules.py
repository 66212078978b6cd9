"""The rules file: expressions of the policy language that score a target and a metric."""

from __future__ import annotations

from dataclasses import dataclass, field

from ballast.common.errors import BallastError, Diagnostic, Place, did_you_mean
from ballast.common.rcfile import Entry, parse_rc
from ballast.common.text import MIB, read_text
from ballast.fleet.rank import drools
from ballast.fleet.rank.factors import INFINITY
from ballast.fleet.rank.request import GUARANTEES, LIMITS, SCOPES
from ballast.policy import Policy, PolicyError, compile_policy

DEFAULT_TARGET = (
    "(total_limit + total_guaranteed + user_limit + user_guaranteed"
    " + instance_limit + instance_guaranteed) * factor"
)
DEFAULT_METRIC = "(response_time ? -value : value) * factor"
DEFAULT_SERVICE_METRIC = "score"
_NUMBERS = {
    "target": (*LIMITS, *GUARANTEES, *(f"{scope}_unlimited" for scope in SCOPES), "factor", INFINITY),
    "metric": ("value", "factor", "response_time"),
    "service_metric": ("value", "score"),
}
_TEXTS = {
    "target": ("type", "unit", "service_type", "provider", "customer"),
    "metric": ("name", "provider"),
    "service_metric": ("name", "service_type", "provider"),
}
_KEYS = (*_NUMBERS, "services")


def _compile(key: str, text: str, entry: Entry | None = None) -> Policy:
    locate = entry.locate if entry else None
    return compile_policy(text, key, terms=_NUMBERS[key] + _TEXTS[key], text_terms=_TEXTS[key], locate=locate)


@dataclass(frozen=True)
class Rules:
    target: Policy = field(default_factory=lambda: _compile("target", DEFAULT_TARGET))
    metric: Policy = field(default_factory=lambda: _compile("metric", DEFAULT_METRIC))
    service_metric: Policy = field(default_factory=lambda: _compile("service_metric", DEFAULT_SERVICE_METRIC))
    all_services: bool = False

    @property
    def warnings(self) -> list[Diagnostic]:
        return self.target.warnings + self.metric.warnings + self.service_metric.warnings


def read_rules(path: str | None) -> Rules:
    return Rules() if path is None else parse_rules(read_text(path, MIB), path)


def parse_rules(text: str, file: str) -> Rules:
    if drools.is_drools(text):
        raise BallastError(
            "this is a Drools file, which Ballast does not run", _equivalent(text), Place(file)
        )
    entries: dict[str, Entry] = {}
    for entry in parse_rc(text, file):
        if entry.key not in _KEYS:
            hint = 'the keys are target, metric, service_metric and services; end a line with "\\" to continue it'
            raise BallastError(
                f'unknown key "{entry.key}"', did_you_mean(entry.key, _KEYS, hint), entry.place
            )
        if (first := entries.setdefault(entry.key, entry)) is not entry:
            raise BallastError(f"{entry.key} is set twice", f"it is also on line {first.line}", entry.place)
        if not entry.value:
            raise BallastError(f"{entry.key} has no value", "give one, or remove the line", entry.place)
    services = entries.pop("services", None)
    if services and services.value not in ("first", "all"):
        raise BallastError(f'expected first or all, not "{services.value}"', "", services.place)
    policies = {key: _compile(key, entry.value, entry) for key, entry in entries.items()}
    return Rules(**policies, all_services=services is not None and services.value == "all")


def _equivalent(text: str) -> str:
    """A hint that holds the rule to write instead."""
    if "RankedService" in text:
        return (
            "the two rules that ship with the ranker 0.7 are built in. To change them, write target and"
            " service_metric rules; docs/planners/rank.md lists the terms"
        )
    try:
        expression = drools.translate(text)
        _compile("target", expression)
        lead = "write this in a rules file instead:"
    except PolicyError:
        expression = DEFAULT_TARGET
        lead = "it is too unlike the default rule to translate. That rule, to adapt, is:"
    return f"{lead}\n{drools.as_rule(expression)}\ndocs/planners/rank.md lists the terms"
