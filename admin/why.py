"""ballastctl why: a user's picks, with the values that the best hosts had then."""

from __future__ import annotations

import argparse
import textwrap
from collections.abc import Iterator
from functools import cached_property
from typing import Any

from ballast.admin import record, tables
from ballast.common import cli, times, values
from ballast.common.config import Config
from ballast.common.names import printable
from ballast.common.settings.server import POOLS

Json = dict[str, Any]

SHOWN_PICKS, JSON_PICKS, MAX_PICKS = 5, 100, 100_000
SHOWN_AWAY = 3
MAX_EVENTS = 5000  # that are read, to tell which hosts were not up

_REASONS = {
    "best": "It had the lowest value",
    "last": "It was the user's last host",
    "sticky": "The user was within a sticky window there",
    "detached": "The user had detached work there",
    "last_resort": "It was a last resort: no host had a nonnegative value",
    "degraded": "It was degraded, but no host was up",
    "no_host": "No host could take the login",
    "cannot_answer": "The server knew of no host, so the client was left to find one",
    "no_policy": "The alias had no policy",
    "reached": "The client said that the login went there after all",
    "gave_up": "The client gave up",
}


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("user", metavar="USER", help="a name or a uid")
    parser.add_argument(
        "--at", metavar="TIME", type=cli.flag_type(times.end_of), help=f"picks up to then: {times.FORMS}"
    )
    parser.add_argument("--host", metavar="HOST", help="only picks of this host")
    parser.add_argument(
        "-n",
        "--limit",
        metavar="N",
        type=cli.flag_type(values.whole(1, MAX_PICKS)),
        help=f"how many picks (default: {SHOWN_PICKS}, or {JSON_PICKS} in JSON)",
    )
    cli.add_config_flag(parser)
    cli.add_json_flag(parser)


def run(args: argparse.Namespace) -> int:
    limit = args.limit or (JSON_PICKS if args.json else SHOWN_PICKS)
    config = Config.load(args.config)
    answer = record.search(config, "picks", limit, args.user, until=args.at, host=args.host)
    if args.json:
        cli.print_json(answer)
        return 0
    if not answer["picks"]:
        where = f" on {args.host}" if args.host else ""
        when = f" up to {times.show(args.at - 0.001)}" if args.at else ""
        print(printable(f"No pick is recorded for {args.user}{where}{when}."))
    else:
        absences = _Absences(config, answer["picks"][0]["time"])
        several = len(answer["servers"]) > 1
        print("\n\n".join("\n".join(_lines(pick, absences.at(pick), several)) for pick in answer["picks"]))
    tables.print_notes(answer["lacking"])
    return 0


class _Absences:
    """Which of an alias's hosts were not up at a pick."""

    def __init__(self, config: Config, latest: float) -> None:
        self._config = config
        self._changes = record.state_changes(config, MAX_EVENTS, latest)

    @cached_property
    def _pools(self) -> dict[str, list[str]]:
        return {host["host"]: host["pools"] for host in record.search(self._config, "hosts")["hosts"]}

    def at(self, pick: Json) -> list[Json]:
        pools = set(self._config.find(POOLS, pick["alias"]) or [pick["alias"]])
        return [
            each
            for each in record.not_up_at(self._changes, pick["time"])
            if each["state"] != "forgotten" and not pools.isdisjoint(self._pools.get(each["host"], pools))
        ]


def _lines(pick: Json, away: list[Json], name_the_server: bool) -> Iterator[str]:
    query = " ".join([pick["alias"] + ("-last" if pick["last"] else ""), *pick["args"]])
    source = f" from {pick['client_ip']}" if pick["client_ip"] else ""
    yield printable(
        f"{times.show(pick['time'])}  {pick['user']}{source}: {query} -> {pick['host'] or 'no host'}"
    )
    said = [_reason(pick)]
    if pick["failed"]:
        said.append(f"The client had failed to reach {', '.join(pick['failed'])}")
    if not pick["login"]:
        said.append("It was only a lookup")
    if pick["notice"]:
        said.append(f"The user was told: {pick['notice']}")
    if name_the_server:
        said.append(f"The server was {pick['server']}")
    yield from textwrap.wrap(
        printable(". ".join(said) + "."), 80, initial_indent="  ", subsequent_indent="  "
    )
    width = max((len(leader["host"]) for leader in pick["hosts"]), default=0)
    for leader in pick["hosts"]:
        mark = "*" if leader["host"] == pick["host"] else " "
        yield f"  {mark} {leader['host']:<{width}}  {cli.figure(leader['value']):>9}"
    for each in away[:SHOWN_AWAY]:
        cause = f": {each['detail']}" if each["detail"] and each["event"] == each["state"] else ""
        yield printable(f"    {each['host']} was {each['state']}{cause}")
    if len(away) > SHOWN_AWAY:
        yield f"    and {len(away) - SHOWN_AWAY} more were not up"


def _reason(pick: Json) -> str:
    best = [leader["value"] for leader in pick["hosts"][:2]]
    if pick["outcome"] == "best" and len(best) == 2 and best[0] == best[1]:
        return "It was drawn from the hosts that shared the lowest value"
    return _REASONS.get(pick["outcome"], str(pick["outcome"]))
