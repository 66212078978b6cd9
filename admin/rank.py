"""ballastctl rank: which cloud provider should get a deployment."""

from __future__ import annotations

import argparse
import dataclasses
import os
import sys
from typing import TYPE_CHECKING

from ballast.admin.cli import add_json_flag, console, print_diagnostics, print_json, table
from ballast.common.errors import Diagnostic, Place
from ballast.common.text import read_text
from ballast.fleet.rank import factors, request, store

if TYPE_CHECKING:
    from ballast.fleet.rank.rules import Rules


def configure(parser: argparse.ArgumentParser) -> None:
    actions = parser.add_subparsers(dest="action", required=True, metavar="ACTION")
    for name, summary, add_flags in (
        ("providers", "rank the providers in a request, and show why", _providers_flags),
    ):
        action = actions.add_parser(name, help=summary, description=summary[0].upper() + summary[1:] + ".")
        add_flags(action)
        action.add_argument("-r", "--rules-file", metavar="FILE", help="how a target and a metric score")
        action.add_argument("--all-services", action="store_true", help="score more than an SLA's first")
        action.set_defaults(usage_error=action.error)


def _providers_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("request", metavar="REQUEST", help="a JSON file, or - for standard input")
    parser.add_argument("--sla-priority", metavar="FILE", help="a factor for each type of target")
    parser.add_argument("--metric-normalization", metavar="FILE", help="a factor for each metric")
    add_json_flag(parser)


def run(args: argparse.Namespace) -> int:
    from ballast.fleet.rank.rules import read_rules

    sla, sla_warnings = factors.read_factors(args.sla_priority, factors.SLA_DEFAULTS)
    metric, metric_warnings = factors.read_factors(args.metric_normalization, factors.METRIC_DEFAULTS)
    rules = read_rules(args.rules_file)
    if args.all_services:
        rules = dataclasses.replace(rules, all_services=True)
    print_diagnostics([*sla_warnings, *metric_warnings, *rules.warnings])
    return _providers(args, sla, metric, rules)


def _providers(args: argparse.Namespace, sla: factors.Factors, metric: factors.Factors, rules: Rules) -> int:
    from ballast.fleet.rank import ranking, report

    source = "standard input" if args.request == "-" else args.request
    asked = request.parse_request(read_text(args.request, request.MAX_BYTES), source)
    result = ranking.rank(asked, sla, metric, rules)
    if args.json:
        print_json(result.response())
    else:
        headings, rows = report.as_table(result, asked)
        unranked = [(entry.name, entry.reason) for entry in result.entries if entry.reason]
        console().print(table(headings, rows, report.NUMERIC) if rows else "No provider is ranked.")
        if unranked:
            console().print("", table(["NOT RANKED", "REASON"], unranked))
    sys.stdout.flush()
    print_diagnostics(result.warnings)
    for given, name in (
        (args.sla_priority, store.SLA_CUSTOM),
        (args.metric_normalization, store.METRIC_CUSTOM),
    ):
        if (
            given
            and os.path.exists(path := store.custom_path(given, name))
            and not os.path.samefile(path, given)
        ):
            print_diagnostics([Diagnostic("note", "only rank serve applies these factors", "", Place(path))])
    return 0
