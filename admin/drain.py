"""ballastctl drain and undrain: stop sending logins to a host, and start again. Its sessions go on."""

from __future__ import annotations

import argparse

from ballast.common import cli, values
from ballast.common.config import Config
from ballast.common.errors import Diagnostic
from ballast.server.call import ask


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("host", metavar="HOST", help="its name, or the first part of it")
    parser.add_argument("--reason", metavar="TEXT", default="", help="shown to users who are turned away")
    parser.add_argument(
        "--for",
        dest="seconds",
        metavar="DURATION",
        type=cli.flag_type(values.positive_seconds),
        help="such as 90s, 30m, 2h or 1d (default: until undrain)",
    )
    cli.add_config_flag(parser)
    cli.add_json_flag(parser)


def run(args: argparse.Namespace) -> int:
    answer = ask(Config.load(args.config), "drain", host=args.host, reason=args.reason, seconds=args.seconds)
    if args.json:
        cli.print_json(answer)
        return 0
    until = f"for {cli.duration(args.seconds)}" if args.seconds else "until you undrain it"
    print(f"{answer['host']} is drained {until}.")
    if answer["emptied"]:
        cli.print_diagnostics([Diagnostic("warning", "no host is left for: " + ", ".join(answer["emptied"]))])
    return 0


def configure_undrain(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("host", metavar="HOST", help="its name, or the first part of it")
    cli.add_config_flag(parser)
    cli.add_json_flag(parser)


def run_undrain(args: argparse.Namespace) -> int:
    answer = ask(Config.load(args.config), "undrain", host=args.host)
    if args.json:
        cli.print_json(answer)
    else:
        print(
            f"{answer['host']} " + ("is no longer drained." if answer["was_drained"] else "was not drained.")
        )
    return 0
