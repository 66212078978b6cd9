"""ballastctl keygen: writes the site's key, or one host's, so that only its owner can read it."""

from __future__ import annotations

import argparse
import math
import os

from ballast.common import cli, values
from ballast.common.config import DEFAULT_PATH, Config
from ballast.common.errors import BallastError
from ballast.common.keys import Holder, holder_of, host_key, last_revoked, read_key
from ballast.common.keys import write_key as write_key
from ballast.common.settings import KEY_FILE
from ballast.common.settings.server import REVOKED_KEYS


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", nargs="?", help="where to write it (default: key_file)")
    parser.add_argument(
        "-o", "--output", metavar="FILE", help="the same as FILE; with --host, - prints the key"
    )
    parser.add_argument(
        "--host",
        metavar="NAME",
        type=cli.flag_type(values.host),
        help="make a key from key_file that can report as this host alone; write NAME as `status` does",
    )
    cli.add_config_flag(parser)
    cli.add_json_flag(parser)


def run(args: argparse.Namespace) -> int:
    path = args.output or args.file
    if args.output and args.file:
        raise BallastError("two files are named", "give either FILE or --output FILE")
    if path == "-" and not args.host:
        raise BallastError("the site's key goes only to a file", "name one, or add --host NAME")
    has_settings = args.config or os.path.exists(DEFAULT_PATH)
    config = Config.load(args.config) if has_settings and (args.host or not path) else Config("", "")
    answer: dict[str, object]
    if not args.host:
        write_key(path := path or config.get(KEY_FILE))
        answer = {"key_file": path}
        said = (
            f"Wrote {path}. Copy it to each server, and make each agent's key with: ballastctl keygen --host"
        )
    elif not path:
        raise BallastError("a host's key needs a file", "add --output FILE, or --output - to print it")
    else:
        holder = _next_holder(config, args.host)
        key = host_key(_site_key(config), holder)
        if path == "-":
            print(key.decode())
            return 0
        write_key(path, key)
        answer = {"key_file": path, "host": holder.host, "number": holder.number}
        said = f"Wrote the key {holder} to {path}. Move it to that host's key_file, readable only by root."
    if args.json:
        cli.print_json(answer)
    else:
        print(said)
    return 0


def _next_holder(config: Config, host: str) -> Holder:
    revoked = last_revoked(config.find(REVOKED_KEYS) or {}, host)
    if math.isinf(revoked):
        hint = f"write {host}/N there, where N is the number of the last key that it had; a first key has 1"
        raise BallastError(f"every key of {host} is revoked", hint, config.place(REVOKED_KEYS))
    return Holder(host, int(revoked) + 1)


def _site_key(config: Config) -> bytes:
    path = config.get(KEY_FILE)
    if (key := read_key(path)) is None or holder_of(key):
        fault = "holds only a host's key" if key else "does not exist"
        hint = "run this on a server; if the site has no key yet, first run: ballastctl keygen"
        raise BallastError(f"the key file {path} {fault}", hint, config.place(KEY_FILE))
    return key
