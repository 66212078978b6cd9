"""What a run does when a guest goes down, a target fails, or something says not to move."""

import pytest

from ballast.common.errors import BallastError


def crowd(lab, nodes="AB", count=6, **more):
    lab.nodes(nodes)
    return lab.guests("A", range(100, 100 + count), **more)


@pytest.mark.parametrize(
    ("guest", "state"),
    [
        ({"type": "lxc", "restarts": False}, "stopped on B"),
        ({"type": "lxc", "restarts": False, "ha": True}, "stopped on B"),
        ({"type": "lxc", "restarts": False, "exit_status": "migration problems"}, "stopped on B"),
        ({"type": "lxc", "restarts": False, "fails_with": "no"}, "stopped on A"),
        ({"type": "lxc", "runs_for": 1}, "stopped on B"),
        ({"restarts": False}, "stopped on B"),
    ],
)
def test_a_guest_that_is_down_stops_the_run(lab, guest, state):
    crowd(lab, **guest)
    assert lab.run() == "guest_down"
    ((vmid, _),) = lab.moved()
    assert lab.records[-1]["message"] == f"g{vmid} is down: it is {state}"


def test_a_guest_that_dies_soon_after_it_arrived_stops_the_run_too(lab):
    crowd(lab, runs_for=10)
    assert (lab.run(), len(lab.moved()), lab.records[-1]["arrived"]) == ("guest_down", 2, 2)


def test_the_node_is_believed_where_the_list_of_resources_lags(lab):
    crowd(lab, type="lxc", restarts=False, row={"status": "running"})
    assert (lab.run(), len(lab.moved())) == ("guest_down", 1)


def test_while_a_guest_may_be_down_no_other_starts(lab):
    first, *_ = crowd(lab, "ABC", 9, memory_gb=4, seconds=30)
    first.memory_gb, first.seconds, first.restarts = 8, 20, False
    lab.pve.nodes["A"].hastate = "maintenance"
    assert (lab.run(), len(lab.moved())) == ("guest_down", 2)


@pytest.mark.parametrize(
    ("nodes", "broken", "count"), [("ABC", "B", 1), ("ABC", "B", 8), ("ABCDE", "BCD", 8)]
)
def test_an_evacuation_finds_its_way_around_bad_targets(lab, nodes, broken, count):
    crowd(lab, nodes, count, memory_gb=2)
    lab.guests(nodes[-1], [200], 30, tags="plb_ignore")
    lab.pve.nodes["A"].hastate = "maintenance"
    for name in broken:
        lab.pve.nodes[name].unreachable_by_ssh = True
    assert lab.run() == "partial"
    assert set(lab.pve.placement.values()) == {nodes[-1]}
    assert all([target for _, target in lab.moved()].count(name) <= 3 for name in broken)


def test_a_guest_that_fails_everywhere_tries_two_targets_and_blames_none(lab):
    crowd(lab, "ABCD", 1, fails_with="no")
    assert lab.run(nodes={"A": {"maintenance": True}}) == "partial"
    assert (len(set(lab.moved())), len(lab.moved()), lab.events("blamed")) == (2, 2, [])


def test_a_blamed_target_is_tried_again_later_and_what_it_strands_is_named(lab):
    crowd(lab)
    lab.pve.nodes["A"].hastate, lab.pve.nodes["B"].unreachable_by_ssh = "maintenance", True
    runner = lab.runner()
    assert (runner.round(), runner.round(), len(lab.moved())) == ("partial", "nothing_to_do", 3)
    assert [record["node"] for record in lab.events("blamed")] == ["B"]
    assert lab.records[-1]["left"] == ["g100, g101, g102, g103, g104 and g105 on A, which should be empty"]
    lab.pve.nodes["B"].unreachable_by_ssh = False
    lab.sleep(3600)
    assert (runner.round(), set(lab.pve.placement.values())) == ("applied", {"B"})


@pytest.mark.parametrize("node", "AB")
def test_a_node_is_left_alone_while_its_backup_job_runs(lab, node):
    crowd(lab)
    task = lab.pve.start_backup(node)
    assert lab.run() == "nothing_to_do"
    task.update(endtime=int(lab.time), status="OK")
    assert lab.run() == "applied"


def test_a_backup_of_every_node_is_no_error(lab):
    lab.nodes("AB")
    lab.guests("A", range(100, 104))
    lab.pve.start_backup("A"), lab.pve.start_backup("B")
    assert (lab.run(), lab.moved()) == ("nothing_to_do", [])


