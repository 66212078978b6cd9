"""The penalties, their named weights and the time-period presets, and the file that holds a site's own."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import Any

import yaml

from ballast.common.errors import BallastError, Diagnostic, did_you_mean
from ballast.common.files import write_atomically
from ballast.common.names import is_alias, is_term
from ballast.common.text import MIB
from ballast.fleet.rebalance.loader import check_version
from ballast.fleet.rebalance.model import History
from ballast.fleet.yamlfile import Value, from_plain, read_yaml
from ballast.policy import Policy, compile_policy

__all__ = ["load_weights", "save_weights"]

FORMAT_VERSION = 1
MAX_ENTRIES = 100  # in each of weights, penalties and presets
MAX_WEIGHT = 1e12

# What a penalty can use, besides the weights. `cpu`, `memory` and `iowait` are blended over time.
TERMS = (
    *("node", "cpu", "memory", "iowait", "guests", "cores", "memory_total_gb", "memory_free_gb"),
    *("maintenance", "missing_storage", "affinity_conflict", "is_source"),
    *("guest", "guest_type", "guest_cpu", "guest_memory_gb", "guest_disk_gb", "guest_priority"),
)
TEXT_TERMS = ("node", "guest", "guest_type")

DEFAULT_WEIGHTS: Mapping[str, float] = {
    "cpu_threshold": 70,
    "cpu_weight": 10,
    "memory_threshold": 70,
    "memory_weight": 10,
    "iowait_threshold": 5,
    "iowait_weight": 20,
    "guest_weight": 5,
    "maintenance_weight": 10_000,
    "storage_weight": 5_000,
    "anti_affinity_weight": 1_000,
    "source_weight": 999_999,
    "cpu_overload": 80,
    "memory_overload": 80,
}
DEFAULT_PENALTIES: Mapping[str, str] = {
    "cpu": "cpu > cpu_threshold ? (cpu - cpu_threshold) * cpu_weight : 0",
    "memory": "memory > memory_threshold ? (memory - memory_threshold) * memory_weight : 0",
    "iowait": "iowait > iowait_threshold ? iowait * iowait_weight : 0",
    "guests": "guests * guest_weight",
    "maintenance": "maintenance * maintenance_weight",
    "storage": "missing_storage * storage_weight",
    "anti_affinity": "affinity_conflict * anti_affinity_weight",
    "source": "is_source * source_weight",
}


@dataclass(frozen=True)
class Periods:
    """How much the present, the last day and the last week count. They sum to 1."""

    current: float
    day: float
    week: float

    def blend(self, history: History) -> float:
        return history.current * self.current + history.day * self.day + history.week * self.week


PRESETS: Mapping[str, Periods] = {
    "balanced": Periods(0.5, 0.3, 0.2),
    "short-term": Periods(0.6, 0.4, 0.0),
    "historical": Periods(0.2, 0.5, 0.3),
}
SUITABILITY_PRESETS: Mapping[str, float] = {"conservative": 85, "balanced": 75, "aggressive": 55}


@dataclass(frozen=True)
class Weights:
    """`weights` and `penalties` include the defaults. `presets` holds only the site's own."""

    periods: Periods = PRESETS["balanced"]
    min_suitability: float = SUITABILITY_PRESETS["balanced"]
    weights: Mapping[str, float] = field(default_factory=lambda: dict(DEFAULT_WEIGHTS))
    penalties: Mapping[str, str] = field(default_factory=lambda: dict(DEFAULT_PENALTIES))
    presets: Mapping[str, Periods] = field(default_factory=dict)
    warnings: tuple[Diagnostic, ...] = field(default=(), compare=False)

    @cached_property
    def policies(self) -> dict[str, Policy]:
        return {name: _compile(name, text, self.weights) for name, text in self.penalties.items()}

    def with_preset(self, name: str) -> Weights:
        known = {**PRESETS, **self.presets}
        if name not in known:
            hint = did_you_mean(name, known, f"use one of: {', '.join(known)}")
            raise BallastError(f'unknown preset "{name}"', hint)
        return replace(self, periods=known[name])

    def as_json(self) -> dict[str, Any]:
        """The form that the file has, and that `weights_from_mapping` reads."""
        return {
            "version": FORMAT_VERSION,
            "periods": asdict(self.periods),
            "min_suitability": self.min_suitability,
            "weights": dict(self.weights),
            "penalties": dict(self.penalties),
            "presets": {name: asdict(periods) for name, periods in self.presets.items()},
        }


