"""ballastctl forget: hosts that are gone, or a user's last hosts."""

from __future__ import annotations

import argparse

from ballast.admin import hostlist, people, tables
from ballast.common import cli
from ballast.common.config import Config
from ballast.common.names import printable
from ballast.server.call import ask
from ballast.server.people import is_uid, no_such_user


def configure(parser: argparse.ArgumentParser) -> None:
    hostlist.add_hosts_argument(parser, "*")
    parser.add_argument(
        "--user", metavar="USER", help="forget this user's last hosts instead; a name or a uid"
    )
    cli.add_config_flag(parser)
    cli.add_json_flag(parser)
    parser.set_defaults(usage_error=parser.error)


def run(args: argparse.Namespace) -> int:
    if bool(args.hosts) == (args.user is not None):
        args.usage_error("name either hosts, or --user USER")
    config = Config.load(args.config)
    return _forget_hosts(config, args) if args.hosts else _forget_last_hosts(config, args)


def _forget_hosts(config: Config, args: argparse.Namespace) -> int:
    batches = hostlist.batches(hostlist.find_hosts(config, args.hosts))
    gone = [host for batch in batches for host in ask(config, "forget_hosts", hosts=batch)]
    if args.json:
        cli.print_json({"hosts": gone})
        return 0
    for host in gone:
        print(f"Forgot {host['host']}.")
    tables.print_notes(
        f"{host['host']} comes back{', still drained,' if host['drained'] else ''} unless its agent is stopped"
        for host in gone
        if host["was_reporting"]
    )
    return 0


def _forget_last_hosts(config: Config, args: argparse.Namespace) -> int:
    (account,) = people.accounts_of(config, [args.user])
    answer = ask(config, "forget_last_hosts", uid=account["uid"])
    if not (answer["last_hosts"] or account["known"] or is_uid(args.user)):
        raise no_such_user(args.user)
    if args.json:
        cli.print_json(answer)
    elif not answer["last_hosts"]:
        print(printable(f"{args.user} has no last host."))
    else:
        for alias, host in answer["last_hosts"].items():
            print(printable(f"Forgot that {alias} last sent {args.user} to {host}."))
    return 0
