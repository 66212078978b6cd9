"""Turns a report, and the one before it, into the terms that policies read."""

from __future__ import annotations

import sys
from collections.abc import Mapping

from ballast.balancer.counters import usual_rates
from ballast.balancer.model import Host
from ballast.common.report import MAX_NUMBER, Report
from ballast.policy import perl
from ballast.policy.catalogue import TERMS

MINUTE = 60.0
JIFFIES = 100  # a second, as /proc counts them
SHORTEST_INTERVAL = 1e-3

_NUMERIC_TERMS = frozenset(name for name, term in TERMS.items() if not term.is_text and not term.yields)
# The kernel lets these step back a little, which means that no time passed in that mode.
_UNSTEADY = ("d_idle", "d_iowait")


def derive_terms(report: Report, name: str, before: Host | None) -> tuple[dict[str, float], dict[str, str]]:
    """The host's numbers and texts. Where a hook reports a term that is otherwise derived, the hook wins."""
    given = {"time": report.time, **report.numbers}
    texts = {"alias": " ".join(report.pools)}
    for term, text in report.texts.items():
        if term not in _NUMERIC_TERMS and not term.startswith("d_"):
            texts[term] = text
        elif abs(number := perl.number(text)) <= MAX_NUMBER:
            given[term] = number
    texts["host"], texts["fqdn"] = name, report.host

    if (
        before is None
        or has_rebooted(report, before)
        or given.get("uptime", 0) < before.numbers.get("uptime", 0)
    ):
        numbers = _rates(given, {}, {}, 0.0)
    else:
        interval, usual = _interval(report, before), None
        if interval >= SHORTEST_INTERVAL:
            usual = usual_rates(given, before.numbers, report.devices, before.devices, interval)
        numbers = usual or _rates(
            given, before.numbers, _device_gains(report.devices, before.devices), interval
        )
    numbers.update(given)
    if report.sessions is not None:
        numbers.setdefault("sessions", len(report.sessions))
    if "mem" not in numbers:
        if "ram_total" in numbers and "ram_available" in numbers:
            numbers["mem"] = (numbers["ram_total"] - numbers["ram_available"]) * 1024.0
        elif "ram" in numbers:
            numbers["mem"] = numbers["ram"] * 1024.0
    if "cpu_percent" not in numbers:
        percent = _cpu_percent(numbers, before.numbers if before else {})
        if percent is not None:
            numbers["cpu_percent"] = percent
    if before is not None and report.faults:
        _keep_last_known(report, before, numbers, texts)
    return numbers, texts


def _interval(report: Report, before: Host) -> float:
    """By uptime, which runs true when the host's clock is stepped."""
    if report.uptime and before.uptime:
        return report.uptime - before.uptime
    return report.time - before.time


def _keep_last_known(report: Report, before: Host, numbers: dict[str, float], texts: dict[str, str]) -> None:
    """A term that the host failed to measure must not turn into 1, which looks idle.

    Counters are not kept, since the next rate would then cover two intervals. A hook that overrode one of the
    agent's own terms keeps overriding it.
    """
    if hook_failed(report):
        for term in set(before.hooked).difference(report.hooked):
            if not term.startswith("d_"):
                numbers.pop(term, None)
                texts.pop(term, None)
    for term, number in before.numbers.items():
        if term not in texts and not term.startswith("d_"):
            numbers.setdefault(term, number)
    for term, text in before.texts.items():
        if term not in numbers:
            texts.setdefault(term, text)


def lists_sessions(report: Report) -> bool:
    """After a failed scan an agent repeats its last sessions, if it has them."""
    return report.sessions is not None and "scan" not in report.faults


def hook_failed(report: Report) -> bool:
    return "load_hook" in report.faults or "root_hook" in report.faults


def has_rebooted(report: Report, before: Host) -> bool:
    return report.boot != before.boot if report.boot and before.boot else report.uptime < before.uptime


def _device_gains(
    devices: Mapping[str, Mapping[str, float]], earlier: Mapping[str, Mapping[str, float]]
) -> dict[str, float]:
    """What each counter gained, over the devices on which it has a baseline and did not fall."""
    gains: dict[str, float] = {}
    spoilt = []
    for device, counters in devices.items():
        baseline = earlier.get(device, {})
        for counter, value in counters.items():
            gain = value - baseline[counter] if counter in baseline else -1
            if gain < 0:
                spoilt.append(counter)
            elif counter in gains:
                gains[counter] += gain
            else:
                gains[counter] = gain
    return dict.fromkeys(spoilt, -1) | gains if spoilt else gains


def _rates(
    given: Mapping[str, float], earlier: Mapping[str, float], gains: Mapping[str, float], interval: float
) -> dict[str, float]:
    rates = {}
    uptime = given.get("uptime", 0)
    for counter in (term for term in given if term.startswith("d_")):
        name = sys.intern(counter[2:])
        if counter not in earlier:
            if name in earlier:  # the counter was missing from the last report
                rates[name] = earlier[name]
            elif uptime >= SHORTEST_INTERVAL:
                rates[name] = given[counter] * MINUTE / uptime
            continue
        gain = gains[counter] if counter in gains else given[counter] - earlier[counter]
        if interval >= SHORTEST_INTERVAL and (gain >= 0 or counter in _UNSTEADY):
            rates[name] = gain * MINUTE / interval if gain > 0 else 0.0
        elif name in earlier:
            rates[name] = earlier[name]
    return rates


def _cpu_percent(numbers: Mapping[str, float], earlier: Mapping[str, float]) -> float | None:
    if "cpu" not in numbers:
        return None
    busy = numbers["cpu"] + numbers.get("other_cpu", 0)
    if "idle" in numbers:
        total = busy + numbers["idle"] + numbers.get("iowait", 0)
    else:
        total = numbers.get("cpus", 0) * JIFFIES * MINUTE
    return max(0.0, min(100.0, 100 * busy / total)) if total > 0 else earlier.get("cpu_percent")
