"""The unprivileged part of a sample, which ends in a checked Report."""

from __future__ import annotations

import time

from ballast.agent.health import Health
from ballast.agent.hook_terms import apply_hook
from ballast.agent.hooks import run_hook
from ballast.agent.naming import Naming
from ballast.agent.options import Sampling
from ballast.agent.privileged import Findings
from ballast.agent.sources.devices import device_terms
from ballast.agent.sources.system import boot_id, system_terms
from ballast.common.errors import BallastError, Diagnostic
from ballast.common.names import is_address, is_host
from ballast.common.report import MAX_DEVICES, Report, check_report

LARGEST_INTEGER = 2**63 - 1  # msgpack has no larger


class Sampler:
    def __init__(self, options: Sampling) -> None:
        self._options = options
        self._naming = Naming(options)
        self._health = Health(options)
        self._load_hook_output: str | None = ""
        self._hooked_identity: tuple[str, list[str]] | None = None

    def sample(self, found: Findings, warnings: list[Diagnostic], reuse_hook: bool = False) -> Report:
        """With `reuse_hook`, load_hook's last output stands in for a new run."""
        options = self._options
        if options.load_hook and not reuse_hook:
            self._load_hook_output = run_hook("load_hook", options.load_hook, options.hook_timeout, warnings)
        report = self._measure(found, warnings)
        if None in (found.root_hook_output, self._load_hook_output) and self._hooked_identity:
            # If a hook names the host, one bad run must not bring a second host into the pool.
            report.host, report.pools = self._hooked_identity
        warnings += apply_hook(report, found.root_hook_output or "", "root_hook")
        warnings += apply_hook(report, self._load_hook_output or "", "load_hook")
        _require_identity(report)
        self._hooked_identity = report.host, report.pools
        if is_address(report.host) and not options.addresses and report.host not in report.addresses:
            report.addresses = [report.host]
        report.out = self._health.why_out(report.host, warnings)
        check_report(report)
        return report

    def _measure(self, found: Findings, warnings: list[Diagnostic]) -> Report:
        options = self._options
        host, addresses = self._naming.find(warnings)
        now = round(time.time(), 3)
        numbers = system_terms(options.proc)
        totals, devices = device_terms(options.proc, options.sys, options.disks, options.interfaces)
        numbers |= totals
        for terms in (numbers, *devices.values()):
            terms.update({term: float(count) for term, count in terms.items() if count > LARGEST_INTEGER})
        return Report(
            host=host,
            pools=options.pools,
            time=now,
            boot=boot_id(options.proc),
            uptime=numbers.get("uptime", 0.0),
            numbers=numbers,
            devices=devices if len(devices) <= MAX_DEVICES else {},
            sessions=found.sessions,
            detached=found.detached,
            addresses=addresses,
        )


def _require_identity(report: Report) -> None:
    if not report.pools:
        raise BallastError(
            "data_alias is not set, and no hook gave an alias", "write a line such as: data_alias login"
        )
    if not is_host(report.host):
        raise BallastError(f"{report.host!r} cannot serve as a host name", "set host_name")
