"""ballastctl scale: how many nodes a Kubernetes node group, or hosts a login pool, should have."""

from __future__ import annotations

import argparse
import dataclasses
import json
import logging
import os
import re
import sys
import time
from collections.abc import Sequence
from typing import TYPE_CHECKING

from ballast.common import values
from ballast.common.cli import add_config_flag, add_json_flag, flag_type, print_diagnostics, print_json
from ballast.common.errors import BallastError, Diagnostic, Place, did_you_mean
from ballast.common.extras import require_extra
from ballast.fleet.scale.quantity import parse_size
from ballast.fleet.scale.thresholds import Thresholds
from ballast.fleet.scale.times import parse_time

if TYPE_CHECKING:
    from ballast.fleet.scale.cloud import Cloud
    from ballast.fleet.scale.controller import Controller, Outcome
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


def configure(parser: argparse.ArgumentParser) -> None:
    actions = parser.add_subparsers(dest="action", required=True, metavar="ACTION")
    for name, summary, add_flags in (
        ("plan", "show what would change, from a saved cluster or a login pool", _plan_flags),
        ("run", "watch a cluster; with --apply, taint, add and delete its nodes", _run_flags),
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


def _plan_flags(parser: argparse.ArgumentParser) -> None:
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


def _address(text: str) -> tuple[str, int]:
    host, port = values.listener("0.0.0.0" + text if text.startswith(":") else text)
    return host or "127.0.0.1", port


def _prefix(text: str) -> str:
    if not re.fullmatch("[A-Za-z_][A-Za-z0-9_]*", text):
        raise ValueError(f'expected letters, digits and _, not "{text}"')
    return text


def _lease(text: str) -> tuple[str, str]:
    if not (match := re.fullmatch("([a-z0-9-]+)/([a-z0-9.-]+)", text)):
        raise ValueError(f'expected NAMESPACE/NAME, not "{text}"')
    return match[1], match[2]


def _run_flags(parser: argparse.ArgumentParser) -> None:
    seconds = flag_type(values.positive_seconds)
    mode = parser.add_mutually_exclusive_group()
    mode.add_argument("--apply", action="store_true", help="make the changes")
    mode.add_argument("--drymode", action="store_true", help="only log them (the default)")
    add = parser.add_argument
    add("--once", action="store_true", help="scan once, print the plans and exit")
    add("--scaninterval", metavar="TIME", type=seconds, default=60.0, help="between scans (default: 60s)")
    add("--kubeconfig", metavar="FILE", help="default: $KUBECONFIG, the pod's account, ~/.kube/config")
    add("--context", metavar="NAME", help="a context of the kubeconfig")
    keeper = parser.add_mutually_exclusive_group().add_argument
    keeper("--state", metavar="FILE", help="for node sizes and cool-downs (default: in ~/.local/state)")
    keeper(
        "--leader-elect",
        metavar="NAMESPACE/NAME",
        nargs="?",
        type=flag_type(_lease),
        const=("kube-system", "ballast-scale"),
        help="share this Lease with other replicas, and keep the state in it "
        "(default: kube-system/ballast-scale)",
    )
    add = parser.add_argument_group("metrics").add_argument
    default = ("127.0.0.1", 8080)
    add("--address", type=flag_type(_address), default=default, help="to serve on (default: 127.0.0.1:8080)")
    add("--metrics-prefix", metavar="NAME", type=flag_type(_prefix), default="ballast_scale")
    cloud = parser.add_argument_group("cloud")
    provider = cloud.add_mutually_exclusive_group().add_argument
    provider("--cloud-provider", choices=["aws", "none"], help="default: aws; none suits a dry run")
    provider("--cloud-command", metavar="COMMAND", help="resize through this command instead")
    add = cloud.add_argument
    add("--cloud-timeout", metavar="TIME", type=seconds, default=60.0, help="for the command (default: 60s)")
    add("--aws-region", metavar="REGION", help="default: $AWS_REGION, or the profile's")
    add("--aws-assume-role-arn", metavar="ARN", help="act as this role")


def run(args: argparse.Namespace) -> int:
    if args.action == "run":
        return _control(args)
    for name in _POOL_FLAGS if args.alias is None else _CLUSTER_FLAGS:
        if getattr(args, name) is not None and getattr(args, name) is not False:
            args.usage_error(f"--{name.replace('_', '-')} needs --{'cluster' if args.alias else 'alias'}")
    if args.alias is None and args.nodegroups is None:
        args.usage_error("--cluster needs --nodegroups")
    plans = _plan_groups(args) if args.alias is None else [_plan_pool(args)]
    _print_plans(plans, args.json)
    return int(any(plan.failed for plan in plans))


def _print_plans(plans: Sequence[Plan | PoolPlan], as_json: bool) -> None:
    from ballast.fleet.scale import report

    if as_json:
        print_json({plan.name: report.as_json(plan) for plan in plans})
    elif plans:
        print("\n\n".join(map(report.as_text, plans)))
    sys.stdout.flush()
    print_diagnostics(entry for plan in plans for entry in plan.diagnostics)


def _read_groups(args: argparse.Namespace) -> list[NodeGroup]:
    require_extra("scale", "reading a node-group file", "yaml")
    from ballast.fleet.scale.groups import read_groups

    groups, warnings = read_groups(args.nodegroups)
    print_diagnostics(warnings)
    if args.count_daemonsets:
        return [dataclasses.replace(group, count_daemonsets=True) for group in groups]
    return groups


def _plan_groups(args: argparse.Namespace) -> list[Plan]:
    groups = _read_groups(args)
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
        groups = {group.name: group for group in _read_groups(args)}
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


def _cloud(args: argparse.Namespace) -> Cloud | None:
    if args.cloud_command is not None:
        from ballast.fleet.scale.cloud import CommandCloud

        return CommandCloud(args.cloud_command, args.cloud_timeout)
    if args.cloud_provider == "none":
        return None
    require_extra("scale", "resizing through AWS", "boto3")
    from ballast.fleet.scale.aws import AwsCloud

    return AwsCloud(args.aws_region or os.environ.get("AWS_REGION"), args.aws_assume_role_arn)


def _controller(args: argparse.Namespace) -> Controller:
    require_extra("scale", "scale run", "kubernetes", "prometheus_client")
    groups, cloud = _read_groups(args), _cloud(args)
    from ballast.fleet.scale import controller, kube, lease, metrics, state

    api = kube.connect(args.kubeconfig, args.context)
    store: state.Store
    if args.leader_elect:
        # The lease is renewed between steps, so it must outlast the pause and the slowest step.
        slowest = max(args.cloud_timeout, *(group.aws.ready_timeout for group in groups))
        identity = f"{os.uname().nodename}_{os.getpid()}"
        namespace, name = args.leader_elect
        store = lease.LeaseStore(api, namespace, name, identity, 2 * args.scaninterval + slowest)
    else:
        store = state.FileStore(args.state or state.default_path(api.server))
        store.load()  # a damaged or busy file stops the start, and not each scan
        if args.apply:
            store.claim()
    return controller.Controller(groups, api, cloud, store, metrics.Metrics(args.metrics_prefix), args.apply)


def _control(args: argparse.Namespace) -> int:
    if args.apply and args.cloud_provider == "none":
        args.usage_error("--apply needs a cloud: AWS, or --cloud-command")
    controller = _controller(args)
    from ballast.fleet.scale import daemon, report

    def publish(outcome: Outcome) -> None:
        if args.json:
            print(json.dumps({plan.name: report.as_json(plan) for plan in outcome.plans}), flush=True)

    logging.basicConfig(format="%(message)s" if args.once else "%(asctime)s %(levelname)s %(message)s")
    logging.getLogger("ballast").setLevel(logging.INFO)
    if not args.apply:
        print_diagnostics([Diagnostic("note", "this is a dry run; --apply makes the changes")])
    try:
        if args.once:
            outcome = controller.scan()
            _print_plans(outcome.plans, args.json and bool(outcome.plans or not outcome.failed))
            print_diagnostics(error.diagnostic for error in outcome.errors)
            return int(outcome.failed)
        controller.metrics.serve(*args.address)
        daemon.run_forever(controller, args.scaninterval, publish)
        return 0
    finally:
        controller.store.close()
