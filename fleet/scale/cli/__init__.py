"""ballastctl scale: how many nodes a Kubernetes node group, or hosts a login pool, should have."""

from __future__ import annotations

import argparse

from ballast.common.cli import add_json_flag
from ballast.fleet.scale.cli import control, plan


def configure(parser: argparse.ArgumentParser) -> None:
    actions = parser.add_subparsers(dest="action", required=True, metavar="ACTION")
    for name, summary, add_flags in (
        ("plan", "show what would change, from a saved cluster or a login pool", plan.add_flags),
        ("run", "watch a cluster; with --apply, taint, add and delete its nodes", control.add_flags),
    ):
        action = actions.add_parser(name, help=summary, description=summary.capitalize() + ".")
        action.add_argument(
            "--nodegroups", metavar="FILE", required=name == "run", help="Escalator's node-group file"
        )
        action.add_argument(
            "--count-daemonsets", action="store_true", help="take daemonsets' requests off the capacity"
        )
        add_json_flag(action)
        add_flags(action)
        action.set_defaults(usage_error=action.error)


def run(args: argparse.Namespace) -> int:
    return control.run(args) if args.action == "run" else plan.run(args)
