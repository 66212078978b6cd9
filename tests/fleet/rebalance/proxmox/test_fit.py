"""A guest goes only where it can run, and where there really is room."""

import pytest

from tests.fleet.rebalance.proxmox.mock_cluster import GIB, XEON

CT = {"type": "lxc"}
EPYC = {"vendor": "AuthenticAMD", "model": "AMD EPYC 7302", "flags": "lm svm aes pni avx avx2"}
OLD_XEON = {"model": "Intel(R) Xeon(R) E5-2670", "flags": "lm vmx aes pni avx"}
NET = {"net0": "name=eth0,bridge=vmbr0"}
UNUSED = {"unused0": "local-lvm:vm-100-disk-1"}
# Every key in the schemas of qm.conf and pct.conf, with a value that needs nothing of a node.
PLAIN_KEYS = """acpi agent allow-ksm arch audio0 autostart balloon bios boot bootdisk cipassword citype ciupgrade ciuser
cmode console cores cpulimit cpuunits debug description digest entrypoint env features freeze hostname hotplug ipconfig0
keephugepages keyboard kvm localtime machine memory meta migrate_downtime migrate_speed name nameserver numa onboot
ostype parent protection reboot running-nets-host-mtu runningcpu runningmachine scsihw searchdomain shares smbios1
smp snaptime sockets spice_enhancements sshkeys startdate startup swap tablet tags tdf timezone tty unprivileged
vcpus vmgenid vmstatestorage watchdog"""


def why_not(lab, config, guest=(), source=(), target=(), **site):
    """Why g100 may not go from A to B. It is empty if it may."""
    lab.pve.add_node("A", **dict(source))
    lab.pve.add_node("B", **dict(target))
    lab.pve.add_guest(100, "A", config=config, **dict(guest))
    assert lab.run(apply=False, **site) in ("nothing_to_do", "planned")
    return lab.events("plan")[0]["plan"]["staying"].get("g100", "")


@pytest.mark.parametrize(
    ("config", "guest", "reason"),
    [
        (dict.fromkeys(PLAIN_KEYS.split(), "1"), {}, ""),
        ({"vga": "qxl", "rng0": "source=/dev/urandom", "numa0": "cpus=0-1", "cdrom": "none"}, {}, ""),
        ({"hookscript": "ceph:snippets/a", "cicustom": "user=ceph:snippets/u"}, {}, ""),
        ({"lxc": [["lxc.signal.halt", "SIGTERM"], ["lxc.cap.drop", ""]]}, CT, ""),
        ({"lxc": [["lxc.cap.drop", ""], ["lxc.mount.entry", "/dev/dri"]]}, CT, "raw line lxc.mount.entry"),
        ({"lxc": [["lxc.idmap", "u 0 1000 1"]]}, CT, "raw line lxc.idmap"),
        ({"dev0": "/dev/net/tun"}, CT, "dev0 passes through"),
        ({"hookscript": "local:snippets/a"}, CT, "hookscript is a file on the local storage local"),
        ({"cicustom": "meta=ceph:snippets/m,user=local:snippets/u"}, {}, "cicustom is a file"),
        ({"args": "-device foo"}, {}, "args passes raw arguments"),
        ({"hugepages": "1024"}, {}, "huge pages"),
        ({"ivshmem": "size=32"}, {}, "shares memory"),
        ({"amd-sev": "std"}, {}, "encrypts"),
        ({"intel-tdx": "tdx"}, {}, "encrypts"),
        ({"virtiofs0": "dirid=share"}, {}, "virtiofs0 passes through"),
        ({"parallel0": "/dev/parport0"}, {}, "parallel0 passes through"),
        ({"rng0": "/dev/hwrng"}, {}, "hwrng"),
        ({"numa0": "cpus=0-1,hostnodes=1,policy=bind"}, {}, "NUMA"),
        ({"vga": "type=virtio-gl"}, {}, "GPU"),
        ({"vga": "std,clipboard=vnc"}, {}, "clipboard=vnc"),
        ({"cdrom": "local:iso/a.iso"}, {}, "ISO"),
        ({"quantum0": "1"}, {}, "does not know what its setting quantum0 needs"),
        ({"scsi0": "local-lvm:vm-7-disk-0,size=1G"}, {}, "belongs to guest 7"),
        ({"rootfs": "local-lvm:vm-100-disk-0", "parent": "s"}, CT, "snapshots on local-lvm"),
        (
            {"mp0": "local-lvm:vm-100-disk-0,shared=1"},
            CT | {"snapshots": {"s": {}}},
            "snapshots on local-lvm",
        ),
        ({}, CT | {"snapshots": {"s": {"mp0": "local-lvm:vm-100-disk-1,size=1G"}}}, "snapshots on local-lvm"),
        ({}, CT | {"snapshots": {"s": {"mp0": "ceph:vm-100-disk-1", "mp1": "/srv,mp=/srv"}}}, ""),
        ({"rootfs": "local-zfs:subvol-100-disk-0", "parent": "s"}, CT, ""),
        ({"rootfs": "local-odd:vm-100-disk-0"}, CT, "the type drbd"),
        ({"net0": "bridge=hidden"}, CT, "SDN.Audit"),
    ],
)
def test_what_keeps_a_guest_on_its_node(lab, config, guest, reason):
    pools = {"pools": dict.fromkeys(["local-lvm", "local-zfs", "local-odd"], 100)}
    found = why_not(lab, config, guest, pools, pools)
    assert reason in found and bool(found) == bool(reason)


