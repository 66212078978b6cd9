"""The controller against a real API server, with moto or a command as the cloud.

These tests share one file so that they share one server: parallel workers take whole files.
"""

import json
import os

import pytest
import yaml

from ballast.common.errors import BallastError
from ballast.fleet.scale import aws, kube, lease
from ballast.fleet.scale.cloud import CommandCloud
from ballast.fleet.scale.cluster import NO_DELETE, TAINT, TAINTED, UNTAINTED
from ballast.fleet.scale.memory import Memory
from tests.fleet.scale import placements
from tests.fleet.scale.control_plane import LEASES, PODS, ControlPlane
from tests.fleet.scale.objects import NOW, groups_text, load, names, node, nodes, pod, warnings
from tests.fleet.scale.site import AutoScaling, Replica, Site, script
from tests.support import ROOT, run, wait_for

CONF = ROOT / "conf/scale"
TIMINGS = lease.Timings(duration=900, deadline=600, retry=300)


@pytest.fixture(scope="module")
def control_plane(tmp_path_factory):
    with ControlPlane(tmp_path_factory.mktemp("kubernetes")).running() as running:
        yield running


@pytest.fixture
def api(control_plane, tmp_path):
    (tmp_path / "kubeconfig").write_text(control_plane.kubeconfig())
    yield control_plane
    control_plane.clear()


@pytest.fixture
def client(api, tmp_path):
    return kube.connect(str(tmp_path / "kubeconfig"), None)


@pytest.fixture
def site(api, tmp_path):
    made = Site(tmp_path)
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


@pytest.fixture
def flags(api, command, tmp_path):
    """For the installed command, with a group that needs one more node."""
    (tmp_path / "batch-asg.size").write_text("2")
    (tmp_path / "groups").write_text(groups_text())
    api.add(*nodes(2), pod("1"), pod("1"))
    return ["run", "--nodegroups", tmp_path / "groups", "--cloud-command", CONF / "cloud-command"]


def size(folder):
    return int((folder / "batch-asg.size").read_text())


def after_the_snapshot(cloud, monkeypatch, change):
    describe = cloud.describe
    monkeypatch.setattr(cloud, "describe", lambda *args: (change(), describe(*args))[1])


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

    api.delete_pods()
    api.add(load(100))
    assert site.scan().delta == -4
    assert {taints[0]["effect"] for taints in api.taints().values()} == {"NoExecute"}
    first = site.scan(after=30)  # the pod still counts, so one node comes back
    assert (len(first.untaint), first.add, first.locked, len(api.taints())) == (1, 0, False, 3)

    # Which node came back depends on the seconds in which the API server made them.
    last = max(api.taints())
    api.delete_pods()
    api.add(pod("100m", on=last, pool="other"))
    assert len(site.scan(after=31).delete) == 2
    assert len(site.scan(after=61).delete) == 1
    assert (list(api.nodes()), amazon.desired(), amazon.running()) == ([last], 1, 1)
    site.scan(after=600)
    assert (api.nodes(), amazon.desired(), amazon.running()) == ({}, 0, 0)
    assert site.metric("node_group_pods_evicted_total") == 1

    restart()
    api.delete_pods()
    api.add(pod("900m"), pod("900m"))
    assert (site.scan().add, amazon.desired()) == (3, 3)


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
    api.add(load(3500))
    site.start(aws.AwsCloud(None, None), {"aws": options})
    site.scan()
    described = amazon.describe()
    assert (described["DesiredCapacity"], len(described["Instances"]), amazon.running()) == (5, 5, 5)
    assert [tag["Key"] for tag in described["Tags"]] == [aws.TAG["Key"]]


def test_a_fleet_that_does_not_start_is_ended(api, site, amazon, monkeypatch):
    monkeypatch.setattr(aws.AwsCloud, "_are_running", lambda self, ids: False)
    options = {"launch_template_id": amazon.template, "launch_template_version": "1"}
    api.add(load(3500))
    site.start(aws.AwsCloud(None, None), {"aws": options | {"fleet_instance_ready_timeout": "1ns"}})
    assert "the fleet was not running" in site.errors()
    assert (amazon.desired(), amazon.running()) == (2, 2)


def test_the_desired_size_stops_climbing_while_the_cloud_does_not_deliver(api, site, tmp_path):
    size = tmp_path / "size"
    size.write_text("2")
    body = f"""[ $1 = resize ] && echo $3 >{size}
    echo '{{"min": 0, "max": 99, "instances": 2, "desired":' $(cat {size}) '}}'"""
    api.add(*nodes(2), load(2000))
    for _ in range(8):
        site.start(script(tmp_path, body))
        site.scan(after=6 * 3600)
    assert (size.read_text(), site.metric("node_group_scale_up_blocked")) == ("5\n", 1)


