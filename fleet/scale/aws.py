"""Resizes AWS Auto Scaling groups, directly or by launching a fleet and attaching it."""

from __future__ import annotations

import contextlib
import logging
import math
import time
import uuid
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any

import boto3
from botocore.config import Config
from botocore.exceptions import BotoCoreError, ClientError
from botocore.parsers import ResponseParserError

from ballast.common.errors import BallastError
from ballast.fleet.scale.cluster import Node
from ballast.fleet.scale.groups import NodeGroup
from ballast.fleet.scale.machines import CloudGroup
from ballast.fleet.scale.requests import Json

log = logging.getLogger(__name__)

TAG = {"Key": "k8s.io/atlassian-escalator/enabled", "Value": "true"}
ATTACH_BATCH = 20  # the most that AttachInstances takes
ID_BATCH = 100  # the most that DescribeInstanceStatus takes
ROLE_REFRESH = 1800  # seconds; a role's credentials last an hour
_CONFIG = Config(connect_timeout=10, read_timeout=60, retries={"mode": "standard", "max_attempts": 4})
_HINT = (
    "check --aws-region, the credentials, and the rights in conf/scale/iam-policy.json; "
    "without AWS, use --cloud-command, or --cloud-provider none for a dry run"
)


@contextlib.contextmanager
def _calling(purpose: str) -> Iterator[None]:
    try:
        yield
    except (BotoCoreError, ClientError, ResponseParserError, ValueError) as error:  # the last: a bad endpoint
        raise BallastError(f"cannot {purpose}: {error}", _HINT) from None


def _batches(ids: list[str], size: int) -> list[list[str]]:
    return [ids[start : start + size] for start in range(0, len(ids), size)]


class _NoFleet(BallastError):
    """AWS has said no to a fleet, so none is left running."""


def _lifecycle(instance: Json, *states: str) -> bool:
    return bool(instance["LifecycleState"].startswith(states))


def _members(entry: Json) -> tuple[dict[str, int], tuple[int, ...]]:
    """The units of each instance that counts towards the desired size, and the weights that the group has."""
    overrides = entry.get("MixedInstancesPolicy", {}).get("LaunchTemplate", {}).get("Overrides", ())
    by_type = {
        kind.get("InstanceType"): int(kind["WeightedCapacity"])
        for kind in overrides
        if kind.get("WeightedCapacity")
    }
    counting = [
        each
        for each in entry["Instances"]
        if not _lifecycle(each, "Terminat", "Detach", "Standby", "EnteringStandby", "Warmed")
    ]
    usual = min(by_type.values(), default=1)
    in_resources = entry.get("DesiredCapacityType", "units") != "units"  # vcpu or memory-mib
    if in_resources and counting:
        usual = max(1, math.ceil(entry["DesiredCapacity"] / len(counting)))
    members = {
        each["InstanceId"]: int(each.get("WeightedCapacity") or by_type.get(each.get("InstanceType"), usual))
        for each in counting
    }
    weights = {*by_type.values(), *members.values()}
    return members, () if weights <= {1} else tuple(sorted(weights))


