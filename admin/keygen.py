"""ballastctl keygen: writes a new key that only its owner can read."""

from __future__ import annotations

import argparse
import os

from ballast.common import cli
from ballast.common.config import DEFAULT_PATH, Config
from ballast.common.keys import write_key as write_key
from ballast.common.settings import KEY_FILE


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", nargs="?", help="where to write it (default: key_file)")
    cli.add_config_flag(parser)
    cli.add_json_flag(parser)


def run(args: argparse.Namespace) -> int:
    has_settings = args.config or os.path.exists(DEFAULT_PATH)
    path = args.file or (Config.load(args.config) if has_settings else Config("", "")).get(KEY_FILE)
    write_key(path)
    if args.json:
        cli.print_json({"key_file": path})
    else:
        print(f"Wrote {path}. Copy it to each server and agent; clients need no key.")
    return 0
