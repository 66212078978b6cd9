import json

import pytest

from ballast.fleet.rebalance.model import Guest
from ballast.fleet.rebalance.newcomer import rank_nodes
from tests.fleet.rebalance.clusters import cluster, node, vm
from tests.fleet.rebalance.command import rebalance
from tests.support import ROOT


@pytest.mark.parametrize(
    ("memory_gb", "vcpus", "tags", "order"),
    [
        (0, 0, (), "small ceph big"),
        (8, 1, (), "ceph big small"),
        (12, 1, (), "big small"),  # the host of "ceph" uses all but 10 GiB
        (1, 8, (), "ceph big"),
        (1, 1, ("plb_anti_affinity_db", "exclude_x"), "ceph small"),
        (1, 1, ("plb_affinity_app",), "big"),
        (1, 1, ("plb_pin_BIG", "plb_pin_resting"), "big"),
    ],
)
def test_the_nodes_that_can_take_a_guest_least_loaded_first(memory_gb, vcpus, tags, order):
    nodes = {"big": node(256), "small": node(16, 4), "ceph": node(64, memory_used_gb=54)}
    nodes |= {"resting": node(maintenance=True), "witness": node(ignore=True), "off": {"online": False}}
    vms = {
        "a": vm("big", 64, tags=["plb_anti_affinity_db", "plb_affinity_app"]),
        "b": vm("ceph", 1, memory_used_gb=0),
    }
    ranked = rank_nodes(cluster(nodes, vms), Guest("", "", vcpus, memory_gb, 0, tags=tags))
    assert ([entry.node for entry in ranked if not entry.obstacle], len(ranked)) == (order.split(), 6)


def test_the_command_prints_the_name_alone():
    example = ROOT / "conf/rebalance/cluster.yaml"
    assert rebalance("best-node", example).stdout == "pve3\n"
    ranked = json.loads(rebalance("best-node", example, "--disk", "local-zfs:100", "--json").stdout)
    assert [(entry["node"], bool(entry["obstacle"])) for entry in ranked[1:3]] == [
        ("pve1", False),
        ("pve3", True),
    ]
    assert rebalance("best-node", example, "--memory-gb", "8G").returncode == 2
