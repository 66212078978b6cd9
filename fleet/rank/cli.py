"""ballastctl rank: which cloud provider should get a deployment."""

from __future__ import annotations

import argparse
import dataclasses
import logging
import os
import sys
from typing import TYPE_CHECKING

from ballast.common import values
from ballast.common.cli import add_json_flag, console, flag_type, print_diagnostics, print_json, table
from ballast.common.errors import BallastError, Diagnostic, Place
from ballast.common.extras import require_extra
from ballast.common.text import read_text
from ballast.fleet.rank import factors, request, shape, store

if TYPE_CHECKING:
    import ssl

    from ballast.fleet.rank.rules import Rules


def configure(parser: argparse.ArgumentParser) -> None:
    actions = parser.add_subparsers(dest="action", required=True, metavar="ACTION")
    for name, summary, add_flags in (
        ("providers", "rank the providers or services in a request, and show why", _providers_flags),
        ("serve", "answer the INDIGO Orchestrator's requests over HTTP", _serve_flags),
    ):
        action = actions.add_parser(name, help=summary, description=summary[0].upper() + summary[1:] + ".")
        add_flags(action)
        action.add_argument("-r", "--rules-file", metavar="FILE", help="how a target and a metric score")
        action.add_argument("--all-services", action="store_true", help="score more than an SLA's first")
        action.add_argument(
            "--form",
            choices=shape.FORMS,
            default=shape.AUTO,
            help="services for an Orchestrator from 2.2 on, providers for an older one"
            " (default: auto, by the request's shape)",
        )
        action.set_defaults(usage_error=action.error)


def _providers_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("request", metavar="REQUEST", help="a JSON file, or - for standard input")
    parser.add_argument("--sla-priority", metavar="FILE", help="a factor for each type of target")
    parser.add_argument("--metric-normalization", metavar="FILE", help="a factor for each metric")
    parser.add_argument(
        "--detail",
        metavar="N",
        type=flag_type(values.whole(0, 10**6)),
        default=50,
        help="show the targets and metrics of the best N providers (default: 50)",
    )
    add_json_flag(parser)


def _serve_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    for name, metavar, summary in (
        ("sla_priority", "SLA_FILE", "a factor for each type of target"),
        ("metric_normalization", "METRIC_FILE", "a factor for each metric"),
    ):
        # Not nargs="?", with which argparse refuses a flag between the two files.
        add(name, metavar=metavar, help=f"{summary}; --form services needs neither file").required = False
    port = flag_type(values.whole(0, 65535))
    add("-p", "--port", metavar="N", type=port, default=8080, help="default: 8080; 0 takes a free one")
    add("--address", default="127.0.0.1", help="to listen on (default: 127.0.0.1)")
    add("--allow-host", metavar="NAME", action="append", default=[], help="a DNS name that clients use")
    add("--token-file", metavar="FILE", help="holds the token that changing factors then needs")
    add("--state-dir", metavar="FOLDER", help="for posted factors (default: beside each factor file)")
    add = parser.add_argument_group("TLS").add_argument
    add("--tls-cert", metavar="FILE", help="a PEM certificate chain")
    add("--tls-key", metavar="FILE", help="its key, if that is in a file of its own")
    add("-k", "--keystore-path", metavar="FILE", help="a PKCS #12 keystore instead")
    add("-P", "--password", help="the keystore's (default: $BALLAST_KEYSTORE_PASSWORD)")


def run(args: argparse.Namespace) -> int:
    from ballast.fleet.rank.rules import read_rules

    needs_files = args.action == "serve" and (args.sla_priority or args.form != shape.SERVICES)
    if needs_files and args.metric_normalization is None:
        args.usage_error("give SLA_FILE and METRIC_FILE, or neither with --form services")
    sla, sla_warnings = factors.read_factors(args.sla_priority, factors.SLA_DEFAULTS)
    metric, metric_warnings = factors.read_factors(args.metric_normalization, factors.METRIC_DEFAULTS)
    rules = read_rules(args.rules_file)
    if args.all_services:
        rules = dataclasses.replace(rules, all_services=True)
    print_diagnostics([*sla_warnings, *metric_warnings, *rules.warnings])
    return (_serve if args.action == "serve" else _providers)(args, sla, metric, rules)


