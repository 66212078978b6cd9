import random

import pytest

from ballast.common.errors import BallastError
from tests.fleet.rebalance.proxmox.mock_server import HANG_UP


@pytest.fixture
def lopsided(lab):
    """Two of the four guests should go to B, one after the other."""
    lab.nodes("AB")
    return lab.guests("A", range(100, 104))


def during_first_migration(lab, action):
    def hook(proceed):
        upid = proceed()
        action()
        return upid

    lab.server.on("POST .*", hook, times=1)


def test_shadow_mode_only_reads_and_needs_no_right_to_migrate(lab, lopsided):
    lab.pve.rights.remove("VM.Migrate")
    assert lab.run(apply=False) == "planned"
    assert all(call.startswith("GET ") for call in lab.server.calls)
    assert [record["event"] for record in lab.records] == ["start", "plan", "end"]
    assert list(lab.records[1]["plan"]["placements"].values()) == ["B", "B"]
    with pytest.raises(BallastError, match=r"lacks VM\.Migrate on /vms"):
        lab.run()


@pytest.mark.parametrize(("method", "outcome"), [("Memory", "nothing_to_do"), ("CPU_PSI", "planned")])
def test_guests_history_is_read_only_for_a_method_that_uses_it(lab, method, outcome):
    lab.nodes("AB")
    lab.guests("A", [100, 101], history=lambda age: {"pressurecpusome": 30})
    lab.guests("B", [102, 103])
    assert lab.run(apply=False, balancing={"method": method}) == outcome
    assert ("GET /nodes/A/qemu/100/rrddata" in lab.server.calls) == (outcome == "planned")


def test_each_arrival_is_logged_before_the_next_step(lab, lopsided):
    assert lab.run() == "applied"
    events = [record["event"] for record in lab.records]
    assert events == ["start", "plan", "migrating", "arrived", "migrating", "arrived", "end"]
    assert {(record["version"], record["run"]) for record in lab.records} == {(1, lab.records[0]["run"])}
    assert lab.events("migrating")[0]["task"] == lab.pve.tasks[0]["upid"]


def test_the_moves_of_a_step_run_together_up_to_the_limit(lab):
    lab.nodes("ABCD")
    lab.guests("A", range(100, 108), 4)
    assert lab.run() == "applied"
    assert lab.pve.most_at_once == 2


@pytest.mark.parametrize("version", [8, 9])
@pytest.mark.parametrize(
    ("guest", "form"),
    [
        ({"config": {"scsi0": "ceph:vm-100-disk-0,size=8G"}}, {"online": "1"}),
        ({"config": {"scsi0": "local-lvm:vm-100-disk-0,size=8G"}}, {"online": "1", "with-local-disks": "1"}),
        ({"type": "lxc"}, {"restart": "1", "timeout": "60"}),
        ({"type": "lxc", "ha": True}, {"restart": "1", "timeout": "60"}),
        ({"exit_status": "WARNINGS: 2"}, {"online": "1"}),
    ],
)
def test_the_request_suits_the_guest(lab, version, guest, form):
    lab.pve.version = version
    lab.nodes("AB")
    lab.pve.add_guest(100, "A", tags="plb_pin_b", **guest)
    assert lab.run(migration={"bwlimit": 5000, "shutdown_timeout": "1m"}) == "applied"
    assert lab.pve.posts == [(100, {"target": "B", "bwlimit": "5000", **form})]


def test_a_failed_guest_is_pinned_and_another_moves_instead(lab):
    lab.nodes("AB")
    lab.pve.add_guest(100, "A", 7, fails_with="the link went down")
    lab.pve.add_guest(101, "A", 8)
    assert lab.run() == "partial"
    assert lab.pve.placement == {100: "A", 101: "B"}
    assert lab.events("plan")[1]["pinned"] == {
        "g100": "its migration failed: migration aborted: the link went down"
    }
    assert (lab.records[-1]["arrived"], lab.records[-1]["failed"]) == (1, 1)


def test_a_pin_lasts_from_round_to_round_until_retry_after(lab):
    lab.nodes("AB")
    guest = lab.pve.add_guest(100, "A", tags="plb_pin_b", fails_with="no")
    runner = lab.runner(migration={"retry_after": "1h"})
    assert [runner.round(), runner.round()] == ["partial", "nothing_to_do"]
    lab.sleep(3600)
    assert runner.round() == "partial"
    guest.fails_with = None
    lab.sleep(3600)
    assert runner.round() == "nothing_to_do"  # the second pin is twice as long
    lab.sleep(3600)
    assert runner.round() == "applied"