@pytest.mark.parametrize(("took_effect", "locked"), [("false", False), ("true", True)])
def test_a_failed_enlargement_cools_down_only_if_it_took_effect(api, site, tmp_path, took_effect, locked):
    body = f"""[ $1 = resize ] && {{ {took_effect} && echo $3 >{tmp_path}/size; echo no quota >&2; exit 3; }}
    echo '{{"min": 0, "max": 9, "desired":' $(cat {tmp_path}/size || echo 2) '}}'"""
    api.add(*nodes(2), load(2000))
    site.start(script(tmp_path, body))
    assert '"resize batch-asg 3" exited with status 3: no quota' in site.errors()
    assert site.controller.scan().plans[0].locked == locked


def test_a_refused_fleet_falls_back_on_the_auto_scaling_group(api, site, amazon, monkeypatch, caplog):
    cloud = aws.AwsCloud(None, None)
    no_capacity = {"Errors": [{"ErrorMessage": "no capacity"}]}  # moto always has some
    monkeypatch.setattr(cloud._client("ec2"), "create_fleet", lambda **_: no_capacity)
    api.add(load(3500))
    site.start(cloud, {"aws": {"launch_template_id": amazon.template}})
    site.scan()
    assert (amazon.desired(), "no capacity" in caplog.text) == (5, True)


def test_a_weighted_group_grows_in_units(api, site, moto):
    amazon = AutoScaling(api, moto, weight=4)
    site.start(aws.AwsCloud(None, None), {"min_nodes": 0, "max_nodes": 0})
    api.add(load(1400))
    for count in range(3, 7):
        api.add(load(700))
        planned = site.scan(after=120)
        assert (planned.add, planned.max_nodes, amazon.desired(), warnings(planned)) == (1, 10, 4 * count, "")
        amazon.join()


def test_instances_that_never_join_are_bought_once_then_ended(api, site, amazon):
    def scan(after):
        site.start(aws.AwsCloud(None, None))
        return site.scan(after)

    api.add(load(3500))
    assert scan(0).add == 3
    assert "still waiting for 3 machines" in warnings(scan(300))
    backing_off = scan(600)
    assert (backing_off.add, backing_off.blocked, backing_off.roll.late) == (0, True, amazon.unjoined())
    assert "3 machines did not join within 10m" in warnings(backing_off)
    site.now += 1800
    api.delete_pods()
    api.add(load(1000))
    assert (len(scan(0).abandon), amazon.desired(), amazon.running()) == (3, 2, 2)

    api.add(load(2500))
    assert scan(0).add == 1
    amazon.join()  # the image has been mended
    assert (scan(120).add, amazon.desired()) == (2, 5)


def test_nodes_with_no_instance_hold_up_nothing(api, site, amazon):
    [lost, _] = api.nodes()
    amazon.asg.terminate_instance_in_auto_scaling_group(InstanceId=lost, ShouldDecrementDesiredCapacity=True)
    api.add(node("a-ghost", tainted=0, providerID="aws:///us-east-1a/i-0"), load(1400))
    site.start(aws.AwsCloud(None, None), {"max_nodes": 2})
    grown = site.scan()
    assert (grown.untaint, grown.add, list(grown.without_room)) == ([], 1, [lost])
    amazon.join()
    api.delete_pods()
    [tainted] = names(site.scan(after=120).taint)
    assert tainted != lost and names(site.scan(after=61).delete) == [tainted]
    assert (amazon.desired(), "a-ghost" in api.nodes()) == (1, True)
    assert site.metric("node_delete_errors", "escalator", node="a-ghost") == 3


@pytest.mark.parametrize(("apply", "change"), [(False, {}), (True, {"dry_mode": True})])
def test_a_dry_run_follows_on_from_itself_and_writes_nothing(api, site, command, tmp_path, apply, change):
    api.add(*nodes(3), node("cordoned", unschedulable=True))
    before = api.nodes()
    site.start(command, change, apply=apply)
    assert names(site.scan().taint) == ["n0", "n1"]
    assert names(site.scan(after=61).delete) == ["n0", "n1"]
    api.add(pod("1"))
    assert site.scan().add == 1
    assert site.scan().locked
    assert (api.nodes(), size(tmp_path), (tmp_path / "kept").exists()) == (before, 4, False)


