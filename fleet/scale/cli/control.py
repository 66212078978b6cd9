"""ballastctl scale run: the controller's flags, which include all of Escalator's, and its start."""

from __future__ import annotations

import argparse
import contextlib
import json
import os
import re
from collections.abc import Iterable
from typing import TYPE_CHECKING

from ballast.common import values
from ballast.common.cli import flag_type, print_diagnostics
from ballast.common.errors import Diagnostic
from ballast.common.extras import require_extra
from ballast.fleet.scale.cli import logs
from ballast.fleet.scale.cli.plan import load_groups, print_plans
from ballast.fleet.scale.times import parse_duration

if TYPE_CHECKING:
    from ballast.fleet.scale.cloud import Cloud
    from ballast.fleet.scale.controller import Controller, Outcome
    from ballast.fleet.scale.kube import Kube
    from ballast.fleet.scale.state import Store

PORT = 8080


def _seconds(text: str) -> float:
    """As Ballast writes times, or as Go does."""
    with contextlib.suppress(ValueError):
        if 0 < (seconds := parse_duration(text)) < 10**9:
            return seconds
    return values.positive_seconds(text)


def _address(text: str) -> tuple[str, int]:
    if text.startswith(":"):
        return "", values.port(text[1:])
    host, port = values.listener(text)
    return host or "127.0.0.1", port


def _prefix(text: str) -> str:
    if not re.fullmatch("[A-Za-z_][A-Za-z0-9_]*", text):
        raise ValueError(f'expected letters, digits and _, not "{text}"')
    return text


def _lease(text: str) -> tuple[str, str]:
    if not (match := re.fullmatch("([a-z0-9-]+)/([a-z0-9.-]+)", text)):
        raise ValueError(f'expected NAMESPACE/NAME, not "{text}"')
    return match[1], match[2]


def _name(text: str) -> str:
    if not re.fullmatch("[a-z0-9.-]+", text):
        raise ValueError(f'expected small letters, digits, . and -, not "{text}"')
    return text


def add_flags(parser: argparse.ArgumentParser) -> None:
    seconds = flag_type(_seconds)
    mode = parser.add_mutually_exclusive_group()
    mode.add_argument("--apply", action="store_true", help="make the changes")
    mode.add_argument("--drymode", action="store_true", help="only log them (the default)")
    add = parser.add_argument
    # Escalator's parser takes the negation of each switch.
    add("--no-drymode", "--no-leader-elect", action="store_true", help=argparse.SUPPRESS)
    add("--once", action="store_true", help="scan once, print the plans and exit")
    add("--scaninterval", metavar="TIME", type=seconds, default=60.0, help="between scans (default: 60s)")
    add("--kubeconfig", metavar="FILE", help="default: $KUBECONFIG, the pod's account, ~/.kube/config")
    add("--context", metavar="NAME", help="a context of the kubeconfig")
    level = flag_type(values.whole(0, 5))
    add(
        "-v",
        "--loglevel",
        metavar="N",
        type=level,
        default=4,
        help="2 errors, 3 warnings, 4 scans (the default)",
    )
    add("--logfmt", choices=["ascii", "json"], default="ascii", help="of the log (default: ascii)")
    keeper = parser.add_mutually_exclusive_group().add_argument
    keeper("--state", metavar="FILE", help="for node sizes and cool-downs (default: in ~/.local/state)")
    keeper(
        "--leader-elect",
        metavar="NAMESPACE/NAME",
        nargs="?",
        type=flag_type(_lease),
        const=(None, None),
        help="share a Lease with other replicas, and keep the state in it",
    )
    add = parser.add_argument_group("with --leader-elect").add_argument
    name = flag_type(_name)
    add(
        "--leader-elect-config-namespace",
        metavar="NAME",
        type=name,
        default="kube-system",
        help="of the Lease (default: kube-system)",
    )
    add(
        "--leader-elect-config-name",
        metavar="NAME",
        type=name,
        help="of the Lease (default: escalator-leader-elect)",
    )
    for flag, default, meaning in (
        ("lease-duration", 15, "others take over this long after the last renewal"),
        ("renew-deadline", 10, "the holder stops acting this long after it"),
        ("retry-period", 2, "between tries to take or renew it"),
    ):
        add(
            f"--leader-elect-{flag}",
            metavar="TIME",
            type=seconds,
            default=default,
            help=f"{meaning} (default: {default}s)",
        )
    add = parser.add_argument_group("metrics and health").add_argument
    add(
        "--address",
        type=flag_type(_address),
        # A Service and the kubelet's probes come to the pod's own address.
        default=("" if "KUBERNETES_SERVICE_HOST" in os.environ else "127.0.0.1", PORT),
        help=f"to serve on (default: 127.0.0.1:{PORT}; in a pod, :{PORT})",
    )
    add(
        "--metrics-prefix",
        metavar="NAME",
        type=flag_type(_prefix),
        default="ballast_scale",
        help="default: ballast_scale, beside Escalator's own names",
    )
    cloud = parser.add_argument_group("cloud")
    provider = cloud.add_mutually_exclusive_group().add_argument
    provider("--cloud-provider", choices=["aws", "none"], help="default: aws; none suits a dry run")
    provider("--cloud-command", metavar="COMMAND", help="resize through this command instead")
    add = cloud.add_argument
    add("--cloud-timeout", metavar="TIME", type=seconds, default=60.0, help="for the command (default: 60s)")
    add("--aws-region", metavar="REGION", help="default: $AWS_REGION, or the profile's")
    add("--aws-assume-role-arn", metavar="ARN", help="act as this role")


