"""ballastctl explain: each host's value, the terms and branches behind it, and the winner."""

from __future__ import annotations

import argparse
import os
import pwd
import textwrap
from collections.abc import Iterator
from typing import Any

from ballast.common import cli, values
from ballast.common.config import Config
from ballast.common.names import printable
from ballast.server.call import ask

Json = dict[str, Any]

SHOWN_HOSTS = 20
_VERDICTS = {
    "best": "it has the lowest value",
    "last": "it is this user's last host",
    "sticky": "this user is within a sticky window there",
    "last_resort": "it is a last resort, as no host has a nonnegative value",
}


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("alias", metavar="ALIAS", help="an alias, or ALIAS-last")
    parser.add_argument("args", metavar="ARG", nargs="*", help="arg0, arg1 and so on")
    parser.add_argument("--uid", metavar="N", type=cli.uid, help="the user, by uid or name (default: you)")
    parser.add_argument(
        "--gid",
        metavar="N",
        type=cli.flag_type(values.whole(0, 2**32 - 1)),
        help="default: that user's group",
    )
    parser.add_argument("--client-ip", metavar="ADDRESS", default="127.0.0.1", help="default: %(default)s")
    parser.add_argument("--policy", metavar="TEXT", help="try this policy on the live data; nothing changes")
    parser.add_argument(
        "--all", action="store_true", help=f"show every host, not only the best {SHOWN_HOSTS}"
    )
    cli.add_config_flag(parser)
    cli.add_json_flag(parser)


def run(args: argparse.Namespace) -> int:
    if args.policy is not None:
        from ballast.policy import compile_policy

        cli.print_diagnostics(compile_policy(args.policy).warnings)
    uid = os.getuid() if args.uid is None else args.uid
    shown = None if args.all or args.json else SHOWN_HOSTS
    explanation = ask(
        Config.load(args.config),
        "explain",
        alias=args.alias,
        args=args.args,
        uid=uid,
        gid=_group_of(uid) if args.gid is None else args.gid,
        client_ip=args.client_ip,
        policy=args.policy,
        detail=shown,
    )
    if args.json:
        cli.print_json(explanation)
    else:
        print("\n".join(render(explanation, shown, cli.console().width)))
    return 0


def _group_of(uid: int) -> int:
    try:
        return pwd.getpwuid(uid).pw_gid
    except KeyError:
        return -1


def render(explanation: Json, shown: int | None, width: int) -> Iterator[str]:
    def wrapped(text: str, indent: str = "", hanging: str = "    ") -> Iterator[str]:
        for line in textwrap.wrap(
            printable(text, 100_000),
            width,
            initial_indent=indent,
            subsequent_indent=hanging,
            break_on_hyphens=False,
        ):
            yield line.replace(_GLUE, " ")

    hosts = explanation["hosts"][:shown]
    yield from wrapped(f"Policy: {' '.join(explanation['policy'].split())}")
    yield from wrapped(_verdict(explanation))
    # What is the same for every host is said once.
    shared = (
        [fact for fact in _facts(hosts[0]) if all(fact in _facts(host) for host in hosts)]
        if hosts[1:]
        else []
    )
    if shared:
        yield from wrapped(f"For all: {', '.join(shared)}")
    yield ""
    names = max((len(host["host"]) for host in hosts), default=0)
    for host in hosts:
        mark = "*" if host["host"] == explanation["winner"] else " "
        yield from wrapped(
            f"{host['host']:<{names}}  {cli.figure(host['value']):>11}  {_standing(host)}", f"{mark} "
        )
        yield from wrapped(", ".join(fact for fact in _facts(host) if fact not in shared), "      ", "      ")
    if hidden := len(explanation["hosts"]) - len(hosts):
        yield f"  and {hidden} more; --all shows them"


def _verdict(explanation: Json) -> str:
    who = f"uid {explanation['uid']}"
    if explanation["winner"] is None:
        return f"No host for {who}: {explanation['notice']}."
    why = _VERDICTS[explanation["outcome"]]
    if explanation["tied"]:
        why = f"it was drawn from the {len(explanation['tied'])} hosts that share the lowest value"
    notice = f" The user is told: {explanation['notice']}." if explanation["notice"] else ""
    return f"Winner for {who}: {explanation['winner']}; {why}.{notice}"


def _standing(host: Json) -> str:
    if host["state"] != "up":
        return str(host["state"]) + (f": {host['reason']}" if host["reason"] else "")
    if host["error"]:
        return f"last resort: {host['error']}"
    return "ruled out: the value is negative" if host["value"] < 0 else ""


_GLUE = "\N{OPEN BOX}"  # a space at which a line must not break


def _facts(host: Json) -> list[str]:
    facts = [f"{branch['test']} is {str(branch['taken']).lower()}" for branch in host["branches"]]
    for name, value in host["terms"].items():
        shown = f'"{value}"' if isinstance(value, str) else cli.figure(value)
        facts.append(f"{name}{_GLUE}={_GLUE}{shown}" + (f"{_GLUE}(unset)" if name in host["missing"] else ""))
    return facts
