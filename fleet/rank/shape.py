"""Looks at a request's outline: which form it has, and which of its fields nothing will read."""

from __future__ import annotations

import json
from collections import Counter
from collections.abc import Iterator
from itertools import chain
from typing import Any

from ballast.common.errors import Diagnostic, did_you_mean
from ballast.fleet.rank.document import Json
from ballast.fleet.rank.notes import Notes

AUTO, PROVIDERS, SERVICES = FORMS = ("auto", "providers", "services")

_METRIC = "metricName metricValue metricKey metricTime metricUnit paasThresholds historyClocks historyValues"
# Every field that an Orchestrator sends, by the lists that lead to it.
_FIELDS = {
    "": "sla preferences monitoring",
    "sla.": "id customer provider start_date end_date services",
    "sla.services.": "type service_id targets",
    "sla.services.targets.": "type unit restrictions",
    "preferences.": "service_type priority",
    "preferences.priority.": "sla_id service_id weight",
    "monitoring.": "provider metrics services",
    "monitoring.metrics.": _METRIC,
    "monitoring.services.": "service_id service_parent_id type metrics",
    "monitoring.services.metrics.": _METRIC,
}


def _objects(parents: list[Json], key: str) -> list[Json]:
    lists = [found for parent in parents if type(found := parent.get(key)) is list]
    return [item for item in chain.from_iterable(lists) if type(item) is dict]


def choose_form(document: Json, wanted: str, notes: Notes) -> str:
    """The two forms differ only in their monitoring, so a request with none could be either."""
    blocks = _objects([document], "monitoring")
    flat = any(block.get("metrics") is not None for block in blocks)
    nested = any(block.get("services") is not None for block in blocks)
    form = wanted
    if wanted == AUTO:
        form = SERVICES if nested and (not flat or _objects(blocks, "services")) else PROVIDERS
        if not flat and not nested and document.get("monitoring") is not None:
            message = "empty monitoring does not show the request's form, so providers are ranked"
            hint = "an Orchestrator from 2.2 on needs --form services"
            notes.append(Diagnostic("warning", message, hint))
    if form == SERVICES:
        unread, message = "metrics", "metrics outside a service have no effect on services, for"
        hint = "nest them under services, or give --form providers"
    else:
        unread, message = "services", "monitoring by service has no effect on providers, for"
        hint = "--form services ranks by it"
    notes.about((str(block.get("provider")) for block in blocks if block.get(unread)), message, hint)
    return form


def _levels(path: str, objects: list[Json]) -> Iterator[tuple[str, list[Json], set[str]]]:
    yield path, objects, (keys := set().union(*objects))
    for key in _FIELDS[path].split():
        if key in keys and f"{path}{key}." in _FIELDS:
            yield from _levels(f"{path}{key}.", _objects(objects, key))


def note_unread_fields(document: Json, text: str, notes: Notes) -> None:
    kept = 0  # keys that parsing kept
    for path, objects, keys in _levels("", [document]):
        kept += sum(map(len, objects))
        if "restrictions" in keys:
            kept += sum(len(stated) for each in objects if type(stated := each.get("restrictions")) is dict)
        known = _FIELDS[path].split()
        if unknown := sorted(keys.difference(known)):
            hint = did_you_mean(unknown[0][:100], known, "docs/planners/rank.md lists the fields")
            notes.about((path + key for key in unknown), "an unknown field has no effect", hint)
    # Looking for repeated keys doubles the time to parse, so first see whether any key is unaccounted for.
    if kept not in map(text.count, ('":', '" :')):
        notes.about(_repeated_keys(text), "a field is given twice, and the last counts", "give it once")


def _repeated_keys(text: str) -> list[str]:
    repeated: list[str] = []

    def look(pairs: list[tuple[str, Any]]) -> None:
        if len(dict(pairs)) < len(pairs):
            repeated.extend(key for key, count in Counter(key for key, _ in pairs).items() if count > 1)

    try:
        json.loads(text, object_pairs_hook=look)
    except RecursionError:  # the hook needs a little more stack than the first reading did
        pass
    return repeated
