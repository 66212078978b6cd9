"""ballastctl scale, as it is installed."""

import json
import resource

import pytest

from tests.fleet.scale.objects import groups_text, node, pod
from tests.support import ROOT, run

GROUPS, CLUSTER = ROOT / "conf/scale/nodegroups.yaml", ROOT / "conf/scale/cluster.yaml"


def scale(*args, **options):
    return run("ballastctl", "scale", *args, **options)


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
        ["run", "--nodegroups", GROUPS, "--leader-elect", "--leader-elect-renew-deadline", "15s"],
        ["run", "--nodegroups", GROUPS, "--loglevel", "6"],
    ],
)
def test_bad_usage(args):
    assert scale(*args).returncode == 2
