"""The unprivileged part of a sample, which ends in a checked Report.

Whatever fails is named in the report's faults. Its last good figures are sent again, because a server from
before faults existed would take a missing figure for a small one.
"""

from __future__ import annotations

import time

from ballast.agent.accounts import AccountCache
from ballast.agent.checks import Checks
from ballast.agent.health import Health
from ballast.agent.hook_terms import apply_hook, lasting_lines, refuse_rubbish
from ballast.agent.hooks import run_hook
from ballast.agent.naming import Naming
from ballast.agent.options import Sampling
from ballast.agent.privileged import Findings
from ballast.agent.sources.devices import device_terms
from ballast.agent.sources.system import boot_id, seconds_up, system_terms
from ballast.agent.state import State
from ballast.common.errors import BallastError, Diagnostic, Place
from ballast.common.names import is_address, is_host, printable
from ballast.common.report import MAX_DEVICES, MAX_TEXT, Report, check_report

LARGEST_INTEGER = 2**63 - 1  # msgpack has no larger
MAX_CAUSE = 300
# A term from each file. Every kernel has the first four; the loss of another counts only on a host that had it.
ESSENTIAL_FILES = {"d_cpu": "stat", "load_1": "loadavg", "ram_total": "meminfo", "uptime": "uptime"}
OTHER_FILES = {
    "d_page_in": "vmstat",
    "d_io_ops": "diskstats",
    "d_net_ops": "net/dev",
    "pressure_cpu": "pressure",
}

Faults = dict[str, BallastError]


class Sampler:
    def __init__(self, options: Sampling, state: State | None = None) -> None:
        self._options = options
        self._state = state = state or State()
        self._naming = Naming(options, state)
        self._accounts = AccountCache(state.accounts)
        self.health = Health(options)
        self.checks = Checks(options, state.stuck)

    def sample(self, found: Findings, warnings: list[Diagnostic]) -> Report:
        options, faults = self._options, dict(found.faults)
        outputs = {"root_hook": found.root_hook_output, "load_hook": ""}
        self.checks.start()
        if options.load_hook:
            try:
                outputs["load_hook"] = run_hook(
                    "load_hook", options.load_hook, options.hook_timeout, self._state.stuck
                )
            except BallastError as error:
                faults["load_hook"] = error
        faults |= self.checks.faults()
        report = self._measure(faults, warnings)
        self._add_users(report, found)
        for setting, command in (("root_hook", options.root_hook), ("load_hook", options.load_hook)):
            if command:
                warnings += self._add_hook(report, setting, command, outputs[setting], faults)
        for what, fault in faults.items():
            report.faults[printable(what, MAX_CAUSE)[:MAX_TEXT]] = printable(fault.message, MAX_CAUSE)[
                :MAX_TEXT
            ]
            warnings.append(
                Diagnostic("warning", f"{fault.message}; this host is degraded", fault.hint, Place(what))
            )
        _require_identity(report)
        if is_address(report.host) and not options.addresses and report.host not in report.addresses:
            report.addresses = [report.host]
        report.out = self.health.why_out(report.host, warnings)
        check_report(report)
        return report

    def _measure(self, faults: Faults, warnings: list[Diagnostic]) -> Report:
        options, state = self._options, self._state
        host, addresses = self._naming.find(warnings)
        now = round(time.time(), 3)
        numbers = system_terms(options.proc)
        totals, devices = device_terms(options.proc, options.sys, options.disks, options.interfaces)
        numbers |= totals
        for terms in (numbers, *devices.values()):
            terms.update({term: float(count) for term, count in terms.items() if count > LARGEST_INTEGER})
        state.boot = boot_id(options.proc) or state.boot
        state.uptime = numbers.get("uptime") or seconds_up(options.proc)
        expected = ESSENTIAL_FILES | {
            term: file for term, file in OTHER_FILES.items() if term in state.numbers
        }
        if unread := [f"{options.proc}/{file}" for term, file in expected.items() if term not in numbers]:
            faults["system"] = BallastError(
                "cannot read " + ", ".join(unread), "check proc_root and the mount"
            )
            # A counter that stood still would make the host look idle.
            gauges = {term: value for term, value in state.numbers.items() if not term.startswith("d_")}
            numbers = gauges | {"uptime": state.uptime} | numbers
        state.numbers |= numbers
        return Report(
            host=host,
            pools=options.pools,
            time=now,
            boot=state.boot,
            uptime=state.uptime,
            numbers=numbers,
            devices=devices if len(devices) <= MAX_DEVICES else {},
            addresses=addresses,
            machine=options.machine,
        )

    def _add_users(self, report: Report, found: Findings) -> None:
        state = self._state
        if scan := found.scan:
            state.sessions, state.detached, state.known_io = scan.sessions, scan.detached, scan.known_io
            report.usage, report.credits = state.accounting.take(scan)
            report.accounts = self._accounts.of(scan.users)
        if self._options.user_load:
            report.sessions, report.detached = state.sessions, state.detached

    def _add_hook(
        self, report: Report, setting: str, command: str, output: str, faults: Faults
    ) -> list[Diagnostic]:
        outputs, key = self._state.hook_outputs, printable(f"{setting} {command}")
        try:
            if setting not in faults:
                refuse_rubbish(output, outputs.get(key, ""))
                outputs[key] = output
        except BallastError as error:
            faults[setting] = error
        if setting in faults:  # this also keeps the name and the pools that the hook gave
            apply_hook(report, lasting_lines(outputs.get(key, "")), setting)
        return apply_hook(report, output, setting)


def _require_identity(report: Report) -> None:
    if not report.pools:
        raise BallastError(
            "data_alias is not set, and no hook gave an alias", "write a line such as: data_alias login"
        )
    if not is_host(report.host):
        raise BallastError(f"{report.host!r} cannot serve as a host name", "set host_name")