def test_a_node_protected_during_the_scan_stays(api, site, command, tmp_path, monkeypatch):
    protection = {"metadata": {"annotations": {NO_DELETE: "yes"}}}
    api.add(*nodes(2), *nodes(2, "t", tainted=0), pod("1"))
    after_the_snapshot(command, monkeypatch, lambda: api.call("PATCH", "nodes/t0", protection))
    site.start(command)
    site.scan()
    assert (list(api.nodes()), size(tmp_path)) == (["n0", "n1", "t0"], 3)


def test_a_pod_that_lands_during_the_scan_keeps_its_node_until_the_hard_grace(
    api, site, command, monkeypatch
):
    api.add(*nodes(2), node("hard", tainted=0), node("soft", tainted=NOW - site.now + 100), pod("1"))
    late = [pod("1m", on=name, pool=None) for name in ("hard", "soft")]
    after_the_snapshot(command, monkeypatch, lambda: api.add(*late))
    site.start(command)
    assert names(site.scan().delete) == ["hard"]
    assert (list(api.nodes()), site.metric("node_group_pods_evicted_total")) == (["n0", "n1", "soft"], 1)


def test_after_a_refusal_the_next_node_or_the_cloud_gives_the_capacity(api, site, command, tmp_path):
    api.add(node("held-a"), node("n"), node("t", tainted=0), node("t-held", tainted=0))
    api.refuse_changes_to("held-a", "t-held")
    api.add(load(2800))
    site.start(command, {"hard_delete_grace_period": "1000000h", "soft_delete_grace_period": "999999h"})
    errors = site.errors()
    assert "cannot change t-held: 403" in errors and "admission policy" in errors
    assert (list(api.taints()), size(tmp_path)) == (["t-held"], 5)

    api.delete_pods()
    site.now += 120
    assert "cannot change held-a" in site.errors()
    assert list(api.taints()) == ["n", "t", "t-held"]


def test_when_every_untaint_is_refused_the_cloud_is_asked(api, site, command, tmp_path, monkeypatch):
    def refuse(node):
        raise BallastError("no")

    (tmp_path / "batch-asg.size").write_text("16")
    api.add(node("n"), *nodes(15, "t", tainted=0), load(1400))
    site.start(command)
    monkeypatch.setattr(site.controller.kube, "untaint", refuse)
    assert site.controller.scan().plans[0].add == 1
    assert size(tmp_path) == 17


def test_a_refused_deletion_leaves_its_place_above_the_minimum_to_the_next(api, site, tmp_path):
    api.add(*nodes(2), *nodes(3, "t", tainted=0), load(1000))
    site.start(script(tmp_path, """[ "$3" != t0 ] && echo '{"min": 4, "max": 9, "desired": 5}'"""))
    assert '"delete batch-asg t0" exited' in site.errors()
    assert list(api.nodes()) == ["n0", "n1", "t0", "t2"]


def test_a_cloud_that_does_not_answer_does_not_stop_untainting(api, site, tmp_path):
    api.add(node("n"), node("t", tainted=0), load(9000))
    site.start(script(tmp_path, f"echo $1 >>{tmp_path}/calls; exit 1"))
    assert "exited with status 1" in site.errors()
    api.delete_pods()
    site.errors()
    assert (api.taints(), (tmp_path / "calls").read_text()) == ({}, "describe\n" * 2)


@pytest.mark.parametrize(
    ("text", "words"),
    [('{"format": 2}', "a later release"), ('{"format": 1, "groups": {"a": 1}}', "not the")],
)
def test_state_that_cannot_be_read_is_not_overwritten(api, site, command, tmp_path, text, words):
    (tmp_path / "kept").write_text(text)
    api.add(*nodes(4))
    site.start(command)
    assert words in site.errors()
    assert ((tmp_path / "kept").read_text(), api.taints()) == (text, {})


