"""A node group's settings, and the reader of Escalator's node-group file."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

from ballast.common.errors import BallastError, Diagnostic
from ballast.common.text import MIB
from ballast.fleet.scale.thresholds import Thresholds
from ballast.fleet.scale.times import parse_duration
from ballast.fleet.yamlfile import Value, read_yaml

T = TypeVar("T")

MAX_BYTES = 4 * MIB  # a group takes under 1 KiB
MAX_NUMBER = 10**9
EFFECTS = ("NoSchedule", "PreferNoSchedule", "NoExecute")

_LOWER = "taint_lower_capacity_threshold_percent"
_UPPER = "taint_upper_capacity_threshold_percent"
_UP = "scale_up_threshold_percent"
_KEYS = (
    *("name", "label_key", "label_value", "cloud_provider_group_name", "min_nodes", "max_nodes"),
    *(_LOWER, _UPPER, _UP, "slow_node_removal_rate", "fast_node_removal_rate"),
    *("scale_up_cool_down_period", "scale_up_cool_down_timeout", "scale_up_failure_threshold"),
    *("soft_delete_grace_period", "hard_delete_grace_period", "taint_effect", "dry_mode"),
    *("scale_on_starve", "max_node_age", "count_daemonsets", "aws"),
    *("unhealthy_node_grace_period", "health_check_newest_nodes_percent", "max_unhealthy_nodes_percent"),
)
_AWS_KEYS = (
    *("launch_template_id", "launch_template_version", "lifecycle"),
    *("fleet_instance_ready_timeout", "instance_type_overrides", "resource_tagging"),
)


@dataclass(frozen=True)
class HealthCheck:
    grace: float
    newest_percent: int
    max_unhealthy_percent: int


@dataclass(frozen=True)
class AwsOptions:
    launch_template_id: str = ""
    launch_template_version: str = ""
    lifecycle: str = "on-demand"
    ready_timeout: float = 60
    instance_types: tuple[str, ...] = ()
    tagging: bool = False


@dataclass(frozen=True)
class NodeGroup:
    """Times are in seconds. If both limits are 0, the cloud group's apply."""

    name: str
    label_key: str
    label_value: str
    cloud_name: str
    min_nodes: int
    max_nodes: int
    thresholds: Thresholds
    cool_down: float
    soft_grace: float
    hard_grace: float
    taint_effect: str = EFFECTS[0]
    dry_mode: bool = False
    scale_on_starve: bool = False
    count_daemonsets: bool = False
    max_node_age: float = 0
    join_timeout: float = 600
    failure_threshold: int = 3
    health: HealthCheck | None = None
    aws: AwsOptions = AwsOptions()


class InvalidGroups(BallastError):
    """Every fault of a file, so that one run is enough to mend it."""

    def __init__(self, faults: list[Diagnostic]) -> None:
        first = next(fault for fault in faults if fault.severity == "error")
        super().__init__(first.message, first.hint, first.place)
        self.faults = sorted(faults, key=lambda fault: fault.place.line)

    def render(self) -> str:
        return "\n".join(fault.render() for fault in self.faults)


def read_groups(path: str) -> tuple[list[NodeGroup], list[Diagnostic]]:
    return parse_groups(read_yaml(path, MAX_BYTES))


def parse_groups(root: Value) -> tuple[list[NodeGroup], list[Diagnostic]]:
    """The groups and any warnings."""
    found: list[Diagnostic] = []
    listing = root.require("node_groups")
    root.fields(["node_groups"], found)
    if not listing.items():
        raise listing.error("there are no node groups", "add one, as in conf/scale/nodegroups.yaml")
    groups: dict[str, NodeGroup] = {}
    for item in listing.items():
        group = _group(_Fields(item, _KEYS, found))
        if group.name and group.name in groups:
            fault = item.error(f'the name "{group.name}" is taken', "give each group its own name")
            found.append(fault.diagnostic)
        groups[group.name] = group
    if any(entry.severity == "error" for entry in found):
        raise InvalidGroups(found)
    return list(groups.values()), found


class _Fields:
    """One mapping. A wrong value is noted in `found` and replaced by its default, and reading goes on."""

    def __init__(self, mapping: Value, keys: tuple[str, ...], found: list[Diagnostic]) -> None:
        self.mapping = mapping
        self.found = found
        self.values = {key: value for key, value in mapping.fields(keys, found).items() if value.data != ""}
        self.failed: set[str] = set()

    def get(self, key: str, read: Callable[[Value], T], default: T, example: str = "") -> T:
        """A key that has an `example` is required."""
        if key not in self.values:
            if example:
                self.fail(key, f'"{key}" is missing or empty', f"add a line such as {key}: {example}")
            return default
        try:
            return read(self.values[key])
        except BallastError as error:
            self.fail(key, error.message, error.hint)
            return default

    def whole(self, key: str, low: int, high: int = MAX_NUMBER, default: int = 0, example: str = "") -> int:
        return self.get(key, lambda value: value.whole(low, high), default, example)

    def fail(self, key: str, message: str, hint: str) -> None:
        self.failed.add(key)
        self.found.append(self.values.get(key, self.mapping).error(message, hint).diagnostic)

    def order(self, holds: bool, small: str, relation: str, large: str) -> None:
        if not holds and not self.failed & {small, large}:
            written = self.values[small].text() if small in self.values else "0"
            self.fail(large, f"{large} must be {relation} {small}, which is {written}", "change either")