def _cloud(args: argparse.Namespace) -> Cloud | None:
    if args.cloud_command is not None:
        from ballast.fleet.scale.cloud import CommandCloud

        return CommandCloud(args.cloud_command, args.cloud_timeout)
    if args.cloud_provider == "none":
        return None
    require_extra("scale", "resizing through AWS", "boto3")
    from ballast.fleet.scale.aws import AwsCloud

    return AwsCloud(args.aws_region or os.environ.get("AWS_REGION"), args.aws_assume_role_arn)


def _store(args: argparse.Namespace, api: Kube) -> Store:
    from ballast.fleet.scale import lease, state

    if not args.leader_elect:
        file = state.FileStore(args.state or state.default_path(api.server))
        file.load()  # a damaged or busy file stops the start, and not each scan
        if args.apply:
            file.claim()
        return file
    namespace = args.leader_elect[0] or args.leader_elect_config_namespace
    name = args.leader_elect[1] or args.leader_elect_config_name
    # A single scan may be run inside the pod that leads, and must not pass for it.
    identity = (not args.once and os.environ.get("POD_NAME")) or f"{os.uname().nodename}_{os.getpid()}"
    store = lease.LeaseStore(api, namespace, name, identity, lease.Timings(*_timings(args)))
    store.trusts_clocks = args.once
    return store


def _timings(args: argparse.Namespace) -> tuple[float, float, float]:
    return args.leader_elect_lease_duration, args.leader_elect_renew_deadline, args.leader_elect_retry_period


def _controller(args: argparse.Namespace) -> Controller:
    require_extra("scale", "scale run", "kubernetes", "prometheus_client")
    groups, cloud = load_groups(args, lambda warnings: _say(args, warnings)), _cloud(args)
    from ballast.fleet.scale import controller, kube, metrics

    api = kube.connect(args.kubeconfig, args.context)
    provider = "command" if args.cloud_command else args.cloud_provider or "aws"
    measures = metrics.Metrics(args.metrics_prefix, provider)
    return controller.Controller(groups, api, cloud, _store(args, api), measures, args.apply)


def _say(args: argparse.Namespace, diagnostics: Iterable[Diagnostic]) -> None:
    (logs.log_diagnostics if args.logfmt == "json" else print_diagnostics)(diagnostics)


def run(args: argparse.Namespace) -> int:
    if args.apply and args.cloud_provider == "none":
        args.usage_error("--apply needs a cloud: AWS, or --cloud-command")
    duration, deadline, retry = _timings(args)
    if args.leader_elect and not duration > deadline > retry:
        args.usage_error(
            "the lease's duration, renew deadline and retry period must each be shorter than the one before, "
            f"and are {duration:g}s, {deadline:g}s and {retry:g}s"
        )
    logs.configure(args.loglevel, args.logfmt == "json", timed=not args.once)
    controller = _controller(args)
    if not args.apply:
        _say(args, [Diagnostic("note", "this is a dry run; --apply makes the changes")])
    try:
        return _once(args, controller) if args.once else _forever(args, controller)
    finally:
        controller.store.close()


def _once(args: argparse.Namespace, controller: Controller) -> int:
    outcome = controller.scan()
    as_json = args.json and bool(outcome.plans or not outcome.failed)
    print_plans(outcome.plans, as_json, lambda diagnostics: _say(args, diagnostics))
    _say(args, [error.diagnostic for error in outcome.errors])
    return int(outcome.failed)


def _forever(args: argparse.Namespace, controller: Controller) -> int:
    from ballast.fleet.scale import daemon, endpoint, report

    def publish(outcome: Outcome) -> None:
        if args.json:
            print(json.dumps({plan.name: report.as_json(plan) for plan in outcome.plans}), flush=True)

    slowest = sum(max(args.cloud_timeout, group.aws.ready_timeout) for group in controller.groups)
    health = endpoint.Health(args.scaninterval + slowest)
    address, port = args.address
    endpoint.serve(address, port, controller.metrics.registry, health)
    daemon.run_forever(controller, args.scaninterval, health, publish)
    return 0