def load_weights(path: str) -> Weights:
    return _read(read_yaml(path, MIB))


def weights_from_mapping(data: Mapping[str, object], source: str = "") -> Weights:
    """Checks parsed data, such as a form's, as a file is checked. Keys left out keep their defaults."""
    return _read(from_plain(data, source))


def save_weights(path: str, weights: Weights) -> None:
    """Replaces the file in one step, unless a newer release wrote it or it is some other file."""
    if os.path.isfile(path):
        existing = read_yaml(path, MIB)
        check_version(existing, FORMAT_VERSION)
        if "nodes" in existing.entries():
            raise existing.error("this is a cluster file", "keep the weights in a file of their own")
    write_atomically(path, yaml.safe_dump(weights.as_json(), sort_keys=False, width=200).encode())


def _compile(name: str, text: str, weights: Mapping[str, float]) -> Policy:
    return compile_policy(text, name=f"penalties.{name}", terms=[*TERMS, *weights], text_terms=TEXT_TERMS)


def _read(top: Value) -> Weights:
    check_version(top, FORMAT_VERSION)
    warnings: list[Diagnostic] = []
    found = top.fields(["version", "periods", "min_suitability", "weights", "penalties", "presets"], warnings)
    numbers, texts, own = (_section(found.get(key)) for key in ("weights", "penalties", "presets"))
    weights = {**DEFAULT_WEIGHTS, **{name: _weight(name, value) for name, value in numbers.items()}}
    used = {term for name, value in texts.items() for term in _penalty(name, value, weights).terms}
    for name, value in numbers.items():
        if name not in DEFAULT_WEIGHTS and name not in used:
            warnings.append(value.warning("no penalty uses this weight", did_you_mean(name, DEFAULT_WEIGHTS)))
    for name in own.keys() & PRESETS.keys():
        raise own[name].error("a built-in preset has this name", "choose another")
    presets = {name: _periods(value, PRESETS, warnings) for name, value in own.items()}
    defaults = Weights()
    return Weights(
        _periods(found["periods"], {**PRESETS, **presets}, warnings)
        if "periods" in found
        else defaults.periods,
        _suitability(found["min_suitability"]) if "min_suitability" in found else defaults.min_suitability,
        weights,
        {**DEFAULT_PENALTIES, **{name: value.text() for name, value in texts.items()}},
        presets,
        tuple(warnings),
    )


def _section(value: Value | None) -> dict[str, Value]:
    if value is None:
        return {}
    if len(value.entries()) > MAX_ENTRIES:
        raise value.error(f"there are more than {MAX_ENTRIES} entries")
    for name, entry in value.entries().items():
        if not is_alias(name):
            raise entry.error("this cannot be a name", "use up to 64 letters, digits, _ and -")
    return value.entries()


def _weight(name: str, value: Value) -> float:
    if name in TERMS:
        raise value.error(f'"{name}" is a term, so it cannot name a weight', f'try "{name}_weight"')
    if not is_term(name):
        raise value.error("a penalty could not refer to this name", "use letters, digits and _")
    number = value.number(-MAX_WEIGHT, MAX_WEIGHT)
    return int(number) if number.is_integer() else number


def _penalty(name: str, value: Value, weights: Mapping[str, float]) -> Policy:
    text = value.text()
    try:
        return _compile(name, text, weights)
    except BallastError as error:
        error.place.file, error.place.line = value.file, value.line
        raise


def _periods(value: Value, presets: Mapping[str, Periods], warnings: list[Diagnostic]) -> Periods:
    if not value.is_mapping:
        return presets[value.choice(presets)]
    keys = ("current", "day", "week")
    found = value.fields(keys, warnings)
    shares = [found[key].number(0, 1) if key in found else 0.0 for key in keys]
    if not math.isclose(sum(shares), 1, abs_tol=1e-6):
        raise value.error(f"current, day and week sum to {sum(shares):g}", "make them sum to 1")
    return Periods(*shares)


def _suitability(value: Value) -> float:
    return (
        SUITABILITY_PRESETS[value.choice(SUITABILITY_PRESETS)]
        if value.text().isalpha()
        else value.number(0, 100)
    )
