"""What the INDIGO ranker 0.7 makes of a service's metrics."""

from __future__ import annotations

from collections.abc import Mapping

from ballast.fleet.rank.factors import fold

_TIMED = ("org.openstack.nova", "eu.indigo-datacloud.marathon", "eu.indigo-datacloud.chronos")
_MESOS = "eu.indigo-datacloud.mesos"
TYPES = (*_TIMED, _MESOS)
_POINTS = {"create": 100, "run": 100, "delete": 10}  # divided by the time that the step took
_UNITS = {"cpu": 1, "gpu": 1, "mem": 1024}  # that make one point, when free
_NAMES = [
    *(f"{step}_{part}" for step in _POINTS for part in ("result", "responseTime")),
    *(f"master.{resource}_{part}" for resource in _UNITS for part in ("total", "used")),
]
_SPELLINGS = {fold(name): name for name in _NAMES}
_SPELLINGS |= {fold(name.replace("pu_", "pus_")): name for name in _NAMES}  # Mesos itself says "cpus"


def spelling(name: str) -> str:
    return name if name in _NAMES else _SPELLINGS.get(fold(name), name)


def scores(service_type: str, values: Mapping[str, float]) -> tuple[dict[str, float], list[str]]:
    """The score of each metric that counts, and the metrics that would count with a usable partner.

    Metrics count in pairs. The time or the total carries the pair's score.
    """
    found: dict[str, float] = {}
    if service_type in _TIMED:
        pairs = [(f"{step}_responseTime", f"{step}_result") for step in _POINTS]
        for (time, result), points in zip(pairs, _POINTS.values(), strict=True):
            if result in values and values[result] != 1:
                found[time] = found[result] = 0.0
            elif result in values and values.get(time, 0) > 0:
                found[time], found[result] = points / values[time], 0.0
    elif service_type == _MESOS:
        pairs = [(f"master.{resource}_total", f"master.{resource}_used") for resource in _UNITS]
        for (total, used), unit in zip(pairs, _UNITS.values(), strict=True):
            if total in values and used in values:
                found[total], found[used] = (float(values[total]) - values[used]) / unit, 0.0
    else:
        pairs = []
    return found, [name for pair in pairs for name in pair if name in values and name not in found]
