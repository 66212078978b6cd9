import json

import pytest

from ballast.common.errors import BallastError
from ballast.fleet.scale import aws
from ballast.fleet.scale.endpoint import PATIENCE, Health
from tests.fleet.scale.objects import cluster_of, groups, node
from tests.fleet.scale.site import script


@pytest.mark.parametrize(
    ("body", "timeout", "words"),
    [
        ("echo hello", 60, 'printed "hello"'),
        ("""echo '{"min": 0, "max": 9, "desired": "2"}'""", 60, "print JSON such as"),
        ("""echo '{"min": 0, "max": 9, "desired": 2, "provider_ids": [1]}'""", 60, "print JSON such as"),
        ("sleep 60", 0.1, "took more than 0.1 s"),
    ],
)
def test_a_faulty_command(tmp_path, body, timeout, words):
    with pytest.raises(BallastError, match=words):
        script(tmp_path, body, timeout).describe(*groups(), [])


def test_a_command_may_name_its_machines(tmp_path):
    answer = json.dumps({"min": 0, "max": 9, "desired": 3, "provider_ids": ["vm://a", "vm://x"]})
    items = [
        node("a", providerID="vm://a"),
        node("b", providerID="vm://b"),
        node("c", ready=False, providerID="vm://c"),
    ]
    cloud = script(tmp_path, f"echo '{answer}'").describe(*groups(), list(cluster_of(items).nodes.values()))
    assert (cloud.instances, list(cloud.members), cloud.unknown) == (2, ["vm://a", "vm://x"], {"vm://c"})


def test_the_units_of_an_auto_scaling_group():
    def instance(name, state="InService", **more):
        return {"InstanceId": name, "LifecycleState": state, "InstanceType": "big", **more}

    kinds = [
        {"InstanceType": "small", "WeightedCapacity": "2"},
        {"InstanceType": "big", "WeightedCapacity": "8"},
    ]
    present = [instance("a"), instance("b", "Pending", WeightedCapacity="4")]
    absent = [instance("c", "Terminating:Wait"), instance("d", "Standby")]
    weighted = {
        "Instances": present + absent,
        "MixedInstancesPolicy": {"LaunchTemplate": {"Overrides": kinds}},
    }
    assert aws._members(weighted) == ({"a": 8, "b": 4}, (2, 4, 8))
    assert aws._members({"Instances": [instance("a")]}) == ({"a": 1}, ())
    by_cpus = {"Instances": [instance("a")], "DesiredCapacityType": "vcpu", "DesiredCapacity": 16}
    assert aws._members(by_cpus) == ({"a": 16}, (16,))


def test_health_fails_when_scans_fail_or_stop():
    now = 0
    health = Health(60, lambda: now)
    assert (health.fault(), health.stuck()) == ("no scan has ended yet", "")
    health.record(failed=True)
    assert ("failed" in health.fault(), health.stuck()) == (True, "")
    health.record(failed=False)
    assert health.fault() == ""
    now = 61 + PATIENCE
    assert health.fault() == health.stuck() == "no scan has ended for 661 s"
