"""ballastctl explain: each host's value, the terms and branches behind it, and the winner."""

from __future__ import annotations

import argparse
import os
import pwd
import textwrap
from collections.abc import Collection, Iterator
from typing import Any

from ballast.common import cli, values
from ballast.common.config import Config
from ballast.common.errors import Diagnostic, Place
from ballast.common.names import printable
from ballast.server.call import ask
from ballast.server.people import is_uid

Json = dict[str, Any]

SHOWN_HOSTS = 20
_VERDICTS = {
    "best": "it has the lowest value",
    "last": "it is this user's last host",
    "sticky": "this user is within a sticky window there",
    "detached": "it has this user's detached work",
    "degraded": "it is the best of the degraded hosts, as no well host can be used",
    "last_resort": "it is a last resort, as no host has a nonnegative value",
}


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("alias", metavar="ALIAS", help="an alias, or ALIAS-last")
    parser.add_argument("args", metavar="ARG", nargs="*", help="arg0, arg1 and so on")
    parser.add_argument("--user", "--uid", metavar="USER", help="a name or a uid (default: you)")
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
    shown = None if args.all or args.json else SHOWN_HOSTS
    explanation = ask(
        Config.load(args.config),
        "explain",
        alias=args.alias,
        args=args.args,
        **_who(str(os.getuid()) if args.user is None else args.user, args.gid),
        client_ip=args.client_ip,
        policy=args.policy,
        detail=shown,
    )
    cli.print_diagnostics(map(_diagnostic, explanation["warnings"]))
    if args.json:
        cli.print_json(explanation)
    else:
        print("\n".join(render(explanation, shown, cli.console().width)))
    return 0


def _who(user: str, gid: int | None) -> Json:
    """By number wherever this machine knows it, since a server of 3.0 takes no name."""
    try:
        account = pwd.getpwuid(int(user)) if is_uid(user) else pwd.getpwnam(user)
        who: Json = {"uid": account.pw_uid, "gid": account.pw_gid}
    except (KeyError, ValueError):
        who = {"uid": int(user)} if is_uid(user) else {"user": user}
    return who if gid is None else {**who, "gid": gid}


def _diagnostic(warning: Json) -> Diagnostic:
    fields = ("file", "line", "label", "column", "width", "excerpt")
    place = Place(**{name: warning[name] for name in fields if warning.get(name)})
    return Diagnostic(warning["severity"], warning["message"], warning["hint"], place)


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
    # What is the same for every host is said once, except for the parts that add up to its value.
    facts = {host["host"]: _facts(host) for host in hosts}
    shared = set.intersection(*map(set, facts.values())) if hosts[1:] else set()
    if shared:
        yield from wrapped(
            "For all: " + ", ".join(fact for fact in facts[hosts[0]["host"]] if fact in shared)
        )
    yield ""
    names = max((len(host["host"]) for host in hosts), default=0)
    for host in hosts:
        mark = "*" if host["host"] == explanation["winner"] else " "
        yield from wrapped(
            f"{host['host']:<{names}}  {cli.figure(host['value']):>11}  {_standing(host)}", f"{mark} "
        )
        for line in (
            _equations(host.get("named", {})),
            [fact for fact in facts[host["host"]] if fact not in shared],
        ):
            yield from wrapped(", ".join(line), "      ", "      ")
    if hidden := len(explanation["hosts"]) - len(hosts):
        yield f"  and {hidden} more; --all shows them"


def _verdict(explanation: Json) -> str:
    who = explanation.get("user") or f"uid {explanation['uid']}"
    if explanation["winner"] is None:
        return f"No host for {who}: {explanation['notice']}."
    why = _VERDICTS[explanation["outcome"]]
    if explanation["tied"]:
        why = f"it was drawn from the {len(explanation['tied'])} hosts that share the lowest value"
    notice = f" The user is told: {explanation['notice']}." if explanation["notice"] else ""
    return f"Winner for {who}: {explanation['winner']}; {why}.{notice}"


def _standing(host: Json) -> str:
    notes = [] if host["state"] == "up" else [": ".join(filter(None, [host["state"], host["reason"]]))]
    if host["state"] in ("up", "degraded") and host["error"]:
        notes.append(f"last resort: {host['error']}")
    elif host["state"] in ("up", "degraded") and host["value"] < 0:
        notes.append("ruled out: the value is negative")
    return "; ".join(notes)


_GLUE = "\N{OPEN BOX}"  # a space at which a line must not break


def _facts(host: Json) -> list[str]:
    tests = [f"{branch['test']} is {str(branch['taken']).lower()}" for branch in host["branches"]]
    return tests + _equations(host["terms"], host["missing"])


def _equations(values: Json, missing: Collection[str] = ()) -> list[str]:
    shown = {name: _shown(name, value) for name, value in values.items()}
    return [
        f"{name}{_GLUE}={_GLUE}{value}" + f"{_GLUE}(unset)" * (name in missing)
        for name, value in shown.items()
    ]


def _shown(name: str, value: str | float | None) -> str:
    """Many bytes are shown as a policy would write them."""
    if isinstance(value, str):
        return f'"{value}"'
    if value and name.endswith(("_bytes", "recommended_ram")):
        for suffix, power in zip("PTGM", (50, 40, 30, 20), strict=True):
            if value >= 2**power:
                return f"{value / 2**power:.4g}{suffix}"
    return cli.figure(value)
