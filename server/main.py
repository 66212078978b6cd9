"""ballastd's command line."""

from __future__ import annotations

import argparse

from ballast.common import VERSION
from ballast.common.config import DEFAULT_PATH, Config
from ballast.common.errors import run_command


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="ballastd",
        description="The Ballast server: it takes agents' reports, and picks a host for each login.",
    )
    parser.add_argument("-c", "--config", metavar="FILE", help=f"the settings file (default: {DEFAULT_PATH})")
    parser.add_argument("--foreground", action="store_true", help="do not go into the background")
    parser.add_argument("--version", action="version", version=f"ballastd {VERSION}")
    return parser


def _run(args: argparse.Namespace) -> int:
    from ballast.server import daemon

    return daemon.run(Config.load(args.config), args.foreground)


def main(argv: list[str] | None = None) -> int:
    args = build_parser().parse_args(argv)
    return run_command(lambda: _run(args))