def test_an_evacuation_goes_on_around_a_failure_and_keeps_its_partner_with_it(lab):
    lab.pve.add_node("A", hastate="maintenance")
    lab.pve.add_node("B")
    lab.guests("A", [100, 101], tags="plb_affinity_pair", fails_with="no")
    lab.guests("A", [102, 103])
    assert lab.run() == "partial"
    assert lab.pve.placement == {100: "A", 101: "A", 102: "B", 103: "B"}
    assert len(lab.events("failed")) == 1


def test_solving_again_is_bounded(lab):
    lab.nodes("AB")
    lab.guests("A", range(100, 108), 4, fails_with="no")
    assert lab.run(migration={"max_replans": 1}) == "gave_up"
    assert len(lab.pve.posts) == 2


@pytest.mark.parametrize("follower_fails", [False, True])
def test_a_follower_gets_no_request_but_is_awaited(lab, follower_fails):
    lab.nodes("AB")
    lab.pve.add_guest(100, "A", ha=True, tags="plb_pin_b")
    lab.pve.add_guest(101, "A", ha=True, seconds=300, fails_with="no" if follower_fails else None)
    lab.pve.add_guest(102, "A", ha=True, status="stopped")
    lab.pve.add_rule("together", [100, 101, 102], affinity="positive")
    lab.run(migration={"poll_interval": 10})
    assert [vmid for vmid, _ in lab.pve.posts if vmid != 100] == []
    last = lab.events("failed" if follower_fails else "arrived")[-1]
    assert (last["guest"], last["follows"], last["seconds"]) == ("g101", "g100", 310)


def test_ha_rivals_swap_through_a_third_node(lab):
    lab.nodes("ABC")
    lab.pve.add_guest(100, "A", ha=True, tags="plb_pin_b")
    lab.pve.add_guest(101, "B", ha=True, tags="plb_pin_a")
    lab.pve.add_rule("apart", [100, 101], affinity="negative")
    assert lab.run() == "applied"
    assert lab.pve.placement == {100: "B", 101: "A"}
    assert lab.pve.posts[0][1]["target"] == "C"


@pytest.mark.parametrize(
    ("answer", "error"),
    [
        ({"not_allowed_nodes": {"B": {"unavailable_storages": ["nfs"]}}}, "B lacks the storage nfs"),
        ({"local_resources": ["clipboard=vnc"]}, "it uses clipboard=vnc of its node"),
        ({"dependent-ha-resources": ["ct:7"]}, "HA would take 7 along, which the plan has no room for"),
        (
            {"local_disks": [{"volid": "local-lvm:old", "size": 2000 << 30}]},
            "B lacks 2,000.0 GiB in local-lvm",
        ),
    ],
)
def test_what_the_precondition_refuses_is_not_requested(lab, answer, error):
    lab.nodes("AB")
    lab.pve.add_guest(100, "A", tags="plb_pin_b", precondition=answer)
    assert lab.run() == "partial"
    assert lab.events("failed")[0]["error"] == error
    assert not lab.pve.posts


CHANGES = {
    "B holds": lambda lab: lab.pve.add_guest(200, "B", 50),
    "B, which must be empty": lambda lab: setattr(lab.pve.nodes["B"], "hastate", "maintenance"),
    "must stay on A": lambda lab: [setattr(g, "tags", "plb_ignore") for g in lab.pve.guests.values()],
    "was stopped": lambda lab: [
        setattr(g, "status", "stopped") for g in lab.pve.guests.values() if not g.lock
    ],
}


@pytest.mark.parametrize("reason", CHANGES)
def test_a_step_that_has_become_unsafe_is_not_taken(lab, lopsided, reason):
    during_first_migration(lab, lambda: CHANGES[reason](lab))
    lab.run()
    assert reason in lab.events("changed")[0]["reasons"][0]
    assert [form["target"] for _, form in lab.pve.posts].count("B") == 1
    assert len(lab.events("plan")) == 2


def test_a_harmless_change_does_not_stop_the_plan(lab, lopsided):
    during_first_migration(lab, lambda: lab.pve.add_guest(200, "B", 1))
    assert lab.run() == "applied"
    assert len(lab.events("plan")) == 1


def test_nothing_starts_without_quorum(lab, lopsided):
    during_first_migration(lab, lambda: setattr(lab.pve, "quorate", False))
    with pytest.raises(BallastError, match="no quorum"):
        lab.run()
    assert len(lab.pve.posts) == 1
    assert lab.records[-1]["outcome"] == "error"


