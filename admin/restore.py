"""ballastctl restore: checks a backup, puts it in the database's place, and keeps what it replaces."""

from __future__ import annotations

import argparse
import contextlib

from ballast.admin.backup import contents
from ballast.common import cli
from ballast.common.config import Config
from ballast.server import offline
from ballast.server.call import NotRunningError, ask_server


def configure(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "A server that systemd runs is restarted. Stop any other first."
    parser.add_argument(
        "file", metavar="FILE", help="a backup, or a database that an earlier restore replaced"
    )
    cli.add_config_flag(parser)
    cli.add_json_flag(parser)


def run(args: argparse.Namespace) -> int:
    config, restarts = Config.load(args.config), False

    def stop_server() -> None:
        nonlocal restarts
        with contextlib.suppress(NotRunningError):
            ask_server(config, "restart")
            restarts = True

    counts, kept = offline.restore(config, args.file, stop_server)
    if args.json:
        cli.print_json({"file": args.file, "replaced": kept, "restarts": restarts, **counts})
        return 0
    print(f"Restored {args.file}: {contents(counts)}.")
    if kept:
        print(f"The database that it replaced is now {kept}.")
    print("systemd is starting ballastd again." if restarts else "ballastd will load it when it starts.")
    return 0
