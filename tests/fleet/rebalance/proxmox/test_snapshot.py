import pytest

from ballast.common.errors import BallastError
from ballast.fleet.rebalance.loader import load_cluster
from ballast.fleet.rebalance.model import History
from ballast.fleet.rebalance.proxmox import history
from tests.fleet.rebalance.proxmox.mock_server import SECRET

DAY = 86400


def only_guest(lab, **more):
    lab.nodes("ABC")
    lab.pve.add_guest(100, "A", **more)
    return lab.snapshot().cluster.guests["g100"]


@pytest.mark.parametrize("version", [8, 9])
def test_the_document_in_full(lab, version):
    lab.pve.version = version
    lab.pve.add_node("A", other_use={"local-lvm": 100})
    lab.pve.add_node("B", 32, cpus=8, pools={}, shared=(), hastate="maintenance")
    disks = {"scsi0": "local-lvm:vm-100-disk-0,size=32G", "scsi1": "ceph:vm-100-disk-1,size=1T"}
    lab.pve.add_guest(100, "A", 8, cpus=4, used_gb=16, tags="web;plb_pin_a prod", config=disks, ha=True)
    document = lab.snapshot(reserve={"memory_gb": 2, "storage_gb": {"local-lvm": 50}}).document
    assert document["vms"] == {
        "g100": {"vmid": 100, "type": "vm", "node": "A", "cpu": 4, "cpu_usage": 1, "memory_gb": 8}
        | {"disks": {"local-lvm": 32}, "shared_storage": ["ceph"], "tags": ["web", "plb_pin_a", "prod"]}
        | {"ha": True, "allowed_nodes": ["A"], "barred": {"B": "B lacks the storage local-lvm"}}
        | {"memory_used_gb": 16}
    }
    assert document["nodes"]["A"] == {
        "cpu_total": 32,
        "memory_total_gb": 64,
        "memory_used_gb": 16,
        "cpu_used": 3.2,
        "reserve": {"memory_gb": 2, "storage_gb": {"local-lvm": 50}},
        "storage_free": {"local-lvm": 900},
        "shared_storage": ["ceph"],
        **{
            f"{figure}_percent": dict.fromkeys(["current", "day", "week"], value)
            for figure, value in {"cpu": 10, "memory": 25, "iowait": 1}.items()
        },
    }
    assert document["nodes"]["B"]["maintenance"] is True
    assert document["nodes"]["B"]["reserve"] == {"memory_gb": 2}


def test_awkward_names_survive_the_file(lab, tmp_path):
    lab.nodes(["Pve-1", "010"])
    for vmid, name in enumerate(["web", "web", "no", "007", "null", "1e3", ""], start=100):
        lab.pve.add_guest(vmid, "010", name=name, tags="plb_pin_pve-1")
    snapshot = lab.snapshot()
    (path := tmp_path / "cluster.yaml").write_text(snapshot.as_yaml())
    cluster = load_cluster(str(path))
    assert (cluster, cluster.warnings) == (snapshot.cluster, ())
    assert list(cluster.guests) == ["web/100", "web/101", "no", "007", "null", "1e3", "vm/106"]
    assert cluster.pinned_to["no"] == {"Pve-1"}
    assert SECRET not in path.read_text()


def test_stopped_guests_and_templates_take_disk_but_no_ram(lab):
    lab.nodes("A")
    lab.pve.add_guest(100, "A", status="stopped", config={"scsi0": "local-lvm:vm-100-disk-0,size=300G"})
    lab.pve.add_guest(101, "A", status="stopped", template=True)
    lab.pve.add_guest(102, "A", status="unknown", template=True)
    cluster = lab.snapshot().cluster
    assert (cluster.name, cluster.guests, cluster.nodes["A"].storage) == ("A", {}, {"local-lvm": 700})


def test_a_guest_without_statistics_is_sized_by_its_configuration(lab):
    lab.nodes("AB")
    lab.pve.add_guest(100, "A", 12, cpus=3, status="unknown")
    guest = lab.snapshot().cluster.guests["vm/100"]
    assert (guest.memory_gb, guest.vcpus, guest.hold.reason) == (12, 3, "its status is unknown")