@pytest.mark.parametrize("ha", [False, True])
def test_a_migration_left_by_a_killed_run_is_awaited_even_while_ha_only_holds_it(lab, ha):
    lab.nodes("AB")
    first, _ = lab.guests("A", [100, 101], ha=ha, ha_delay=30)
    lab.pve.migrate(first, {"target": "B", "online": "1"})
    lab.sleep(5)
    assert lab.run() == "nothing_to_do"
    assert lab.events("waiting")[0]["guests"] == ["g100 (100)"]


def test_a_request_whose_answer_is_lost_is_watched_and_not_repeated(lab, lopsided):
    lab.api.urls *= 2
    lab.server.on("POST .*", lambda proceed: proceed() and HANG_UP, times=1)
    assert lab.run() == "applied"
    assert len(lab.pve.posts) == 2
    assert lab.events("migrating")[0]["task"] is None


def test_an_outage_of_the_api_during_a_migration_is_sat_out(lab, lopsided):
    during_first_migration(lab, lambda: lab.server.on("GET .*", lambda _: HANG_UP, times=40))
    assert lab.run() == "applied"


def test_an_outage_of_the_api_before_a_migration_pins_nobody(lab, lopsided):
    lab.server.on("GET .*/migrate", lambda _: HANG_UP)
    with pytest.raises(BallastError, match="the connection broke"):
        lab.run()
    assert not lab.events("failed")


def test_an_error_halfway_through_starting_a_step_still_sees_the_first_guest_in(lab):
    lab.nodes("ABC")
    lab.guests("A", range(100, 103))
    during_first_migration(lab, lambda: lab.server.fail("POST .*", 401, "authentication failure"))
    with pytest.raises(BallastError, match="401"):
        lab.run()
    assert [record["event"] for record in lab.records][-3:] == ["migrating", "arrived", "end"]


def test_a_guest_that_ha_sends_elsewhere_has_failed(lab):
    lab.nodes("ABC")
    guest = lab.pve.add_guest(100, "A", ha=True, ha_delay=None, tags="plb_pin_b")
    during_first_migration(lab, lambda: lab.pve.begin(guest, "C", lab.time))
    assert lab.run() == "partial"
    assert lab.events("failed")[0]["error"] == "it went to C instead"


@pytest.mark.parametrize("signals", [1, 2])
def test_one_signal_lets_the_step_finish_and_two_do_not(lab, lopsided, signals):
    pending = [signals]

    def sleep(seconds):
        lab.time += seconds
        for _ in range(pending.pop() if pending else 0):
            runner.interrupts.receive()

    lab.sleep = sleep
    runner = lab.runner()
    with pytest.raises(KeyboardInterrupt):
        runner.round()
    end = lab.records[-1]
    assert (len(lab.pve.posts), end["outcome"], end["arrived"]) == (1, "interrupted", 2 - signals)
    assert ("Proxmox goes on migrating g10" in end["message"]) == (signals == 2)


def test_an_interval_run_outlives_an_error(lab, lopsided):
    plights = [lambda: lab.server.fail("GET /cluster/status", 500, "ipcc failed", times=1), lambda: None]

    def sleep(_):
        if not plights:
            raise KeyboardInterrupt
        plights.pop(0)()

    lab.sleep, errors = sleep, []
    lab.runner(apply=False).repeat(300, errors.append)
    assert [record["outcome"] for record in lab.events("end")] == ["planned", "error", "planned"]
    assert [error.message for error in errors] == ["GET /cluster/status: 500 ipcc failed"]


@pytest.mark.parametrize("seed", range(8))
def test_no_node_is_ever_overfilled_whatever_fails(lab, seed):
    rng = random.Random(seed)
    lab.nodes("ABC", 40)
    for vmid, node in enumerate("AAAAABBBC", start=100):
        trouble = rng.choice([{}, {}, {}, {"fails_with": "no"}, {"ha_delay": None}])
        kind = {"ha": rng.random() < 0.5, "type": rng.choice(["qemu", "lxc"]), "seconds": rng.randint(5, 90)}
        lab.pve.add_guest(vmid, node, rng.choice([4, 6, 8, 12]), **kind, **trouble)
    lab.run(reserve={"memory_gb": 4}, migration={"poll_interval": 20})
    assert lab.pve.posts
    assert max(lab.pve.peak_memory.values(), default=0) <= 36
    assert lab.pve.most_at_once <= 2
    assert not lab.pve.flying
    last = {record["vmid"]: record["to"] for record in lab.events("arrived")}
    assert last.items() <= lab.pve.placement.items()
