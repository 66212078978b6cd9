"""ballastctl import: loads the users and last hosts of a Ballast 2.5 dump."""

from __future__ import annotations

import argparse

from ballast.common import values
from ballast.common.cli import add_config_flag, add_json_flag, flag_type, print_diagnostics, print_json
from ballast.common.config import Config
from ballast.common.errors import Diagnostic

MAX_WARNINGS = 10
HOSTS_PER_BATCH = 50


def configure(parser: argparse.ArgumentParser) -> None:
    parser.epilog = (
        "It works whether or not the server is running, and a second run changes nothing: "
        "a user's history is replaced only by a longer one, and a last host never. "
        "Hosts that reported within host_timeout come too, so that logins go on until they next do."
    )
    add_config_flag(parser)
    add_json_flag(parser)
    parser.add_argument(
        "dump", metavar="DUMP", help="the output of 2.5's ballastd --dump; - is standard input"
    )
    parser.add_argument(
        "--session-time",
        metavar="DURATION",
        type=flag_type(values.positive_seconds),
        default="1h",
        help="the average to assume where the dump's session time is negative (default: %(default)s)",
    )


def run(args: argparse.Namespace) -> int:
    from ballast.server.legacy.dumpfile import read_dump
    from ballast.server.legacy_flags.calls import change

    config = Config.load(args.config)
    dump = read_dump(args.dump)
    print_diagnostics(dump.warnings[:MAX_WARNINGS])
    if assumed := dump.assume_session_time(args.session_time):
        message = f"users whose session time 2.5 got wrong, now {args.session_time:g} s: {assumed}"
        print_diagnostics([Diagnostic("note", message, "their new sessions will correct it")])
    # Users come first, since the last hosts of uids that the server does not know get only a limited share.
    users = change(config, "import_users", list(dump.users.items()))
    last = change(config, "import_last", [(*key, host) for key, host in dump.last.items()])
    hosts = change(config, "import_hosts", list(dump.hosts.values()), batch=HOSTS_PER_BATCH)
    counts = {
        name: {"imported": sum(taken), "kept": len(taken) - sum(taken)}
        for name, taken in (("users", users), ("last_hosts", last))
    }
    if args.json:
        print_json({**counts, "hosts": {"imported": sum(hosts), "skipped": len(hosts) - sum(hosts)}})
        return 0
    for name, count in counts.items():
        print(f"{name.replace('_', ' ')}: {count['imported']} imported, {count['kept']} already here")
    print(f"hosts: {sum(hosts)} imported, {len(hosts) - sum(hosts)} stale or already here")
    return 0
