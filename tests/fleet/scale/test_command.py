"""ballastctl scale, as it is installed."""

import json
import resource
import signal
import subprocess
import urllib.request

import pytest

from tests.fleet.scale.objects import groups_text, node, nodes, pod
from tests.support import BIN, ROOT, free_port, run, wait_for

GROUPS, CLUSTER = ROOT / "conf/scale/nodegroups.yaml", ROOT / "conf/scale/cluster.yaml"


def scale(*args, **options):
    return run("ballastctl", "scale", *args, **options)


@pytest.fixture
def flags(api, tmp_path, monkeypatch):
    monkeypatch.setenv("CLOUD_DIR", str(tmp_path))
    (tmp_path / "batch-asg.size").write_text("2")
    (tmp_path / "groups").write_text(groups_text())
    api.add(*nodes(2), pod("1"), pod("1"))
    files = ["--nodegroups", tmp_path / "groups", "--kubeconfig", tmp_path / "kubeconfig"]
    return ["run", *files, "--cloud-command", ROOT / "conf/scale/cloud-command"]


def test_the_manual_shows_what_the_example_prints():
    done = scale("plan", "--nodegroups", GROUPS, "--cluster", CLUSTER)
    assert (done.returncode, done.stderr) == (0, "")
    assert done.stdout.startswith("batch: +3 nodes\n")
    assert done.stdout in (ROOT / "docs/planners/scale.md").read_text()


def test_json_from_standard_input_with_warnings_apart():
    items = json.dumps([pod("900m", "100mb"), pod("900m", "100mb")])
    done = scale("plan", "--nodegroups", GROUPS, "--cluster", "-", "--json", input=items)
    batch = json.loads(done.stdout)["batch"]
    assert (done.returncode, batch["delta"], batch["cpu_percent"]) == (0, 1, None)
    assert '"100mb" is read as "100M"' in done.stderr


@pytest.mark.parametrize("source", [CLUSTER, "-"])
def test_a_small_file_needs_little_memory(source):
    def limit():
        resource.setrlimit(resource.RLIMIT_AS, (2**30, 2**30))

    args = ["plan", "--nodegroups", GROUPS, "--cluster", source]
    assert scale(*args, input=CLUSTER.read_text(), preexec_fn=limit).stdout.startswith("batch: +3 nodes")


def test_node_size_and_unknown_limits(tmp_path):
    (tmp_path / "groups").write_text(groups_text({"min_nodes": 0, "max_nodes": 0}))
    args = ["--nodegroups", tmp_path / "groups", "--cluster", "-", "--node-size", "1,4Gi", "--json"]
    done = scale("plan", *args, input=json.dumps([pod("900m"), pod("900m")]))
    assert json.loads(done.stdout)["batch"]["delta"] == 3
    assert "this plan has none" in done.stderr


def test_a_group_in_error_fails_the_command_but_the_others_are_shown():
    done = scale("plan", "--nodegroups", GROUPS, "--cluster", "-", input=json.dumps([node("a", cpu="0")]))
    assert (done.returncode, "default: no change" in done.stdout) == (1, True)


@pytest.mark.parametrize(
    "args",
    [
        [],
        ["plan", "--cluster", CLUSTER],
        ["plan", "--cluster", CLUSTER, "--nodegroups", GROUPS, "--slow-rate", "0"],
        ["plan", "--alias", "login", "--count-daemonsets"],
        ["run", "--nodegroups", GROUPS, "--apply", "--cloud-provider", "none"],
    ],
)
def test_bad_usage(args):
    assert scale(*args).returncode == 2


def test_run_is_dry_until_told_and_the_cool_down_outlives_it(flags, tmp_path):
    def once(*more):
        done = scale(*flags, "--once", "--json", *more)
        assert done.returncode == 0, done.stderr
        return json.loads(done.stdout)["batch"]["add"], int((tmp_path / "batch-asg.size").read_text())

    assert once() == (1, 2)
    assert not (tmp_path / "state").exists()
    assert once("--apply") == (1, 3)
    assert once("--apply") == (0, 3)


def test_the_controller_serves_metrics_outlasts_faults_and_stops_on_sigterm(api, flags, tmp_path):
    address = f"127.0.0.1:{free_port()}"

    def metrics():
        try:
            with urllib.request.build_opener().open(f"http://{address}/metrics") as answer:
                return answer.read().decode()
        except OSError:
            return ""

    api.interfere = lambda method, path, query: (403, {}) if len(api.requests) == 1 else None
    more = ["--apply", "--leader-elect", "--scaninterval", "0.2", "--address", address]
    with subprocess.Popen([BIN / "ballastctl", "scale", *flags, *more], stderr=subprocess.PIPE) as process:
        try:
            wait_for(lambda: 'scale_lock{node_group="batch"} 1.0' in metrics(), 90)
            assert "ballast_scale_failed_scans_total 1.0" in metrics()
        finally:
            process.send_signal(signal.SIGTERM)
        log = process.communicate(timeout=60)[1].decode()
    assert process.returncode == 0, log
    assert "batch: asked for 1 more node" in log
    assert api.leases["ballast-scale"]["spec"]["holderIdentity"] == ""
    assert int((tmp_path / "batch-asg.size").read_text()) == 3
