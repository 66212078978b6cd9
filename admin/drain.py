"""ballastctl drain and undrain: stop sending logins to hosts, and start again. Their sessions go on."""

from __future__ import annotations

import argparse
import contextlib
import math
import sys
import time
from collections.abc import Iterator
from typing import Any, TextIO

from ballast.admin import hostlist, who
from ballast.balancer.status import busiest_first
from ballast.common import cli, values
from ballast.common.config import Config
from ballast.common.errors import BallastError, Diagnostic
from ballast.common.names import counted, is_host, printable
from ballast.common.settings import DATA_HOST, servers
from ballast.common.settings.cluster import CLUSTER_URL
from ballast.server.call import NotRunningError, ask, ask_server

Json = dict[str, Any]

POLL_SECONDS = 0.5


def configure(parser: argparse.ArgumentParser) -> None:
    duration = cli.flag_type(values.positive_seconds)
    hostlist.add_hosts_argument(parser)
    parser.add_argument("--reason", metavar="TEXT", default="", help="shown to users who are turned away")
    parser.add_argument(
        "--for",
        dest="seconds",
        metavar="DURATION",
        type=duration,
        help="such as 90s, 30m, 2h or 1d (default: until undrain)",
    )
    parser.add_argument(
        "--wait", action="store_true", help="show who remains, detached work included, until nobody does"
    )
    parser.add_argument(
        "--timeout", metavar="DURATION", type=duration, help="wait this long at most, then exit with 1"
    )
    cli.add_config_flag(parser)
    cli.add_json_flag(parser)


def configure_undrain(parser: argparse.ArgumentParser) -> None:
    hostlist.add_hosts_argument(parser)
    cli.add_config_flag(parser)
    cli.add_json_flag(parser)


def _change(config: Config, command: str, words: list[str], **arguments: Any) -> list[Json]:
    """The answer for each host."""
    if len(words) == 1 and is_host(words[0]) and "keep" not in arguments:
        # The form that a server still knows if it has not been restarted since an upgrade.
        answers = [ask(config, command, host=words[0], **arguments)]
    else:
        answers = []
        for batch in hostlist.batches(hostlist.find_hosts(config, words)):
            answers += ask(config, f"{command}_hosts", hosts=batch, **arguments)
    cli.print_diagnostics(_other_servers_unaware(config))
    return answers


def _other_servers_unaware(config: Config) -> Iterator[Diagnostic]:
    with contextlib.suppress(BallastError):  # a server older than this command, or a fault in data_host
        if config.entry(CLUSTER_URL):
            if not _is_in_step(config):
                hint = "they learn of it once this server is in step with them; until then, run it on each"
                yield Diagnostic("warning", "the other servers may not know of this yet", hint)
        elif config.entry(DATA_HOST) and (count := len(set(servers(config)))) > 1:
            hint = "run it on each, or join them with cluster_url"
            yield Diagnostic("warning", f"only this server knows of this, and data_host names {count}", hint)


def _is_in_step(config: Config) -> bool:
    try:
        return bool(ask_server(config, "in_step"))
    except NotRunningError:
        return False


def run(args: argparse.Namespace) -> int:
    config, waits = Config.load(args.config), args.wait or args.timeout is not None
    # Coming back to wait for a drain must not wipe its reason, or its end.
    keep = {"keep": True} if waits and not (args.reason or args.seconds) else {}
    answers = _change(config, "drain", args.hosts, reason=args.reason, seconds=args.seconds, **keep)
    emptied = sorted({alias for answer in answers for alias in answer["emptied"]})
    result = {**answers[0], "emptied": emptied, "hosts": answers}
    if not args.json:
        for answer in answers:
            left = answer["drain_remaining"]
            print(
                f"{answer['host']} is drained {f'for {cli.duration(left)}' if left else 'until you undrain it'}."
            )
        if emptied:
            cli.print_diagnostics([Diagnostic("warning", "no host is left for: " + ", ".join(emptied))])
    if waits:
        hosts = [answer["host"] for answer in answers]
        result |= _wait(config, hosts, args.timeout or math.inf, sys.stderr if args.json else sys.stdout)
    if args.json:
        cli.print_json(result)
    return 1 if waits and not result["empty"] else 0


def run_undrain(args: argparse.Namespace) -> int:
    answers = _change(Config.load(args.config), "undrain", args.hosts)
    if args.json:
        cli.print_json({**answers[0], "hosts": answers})
        return 0
    for answer in answers:
        print(
            f"{answer['host']} " + ("is no longer drained." if answer["was_drained"] else "was not drained.")
        )
    return 0


def _wait(config: Config, hosts: list[str], timeout: float, out: TextIO) -> Json:
    """Returns once every host is known to be empty at one time, or a drain has ended, or time is up."""
    began, shown = time.monotonic(), None
    deadline = began + timeout
    while True:
        try:
            found = ask(config, "occupants", hosts=hosts, waited=time.monotonic() - began)["hosts"]
        except BallastError as error:  # a restart should not end the wait
            found = [{"host": host, "drained": True, "users": [], "unknown": error.message} for host in hosts]
        users = [user for host in found for user in host["users"]]
        unknown = {host["host"]: host["unknown"] for host in found if host["unknown"]}
        undrained = [host["host"] for host in found if not host["drained"]]
        # CPU and memory change with every report, which is no reason to print the table again.
        news = (
            [(user["host"], user["uid"], user["sessions"], bool(user["detached"])) for user in users],
            unknown,
        )
        if news != shown and (users or unknown):
            shown = news
            print("\n".join(_remaining(config, users, unknown)), file=out, flush=True)
        if undrained:
            fault = f"no longer drained, so new logins may arrive: {', '.join(undrained[:10])}"
        elif not users and not unknown:
            print(f"Nobody remains on {_naming(hosts)}.", file=out, flush=True)
            return {"empty": True, "users": [], "unknown": {}}
        elif time.monotonic() >= deadline:
            fault = f"not known to be empty after {cli.duration(timeout)}; the drain stays"
        else:
            time.sleep(max(min(POLL_SECONDS + len(hosts) / 1000, deadline - time.monotonic()), 0))
            continue
        cli.print_diagnostics([Diagnostic("error", fault)])
        return {"empty": False, "users": users, "unknown": unknown}


def _naming(hosts: list[str]) -> str:
    return ", ".join(hosts) if len(hosts) <= 5 else f"these {len(hosts):,} hosts"


def _remaining(config: Config, users: list[Json], unknown: dict[str, str]) -> Iterator[str]:
    people = len({user["uid"] for user in users})
    yield f"\n{time.strftime('%H:%M:%S')} Waiting" + (f" for {counted(people, 'user')}:" if people else ":")
    if users:
        yield from who.lines(config, sorted(users, key=busiest_first), who.SHOWN_ROWS)
    for host, reason in list(unknown.items())[: who.SHOWN_ROWS]:
        yield printable(f"{host} is not known to be empty: {reason}.")
    if len(unknown) > who.SHOWN_ROWS:
        yield f"The same goes for {counted(len(unknown) - who.SHOWN_ROWS, 'other host')}."