def bridge(**fields):
    return {"bridges": {"vmbr0": fields}}


AWARE = bridge(bridge_vlan_aware=1)


@pytest.mark.parametrize(
    ("config", "guest", "source", "target", "reason"),
    [
        (NET, CT, {}, {}, ""),
        (
            NET | {"net7": "bridge=vmbr1"},
            CT,
            {"bridges": {"vmbr0": {}, "vmbr1": {}}},
            {},
            "B lacks the bridge vmbr1",
        ),
        (NET, {}, {}, bridge(active=0), "B lacks the bridge vmbr0"),
        (NET, {}, {}, bridge(bridge_ports=""), "no port to the outside"),
        (NET, {}, bridge(bridge_ports=""), bridge(bridge_ports=""), "no port to other nodes"),
        (NET, CT, bridge(mtu="9000"), {}, "MTU of 9000"),
        ({"net0": "bridge=vmbr0,mtu=1"}, {}, bridge(mtu="9000"), {}, "MTU of 9000"),
        ({"net0": "bridge=vmbr0,mtu=1500"}, {}, bridge(mtu="9000"), {}, ""),
        (UNUSED, CT, {"other_use": {"local-lvm": 300}}, {"other_use": {"local-lvm": 600}}, ""),
        (UNUSED, CT, {"other_use": {"local-lvm": 300}}, {"other_use": {"local-lvm": 800}}, "no known size"),
        ({"net0": "bridge=vmbr0,mtu=9000"}, CT, bridge(mtu="9000"), {}, "MTU of 9000"),
        (
            {"net0": "bridge=vmbr0,tag=30"},
            CT,
            AWARE,
            bridge(bridge_vlan_aware=1, bridge_vids="2-20 40"),
            "VLAN 30",
        ),
        ({"net0": "bridge=vmbr0,tag=30"}, CT, AWARE, {}, ""),
        ({"net0": "bridge=vmbr0,trunks=3;4"}, {}, AWARE, {}, "not VLAN aware"),
        ({}, {}, {}, {"processor": EPYC}, ""),
        ({"cpu": "x86-64-v3"}, {}, {}, {"processor": EPYC}, ""),
        ({"cpu": "x86-64-v4"}, {}, {}, {"processor": EPYC}, "lacks avx512f"),
        ({"cpu": "kvm64,flags=+avx2;-pcid"}, {}, {}, {"processor": OLD_XEON}, "lacks avx2"),
        ({"cpu": "host"}, {}, {}, {}, ""),
        ({"cpu": "host"}, {}, {}, {"processor": XEON | {"model": "Intel(R) Xeon(R) Gold 6248"}}, ""),
        ({"cpu": "cputype=host"}, {}, {}, {"processor": EPYC}, "Intel on A and AMD on B"),
        ({"cpu": "max"}, {}, {"processor": OLD_XEON}, {}, "another model"),
        (
            {"cpu": "host"},
            {},
            {},
            {"processor": XEON | {"flags": "lm vmx aes pni avx avx2"}},
            "lacks avx512f",
        ),
        ({"cpu": "host"}, {}, {"processor": {}}, {"processor": {}}, "unknown on A"),
        ({"cpu": "custom-mine"}, {}, {}, {"processor": OLD_XEON}, "another model"),
        ({"cpu": "SandyBridge-IBRS"}, {}, {}, {"processor": OLD_XEON}, ""),
        ({"cpu": "Haswell-noTSX"}, {}, {}, {"processor": OLD_XEON}, "lacks avx2"),
        ({"cpu": "Haswell"}, {}, {}, {"processor": EPYC}, "AMD on B"),
        ({"cpu": "SapphireRapids-v2"}, {}, {}, {"processor": OLD_XEON}, "lacks avx2 and avx512f"),
        ({}, {}, {}, {"processor": XEON | {"flags": "lm"}}, "no hardware virtualisation"),
        ({}, CT, {}, {"processor": EPYC}, ""),
        ({}, CT, {}, {"row": {"host-arch": "aarch64"}}, "B is aarch64"),
        ({}, CT, {"row": {"cgroup-mode": 1}}, {"row": {"cgroup-mode": 2}}, "cgroups"),
        ({"affinity": "0-3,20"}, {}, {}, {"cpus": 16}, "names CPU 20"),
        ({}, {}, {"machine": "10.0"}, {}, "too old for its machine version, 10.0"),
        ({}, {}, {}, {"machine": "10.0"}, ""),
    ],
)
def test_what_a_guest_needs_of_its_target(lab, config, guest, source, target, reason):
    found = why_not(lab, config, guest, source, target)
    assert reason in found and bool(found) == bool(reason)