class TestTheApi:
    def test_every_page_is_read(self, api, client, monkeypatch):
        monkeypatch.setattr(kube, "PAGE", 3)
        api.add(*nodes(4), *(pod("100m") for _ in range(7)), pod("1", metadata={"name": "done"}))
        api.call("PATCH", f"{PODS}/done/status", {"status": {"phase": "Failed"}})
        cluster = client.snapshot()
        assert (len(cluster.nodes), cluster.pods_listed) == (4, 7)

    def test_a_conflict_is_read_again_and_foreign_taints_stay(self, api, client, monkeypatch):
        foreign, read = {"key": "gpu", "effect": "NoSchedule"}, client._read_node

        def read_then_interfere(target):
            item = read(target)
            if not api.taints():
                api.call("PATCH", "nodes/n0", {"spec": {"taints": [foreign]}})
            return item

        api.add(node("n0"))
        target = client.snapshot().nodes["n0"]
        monkeypatch.setattr(client, "_read_node", read_then_interfere)
        assert client.taint(target, "NoExecute", NOW + 0.9) == UNTAINTED
        assert client.taint(target, "NoExecute", NOW + 50) == TAINTED  # the grace period does not start again
        assert api.taints() == {"n0": [foreign, {"key": TAINT, "value": str(NOW), "effect": "NoExecute"}]}
        assert client.untaint(target) == TAINTED
        assert api.taints() == {"n0": [foreign]}

    def test_a_node_that_has_gone_is_no_fault(self, api, client):
        api.add(node("n0"))
        target = client.snapshot().nodes["n0"]
        api.clear()
        assert not client.taint(target, "NoSchedule", NOW)
        assert not client.still_removable(target)
        client.delete_node(target)

    def test_no_credentials_are_told_from_no_rights(self, api, tmp_path):
        api.apply("{apiVersion: v1, kind: ServiceAccount, metadata: {name: idle, namespace: kube-system}}")
        for config, hint in (
            (api.kubeconfig({}), "the server saw no credentials"),
            (api.kubeconfig({"token": "wrong"}), "check the credentials"),
            (api.account("idle"), "grant the rights"),
        ):
            (tmp_path / "kubeconfig").write_text(config)
            with pytest.raises(BallastError, match=hint):
                kube.connect(str(tmp_path / "kubeconfig"), None).snapshot()

    def test_the_pods_that_we_ignore_are_those_that_the_scheduler_cannot_place(self, api, site, command):
        def verdicts():
            found = {}
            for item in api.call("GET", PODS)["items"]:
                if item["spec"].get("nodeName") or item["status"].get("conditions"):
                    found[item["metadata"]["name"]] = "nodeName" in item["spec"]
            return found if len(found) == len(placements.CASES) + 1 else None

        api.add(*placements.cluster(), *(placements.pod_for(name) for name in placements.CASES))
        site.start(command, apply=False)
        ignored = {ignored.name for ignored, _ in site.scan().ignored}
        with api.scheduling():
            placed = wait_for(verdicts, 120, "the scheduler")
        assert ignored == {name for name, is_placed in placed.items() if not is_placed}


class TestTheLease:
    @pytest.fixture
    def stores(self, client):
        made = []

        def make(identity, name=None, api=client):
            made.append(lease.LeaseStore(api, "kube-system", name, identity, TIMINGS, lambda: self.now))
            return made[-1]

        self.now = 0
        yield make
        for store in made:
            store.close()

    def test_one_controller_leads_and_hands_its_state_on(self, api, stores):
        first, second = stores("a"), stores("b")
        assert first.claim() and not second.claim() and first.load() == {}
        first.save({"batch": Memory(enlarged_at=NOW)})
        first.close()
        assert second.claim() and second.is_newly_ours()
        assert second.load() == {"batch": Memory(enlarged_at=NOW)}
        [(name, spec)] = api.leases().items()
        assert (name, spec["holderIdentity"], spec["leaseTransitions"]) == ("escalator-leader-elect", "b", 1)

    def test_a_silent_holder_stops_acting_before_another_starts(self, stores):
        first, second = stores("a"), stores("b")
        assert first.claim() and not second.claim() and first.load() == {}
        self.now = 899
        assert not first.holds() and not second.claim()
        self.now = 901
        assert second.claim()
        with pytest.raises(BallastError, match="no longer holds"):
            first.save({})
        second.close()
        assert first.claim() and not first.holds()  # a scan that began before must not go on

    def test_a_holder_with_a_wrong_clock_keeps_the_lease_while_it_renews(self, api, stores):
        spec = {"holderIdentity": "escalator-0", "leaseDurationSeconds": 15}
        api.call("POST", LEASES, {"metadata": {"name": lease.ESCALATORS}, "spec": spec})
        ours = stores("a")
        for second in range(3):
            renewal = {"spec": {"renewTime": f"2001-01-01T00:00:0{second}.000000Z"}}
            api.call("PATCH", f"{LEASES}/{lease.ESCALATORS}", renewal)
            self.now += 16
            assert not ours.claim()
        self.now += 16
        assert ours.claim()

    def test_the_lease_of_3_0_0_is_honoured_and_its_state_taken_over(self, stores):
        former, ours = stores("old", "ballast-scale"), stores("new")
        assert former.claim() and former.load() == {}
        former.save({"batch": Memory(unmet=2)})
        assert not ours.claim()
        former.close()
        assert ours.claim() and ours.load() == {"batch": Memory(unmet=2)}
        assert not stores("old", "ballast-scale").claim()

    @pytest.mark.parametrize("allowed", [lease.ESCALATORS, lease.FORMER])
    def test_rights_to_either_lease_are_enough(self, api, stores, tmp_path, allowed):
        manifests = list(yaml.safe_load_all((CONF / "rbac.yaml").read_text()))
        next(item for item in manifests if item["kind"] == "Role")["rules"][1]["resourceNames"] = [allowed]
        api.apply(manifests)
        (tmp_path / "account").write_text(api.account("ballast-scale"))
        assert stores("a", api=kube.connect(str(tmp_path / "account"), None)).claim()
        assert list(api.leases()) == [allowed]