class AwsCloud:
    def __init__(self, region: str | None, role: str | None, sleep: Callable[[float], object] = time.sleep):
        self.region = region
        self.role = role
        self._sleep = sleep
        self._clients: dict[str, Any] = {}
        self._session: Any = None
        self._session_at = 0.0
        self._described: dict[str, Json] = {}
        self._members: dict[str, dict[str, int]] = {}

    def describe(self, group: NodeGroup, nodes: list[Node]) -> CloudGroup:
        name = group.cloud_name
        with _calling(f"describe the Auto Scaling group {name}"):
            paginator = self._client("autoscaling").get_paginator("describe_auto_scaling_groups")
            pages = paginator.paginate(AutoScalingGroupNames=[name])
            found = [entry for page in pages for entry in page["AutoScalingGroups"]]
        if not found:
            hint = "check cloud_provider_group_name and the region"
            raise BallastError(f'there is no Auto Scaling group "{name}"', hint)
        entry = self._described[name] = found[0]
        members, weights = _members(entry)
        self._members[name] = members
        cloud = CloudGroup(
            *(entry["MinSize"], entry["MaxSize"], entry["DesiredCapacity"], sum(members.values())),
            members=members,
            weights=weights,
            ended=frozenset(
                each["InstanceId"] for each in entry["Instances"] if _lifecycle(each, "Terminat")
            ),
            zones=tuple(entry.get("AvailabilityZones", ())),
        )
        return self._with_mismatches(cloud, members, nodes)

    def _with_mismatches(self, cloud: CloudGroup, members: dict[str, int], nodes: list[Node]) -> CloudGroup:
        joined = {node.machine for node in nodes if node.machine.startswith("i-")}
        try:
            found = self._instances(joined ^ members.keys())
        except BallastError as error:  # the counts alone still serve
            log.warning("%s", error)
            return cloud
        ending = {
            name for name, each in found.items() if each["State"]["Name"] in ("shutting-down", "terminated")
        }
        return replace(
            cloud,
            launched={name: found[name]["LaunchTime"].timestamp() for name in members if name in found},
            ended=cloud.ended | (ending - members.keys()),
            unknown=frozenset(joined - members.keys() - found.keys() - cloud.ended),
        )

    def enlarge(self, group: NodeGroup, count: int, target: int) -> None:
        with _calling(f"enlarge {group.cloud_name}"):
            if group.aws.launch_template_id:
                try:
                    return self._attach_fleet(group, self._launch_fleet(group, count), count)
                except (_NoFleet, ClientError) as error:  # not a timeout, after which a fleet may yet run
                    log.warning(
                        "%s: no fleet, so the Auto Scaling group is asked instead: %s", group.name, error
                    )
            self._client("autoscaling").set_desired_capacity(
                AutoScalingGroupName=group.cloud_name, DesiredCapacity=target, HonorCooldown=False
            )

    def terminate(self, group: NodeGroup, node: Node) -> None:
        # Any other machine is gone or going, and asking twice would lower the desired size twice.
        if node.machine in self._members[group.cloud_name]:
            self._end(node.machine, node.name)

    def abandon(self, group: NodeGroup, machine: str) -> None:
        self._end(machine, machine)

    def launch_times(self, nodes: list[Node]) -> dict[str, float]:
        names = {node.machine: node.name for node in nodes if node.machine.startswith("i-")}
        return {names[name]: each["LaunchTime"].timestamp() for name, each in self._instances(names).items()}

    def _end(self, machine: str, name: str) -> None:
        with _calling(f"terminate {name}"):
            self._client("autoscaling").terminate_instance_in_auto_scaling_group(
                InstanceId=machine, ShouldDecrementDesiredCapacity=True
            )

    def _instances(self, ids: Iterable[str]) -> dict[str, Json]:
        """By a filter, since asking by ID fails altogether if one is unknown."""
        found: dict[str, Json] = {}
        with _calling("describe instances"):
            for batch in _batches(sorted(ids), ID_BATCH):
                paginator = self._client("ec2").get_paginator("describe_instances")
                for page in paginator.paginate(Filters=[{"Name": "instance-id", "Values": batch}]):
                    for reservation in page["Reservations"]:
                        found |= {each["InstanceId"]: each for each in reservation["Instances"]}
        return found

    def tag(self, group: NodeGroup) -> None:
        """Marks a group that `describe` has seen, if its settings ask for that."""
        tags = self._described[group.cloud_name].get("Tags", ())
        if group.aws.tagging and not any(TAG.items() <= tag.items() for tag in tags):
            resource = {"ResourceId": group.cloud_name, "ResourceType": "auto-scaling-group"}
            with _calling(f"tag {group.cloud_name}"):
                self._client("autoscaling").create_or_update_tags(
                    Tags=[{**TAG, **resource, "PropagateAtLaunch": True}]
                )

    def _client(self, service: str) -> Any:
        if self._session is None or (self.role and time.monotonic() - self._session_at > ROLE_REFRESH):
            session = boto3.Session(region_name=self.region)
            if self.role:
                sts = session.client("sts", config=_CONFIG)
                keys = sts.assume_role(RoleArn=self.role, RoleSessionName="ballast-scale")["Credentials"]
                session = boto3.Session(
                    keys["AccessKeyId"], keys["SecretAccessKey"], keys["SessionToken"], session.region_name
                )
            self._session, self._session_at, self._clients = session, time.monotonic(), {}
        if service not in self._clients:
            self._clients[service] = self._session.client(service, config=_CONFIG)
        return self._clients[service]

    def _launch_fleet(self, group: NodeGroup, count: int) -> list[str]:
        options = group.aws
        subnets = self._described[group.cloud_name].get("VPCZoneIdentifier", "").split(",")
        overrides = [
            {key: value for key, value in (("SubnetId", subnet.strip()), ("InstanceType", kind)) if value}
            for subnet in subnets
            for kind in options.instance_types or [""]
        ]
        template = {
            "LaunchTemplateId": options.launch_template_id,
            "Version": options.launch_template_version or "$Default",
        }
        all_or_nothing = {
            "MinTargetCapacity": count,
            "SingleInstanceType": True,
            "AllocationStrategy": "lowest-price",
        }
        request = {
            "Type": "instant",
            "ClientToken": str(uuid.uuid4()),  # so that a retry launches no second fleet
            "LaunchTemplateConfigs": [
                {"LaunchTemplateSpecification": template, "Overrides": list(filter(None, overrides))}
            ],
            "TargetCapacitySpecification": {
                "TotalTargetCapacity": count,
                "DefaultTargetCapacityType": options.lifecycle,
            },
            "SpotOptions" if options.lifecycle == "spot" else "OnDemandOptions": all_or_nothing,
        }
        if options.tagging:
            request["TagSpecifications"] = [{"ResourceType": "fleet", "Tags": [TAG]}]
        answer = self._client("ec2").create_fleet(**request)
        if ids := [name for entry in answer.get("Instances", ()) for name in entry["InstanceIds"]]:
            return ids
        cause = next((error.get("ErrorMessage") for error in answer.get("Errors", ())), "no reason given")
        raise _NoFleet(f"AWS launched no fleet of {count}: {cause}", "offer more instance_type_overrides")

    def _attach_fleet(self, group: NodeGroup, ids: list[str], count: int) -> None:
        """Instances outside the group would run, and cost, for ever, so any failure ends them."""
        loose = ids
        try:
            if len(ids) < count:
                raise _NoFleet(f"AWS launched only {len(ids)} of a fleet of {count}", "check the quota")
            self._await_running(ids, group.aws.ready_timeout)
            for batch in _batches(ids, ATTACH_BATCH):
                self._client("autoscaling").attach_instances(
                    AutoScalingGroupName=group.cloud_name, InstanceIds=batch
                )
                loose = loose[len(batch) :]
        finally:
            with _calling(f"end the unattached instances {' '.join(loose)}"):
                for batch in _batches(loose, ID_BATCH):
                    self._client("ec2").terminate_instances(InstanceIds=batch)

    def _await_running(self, ids: list[str], timeout: float) -> None:
        deadline = time.monotonic() + timeout
        while not all(map(self._are_running, _batches(ids, ID_BATCH))):
            if time.monotonic() > deadline:
                hint = "raise aws.fleet_instance_ready_timeout"
                raise BallastError(f"the fleet was not running after {timeout:g} s", hint)
            self._sleep(1)

    def _are_running(self, ids: list[str]) -> bool:
        try:
            answer = self._client("ec2").describe_instance_status(InstanceIds=ids, IncludeAllInstances=True)
        except ClientError as error:
            if error.response["Error"]["Code"] == "InvalidInstanceID.NotFound":  # EC2 learns of them late
                return False
            raise
        states = [entry["InstanceState"]["Name"] for entry in answer["InstanceStatuses"]]
        return states.count("running") == len(ids)
