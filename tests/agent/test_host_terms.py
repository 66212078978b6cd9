import socket
import threading
import time
from types import SimpleNamespace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ballast.agent import health, naming
from ballast.agent.options import Sampling
from ballast.agent.sources import devices, machine, system
from ballast.agent.sources.processes import ProcessTable
from ballast.agent.state import State
from ballast.common.config import Config
from ballast.common.report import Report, check_report
from tests.agent.trees import HOST_FILES
from tests.support import reference


def test_every_term_of_a_known_host(tree):
    report = tree.sample()
    disk = {"d_io_ops": 3, "d_io_reads": 1, "d_io_writes": 2}
    disk |= {"d_io_sectors": 24, "d_io_read_sectors": 8, "d_io_write_sectors": 16}
    disk |= {"d_io_time": 1.75, "d_io_read_time": 0.25, "d_io_write_time": 1.5}
    net = {"d_net_ops": 7, "d_net_reads": 3, "d_net_writes": 4}
    net |= {"d_net_bytes": 700, "d_net_read_bytes": 300, "d_net_write_bytes": 400}
    assert report["numbers"] == (
        {"uptime": 1000.25, "boot_time": 1700000000, "cpus": 2, "procs": 210}
        | {"d_cpu": 150, "d_idle": 900, "d_iowait": 40, "d_other_cpu": 6}
        | {"d_intrs": 700, "d_proc_switches": 800, "d_proc_forks": 90}
        | {"load_1": 0.5, "load_5": 1.25, "load_15": 2}
        | {"ram": 900, "ram_free": 100, "ram_total": 1000, "ram_available": 180, "mem": 820 * 1024}
        | {"swap": 50, "swap_free": 450, "swap_total": 500}
        | {"d_page_in": 11, "d_page_out": 12, "d_swap_in": 13, "d_swap_out": 14}
        | {"pressure_cpu": 1.5, "pressure_io": 2.5, "pressure_io_full": 0.25}
        | disk
        | net
    )
    assert report["devices"] == {"disk:sda": disk, "net:eth0": net}
    assert (report["boot"], report["uptime"], report["out"], report["stderr"]) == (
        "first-boot",
        1000.25,
        "",
        "",
    )
    assert abs(report["time"] - time.time()) < 120


def test_the_real_proc_gives_every_term(tree):
    expected = {term for term in tree.agent().sample().numbers if not term.startswith("pressure")}
    assert expected <= set(tree.sample(proc_root="/proc", sys_root="/sys")["numbers"])


def test_the_awkward_sample():
    proc = str(reference("login/proc-sample"))
    terms = system.system_terms(proc)
    assert (terms["cpus"], terms["d_proc_switches"], terms["boot_time"]) == (8, 38014093, 1418183276)
    assert (terms["procs"], terms["pressure_memory_full"]) == (497, 3)
    assert not {"uptime", "d_page_in"} & set(terms)
    totals, _ = devices.device_terms(proc, "/nonexistent", ["sdc", "nvme0n1"], ["eth0"])
    assert (totals["d_io_reads"], totals["d_net_read_bytes"]) == (14202 + 47114, 874354587)
    names = {pid: process.name for pid, process in ProcessTable(proc).by_pid.items()}
    assert names == {26231: b"vim", 27079: b"pthread_load", 584: b"(a b ) ( c d) "}


def test_offline_cpus_are_not_counted():
    assert system.parse_stat(b"cpu 1 1 1 1\ncpu0 1\ncpu1 1\ncpu8 1\n")["cpus"] == 3
    assert system.parse_stat(b"cpu 1 1 1 1\ncpu0 1\ncpu8 1\n") == {"cpus": 2, "d_cpu": 3, "d_idle": 1}


@pytest.mark.parametrize(("line", "available"), [(b"MemAvailable: 180 kB\n", 180), (b"", 200)])
def test_shared_memory_is_not_available(line, available):
    meminfo = b"MemTotal: 1000 kB\nMemFree: 100 kB\nBuffers: 0 kB\nCached: 800 kB\nShmem: 700 kB\n" + line
    assert system.parse_meminfo(meminfo)["ram_available"] == available