@pytest.mark.parametrize(("limits", "cpus"), [({}, 4), ({"cpulimit": "1.5"}, 2), ({"cores": 6}, 6)])
def test_a_container_without_a_limit_does_not_claim_the_whole_host(lab, limits, cpus):
    assert only_guest(lab, type="lxc", cpus=0, cpu=0.1, config=limits).vcpus == cpus


@pytest.mark.parametrize(
    ("guest", "reason"),
    [
        ({"lock": "backup"}, "it is locked (backup)"),
        ({"status": "paused"}, "its status is paused"),
        ({"status": "stopped", "ha": True, "hastate": "started"}, "its status is stopped"),
        ({"ha": True, "hastate": "error"}, "its HA state is error"),
        ({"config": {"scsi1": "/dev/sdb,size=1T"}}, "scsi1 is /dev/sdb on the host"),
        ({"type": "lxc", "config": {"mp0": "/srv,mp=/srv"}}, "mp0 is /srv on the host"),
        ({"config": {"ide2": "cdrom,media=cdrom"}}, "ide2 is cdrom on the host"),
        ({"config": {"ide2": "local:iso/a.iso,media=cdrom"}}, "ide2 holds an ISO on the local storage local"),
        ({"config": {"hostpci0": "0000:01:00,pcie=1"}}, "hostpci0 passes through"),
        ({"config": {"usb0": "host=1-2"}}, "usb0 passes through"),
        ({"config": {"serial0": "/dev/ttyS0"}}, "serial0 passes through"),
        ({"config": {"scsi0": "local-lvm:base-9-disk-0/vm-100-disk-0,size=8G"}}, "scsi0 is a linked clone"),
        ({"config": {"scsi0": "local-lvm:vm-100-disk-0,size=8G", "parent": "s"}}, "it has snapshots"),
        ({"config": {"scsi0": "gone:vm-100-disk-0,size=8G"}}, "its storage gone is not available"),
    ],
)
def test_what_blocks_a_guest_is_named(lab, guest, reason):
    found = only_guest(lab, **guest)
    assert found.hold.reason.startswith(reason)
    assert found.memory_gb == 4


@pytest.mark.parametrize(
    "config",
    [
        {"ide2": "none,media=cdrom", "serial0": "socket", "usb0": "spice", "scsihw": "virtio-scsi-pci"},
        {"ide2": "ceph:iso/a.iso,media=cdrom", "scsi1": "/dev/mapper/san,shared=1"},
        {"ide2": "local-lvm:vm-100-cloudinit,media=cdrom"},
        {"scsi0": "ceph:base-9-disk-0/vm-100-disk-0,size=8G", "parent": "before-upgrade"},
    ],
)
def test_what_only_looks_like_a_blocker(lab, config):
    assert only_guest(lab, config=config).hold is None


def test_disk_sizes_in_every_unit(lab):
    sizes = {
        "scsi0": "1T",
        "virtio15": "512M",
        "efidisk0": "262144K",
        "tpmstate0": str(1 << 30),
        "sata0": "1.5G",
    }
    config = {key: f"file=local-lvm:vm-100-{key},size={size}" for key, size in sizes.items()}
    assert only_guest(lab, config=config).disks == {"local-lvm": 1027.25}


def test_an_unused_disk_still_needs_its_storage_on_the_target(lab):
    lab.pve.add_node("D", pools={})
    assert only_guest(lab, config={"unused0": "local-lvm:vm-100-disk-3"}).allowed_nodes == {"A", "B", "C"}


def test_a_replicated_vm_goes_only_to_its_replica_and_may_have_snapshots(lab):
    lab.pve.replication = [{"id": "100-0", "guest": 100, "target": "C"}]
    guest = only_guest(lab, config={"scsi0": "local-lvm:vm-100-disk-0,size=8G", "parent": "s"})
    assert (guest.allowed_nodes, guest.hold) == ({"A", "C"}, None)


