"""ballastctl keygen: writes a new key that only its owner can read."""

from __future__ import annotations

import argparse
import os
import secrets

from ballast.common import cli
from ballast.common.config import DEFAULT_PATH, Config
from ballast.common.errors import BallastError, Place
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


def write_key(path: str | os.PathLike[str]) -> None:
    """Never replaces a key: that would cut off every agent that has the old one."""
    place = Place(os.fspath(path))
    try:
        descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
    except FileExistsError:
        hint = "to rotate keys, move it aside and name it as old_key_file; see docs/reliability.md"
        raise BallastError("a file is already there", hint, place) from None
    except OSError as error:
        raise BallastError(
            f"cannot write it: {error.strerror}", "run as root, or name another FILE", place
        ) from None
    try:
        os.write(descriptor, secrets.token_urlsafe(32).encode() + b"\n")
        os.fsync(descriptor)
    except OSError as error:
        os.unlink(path)
        raise BallastError(f"cannot write it: {error.strerror}", "free some space", place) from None
    finally:
        os.close(descriptor)
