"""ballastd's command line."""

from __future__ import annotations

import argparse

from ballast.common import VERSION
from ballast.common.cli import add_config_flag
from ballast.common.config import Config
from ballast.common.errors import run_command


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="ballastd",
        description="The Ballast server: it takes agents' reports, and picks a host for each login.",
        epilog="The database flags work whether or not the server is running. "
        "Exit status: 0 on success, 1 on failure or bad input, 2 on bad usage.",
    )
    add_config_flag(parser)
    mode = parser.add_mutually_exclusive_group()
    mode.add_argument("--foreground", action="store_true", help="do not go into the background")
    mode.add_argument(
        "--dump", metavar="REGEX", nargs="?", const="", help='print "key = value" for each key that matches'
    )
    mode.add_argument("--jsondump", metavar="REGEX", nargs="?", const="", help="print the same keys as JSON")
    mode.add_argument(
        "--add",
        metavar=("KEY", "VALUE"),
        nargs="*",
        help='store a value; with no arguments, read shell-quoted "key value" lines',
    )
    mode.add_argument(
        "--purge",
        metavar="REGEX",
        nargs="?",
        default=argparse.SUPPRESS,
        help="delete each key that matches; with no argument, read one pattern a line",
    )
    mode.add_argument(
        "--stats", action="store_true", help="count the last 7 days' picks in a log on standard input"
    )
    parser.add_argument("--version", action="version", version=f"ballastd {VERSION}")
    return parser


def _use_database(config: Config, args: argparse.Namespace) -> None:
    from ballast.server.legacy_flags import flags

    if args.dump is not None:
        flags.dump(config, args.dump)
    elif args.jsondump is not None:
        flags.jsondump(config, args.jsondump)
    elif args.add is not None:
        flags.add(config, args.add)
    else:
        flags.purge(config, args.purge)


def _run(args: argparse.Namespace) -> int:
    if args.stats:
        from ballast.server.legacy_flags.stats import print_stats

        print_stats()
    elif "purge" in args or (args.dump, args.jsondump, args.add) != (None, None, None):
        _use_database(Config.load(args.config), args)
    else:
        from ballast.server import daemon

        return daemon.run(Config.load(args.config), args.foreground)
    return 0


def main(argv: list[str] | None = None) -> int:
    args = build_parser().parse_args(argv)
    return run_command(lambda: _run(args))