@pytest.mark.parametrize(
    ("nodes", "status", "fits"), [("", "ok", True), ("A", "ok", False), ("A,B", "error", False)]
)
def test_a_vnet_is_where_its_zone_works(lab, nodes, status, fits):
    lab.pve.vnets, lab.pve.zones = [{"vnet": "dmz", "zone": "z"}], [{"zone": "z", "nodes": nodes}]
    lab.pve.more_rows = [{"type": "sdn", "sdn": "z", "node": "B", "status": status}]
    assert why_not(lab, {"net0": "bridge=dmz"}, CT) == ("" if fits else "B lacks the bridge dmz")


def test_the_administrator_can_vouch_for_a_key(lab):
    config = {"hookscript": "local:snippets/a", "cpu": "host", **NET}
    private = bridge(bridge_ports="")
    assert not why_not(
        lab, config, {}, private, private | {"processor": EPYC}, vms={100: {"trust": list(config)}}
    )


def test_a_token_that_sees_no_bridge_draws_a_warning(lab):
    why_not(lab, NET, CT, {"bridges": {}}, {"bridges": {}})
    assert "grant SDN.Audit" in lab.events("plan")[0]["warnings"][0]


def test_a_node_that_does_not_say_what_it_has_is_left_alone(lab):
    lab.nodes("ABC")
    lab.guests("A", range(100, 106))
    lab.server.fail("GET /nodes/B/network", 500, "cannot read the file")
    assert lab.run() == "applied"
    assert {target for _, target in lab.moved()} == {"C"}


