"""ballastctl reload: asks the server to take its settings file, and prints its verdict."""

from __future__ import annotations

import argparse

from ballast.common import cli
from ballast.common.config import Config
from ballast.common.errors import Diagnostic
from ballast.common.names import counted
from ballast.server.call import NotRunningError, ask_server


def configure(parser: argparse.ArgumentParser) -> None:
    parser.epilog = (
        "The server takes all of the file or none of it. Exit status: 0 if it was taken, 1 if not."
    )
    parser.add_argument(
        "--force", action="store_true", help="take even a policy that rules out every live host"
    )
    cli.add_config_flag(parser)
    cli.add_json_flag(parser)


def run(args: argparse.Namespace) -> int:
    try:
        verdict = ask_server(Config.load(args.config), "reload", force=args.force)
    except NotRunningError as error:
        hint = "start it, or check -c. A change of data_db needs a restart"
        raise NotRunningError(error.message, hint, error.place) from None
    found = list(map(Diagnostic.unpack, verdict["diagnostics"]))
    errors, warnings = (sum(each.severity == kind for each in found) for kind in ("error", "warning"))
    if args.json:
        cli.print_json({"ok": not errors, **verdict, "diagnostics": [each.as_json() for each in found]})
    else:
        cli.print_diagnostics(each for each in found if each.severity != "note")
        outcome = (
            f"refused, so the old settings stay in force; {counted(errors, 'error')}"
            if errors
            else "reloaded"
        )
        print(f"{verdict['path']}: {outcome}" + (f"; {counted(warnings, 'warning')}" if warnings else ""))
    return 1 if errors else 0