def _duration(value: Value) -> float:
    try:
        return parse_duration(value.text())
    except ValueError as error:
        raise value.error(str(error), "the units are ms, s, m and h; a day is 24h") from None


def _period(value: Value) -> float:
    if not (seconds := _duration(value)):
        raise value.expected("a duration above zero", "write one such as 2m")
    return seconds


def _thresholds(fields: _Fields) -> Thresholds:
    rule = Thresholds(
        lower=fields.whole(_LOWER, 1, example="10"),
        upper=fields.whole(_UPPER, 1, example="40"),
        up=fields.whole(_UP, 1, example="70"),
        slow_rate=fields.whole("slow_node_removal_rate", 0),
        fast_rate=fields.whole("fast_node_removal_rate", 0),
    )
    fields.order(rule.lower < rule.upper, _LOWER, "above", _UPPER)
    fields.order(rule.upper < rule.up, _UPPER, "above", _UP)
    slow, fast = "slow_node_removal_rate", "fast_node_removal_rate"
    fields.order(rule.slow_rate <= rule.fast_rate, slow, "at least", fast)
    return rule


def _health(fields: _Fields) -> HealthCheck | None:
    if "unhealthy_node_grace_period" not in fields.values:
        return None
    return HealthCheck(
        fields.get("unhealthy_node_grace_period", _period, 0.0),
        fields.whole("health_check_newest_nodes_percent", 1, 100, example="50"),
        fields.whole("max_unhealthy_nodes_percent", 0, 99),
    )


def _aws(fields: _Fields) -> AwsOptions:
    return AwsOptions(
        fields.get("launch_template_id", Value.text, ""),
        fields.get("launch_template_version", Value.text, ""),
        fields.get("lifecycle", lambda value: value.choice(["on-demand", "spot"]), "on-demand"),
        fields.get("fleet_instance_ready_timeout", _period, 60.0),
        fields.get("instance_type_overrides", lambda value: tuple(map(Value.text, value.items())), ()),
        fields.get("resource_tagging", Value.flag, False),
    )


def _join_timeout(fields: _Fields) -> float:
    """Escalator never reads this key, so a file that works there may hold anything in it."""
    if (value := fields.values.get("scale_up_cool_down_timeout")) is not None:
        try:
            return _period(value)
        except BallastError as error:
            fields.found.append(Diagnostic("warning", error.message, "10m is used instead", error.place))
    return NodeGroup.join_timeout


def _group(fields: _Fields) -> NodeGroup:
    cool_down = fields.get("scale_up_cool_down_period", _period, 0.0, "2m")
    group = NodeGroup(
        name=fields.get("name", Value.text, "", "batch"),
        label_key=fields.get("label_key", Value.text, "", "pool"),
        label_value=fields.get("label_value", Value.text, "", "batch"),
        cloud_name=fields.get("cloud_provider_group_name", Value.text, "", "batch-nodes"),
        min_nodes=fields.whole("min_nodes", 0),
        max_nodes=fields.whole("max_nodes", 0),
        thresholds=_thresholds(fields),
        cool_down=cool_down,
        join_timeout=max(cool_down, _join_timeout(fields)),
        soft_grace=fields.get("soft_delete_grace_period", _period, 0.0, "1m"),
        hard_grace=fields.get("hard_delete_grace_period", _period, 0.0, "10m"),
        taint_effect=fields.get("taint_effect", lambda value: value.choice(EFFECTS), EFFECTS[0]),
        dry_mode=fields.get("dry_mode", Value.flag, False),
        scale_on_starve=fields.get("scale_on_starve", Value.flag, False),
        count_daemonsets=fields.get("count_daemonsets", Value.flag, False),
        max_node_age=fields.get("max_node_age", _duration, 0.0),
        failure_threshold=fields.whole("scale_up_failure_threshold", 0, default=NodeGroup.failure_threshold),
        health=_health(fields),
        aws=fields.get("aws", lambda value: _aws(_Fields(value, _AWS_KEYS, fields.found)), AwsOptions()),
    )
    limits = (group.min_nodes, group.max_nodes)
    fields.order(limits == (0, 0) or limits[0] < limits[1], "min_nodes", "above", "max_nodes")
    soft, hard = "soft_delete_grace_period", "hard_delete_grace_period"
    fields.order(group.soft_grace < group.hard_grace, soft, "above", hard)
    return group