def _providers(args: argparse.Namespace, sla: factors.Factors, metric: factors.Factors, rules: Rules) -> int:
    from ballast.fleet.rank import ranking, report

    source = "standard input" if args.request == "-" else args.request
    asked = request.parse_request(read_text(args.request, request.MAX_BYTES), source, args.form)
    result = ranking.rank(asked, sla, metric, rules)
    if args.json:
        print_json(result.response())
    else:
        headings, rows = report.as_table(result, args.detail)
        nothing = f"No {headings[0].lower()} is ranked."
        console().print(table(headings, rows, report.NUMERIC) if rows else nothing)
        if unranked := report.unranked(result):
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


def _tls(args: argparse.Namespace) -> ssl.SSLContext | None:
    from ballast.common.web import load_tls
    from ballast.fleet.rank.keystore import load_keystore

    if args.keystore_path and args.tls_cert:
        args.usage_error("give --keystore-path or --tls-cert, not both")
    if args.tls_key and not args.tls_cert:
        args.usage_error("--tls-key needs --tls-cert")
    if args.password is not None and not args.keystore_path:
        args.usage_error("--password needs --keystore-path")
    if not args.keystore_path:
        return load_tls(args.tls_cert, args.tls_key) if args.tls_cert else None
    password = os.environ.get("BALLAST_KEYSTORE_PASSWORD") if args.password is None else args.password
    if password is None:
        hint = "set BALLAST_KEYSTORE_PASSWORD, or give --password"
        raise BallastError("the keystore needs its password", hint, Place(args.keystore_path))
    return load_keystore(args.keystore_path, password)


def _store(
    base: factors.Factors, factor_file: str | None, name: str, folder: str | None
) -> store.FactorStore:
    if not folder and not factor_file:
        return store.FactorStore(base, "")
    kept = store.FactorStore(
        base, os.path.join(folder, name) if folder else store.custom_path(factor_file or "", name)
    )
    if kept.posted:
        logging.info("%s overrides %s", kept.path, ", ".join(kept.posted))
    if not os.access(os.path.dirname(kept.path) or ".", os.W_OK):
        logging.warning("%s cannot be written, so posts will fail; see --state-dir", kept.path)
    return kept


def _serve(args: argparse.Namespace, sla: factors.Factors, metric: factors.Factors, rules: Rules) -> int:
    require_extra("rank", "rank serve", "aiohttp")
    from ballast.common import web
    from ballast.common.keys import exposure_warnings
    from ballast.fleet.rank.server import ranker_app

    logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s", level=logging.INFO)
    tls, loopback = _tls(args), web.is_loopback(args.address)
    token = web.read_token(args.token_file) if args.token_file else None
    if token:
        print_diagnostics(exposure_warnings(args.token_file, "token file"))
    guard = web.Guard(loopback=loopback, token=token, names=args.allow_host, names_option="--allow-host")
    app = ranker_app(
        guard,
        _store(sla, args.sla_priority, store.SLA_CUSTOM, args.state_dir),
        _store(metric, args.metric_normalization, store.METRIC_CUSTOM, args.state_dir),
        rules,
        args.form,
    )
    if not loopback:
        logging.info(
            "answering to addresses, and to the names %s (--allow-host)", ", ".join(sorted(guard.names))
        )
        if not token:
            logging.info("factors cannot be changed without --token-file")
        elif not tls:
            logging.warning("the token crosses the network in the clear; see --tls-cert")
    web.run_app(app, args.address, args.port, tls=tls, ready=lambda url: logging.info("serving on %s", url))
    return 0
