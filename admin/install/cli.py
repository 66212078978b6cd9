"""ballastctl install: sets a machine up as a server, a login host, a client or a bastion."""

from __future__ import annotations

import argparse
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from ballast.common import values
from ballast.common.cli import flag_type, print_diagnostics
from ballast.common.errors import BallastError
from ballast.common.names import is_alias
from ballast.common.settings.agent import host

if TYPE_CHECKING:
    from ballast.admin.install.steps import Step

ROLES = ("server", "agent", "client", "gate")
_SERVICES = {"server": "ballastd", "agent": "ballast-agent", "gate": "ballast-gate"}


def _prefix(text: str) -> Path | None:
    path = os.path.abspath(text)
    # Units and ballastrc each give a meaning to most other characters.
    if not text or not re.fullmatch(r"[\w./+@-]+", path):
        raise ValueError(f'expected a path of letters, digits and . / + @ _ -, not "{text and path}"')
    return None if os.path.realpath(path) == "/" else Path(path)


def _server(text: str) -> str:
    values.endpoint(text)
    return text


def _alias(text: str) -> str:
    if not is_alias(text):
        raise ValueError(f'expected a name of letters, digits, _ and -, not "{text}"')
    return text


def configure(parser: argparse.ArgumentParser) -> None:
    parser.epilog = (
        "It changes only what is missing or out of date, never overwrites the settings or a key, "
        "and starts nothing. Run it again after an upgrade."
    )
    add = parser.add_argument
    add(
        "roles",
        metavar="ROLE",
        nargs="+",
        choices=ROLES,
        help="server, agent (on a login host), client, or gate (on a bastion)",
    )
    add("-n", "--dry-run", action="store_true", help="show the plan and change nothing")
    add("--remove", action="store_true", help="undo it, but keep the settings, key, database and user")
    add(
        "--key",
        metavar="FILE",
        help="a key to copy if this machine has none: the site's for a server, or a host's own",
    )
    add(
        "--prefix",
        "--root",
        metavar="DIR",
        type=flag_type(_prefix),
        help="put everything under DIR, and leave this machine's accounts and systemd alone",
    )
    add = parser.add_argument_group("for the first /etc/ballastrc").add_argument
    add(
        "--server",
        metavar="HOST",
        type=flag_type(_server),
        action="append",
        help="a server; may be repeated (default on a server: this machine)",
    )
    add(
        "--host",
        metavar="HOST",
        type=flag_type(host),
        action="append",
        help="a login host, for when no server answers; may be repeated; a client or a gate needs one",
    )
    add("--alias", metavar="NAME", type=flag_type(_alias), default="login", help="the alias (default: login)")


def run(args: argparse.Namespace) -> int:
    from ballast.admin.install.plan import Choices, Plan, removal_steps

    roles = [role for role in ROLES if role in args.roles]
    if not (args.dry_run or args.prefix or os.geteuid() == 0):
        raise BallastError("changing the system needs root", "use sudo, or look first with --dry-run")
    if args.remove:
        _carry_out(list(removal_steps(roles, args.prefix)), args.dry_run)
        return 0
    plan = Plan(
        Choices(roles, args.prefix, tuple(args.server or ()), args.alias, tuple(args.host or ()), args.key)
    )
    _carry_out(plan.steps, args.dry_run)
    print_diagnostics(plan.warnings)
    services = " ".join(_SERVICES[role] for role in roles if role in _SERVICES)
    for task in plan.left_to_do() if plan.steps else ():
        print(f"\nby hand, {task}")
    if plan.steps and services and not (args.dry_run or args.prefix):
        print(f"\nnext, run: ballastctl check && systemctl enable --now {services}")
        print(f"after an upgrade: systemctl restart {services}")
    return 0


def _carry_out(steps: Sequence[Step], dry_run: bool) -> None:
    for step in steps:
        print(f"would {step.summary}" if dry_run else step.summary, flush=True)
        if not dry_run:
            step.apply()
    if not steps:
        print("nothing to do")
