"""Whole cycles against the mock API server, with moto or the example command as the cloud."""

import boto3
import pytest

from ballast.common.errors import BallastError
from ballast.fleet.scale import aws
from ballast.fleet.scale.cloud import CommandCloud
from ballast.fleet.scale.cluster import NO_DELETE
from ballast.fleet.scale.controller import Controller
from ballast.fleet.scale.kube import connect
from ballast.fleet.scale.metrics import Metrics
from ballast.fleet.scale.state import FileStore
from tests.fleet.scale.api_server import refusal
from tests.fleet.scale.objects import NOW, groups, names, node, nodes, pod
from tests.support import ROOT

GROUP = {"AutoScalingGroupName": "batch-asg"}


class Site:
    def __init__(self, api, folder):
        self.api, self.folder, self.now, self.controller = api, folder, NOW, None

    def start(self, cloud, *changes, apply=True):
        """Starts a controller, in place of any that runs."""
        self.stop()
        kube, store = connect(str(self.folder / "kubeconfig"), None), FileStore(str(self.folder / "kept"))
        self.controller = Controller(groups(*changes), kube, cloud, store, Metrics(), apply, lambda: self.now)

    def stop(self):
        if self.controller:
            self.controller.store.close()

    def scan(self, after=0):
        self.now += after
        outcome = self.controller.scan()
        assert not outcome.failed, list(map(str, outcome.errors))
        return outcome.plans[0]

    def errors(self):
        return "\n".join(map(str, self.controller.scan().errors))

    def metric(self, name, **labels):
        labels["node_group"] = "batch"
        return self.controller.metrics.registry.get_sample_value(f"ballast_scale_{name}", labels)


class AutoScaling:
    def __init__(self, api, url):
        self.api = api
        session = boto3.Session("made-up", "made-up", region_name="us-east-1")
        self.ec2, self.asg = (session.client(name, endpoint_url=url) for name in ("ec2", "autoscaling"))
        data = {"ImageId": self.ec2.register_image(Name="node")["ImageId"], "InstanceType": "t3.large"}
        made = self.ec2.create_launch_template(LaunchTemplateName="node", LaunchTemplateData=data)
        self.template = made["LaunchTemplate"]["LaunchTemplateId"]
        self.asg.create_auto_scaling_group(
            **GROUP,
            MinSize=0,
            MaxSize=40,
            DesiredCapacity=2,
            LaunchTemplate={"LaunchTemplateId": self.template, "Version": "1"},
            VPCZoneIdentifier=self.ec2.describe_subnets()["Subnets"][0]["SubnetId"],
        )
        self.join()

    def describe(self):
        return self.asg.describe_auto_scaling_groups()["AutoScalingGroups"][0]

    def desired(self):
        return self.describe()["DesiredCapacity"]

    def running(self):
        found = self.ec2.describe_instances(Filters=[{"Name": "instance-state-name", "Values": ["running"]}])
        return sum(len(reservation["Instances"]) for reservation in found["Reservations"])

    def join(self):
        for instance in self.describe()["Instances"]:
            if (name := instance["InstanceId"]) not in self.api.nodes:
                self.api.add(node(name, providerID=f"aws:///us-east-1a/{name}"))


@pytest.fixture
def site(api, tmp_path):
    made = Site(api, tmp_path)
    yield made
    made.stop()


@pytest.fixture
def amazon(api, moto):
    return AutoScaling(api, moto)


@pytest.fixture
def command(tmp_path, monkeypatch):
    monkeypatch.setenv("CLOUD_DIR", str(tmp_path))
    (tmp_path / "batch-asg.size").write_text("4")
    return CommandCloud(str(ROOT / "conf/scale/cloud-command"), 60)


def script(tmp_path, body, timeout=60):
    (tmp_path / "cloud").write_text(body)
    return CommandCloud(f"sh {tmp_path / 'cloud'}", timeout)