def test_a_mapped_device_confines_a_guest_or_holds_it_where_proxmox_will_not_say(lab):
    refusals = {"not_allowed_nodes": {"B": {"unavailable-resources": ["hostpci0"]}, "C": {}}}
    guest = only_guest(lab, config={"hostpci0": "mapping=gpu"}, precondition=refusals)
    assert (guest.allowed_nodes, guest.hold) == ({"A", "C"}, None)
    lab.pve.rights.remove("VM.Migrate")
    assert "it has mapped devices" in lab.snapshot().cluster.guests["g100"].hold.reason


@pytest.mark.parametrize("version", [8, 9])
def test_history_is_averaged_over_the_true_day_and_week(lab, version):
    def past(age):
        return {"cpu": 0.8 if age < DAY else 0.1 if age < 7 * DAY else 1, "iowait": 0.2 if age < 600 else 0}

    lab.pve.version = version
    lab.pve.add_node("A", cpu=0.5, history=past)
    node = lab.snapshot().cluster.nodes["A"]
    assert node.cpu_percent == History(50, 80, 20)
    assert node.iowait_percent.current == 20
    assert node.memory_percent == History(0, 0, 0)


def test_points_count_for_their_own_step_and_gaps_for_nothing():
    coarse = [{"time": 1800, "cpu": 0.1}, {"time": 3600, "cpu": "0.1"}, {"time": 5400}]
    fine = [{"time": 5400 + 60 * minute, "cpu": 0.7} for minute in range(1, 31)]
    assert history.average(fine + coarse, history.field("cpu"), DAY) == pytest.approx(0.3)
    assert history.average(coarse, history.field("iowait"), DAY) is None
    assert history.average([], history.field("cpu"), DAY) is None


@pytest.mark.parametrize(("version", "pressure"), [(8, 0), (9, 12.5)])
def test_a_guest_has_its_hours_cpu_and_pressure(lab, version, pressure):
    lab.pve.version = version
    guest = only_guest(lab, cpu=1, history=lambda age: {"cpu": 0.5, "pressureiosome": 12.5})
    assert (guest.cpu_usage, guest.io_pressure) == (1, pressure)


@pytest.mark.parametrize("version", [8, 9])
@pytest.mark.parametrize(
    ("nodes", "strict", "failback", "pin", "allowed"),
    [
        ("A:2,B:2,C:1", 0, 1, "AB", "AB"),
        ("A:2,B", 1, 0, "AB", "AB"),
        ("A:2,B", 0, 0, "", "AB"),
        ("off:9,resting:8,C:1,B", 0, 1, "C", "C"),
        ("off", 0, 1, "", None),
        ("off", 1, 1, "", ""),
    ],
)
def test_ha_node_rules_and_groups(lab, version, nodes, strict, failback, pin, allowed):
    lab.pve.version = version
    lab.nodes("ABC")
    lab.pve.add_node("off", status="offline")
    lab.pve.add_node("resting", hastate="maintenance")
    if version == 8:
        lab.pve.add_guest(100, "A", ha={"group": "g"})
        lab.pve.ha_groups = [{"group": "g", "nodes": nodes, "restricted": strict, "nofailback": 1 - failback}]
    else:
        lab.pve.add_guest(100, "A", ha=True if failback else {"failback": 0})
        lab.pve.add_rule("r", [100], nodes=nodes, strict=strict)
    cluster = lab.snapshot().cluster
    assert cluster.pinned_to.get("g100", set()) == set(pin)
    assert cluster.guests["g100"].allowed_nodes == (None if allowed is None else set(allowed))


