"""What went wrong for users of ProxLB, each as a small cluster behind the API, with the right result."""

from collections import Counter

import pytest

from ballast.common.errors import BallastError


def test_a_disk_is_not_counted_twice(lab):
    lab.nodes("AB", pools={"local-lvm": 100})
    lab.pve.add_guest(100, "A", tags="plb_pin_a", config={"scsi0": "local-lvm:vm-100-disk-0,size=80G"})
    assert lab.snapshot().cluster.nodes["A"].storage == {"local-lvm": 100}
    assert lab.run() == "nothing_to_do"


def test_a_true_infeasibility_names_its_cause(lab):
    lab.pve.add_node("A")
    lab.pve.add_node("B", pools={"local-lvm": 50})
    lab.pve.add_guest(100, "A", tags="plb_pin_b", config={"scsi0": "local-lvm:vm-100-disk-0,size=80G"})
    assert lab.run() == "no_plan"
    assert "g100 is pinned to B" in lab.records[-1]["message"]
    assert "local-lvm" in lab.records[-1]["message"]


def test_nothing_moves_without_a_plan_unless_best_effort_is_asked_for(lab):
    lab.nodes("AB")
    lab.guests("A", [100, 101, 102], tags="plb_anti_affinity_db")
    assert lab.run() == "no_plan"
    assert "plb_anti_affinity_db" in lab.records[-1]["message"]
    assert not lab.pve.posts
    assert lab.run(balancing={"best_effort": True}) == "applied"
    assert sorted(Counter(lab.pve.placement.values()).values()) == [1, 2]


@pytest.mark.parametrize("third_node", [False, True])
def test_a_target_is_filled_by_configured_ram_less_its_reserve(lab, third_node):
    lab.pve.add_node("A", 128, hastate="maintenance")
    lab.pve.add_node("B", 64)
    if third_node:
        lab.pve.add_node("C", 25)
    lab.guests("A", [100, 101, 102], 24, used_gb=4)
    assert lab.run(nodes={"B": {"reserve": {"memory_gb": 5}}}) == ("applied" if third_node else "no_plan")
    assert lab.pve.peak_memory["B"] == (48 if third_node else 0)


def test_the_next_step_waits_for_an_ha_guest_to_arrive(lab):
    lab.nodes("AB")
    lab.guests("A", range(100, 106), ha=True, ha_delay=20, seconds=40)
    assert lab.run(balancing={"max_parallel_migrations": 1}) == "applied"
    assert [record["seconds"] for record in lab.events("arrived")] == [60, 60, 60]
    assert lab.pve.most_at_once == 1


@pytest.mark.parametrize(
    ("trouble", "error"),
    [
        ({"ha": True, "ha_delay": None}, "Proxmox had not begun to move it after 180 s"),
        ({"ha": True, "fails_with": "no space left"}, "migration aborted: no space left"),
        ({"fails_with": "no space left"}, "migration aborted: no space left"),
    ],
)
def test_a_failed_migration_is_not_counted_as_done(lab, trouble, error):
    lab.nodes("AB")
    lab.pve.add_guest(100, "A", tags="plb_pin_b", **trouble)
    assert lab.run() == "partial"
    assert [record["error"] for record in lab.events("failed")] == [error]
    assert not lab.events("arrived")


def test_a_migration_that_outlasts_the_deadline_fails_and_nothing_else_starts(lab):
    lab.nodes("AB")
    lab.guests("A", range(100, 106), ha=True, seconds=10**6)
    with pytest.raises(BallastError, match="a migration is still under way"):
        lab.run(migration={"timeout": "10m", "poll_interval": 30})
    assert [record["error"] for record in lab.events("failed")] == ["it had not arrived after 600 s"]
    assert len(lab.pve.posts) == 1


def test_one_move_and_then_no_more(lab):
    lab.nodes("ABC", 100)
    for vmid, node, size in [(100, "A", 60), (101, "B", 70), (102, "C", 70)]:
        lab.pve.add_guest(vmid, node, size)
    lab.pve.add_guest(103, "B", 10, tags="plb_pin_a;plb_pin_b")
    assert [lab.run() for _ in range(3)] == ["applied", "nothing_to_do", "nothing_to_do"]
    assert lab.pve.posts == [(103, {"target": "A", "online": "1"})]


def test_a_group_of_one_constrains_nothing(lab):
    lab.nodes("ABC")
    for vmid in range(100, 106):
        lab.pve.add_guest(vmid, "ABC"[vmid % 3], tags=f"plb_anti_affinity_{vmid}")
    assert lab.run() == "nothing_to_do"


def test_a_vm_is_not_sent_to_a_node_with_fewer_cpus(lab):
    lab.pve.add_node("A")
    lab.pve.add_node("B", cpus=4)
    lab.guests("A", [100, 101], 30, cpus=4, config={"sockets": 2})  # half of each is unplugged
    assert lab.run(balancing={"cpu_overcommit": 2}) == "nothing_to_do"


def test_a_node_that_is_off_is_left_alone_and_the_rest_balanced(lab):
    lab.nodes("AB")
    lab.pve.add_node("C", status="offline")
    lab.guests("A", [100, 101])
    lab.guests("C", [102, 103])
    assert lab.run() == "applied"
    assert sorted(lab.pve.placement.values()) == ["A", "B", "C", "C"]
    assert not [call for call in lab.server.calls if "/nodes/C/" in call]
    assert "C is offline, so it is neither a source nor a target" in lab.events("plan")[0]["warnings"]


@pytest.mark.parametrize(("tags", "balancing"), [("", {"guest_types": ["vm"]}), ("plb_ignore_x", {})])
def test_a_container_that_may_not_move_stays_and_still_counts(lab, tags, balancing):
    lab.nodes("AB")
    lab.pve.add_guest(100, "A", 16, type="lxc", tags=tags)
    lab.pve.add_guest(101, "A", 2)
    assert lab.run(balancing=balancing) == "applied"
    assert lab.pve.placement == {100: "A", 101: "B"}
    assert lab.events("plan")[0]["plan"]["loads"]["memory"]["A"]["after"] == 25


@pytest.mark.parametrize(
    ("source", "target", "sent"), [(8, 8, False), (9, 8, False), (8, 9, False), (9, 9, True)]
)
def test_only_parameters_that_the_version_knows_are_sent(lab, source, target, sent):
    lab.pve.version = max(source, target)
    lab.pve.add_node("A", version=source)
    lab.pve.add_node("B", version=target)
    lab.pve.add_guest(100, "A", tags="plb_pin_b")
    assert lab.run(migration={"conntrack_state": True}) == "applied"
    assert lab.pve.posts == [
        (100, {"target": "B", "online": "1", **({"with-conntrack-state": "1"} if sent else {})})
    ]


def test_a_rejected_parameter_is_shown_as_the_server_put_it(lab):
    lab.pve.version = 8
    lab.nodes("AB")
    lab.pve.add_guest(100, "A", tags="plb_pin_b")
    lab.server.fail("POST .*", 400, "Parameter verification failed.", {"bwlimit": "value is too low"})
    assert lab.run() == "partial"
    assert (
        lab.events("failed")[0]["error"] == "400 Parameter verification failed. (bwlimit: value is too low)"
    )