@pytest.mark.parametrize(
    ("target", "guest", "moves"),
    [
        ({}, {}, 3),
        ({"host_gb": 50}, {}, 1),
        ({"host_gb": 50}, {"used_gb": 2}, 3),
        ({"host_gb": 50}, {"used_gb": 2, "row": {"memhost": 8 * GIB}}, 1),
        ({"host_gb": 50}, {"used_gb": 0}, 1),  # not known
        ({"host_gb": 50, "history": lambda age: {"arcsize": 30 * GIB}}, {}, 3),
        ({"host_gb": 50, "history": lambda age: {"arcsize": 30 * GIB} if age > 900 else {}}, {}, 1),
        ({"host_gb": 50, "history": lambda age: {"memavailable": 40 * GIB}}, {}, 3),
        ({"cpu": 0.9}, {"cpu": 1}, 1),
    ],
)
def test_no_move_takes_a_target_past_what_it_really_has_free(lab, target, guest, moves):
    lab.pve.add_node("A")
    lab.pve.add_node("B", **target)
    lab.guests("A", range(100, 106), **{"used_gb": 8, **guest})
    assert (lab.run(), len(lab.moved())) == ("applied", moves)


def test_an_arrival_counts_before_the_nodes_figures_show_it(lab):
    lab.pve.add_node("A", hastate="maintenance")
    lab.pve.add_node("B", host_gb=44)
    lab.guests("A", range(100, 105), used_gb=8)[1].fails_with = "no"
    stale = lab.pve.node_row(lab.pve.nodes["B"])
    lab.pve.node_row = lambda node, real=lab.pve.node_row: stale if node.name == "B" else real(node)
    lab.run(balancing={"best_effort": True})
    assert len(lab.events("plan")) > 1
    assert list(lab.pve.placement.values()).count("B") == 2


def test_overcommitted_guests_get_a_plan_and_may_be_balanced_by_what_they_use(lab):
    lab.nodes("AB", 32)
    lab.guests("A", range(100, 105), used_gb=6)
    lab.guests("B", range(105, 110), used_gb=2)
    assert lab.run() == "no_plan"
    assert "memory_overcommit is 1" in lab.records[-1]["message"]
    assert lab.run(balancing={"memory_overcommit": 2}) == "nothing_to_do"
    assert lab.run(balancing={"memory_overcommit": 2, "mode": "used"}) == "applied"
    assert lab.events("plan")[-1]["plan"]["spreads"]["memory"] == {"before": 62.5, "after": 0}


@pytest.mark.parametrize("kind", ["qemu", "lxc"])
@pytest.mark.parametrize(
    ("options", "job", "state", "outcome"),
    [
        ("", {}, {"last_sync": 5}, "applied"),
        ("", {"source": "C", "target": "A"}, {"last_sync": 5}, "applied"),
        ("", {}, {"last_sync": 0}, "no_plan"),
        ("", {"remove_job": "full"}, {"last_sync": 5}, "no_plan"),
        (",replicate=0", {}, {"last_sync": 5}, "no_plan"),
    ],
)
def test_a_replicated_disk_needs_no_room_and_costs_nothing_once_it_is_there(
    lab, kind, options, job, state, outcome
):
    lab.pve.add_node("A", hastate="maintenance", pools={"local-zfs": 1000})
    lab.nodes("BC", pools={"local-zfs": 1000}, other_use={"local-zfs": 600})
    disk = {"scsi0" if kind == "qemu" else "rootfs": f"local-zfs:vm-100-disk-0,size=600G{options}"}
    lab.pve.add_guest(100, "A", 8, type=kind, config=disk)
    lab.pve.replication = [{"id": "100-0", "guest": 100, "source": "A", "target": "C", **job}]
    lab.pve.replication_states = [{"id": "100-0", **state}]
    assert lab.run() == outcome
    if outcome == "applied":
        assert (lab.moved(), lab.events("plan")[0]["plan"]["moved_gb"]) == ([(100, "C")], 8)