def test_ha_rules_that_apply_and_those_that_do_not(lab):
    lab.nodes("ABC")
    lab.guests("A", [100, 101], ha=True)
    lab.pve.add_guest(102, "A", ha={"state": "ignored"})
    lab.pve.add_guest(103, "B", ha=True, status="stopped", type="lxc")
    lab.pve.add_rule("avoid", [100, 102], nodes="C", affinity="negative")
    lab.pve.add_rule("pair", [100, 101, 102], affinity="positive")
    lab.pve.add_rule("apart", [101, 103], affinity="negative")
    lab.pve.add_rule("off", [100, 103], affinity="positive", disable=1)
    lab.pve.add_rule("broken", [100, 101], affinity="negative", errors={"resources": "conflict"})
    snapshot = lab.snapshot()
    cluster = snapshot.cluster
    assert [(r.name, r.guests, r.together, r.native) for r in cluster.rules] == [
        ("pair", ("g100", "g101"), True, True),
        ("apart", ("g101", "g103"), False, True),
    ]
    assert cluster.pinned_to == {"g100": {"A", "B"}}
    assert (cluster.guests["g102"].ha, cluster.guests["g103"].memory_gb) == (False, 0)
    assert ['"broken" has errors' in warning.message for warning in snapshot.warnings] == [True]


@pytest.mark.parametrize("call", ["rules", "groups", "resources"])
def test_rules_that_cannot_be_read_are_an_error_and_not_no_rules(lab, call):
    lab.nodes("AB")
    lab.server.fail(f"GET /cluster/ha/{call}", 500, "cfs lock timed out")
    with pytest.raises(BallastError, match="cfs lock timed out"):
        lab.snapshot()


@pytest.mark.parametrize("right", ["Sys.Audit", "VM.Audit", "Datastore.Audit"])
def test_a_token_that_sees_only_part_is_refused(lab, right):
    lab.nodes("AB")
    lab.pve.rights.remove(right)
    with pytest.raises(BallastError, match=f"ballast@pve!rebalance lacks {right}"):
        lab.snapshot()


def test_nodes_without_sizes_are_refused(lab):
    lab.nodes("AB")
    lab.server.on("GET /cluster/resources", lambda _: [{"type": "node", "node": "A", "status": "online"}])
    with pytest.raises(BallastError, match="cannot see the size of A"):
        lab.snapshot()


def test_a_node_that_does_not_answer_counts_as_offline(lab):
    lab.pve.add_node("A")
    lab.pve.add_node("B", reachable=False)
    lab.guests("B", range(100, 110))
    assert not lab.snapshot().cluster.nodes["B"].online
    assert len([call for call in lab.server.calls if "/nodes/B/" in call]) == 1


def test_a_guest_that_moves_while_being_read_is_held(lab):
    lab.server.fail("GET .*/config", 500, "Configuration file 'x' does not exist")
    assert "does not exist" in only_guest(lab).hold.reason


@pytest.mark.parametrize("crs", ["ha=static,ha-auto-rebalance=1", {"ha-auto-rebalance": 1}])
def test_warnings_about_the_cluster(lab, crs):
    lab.nodes("AB")
    lab.pve.quorate, lab.pve.options = False, {"crs": crs}
    first, second = lab.snapshot().warnings
    assert "no quorum" in first.message
    assert "will compete" in second.message


def test_the_site_names_guests_by_vmid_or_name(lab):
    lab.nodes("AB")
    lab.guests("A", [100, 101], name="web")
    lab.guests("A", [102, 103])
    lab.pve.add_guest(104, "A", status="stopped")
    constraints = {
        "anti_affinity": [{"name": "webs", "vms": ["web", 104], "hard": False}],
        "pin": [{"vm": 102, "nodes": "B"}],
        "ignore": ["g103", "g1022"],
    }
    snapshot = lab.snapshot(constraints=constraints, vms={101: {"priority": 3}}, nodes={"b": {}})
    cluster = snapshot.cluster
    assert [(rule.guests, rule.hard) for rule in cluster.rules] == [(("web/100", "web/101"), False)]
    assert (cluster.pinned_to, cluster.guests["web/101"].priority) == ({"g102": {"B"}}, 3)
    assert cluster.guests["g103"].hold
    assert [(warning.hint, warning.place.line) for warning in snapshot.warnings] == [
        ('did you mean "B"?', 15),
        ('did you mean "g102"?', 10),
    ]