def test_up_down_to_zero_and_up_again_across_restarts(api, site, amazon):
    def restart():
        site.start(aws.AwsCloud(None, None), {"min_nodes": 0, "taint_effect": "NoExecute"})

    restart()
    api.add(*(pod("500m") for _ in range(5)))
    assert (site.scan().add, amazon.desired()) == (2, 4)
    assert site.metric("node_changes_total", action="add") == 2

    restart()
    assert (site.scan(after=119).locked, amazon.desired()) == (True, 4)
    assert site.metric("node_group_scale_lock") == 1
    amazon.join()
    assert site.scan(after=1).delta == 0
    assert site.metric("node_group_cpu_percent") == 62.5
    assert site.metric("node_group_node_registration_lag_seconds_count") == 2

    last = max(api.nodes)
    api.pods[:] = [pod("100m", on=last)]
    assert site.scan().delta == -4
    assert {taints[0]["effect"] for taints in api.taints().values()} == {"NoExecute"}
    first = site.scan(after=30)  # the pod still counts, so one node comes back
    assert (len(first.untaint), first.add, first.locked, len(api.taints())) == (1, 0, False, 3)

    api.pods[:] = [pod("100m", on=last, pool="other")]
    assert len(site.scan(after=31).delete) == 2
    assert len(site.scan(after=61).delete) == 1
    assert (list(api.nodes), amazon.desired(), amazon.running()) == ([last], 1, 1)
    site.scan(after=600)
    assert (api.nodes, amazon.desired(), amazon.running()) == ({}, 0, 0)
    assert site.metric("node_group_pods_evicted_total") == 1

    restart()
    api.pods[:] = [pod("900m"), pod("900m")]
    assert (site.scan().add, amazon.desired()) == (3, 3)


def test_a_node_outside_the_cloud_group_is_not_deleted(api, site, amazon):
    api.add(node("stray", tainted=999, providerID="aws:///us-east-1a/i-0"), pod("1"))
    site.start(aws.AwsCloud(None, None))
    assert "is not in batch-asg" in site.errors()
    assert ("stray" in api.nodes, amazon.desired()) == (True, 2)


def test_one_missing_cloud_group_does_not_hold_up_another(api, site, amazon):
    api.add(pod("1"), pod("1"))
    cloud = aws.AwsCloud("us-east-1", "arn:aws:iam::123456789012:role/scale")
    site.start(cloud, {"name": "lost", "cloud_provider_group_name": "lost"}, {})
    assert 'no Auto Scaling group "lost"' in site.errors()
    assert amazon.desired() == 3


@pytest.mark.parametrize("lifecycle", ["on-demand", "spot"])
def test_a_fleet_is_launched_and_attached(api, site, amazon, lifecycle, monkeypatch):
    monkeypatch.setattr(aws, "ATTACH_BATCH", 2)
    options = {"launch_template_id": amazon.template, "launch_template_version": "1", "lifecycle": lifecycle}
    options |= {"instance_type_overrides": ["t3.large"], "resource_tagging": True}
    api.add(pod("3500m"))
    site.start(aws.AwsCloud(None, None), {"aws": options})
    site.scan()
    described = amazon.describe()
    assert (described["DesiredCapacity"], len(described["Instances"]), amazon.running()) == (5, 5, 5)
    assert [tag["Key"] for tag in described["Tags"]] == [aws.TAG["Key"]]


def test_a_fleet_that_does_not_start_is_ended(api, site, amazon, monkeypatch):
    monkeypatch.setattr(aws.AwsCloud, "_are_running", lambda self, ids: False)
    options = {"launch_template_id": amazon.template, "launch_template_version": "1"}
    api.add(pod("3500m"))
    site.start(aws.AwsCloud(None, None), {"aws": options | {"fleet_instance_ready_timeout": "1ns"}})
    assert "the fleet was not running" in site.errors()
    assert (amazon.desired(), amazon.running()) == (2, 2)


