"""ballastctl scale plan: from a saved cluster, or for a login pool."""

from __future__ import annotations

import argparse
import dataclasses
import sys
import time
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

from ballast.common import values
from ballast.common.cli import add_config_flag, flag_type, print_diagnostics, print_json
from ballast.common.errors import BallastError, Diagnostic, Place, did_you_mean
from ballast.common.extras import require_extra
from ballast.fleet.scale.quantity import parse_size
from ballast.fleet.scale.thresholds import Thresholds
from ballast.fleet.scale.times import parse_time

if TYPE_CHECKING:
    from ballast.fleet.scale.groups import NodeGroup
    from ballast.fleet.scale.plan import Plan
    from ballast.fleet.scale.pool import PoolPlan

_RULE_FLAGS = {
    "up": ("PERCENT", "add hosts above this"),
    "upper": ("PERCENT", "drain slowly below this"),
    "lower": ("PERCENT", "drain fast below this"),
    "slow_rate": ("N", "hosts to drain slowly"),
    "fast_rate": ("N", "hosts to drain fast"),
}
_POOL_FLAGS = (*_RULE_FLAGS, "min_hosts", "max_hosts", "config")
_CLUSTER_FLAGS = ("count_daemonsets", "node_size", "state", "now")


def add_flags(parser: argparse.ArgumentParser) -> None:
    source = parser.add_mutually_exclusive_group(required=True)
    source.add_argument("--cluster", metavar="FILE", help="from kubectl get nodes,pods -A -o json (or yaml)")
    source.add_argument("--alias", metavar="NAME", help="size this login pool, from ballastd's data")
    add = parser.add_argument_group("with --cluster").add_argument
    add("--node-size", metavar="CPU,MEMORY", type=flag_type(parse_size), help="for groups with no node")
    add("--state", metavar="FILE", help="read node sizes and cool-downs that scale run kept")
    add("--now", metavar="TIME", type=flag_type(parse_time), help="plan as at this RFC 3339 time")
    add_config_flag(parser)
    add = parser.add_argument_group("with --alias").add_argument
    number = flag_type(values.whole(0, 10**6))
    for name, (metavar, meaning) in _RULE_FLAGS.items():
        default = getattr(Thresholds, name)
        add(
            f"--{name.replace('_', '-')}",
            metavar=metavar,
            type=number,
            help=f"{meaning} (default: {default})",
        )
    number = flag_type(values.whole(1, 10**6))
    add("--min-hosts", metavar="N", type=number, help="keep at least this many (default: 1)")
    add("--max-hosts", metavar="N", type=number, help="keep at most this many")


def run(args: argparse.Namespace) -> int:
    for name in _POOL_FLAGS if args.alias is None else _CLUSTER_FLAGS:
        if getattr(args, name) is not None and getattr(args, name) is not False:
            args.usage_error(f"--{name.replace('_', '-')} needs --{'cluster' if args.alias else 'alias'}")
    if args.alias is None and args.nodegroups is None:
        args.usage_error("--cluster needs --nodegroups")
    plans = _plan_groups(args) if args.alias is None else [_plan_pool(args)]
    print_plans(plans, args.json)
    return int(any(plan.failed for plan in plans))


def print_plans(
    plans: Sequence[Plan | PoolPlan],
    as_json: bool,
    say: Callable[[list[Diagnostic]], None] = print_diagnostics,
) -> None:
    from ballast.fleet.scale import report

    if as_json:
        print_json({plan.name: report.as_json(plan) for plan in plans})
    elif plans:
        print("\n\n".join(map(report.as_text, plans)))
    sys.stdout.flush()
    say([entry for plan in plans for entry in plan.diagnostics])


def load_groups(
    args: argparse.Namespace, say: Callable[[list[Diagnostic]], None] = print_diagnostics
) -> list[NodeGroup]:
    require_extra("scale", "reading a node-group file", "yaml")
    from ballast.fleet.scale.groups import read_groups

    groups, warnings = read_groups(args.nodegroups)
    say(warnings)
    if args.count_daemonsets:
        return [dataclasses.replace(group, count_daemonsets=True) for group in groups]
    return groups


def _plan_groups(args: argparse.Namespace) -> list[Plan]:
    groups = load_groups(args)
    from ballast.common.text import read_text
    from ballast.fleet.scale import dump, state
    from ballast.fleet.scale.offline import dump_warnings, plan_cluster

    memories = state.decode(read_text(args.state), args.state) if args.state else {}
    with dump.collector_paused():
        cluster = dump.read_cluster(args.cluster)
        print_diagnostics(dump_warnings(cluster))
        now = time.time() if args.now is None else args.now
        return plan_cluster(groups, cluster, now, memories, args.node_size)


def _plan_pool(args: argparse.Namespace) -> PoolPlan:
    from ballast.common.config import Config
    from ballast.fleet.scale.cluster import UNLIMITED
    from ballast.fleet.scale.pool import plan_pool

    rule, low, high = Thresholds(), 1, UNLIMITED
    if args.nodegroups:
        groups = {group.name: group for group in load_groups(args)}
        if args.alias not in groups and len(groups) > 1:
            hint = did_you_mean(args.alias, groups, "name a group after the alias, or leave out --nodegroups")
            raise BallastError(f'no group is named "{args.alias}"', hint, Place(args.nodegroups))
        group = groups.get(args.alias) or next(iter(groups.values()))
        rule, low, high = group.thresholds, group.min_nodes, group.max_nodes or UNLIMITED
    given = {name: getattr(args, name) for name in _RULE_FLAGS if getattr(args, name) is not None}
    rule, low, high = dataclasses.replace(rule, **given), args.min_hosts or low, args.max_hosts or high
    if not rule.lower < rule.upper < rule.up:
        args.usage_error(
            f"--lower, --upper and --up must rise, and are {rule.lower}, {rule.upper}, {rule.up}"
        )
    if low > high:
        args.usage_error(f"the minimum of {low} hosts is above the maximum of {high}")
    return plan_pool(args.ask(Config.load(args.config), "status"), args.alias, rule, low, high)
