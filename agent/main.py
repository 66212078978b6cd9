"""ballast-agent's flags, and its runs that end after one report."""

from __future__ import annotations

import argparse
import contextlib
import random
import time

from ballast.agent.helper import Helper
from ballast.agent.options import Delivery, Sampling
from ballast.agent.printed import format_report, parse_reports
from ballast.agent.privileged import Key
from ballast.agent.sampler import Sampler
from ballast.agent.send import deliver, explain_missing_key
from ballast.agent.state import StateFile
from ballast.common import VERSION, values
from ballast.common.cli import flag_type, print_diagnostics
from ballast.common.config import DEFAULT_PATH, Config
from ballast.common.errors import Diagnostic, run_command
from ballast.common.privileges import become, configured_identity
from ballast.common.report import Report
from ballast.common.settings.agent import RANDOM_WAIT
from ballast.common.text import read_text


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="ballast-agent",
        description="Sample this host's load and SSH sessions, and report to the Ballast servers.",
        epilog="Exit status: 0 if a server took the report, 1 if none did, 2 on bad usage.",
    )
    parser.add_argument("-c", "--config", metavar="FILE", help=f"the settings file (default: {DEFAULT_PATH})")
    parser.add_argument(
        "--interval",
        metavar="SECONDS",
        type=flag_type(values.positive_seconds),
        help="stay running and report this often (default: once)",
    )
    parser.add_argument("--no-wait", action="store_true", help="skip the delay set by random_wait")
    text = parser.add_mutually_exclusive_group()
    text.add_argument("--stdout", action="store_true", help="print the report as JSON and send nothing")
    text.add_argument("--stdin", action="store_true", help="send a report that --stdout printed earlier")
    parser.add_argument("--version", action="version", version=f"ballast-agent {VERSION}")
    return parser


def _send(report: Report, delivery: Delivery, key: bytes | None) -> int:
    outcomes = deliver(report, delivery.servers, key, delivery.timeout, delivery.any_one).values()
    accepted = None in outcomes
    severity = "warning" if accepted else "error"
    errors = [explain_missing_key(error, key, delivery.key_file) for error in outcomes if error]
    print_diagnostics([Diagnostic(severity, error.message, error.hint, error.place) for error in errors])
    return 0 if accepted else 1


def _forward(config: Config) -> int:
    delivery = Delivery.read(config)
    warnings: list[Diagnostic] = []
    key = Key(delivery.key_file).refresh(warnings)
    print_diagnostics(warnings)
    become(configured_identity(config))
    return max([_send(report, delivery, key) for report in parse_reports(read_text("-"), "standard input")])


def _run(args: argparse.Namespace) -> int:
    config = Config.load(args.config)
    if args.stdin:
        return _forward(config)
    delivery = None if args.stdout else Delivery.read(config)
    options = Sampling.read(config, args.interval)
    identity = configured_identity(config)
    wait = 0 if args.no_wait or args.stdout else random.uniform(0, config.get(RANDOM_WAIT))
    if args.interval:
        from ballast.agent.resident import Resident

        Resident(options, delivery, args.interval).run(identity, wait)
        return 0
    key = Key(delivery.key_file if delivery else None)
    time.sleep(wait)
    kept = StateFile(options)
    with contextlib.closing(Helper(options, key, kept.state)) as helper:
        become(identity)
        found = helper.gather()
    try:
        report = Sampler(options, kept.state).sample(found, found.warnings)
    finally:
        kept.save()
        print_diagnostics(found.warnings + kept.warnings)
    if delivery is None:
        print(format_report(report))
        return 0
    return _send(report, delivery, found.key)


def main(argv: list[str] | None = None) -> int:
    parser = build_parser()
    args = parser.parse_args(argv)
    if args.stdin and args.interval:
        parser.error("--stdin sends what it reads and exits, so it cannot take --interval")
    return run_command(lambda: _run(args))