@pytest.mark.parametrize(("apply", "change"), [(False, {}), (True, {"dry_mode": True})])
def test_a_dry_run_follows_on_from_itself_and_writes_nothing(api, site, command, tmp_path, apply, change):
    api.add(*nodes(3), node("cordoned", unschedulable=True))
    site.start(command, change, apply=apply)
    assert names(site.scan().taint) == ["n0", "n1"]
    assert names(site.scan(after=61).delete) == ["n0", "n1"]
    api.add(pod("1"))
    assert site.scan().add == 1
    assert site.scan().locked
    assert (api.writes(), (tmp_path / "batch-asg.size").read_text()) == ([], "4")
    assert not (tmp_path / "kept").exists()


def test_a_partial_list_changes_nothing(api, site, command):
    api.add(*nodes(4), *(pod("100m") for _ in range(20)))
    api.interfere = lambda method, path, query: (
        refusal(410) if path[-4:] == "pods" and len(query) > 2 else None
    )
    site.start(command)
    assert "cannot list pods" in site.errors()
    assert api.writes() == []


def test_a_node_protected_during_the_scan_stays(api, site, command, tmp_path):
    def protect(method, path, query):
        if path.endswith("/t0"):
            api.nodes["t0"]["metadata"]["annotations"] = {NO_DELETE: "yes"}

    api.add(*nodes(2), *nodes(2, "t", tainted=999), pod("1"))
    api.interfere = protect
    site.start(command)
    site.scan()
    assert (list(api.nodes), (tmp_path / "batch-asg.size").read_text()) == (["n0", "n1", "t0"], "3\n")


def test_the_desired_size_stops_climbing_while_the_cloud_does_not_deliver(api, site, tmp_path):
    size = tmp_path / "size"
    size.write_text("2")
    body = f"""[ $1 = resize ] && echo $3 >{size}
    echo '{{"min": 0, "max": 99, "instances": 2, "desired":' $(cat {size}) '}}'"""
    api.add(*nodes(2), pod("2"))
    for _ in range(6):
        site.start(script(tmp_path, body))
        site.scan(after=120)
    assert (size.read_text(), site.metric("node_group_scale_up_blocked")) == ("5\n", 1)


@pytest.mark.parametrize(("took_effect", "locked"), [("false", False), ("true", True)])
def test_a_failed_enlargement_cools_down_only_if_it_took_effect(api, site, tmp_path, took_effect, locked):
    body = f"""[ $1 = resize ] && {{ {took_effect} && echo $3 >{tmp_path}/size; echo no quota >&2; exit 3; }}
    echo '{{"min": 0, "max": 9, "desired":' $(cat {tmp_path}/size || echo 2) '}}'"""
    api.add(*nodes(2), pod("2"))
    site.start(script(tmp_path, body))
    assert '"resize batch-asg 3" exited with status 3: no quota' in site.errors()
    assert site.controller.scan().plans[0].locked == locked


@pytest.mark.parametrize(
    ("body", "timeout", "words"),
    [
        ("echo hello", 60, 'printed "hello"'),
        ("""echo '{"min": 0, "max": 9, "desired": "2"}'""", 60, "print JSON such as"),
        ("sleep 60", 0.1, "took more than 0.1 s"),
    ],
)
def test_a_faulty_command(tmp_path, body, timeout, words):
    with pytest.raises(BallastError, match=words):
        script(tmp_path, body, timeout).describe(*groups())


def test_two_controllers_cannot_share_a_state_file(tmp_path):
    first, second = FileStore(str(tmp_path / "kept")), FileStore(str(tmp_path / "kept"))
    first.claim()
    with pytest.raises(BallastError, match="another controller"):
        second.claim()
    first.close()


@pytest.mark.parametrize(
    ("text", "words"),
    [('{"format": 2}', "a later release"), ('{"format": 1, "groups": {"a": 1}}', "not the")],
)
def test_state_that_cannot_be_read_is_not_overwritten(api, site, command, tmp_path, text, words):
    (tmp_path / "kept").write_text(text)
    api.add(*nodes(4))
    site.start(command)
    assert words in site.errors()
    assert ((tmp_path / "kept").read_text(), api.writes()) == (text, [])