@pytest.mark.parametrize("extra", [0, 3, 4, 6, 9])
def test_diskstats_rows_of_any_length(extra):
    disk = devices.parse_diskstats(b"8 0 sda 1 0 8 0 2 0 16 0 0 0 0" + b" 0" * extra)["sda"]
    assert (disk["d_io_read_sectors"], disk["d_io_write_sectors"]) == (8, 16)


def test_a_sector_is_counted_once(tree):
    names = ["nvme0n1", "nvme0n1p1", "md0", "dm-0", "cciss/c0d0", "nvme1n1", "nvme1c1n1"]
    tree.write("diskstats", "".join(f"1 1 {name} 1 0 800 0 0 0 0 0 0 0 0\n" for name in names))
    tree.sys_folders(*(f"block/{name.replace('/', '!')}" for name in names if name != "nvme0n1p1"))
    tree.sys_folders("devices/virtual/block/md0", "devices/virtual/block/dm-0")
    report = tree.sample()
    assert set(report["devices"]) == {"disk:nvme0n1", "disk:cciss/c0d0", "disk:nvme1c1n1", "net:eth0"}
    assert report["numbers"]["d_io_sectors"] == 3 * 800
    assert tree.agent(disk_devices="md*").sample().numbers["d_io_sectors"] == 800


def test_a_colon_in_net_dev():
    found = devices.parse_net_dev(b"ib0:5000000000 7" + b" 0" * 14 + b"\nbond0:2: 10 1" + b" 0" * 14)
    assert {name: terms["d_net_bytes"] for name, terms in found.items()} == {"ib0": 5000000000, "bond0:2": 10}


@pytest.mark.parametrize(
    ("counts", "virtual", "settings", "total"),
    [
        ({"eth0": 300, "eth1": 700, "bond0": 1000, "lo": 5000}, ["bond0", "lo"], {}, 1000),
        ({"eth0": 300, "lo": 5000}, ["eth0", "lo"], {}, 300),
        ({"eth0": 300, "tun0": 200, "lo": 5000}, ["eth0", "tun0", "lo"], {"net_interfaces": "eth*"}, 300),
    ],
    ids=["bond", "container", "override"],
)
def test_a_byte_is_counted_once(counts, virtual, settings, total, tree):
    tree.write("net/dev", "".join(f"{name}: {count}{' 0' * 15}\n" for name, count in counts.items()))
    tree.sys_folders(*(f"devices/virtual/net/{name}" for name in virtual))
    assert tree.agent(**settings).sample().numbers["d_net_bytes"] == total


def test_counters_near_their_limit_still_make_a_report(tree):
    tree.write("net/dev", f"eth0:{f' {2**64 - 1}' * 16}\n")
    assert tree.agent().sample().numbers["d_net_bytes"] == 2.0**65


@given(
    st.sampled_from(sorted(HOST_FILES.values())),
    st.integers(0, 120),
    st.binary(max_size=12),
    st.integers(0, 9),
)
def test_a_damaged_file_gives_only_sound_numbers(text, at, damage, cut):
    data = text.encode()[:at] + damage + text.encode()[at + cut :]
    numbers = system.parse_pressure(data, "io")
    for parse in (system.parse_stat, system.parse_uptime, system.parse_loadavg, system.parse_meminfo):
        numbers |= parse(data)
    shares = devices.parse_diskstats(data) | devices.parse_net_dev(data)
    check_report(Report("n1", ["login"], 0, numbers=numbers | system.parse_vmstat(data), devices=shares))
    assert min(numbers.values(), default=0) >= 0
    assert health.parse_listeners(data) == []


def namer(tree, monkeypatch, resolve, **settings):
    monkeypatch.setattr(socket, "gethostname", lambda: "n1")
    monkeypatch.setattr(socket, "getaddrinfo", lambda *_, **__: resolve())
    return naming.Naming(Sampling.read(Config.load(str(tree.config(host_name="", **settings)))), State())


@pytest.mark.parametrize(("canonical", "name"), [("n1.example.org", "n1.example.org"), ("localhost", "n1")])
def test_the_full_name_is_looked_up_once(canonical, name, tree, monkeypatch):
    answers = [[(0, 0, 0, canonical, ("127.0.1.1", 0))]]
    names = namer(tree, monkeypatch, answers.pop)
    assert [names.find([])[0] for _ in range(2)] == [name, name]