class TestTheCommand:
    def test_it_is_dry_until_told_and_the_cool_down_outlives_it(self, flags, tmp_path):
        def once(*more):
            done = run("ballastctl", "scale", *flags, "--once", "--json", *more)
            assert done.returncode == 0, done.stderr
            return json.loads(done.stdout)["batch"]["add"], size(tmp_path)

        assert once("--drymode", "--no-leader-elect", "--scaninterval=1m30s", "-v5") == (1, 2)
        assert not (tmp_path / "state").exists()
        assert once("--apply") == (1, 3)
        assert once("--apply") == (0, 3)

    def test_the_shipped_deployment_runs_with_the_shipped_rights(self, api, flags, tmp_path):
        api.apply((CONF / "rbac.yaml").read_text() + "---\n" + (CONF / "deployment.yaml").read_text())
        spec = api.call("GET", "/apis/apps/v1/namespaces/kube-system/deployments/ballast-scale")
        spec = spec["spec"]["template"]["spec"]
        [container] = spec["containers"]
        (tmp_path / "kubeconfig").write_text(api.account(spec["serviceAccountName"]))
        words = [*container["command"][2:], *container["args"], *flags[1:], "--apply", "--logfmt=json"]
        words += ["--scaninterval=1h", "--leader-elect-retry-period=100ms"]

        def replica(name):
            return Replica(tmp_path, *words, env=os.environ | {"POD_NAME": name})

        with replica("one") as first:
            wait_for(lambda: first.get(container["readinessProbe"]["httpGet"]["path"])[0] == 200, 120)
            assert first.get(container["livenessProbe"]["httpGet"]["path"])[0] == 200
            renewed = api.leases()[lease.ESCALATORS]
            assert (renewed["holderIdentity"], renewed["leaseDurationSeconds"]) == ("one", 15)
            wait_for(lambda: api.leases()[lease.ESCALATORS]["renewTime"] != renewed["renewTime"])
            metrics = first.get("/metrics")[1].splitlines()
            with replica("two") as second:
                wait_for(lambda: "another controller holds" in second.log.read_text(), 120)
                first.stop()
                wait_for(lambda: "cooling down" in second.log.read_text(), 120)  # long before its next scan
        assert size(tmp_path) == 3
        assert {
            "escalator_run_count 1.0",
            'escalator_cloud_provider_size{cloud_provider="command",id="batch-asg",node_group="batch"} 2.0',
            'escalator_node_group_cpu_request_largest_pending_cpu{node_group="batch"} 1000.0',
            'escalator_node_group_pods_evicted{node_group="batch"} 0.0',
            'escalator_node_group_node_registration_lag_bucket{le="1740.0",node_group="batch"} 0.0',
            'ballast_scale_cloud_provider_size{node_group="batch"} 2.0',
        } <= set(metrics)
        lines = [json.loads(line) for line in first.log.read_text().splitlines()]
        assert ("info", "batch: asked for 1 more node") in [(line["level"], line["msg"]) for line in lines]

    def test_health_follows_the_scans(self, flags, tmp_path):
        def metrics():
            return replica.get("/metrics")[1]

        with Replica(tmp_path, *flags, "--scaninterval=200ms", "--metrics-prefix=escalator") as replica:
            for stored, status in (("2", 200), ("broken", 503), ("2", 200)):
                (tmp_path / "batch-asg.size").write_text(stored)
                wait_for(lambda: replica.get("/healthz")[0] == status, 120)  # noqa: B023
                assert replica.get("/livez") == (200, "ok\n")
            described = [line.split()[2] for line in metrics().splitlines() if line.startswith("# TYPE")]
            assert len(described) == len(set(described)) and "escalator_failed_scans_total" in described
            replica.stop()
