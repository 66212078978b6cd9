"""ballastctl backup: a consistent copy of the database, made while the server runs or not."""

from __future__ import annotations

import argparse

from ballast.common import cli
from ballast.common.config import Config
from ballast.common.errors import BallastError, Diagnostic
from ballast.common.names import counted
from ballast.common.settings.server import DATA_DB
from ballast.server.call import NotRunningError, ask_server
from ballast.server.store.backup import copy_database


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", help="the copy; only an earlier backup is replaced")
    cli.add_config_flag(parser)
    cli.add_json_flag(parser)


def run(args: argparse.Namespace) -> int:
    config = Config.load(args.config)
    try:
        ask_server(config, "save")
    except NotRunningError:
        pass
    except BallastError as error:
        message = "the server could not save first, so the copy may lack its latest changes"
        cli.print_diagnostics([Diagnostic("warning", message, error.message)])
    counts = copy_database(config.get(DATA_DB), args.file)
    if args.json:
        cli.print_json({"file": args.file, **counts})
    else:
        print(f"Wrote {args.file}: {contents(counts)}.")
    return 0


def contents(counts: dict[str, int]) -> str:
    return ", ".join(counted(counts[f"{noun}s"], noun) for noun in ("user", "host", "drain"))