def test_a_dead_resolver_does_not_stall_a_sample(tree, monkeypatch):
    warnings = []
    monkeypatch.setattr(naming, "LOOKUP_TIMEOUT", 0.01)
    names = namer(tree, monkeypatch, threading.Event().wait)
    assert names.find(warnings)[0] == "n1"
    assert "set host_name" in warnings[0].hint


@pytest.mark.parametrize("outage", ["hangs", "fails", "knows only the short name"])
def test_a_resolver_outage_does_not_rename_a_restarted_agent(outage, tree, monkeypatch):
    def resolve_badly():
        if outage == "fails":
            raise socket.gaierror
        return threading.Event().wait() if outage == "hangs" else [(0, 0, 0, "n1", ("127.0.0.2", 0))]

    namer(tree, monkeypatch, lambda: [(0, 0, 0, "n1.example.org", ("192.0.2.1", 0))])
    assert tree.agent(host_name="").sample().host == "n1.example.org"
    namer(tree, monkeypatch, resolve_badly)
    monkeypatch.setattr(naming, "LOOKUP_TIMEOUT", 0.1)
    assert tree.agent(host_name="").sample().host == "n1.example.org"
    monkeypatch.setattr(socket, "gethostname", lambda: "n2")
    assert tree.agent(host_name="").sample().host == "n2"


def test_what_tells_one_machine_from_another(tree, monkeypatch):
    monkeypatch.setattr(machine, "MACHINE_ID", tree.root / "machine-id")

    def identify(machine_id="a" * 32, card="02:00:00:00:00:01", settings="/etc/ballastrc", boot="b"):
        (tree.root / "machine-id").write_text(machine_id)
        tree.write("sys/kernel/random/boot_id", boot)
        for name, text in (("address", card), ("addr_assign_type", "0")):
            tree.write(f"../sys/class/net/eth0/{name}", text)
        return machine.machine_id(str(tree.proc), str(tree.sys), settings)

    first = identify()
    assert identify(machine_id="b" * 32, boot="c") == first, "a stateless node after a reboot"
    assert identify(card="02:00:00:00:00:02") != first, "a clone"
    assert identify(settings="/etc/other") != first, "a second agent"
    container = identify(card="")
    assert identify(card="", boot="c") == container != identify(card="", machine_id="b" * 32)
    tree.write("1/ns/uts", "")
    (tree.proc / "1/ns/pid").symlink_to("pid:[4026532001]")
    assert identify(card="") != container, "another container of the same image"
    assert tree.agent(host_name="n1").sample().machine == tree.agent(host_name="n9").sample().machine != ""


def test_addresses_that_others_can_reach_come_best_first(tree, monkeypatch):
    held = {
        "lo": ["127.0.0.1", "::1"],
        "docker0": ["172.17.0.1"],
        "eth2": ["203.0.113.9"],
        "eth1": ["198.51.100.7"],
        "eth0": ["fe80::1%eth0", "2001:db8::99", "2001:db8::1", "192.0.2.1"],
    }
    entries = {
        name: [
            SimpleNamespace(family=socket.AF_INET6 if ":" in a else socket.AF_INET, address=a)
            for a in addresses
        ]
        for name, addresses in held.items()
    }
    monkeypatch.setattr(naming.psutil, "net_if_addrs", lambda: entries)
    monkeypatch.setattr(naming.psutil, "net_if_stats", lambda: {"eth2": SimpleNamespace(isup=False)})
    tree.write("net/route", "Iface Destination\neth0 00000000 010200C0 0003 0 0 0 00000000 0 0 0\n")
    tree.write("net/if_inet6", "20010db8000000000000000000000099 02 40 00 01 eth0\n")
    assert naming.usable_addresses(tree.proc, tree.sys, []) == ["192.0.2.1", "198.51.100.7", "2001:db8::1"]
    names = namer(tree, monkeypatch, lambda: [(0, 0, 0, "n1", ("198.51.100.7", 0))], use_ip_address=1)
    assert names.find([])[0] == "198.51.100.7"


def test_addresses_from_the_settings(tree):
    assert tree.agent(host_addresses="192.0.2.5 2001:db8::5").sample().addresses == [
        "192.0.2.5",
        "2001:db8::5",
    ]
    assert tree.agent(host_name="127.0.0.9").sample().addresses == ["127.0.0.9"]