def test_a_backup_that_begins_during_a_run_ends_it_and_holds_up_an_evacuation(lab):
    crowd(lab)
    lab.pve.later(5, lambda _: lab.pve.start_backup("A"))
    assert (lab.run(), len(lab.moved())) == ("applied", 1)
    assert lab.run(nodes={"A": {"maintenance": True}}) == "no_plan"
    assert "A is left alone, as its backup job is running" in lab.records[-1]["message"]


def test_an_ha_resource_that_opts_out_moves_only_for_maintenance(lab):
    crowd(lab, count=2, ha={"auto-rebalance": 0})
    assert lab.run() == "nothing_to_do"
    assert lab.run(nodes={"A": {"maintenance": True}}) == "applied"


def test_an_ignored_node_neither_gives_nor_takes_nor_counts(lab):
    crowd(lab, "ABC")
    lab.guests("C", [200], 900)
    assert lab.run(nodes={"C": {"ignore": True}}) == "applied"
    assert [target for _, target in lab.moved()] == ["B"] * 3
    assert lab.events("plan")[0]["plan"]["spreads"]["memory"]["after"] == 0


def test_stopped_guests_are_named_after_an_evacuation(lab):
    crowd(lab, count=1)
    lab.guests("A", [101], status="stopped")
    assert lab.run(nodes={"A": {"maintenance": True}}) == "applied"
    assert lab.records[-1]["left"] == ["g101 on A, as stopped guests never move"]


@pytest.mark.parametrize(
    ("site", "message"),
    [
        ({"balancing": {"guest_type": ["vm"]}}, 'unknown key "guest_type"'),
        ({"constraint": {"ignore": [100]}}, 'unknown key "constraint"'),
        ({"nodes": {"B": {"ignored": True}}}, 'unknown key "ignored"'),
        ({"migration": {"windows": [{"day": "monday"}]}}, 'unknown key "day"'),
        ({"nodes": {"B.example.org": {"maintenance": True}}}, 'unknown node "B.example.org"'),
        ({"constraints": {"pin": [{"vm": 100, "nodes": ["A", "Z"]}]}}, 'unknown node "Z"'),
        ({"constraints": {"ignore": ["g1000"]}}, 'unknown guest "g1000"'),
        ({"pools": {"dev": {"type": "affinity"}}}, 'unknown pool "dev"'),
        ({"reserve": {"storage_gb": {"lvm": 5}}}, 'unknown storage "lvm"'),
        ({"proxmox_cluster": {"ignore_nodes": ["b"]}}, 'unknown node "b"'),
        ({"proxmox_cluster": {"ignore_node": ["B"]}}, 'unknown key "ignore_node"'),
        ({"balancing": {"mode": "psi", "psi": {"nodes": {}}}}, "no thresholds on pressure"),
    ],
)
def test_apply_stops_at_a_setting_that_it_does_not_understand(lab, site, message):
    crowd(lab)
    assert lab.run(apply=False, **site) in ("planned", "nothing_to_do")
    with pytest.raises(BallastError, match=message):
        lab.run(**site | {"balancing": {**site.get("balancing", {}), "best_effort": True}})
    assert not lab.moved()


def test_a_guest_that_is_gone_does_not_stop_apply(lab):
    crowd(lab)
    assert lab.run(constraints={"ignore": ["retired"]}) == "applied"


@pytest.mark.parametrize("fault", ["plb_pin_z", "plb_antiaffinity_db", "rule"])
def test_a_guests_own_unclear_rule_stops_apply_or_with_best_effort_holds_it(lab, fault):
    crowd(lab, count=2)
    lab.pve.add_guest(102, "A", 16, ha=True, tags=fault)
    if fault == "rule":
        lab.pve.ha_rules.append({"rule": "r", "type": "rack-affinity", "resources": "vm:102"})
    with pytest.raises(BallastError, match="does not understand: g102: its"):
        lab.run()
    assert lab.run(balancing={"best_effort": True}) == "applied"
    assert lab.pve.placement == {100: "B", 101: "B", 102: "A"}


def test_a_slot_is_filled_as_soon_as_it_frees(lab):
    crowd(lab, "ABC", 6, memory_gb=4)
    lab.pve.add_guest(200, "A", 24, seconds=600)
    assert lab.run(nodes={"A": {"maintenance": True}}) == "applied"
    assert (lab.events("arrived")[-1]["vmid"], lab.pve.most_at_once) == (200, 2)


def test_a_free_slot_still_looks_at_the_cluster_first(lab):
    crowd(lab, "ABC", 6, memory_gb=4)
    lab.pve.add_guest(200, "A", 24, seconds=600)
    lab.pve.later(
        5, lambda _: [setattr(lab.pve.guests[vmid], "tags", "plb_ignore") for vmid in range(100, 106)]
    )
    assert (lab.run(nodes={"A": {"maintenance": True}}), len(lab.moved())) == ("no_plan", 2)
