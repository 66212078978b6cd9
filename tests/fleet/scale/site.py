"""A controller, the clouds that it can drive, and the installed command."""

import contextlib
import signal
import subprocess
import time
import urllib.error
import urllib.request

import boto3

from ballast.fleet.scale.cloud import CommandCloud
from ballast.fleet.scale.controller import Controller
from ballast.fleet.scale.kube import connect
from ballast.fleet.scale.metrics import Metrics
from ballast.fleet.scale.state import FileStore
from tests.fleet.scale.objects import groups, node
from tests.support import BIN, free_port

GROUP = {"AutoScalingGroupName": "batch-asg"}


class Site:
    def __init__(self, folder):
        self.folder, self.now, self.controller = folder, int(time.time()), None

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

    def metric(self, name, prefix="ballast_scale", **labels):
        labels["node_group"] = "batch"
        return self.controller.metrics.registry.get_sample_value(f"{prefix}_{name}", labels)


class AutoScaling:
    def __init__(self, api, url, weight=None):
        self.api = api
        session = boto3.Session("made-up", "made-up", region_name="us-east-1")
        self.ec2, self.asg = (session.client(name, endpoint_url=url) for name in ("ec2", "autoscaling"))
        data = {"ImageId": self.ec2.register_image(Name="node")["ImageId"], "InstanceType": "t3.large"}
        made = self.ec2.create_launch_template(LaunchTemplateName="node", LaunchTemplateData=data)
        self.template = made["LaunchTemplate"]["LaunchTemplateId"]
        template = {"LaunchTemplateId": self.template, "Version": "1"}
        launch = {"LaunchTemplate": template}
        if weight:
            kinds = [{"InstanceType": "t3.large", "WeightedCapacity": str(weight)}]
            launch = {
                "MixedInstancesPolicy": {
                    "LaunchTemplate": {"LaunchTemplateSpecification": template, "Overrides": kinds}
                }
            }
        self.asg.create_auto_scaling_group(
            **GROUP,
            MinSize=0,
            MaxSize=40,
            DesiredCapacity=2 * (weight or 1),
            **launch,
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

    def unjoined(self):
        return sorted({each["InstanceId"] for each in self.describe()["Instances"]} - self.api.nodes().keys())

    def join(self, count=None):
        self.api.add(
            *(node(name, providerID=f"aws:///us-east-1a/{name}") for name in self.unjoined()[:count])
        )


def script(tmp_path, body, timeout=60):
    (tmp_path / "cloud").write_text(body)
    return CommandCloud(f"sh {tmp_path / 'cloud'}", timeout)


class Replica:
    """`ballastctl scale run`, left running."""

    def __init__(self, folder, *flags, **options):
        self.address = f"127.0.0.1:{free_port()}"
        self.log = folder / f"{self.address}.log"
        words = [BIN / "ballastctl", "scale", *flags, "--address", self.address]
        with self.log.open("w") as log:
            self.process = subprocess.Popen(words, stderr=log, **options)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.process.kill()
        self.process.wait()

    def stop(self):
        self.process.send_signal(signal.SIGTERM)
        assert self.process.wait(60) == 0, self.log.read_text()

    def get(self, path):
        assert self.process.poll() is None, self.log.read_text()
        with contextlib.suppress(OSError):
            try:
                answer = urllib.request.urlopen(f"http://{self.address}{path}", timeout=60)
            except urllib.error.HTTPError as error:
                answer = error
            with answer:
                return answer.status, answer.read().decode()
        return 0, ""
