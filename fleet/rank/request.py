"""Checks the Orchestrator's request, and names the field at fault."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

from ballast.common.errors import BallastError, Place
from ballast.common.text import MIB
from ballast.fleet.rank.document import Json, describe, number, parse_object
from ballast.fleet.rank.notes import Notes
from ballast.fleet.rank.shape import AUTO, SERVICES, choose_form, note_unread_fields

T = TypeVar("T")

MAX_BYTES = 32 * MIB  # 1,000 providers with every metric take about 5 MiB
SCOPES = ("total", "user", "instance")
LIMITS = tuple(f"{scope}_limit" for scope in SCOPES)
GUARANTEES = tuple(f"{scope}_guaranteed" for scope in SCOPES)
_EXAMPLE = '{"sla": [{"provider": "NAME", "services": []}]}'
_PLAIN = 1e300  # a number below this needs no closer look
_NO_FIGURE = ("NaN", "Infinity", "-Infinity")  # as Java writes them

# Plain tuples, since a request holds tens of thousands of these.
Target = tuple[str, str, dict[str, float]]  # type, unit, the restrictions that are stated
Service = tuple[str, list[Target]]  # type, targets
Metric = tuple[str, float | None]  # name, value
Preference = tuple[str, float]  # SLA id, weight


@dataclass(slots=True)
class Sla:
    id: str
    provider: str
    customer: str
    services: list[Service]
    incomplete: int  # services that were dropped


@dataclass
class Request:
    slas: list[Sla]
    preferences: list[Preference]
    monitoring: list[tuple[str, list[Metric]]]
    notes: Notes


@dataclass(slots=True)
class Offer:
    """What one SLA promises of one service."""

    service_id: str
    sla: Sla
    service: Service | None  # None if it has no list of targets


@dataclass(slots=True)
class Monitored:
    service_id: str
    parent_id: str
    type: str
    provider: str
    metrics: list[Metric]


@dataclass
class ServiceRequest:
    """A request to be answered service by service. An id that was left out is empty."""

    offers: list[Offer]
    preferences: list[tuple[str, str, float]]  # SLA id, service id, weight
    monitoring: list[Monitored]
    notes: Notes


class _Fault(Exception):
    """Its path grows on the way out, so that a sound request never pays for building paths."""

    def __init__(self, path: str, cause: str) -> None:
        self.path = path
        self.cause = cause


def parse_request(text: str, file: str = "", form: str = AUTO) -> Request | ServiceRequest:
    document, notes = parse_object(text, file, _EXAMPLE), Notes()
    try:
        if document.get("sla") is None:
            raise _Fault("sla", "is missing")
        note_unread_fields(document, text, notes)
        if choose_form(document, form, notes) == SERVICES:
            return _service_request(document, notes)
        return Request(
            _each(document, "sla", _sla),
            _joined(document, "preferences", lambda block: _each(block, "priority", _preference)),
            _each(document, "monitoring", _monitored),
            notes,
        )
    except _Fault as fault:
        hint = "docs/planners/rank.md describes the request; lists count from 0"
        raise BallastError(f"{fault.path.rstrip('.')}: {fault.cause}", hint, Place(file)) from None


def _each(parent: Json, key: str, read: Callable[[Json], T]) -> list[T]:
    """Reads a list of objects. A missing list is an empty one."""
    items = parent.get(key)
    if type(items) is not list:
        if items is None:
            return []
        raise _Fault(key, f"expected a list, not {describe(items)}")
    done: list[T] = []
    try:
        for item in items:
            if type(item) is not dict:
                raise _Fault("", f"expected an object, not {describe(item)}")
            done.append(read(item))
    except _Fault as fault:
        fault.path = f"{key}[{len(done)}].{fault.path}"
        raise
    return done


def _joined(parent: Json, key: str, read: Callable[[Json], list[T]]) -> list[T]:
    return [entry for block in _each(parent, key, read) for entry in block]


def _name(parent: Json, key: str, required: bool = True) -> str:
    value = parent.get(key)
    if type(value) is str and value:
        return value
    if type(value) is int:
        return str(value)
    if value is None or value == "":
        if required:
            raise _Fault(key, "is missing" if value is None else "is empty")
        return ""
    raise _Fault(key, f"expected text, not {describe(value)}")


def _number(value: object, path: str) -> float:
    try:
        return number(value)
    except ValueError as error:
        raise _Fault(path, str(error)) from None


def _sla(item: Json) -> Sla:
    listed = _each(item, "services", _service)
    services = [service for service in listed if service]
    return Sla(*_sla_names(item), services, len(listed) - len(services))


def _sla_names(item: Json) -> tuple[str, str, str]:
    return _name(item, "id", False), _name(item, "provider"), _name(item, "customer", False)


def _service(item: Json) -> Service | None:
    targets = _each(item, "targets", _target)
    if item.get("type") is None or item.get("service_id") is None or item.get("targets") is None:
        return None
    return _name(item, "type", False), targets


def _target(item: Json) -> Target:
    stated = item.get("restrictions")
    if type(stated) is dict:
        for value in stated.values():
            if type(value) not in (int, float) or not -_PLAIN < value < _PLAIN:
                stated = _restrictions(stated)
                break
    elif stated is None:
        stated = {}
    else:
        raise _Fault("restrictions", f"expected an object, not {describe(stated)}")
    unit = item.get("unit")
    return _name(item, "type"), unit if type(unit) is str else "", stated


def _restrictions(stated: Json) -> dict[str, float]:
    """A null is missing, and so is a limit of infinity."""
    return {
        key: _number(value, f"restrictions.{key}") if key in LIMITS + GUARANTEES else 0
        for key, value in stated.items()
        if value is not None and not (key in LIMITS and value in (math.inf, "Infinity"))
    }


def _preference(item: Json) -> Preference:
    return _name(item, "sla_id"), _weight(item)


def _weight(item: Json) -> float:
    weight = item.get("weight")
    return 0.0 if weight is None else _number(weight, "weight")


def _monitored(item: Json) -> tuple[str, list[Metric]]:
    return _name(item, "provider"), _each(item, "metrics", _metric)


def _metric(item: Json) -> Metric:
    name, value = item.get("metricName"), item.get("metricValue")
    if type(name) is str and (type(value) is float or type(value) is int) and -_PLAIN < value < _PLAIN:
        return name, value
    return _name(item, "metricName"), None if value is None else _number(value, "metricValue")


def _service_request(document: Json, notes: Notes) -> ServiceRequest:
    def offers(item: Json) -> list[Offer]:
        sla = Sla(*_sla_names(item), [], 0)
        if not (listed := _each(item, "services", lambda service: _offer(service, sla))):
            empty.append(sla.provider)
        return listed

    empty: list[str] = []
    request = ServiceRequest(
        _joined(document, "sla", offers),
        _joined(document, "preferences", lambda block: _each(block, "priority", _service_preference)),
        _joined(document, "monitoring", _monitored_services),
        notes,
    )
    notes.about(empty, "an SLA lists no service to rank, for", "only services are ranked in this form")
    return request


def _offer(item: Json, sla: Sla) -> Offer:
    service = _name(item, "type", False), _each(item, "targets", _target)
    return Offer(_name(item, "service_id", False), sla, None if item.get("targets") is None else service)


def _service_preference(item: Json) -> tuple[str, str, float]:
    return _name(item, "sla_id", False), _name(item, "service_id", False), _weight(item)


def _monitored_services(block: Json) -> list[Monitored]:
    def read(item: Json) -> Monitored:
        names = _name(item, "service_id"), _name(item, "service_parent_id", False), _name(item, "type", False)
        return Monitored(*names, provider, _each(item, "metrics", _service_metric))

    provider = _name(block, "provider")
    return _each(block, "services", read)


def _service_metric(item: Json) -> Metric:
    """One broken probe must not fail the whole request, and with it every deployment."""
    value = item.get("metricValue")
    broken = not math.isfinite(value) if type(value) is float else value in _NO_FIGURE
    return (_name(item, "metricName"), None) if broken else _metric(item)
