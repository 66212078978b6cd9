"""ballastctl undrain: send logins to a drained host again."""

from __future__ import annotations

import argparse

from ballast.common import cli
from ballast.common.config import Config
from ballast.server.call import ask


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("host", metavar="HOST", help="its name, or the first part of it")
    cli.add_config_flag(parser)
    cli.add_json_flag(parser)


def run(args: argparse.Namespace) -> int:
    answer = ask(Config.load(args.config), "undrain", host=args.host)
    if args.json:
        cli.print_json(answer)
    else:
        print(
            f"{answer['host']} " + ("is no longer drained." if answer["was_drained"] else "was not drained.")
        )
    return 0
