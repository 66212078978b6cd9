"""ballast-gate's command line."""

from __future__ import annotations

import argparse
import gc
import importlib
import os

from ballast.common import VERSION
from ballast.common.config import DEFAULT_PATH, Config
from ballast.common.errors import run_command
from ballast.common.privileges import become, configured_identity
from ballast.gate.listener import Gate
from ballast.gate.log import WARNING, log
from ballast.gate.options import read_options


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="ballast-gate",
        description="On a bastion, carry each `ssh -J BASTION ALIAS` to the best host for its user.",
        epilog="It runs in the foreground. SIGHUP reads the settings again, and SIGTERM stops it; "
        "open logins go on. Exit status: 0 when stopped, 1 on failure, 2 on bad usage.",
    )
    parser.add_argument("-c", "--config", metavar="FILE", help=f"the settings file (default: {DEFAULT_PATH})")
    parser.add_argument("--version", action="version", version=f"ballast-gate {VERSION}")
    return parser


def _run(path: str | None) -> int:
    config = Config.load(path)
    identity = configured_identity(config)
    gate = Gate(read_options(config))
    # A login must not import late: an upgrade may have replaced the files, or run_user be unable to read them.
    importlib.import_module("ballast.client.old_refusals")
    become(identity)
    if os.geteuid() == 0:
        log(WARNING, "running as root, which the gate does not need once it listens; set run_user")
    gc.freeze()  # a collection in a login's process would copy the pages that it shares with this one
    gate.serve(lambda: read_options(Config.load(path)))
    return 0


def main(argv: list[str] | None = None) -> int:
    arguments = build_parser().parse_args(argv)
    return run_command(lambda: _run(arguments.config))
