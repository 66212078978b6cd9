"""Each user's whole use, from made-up /proc and cgroup trees."""

import os
import shutil
import subprocess
import sys

import pytest

from ballast.agent.sources import memory
from ballast.agent.sources.cgroups import Slices
from ballast.agent.sources.processes import ProcessTable
from tests.agent.trees import TICKS
from tests.balancer.pool import Pool

ANA, MB = 1001, 1 << 20
PAGES = MB // memory.PAGE_SIZE  # in a megabyte
V2_CPU = {"cpu_stat": "usage_usec 7000000\nuser_usec 1\n"}
V2_MEMORY = {"memory_stat": "anon 5000\nfile 900000\nshmem 300\nanon_thp 2000\nshmem_thp 9\n"}
V1_MEMORY = {
    "memory_stat": "rss 1\nshmem 1\ntotal_cache 900000\ntotal_rss 5000\ntotal_rss_huge 9\ntotal_shmem 300\n"
}


@pytest.mark.parametrize(
    ("layout", "seconds", "used"),
    [
        ({"": V2_CPU | V2_MEMORY}, 7, 5300),
        ({"": V2_CPU}, 7, None),
        ({"unified": V2_CPU, "memory": V1_MEMORY}, 7, 5300),
        ({"cpu,cpuacct": {"cpuacct_usage": "7000000000\n"}, "memory": V1_MEMORY}, 7, 5300),
        ({"memory": V1_MEMORY, "systemd": {}}, None, 5300),
        ({"": {"cpu_stat": "", "memory_stat": "anon lots\n"}}, None, None),
    ],
    ids=["v2", "v2 without memory", "hybrid", "v1", "RHEL 8", "unreadable"],
)
def test_each_figure_comes_from_the_hierarchy_that_has_it(layout, seconds, used, tree):
    for hierarchy, files in layout.items():
        tree.slice(ANA, hierarchy, **files)
    slices = Slices(f"{tree.sys}/fs/cgroup")
    cpu = slices.cpu(ANA)
    assert (cpu and cpu.jiffies / TICKS, slices.memory(ANA), slices.cpu(ANA + 1)) == (seconds, used, None)


def megabytes(tree):
    report = tree.agent().sample()
    assert report.usage[0][3] == pytest.approx(report.sessions[0][4] * 4096, rel=0.01)
    return round(report.usage[0][3] / MB)


def workers(tree, size=200, rollup=None, **fields):
    tree.process(6, 1, ANA, "sshd", "sshd: ana")
    tree.process(7, 6, ANA, "python", ram=200 * PAGES)
    for pid in range(10, 26):
        tree.process(pid, 7, ANA, "python", ram=size * PAGES, forked=True, **fields)
        if rollup is not None:
            tree.write(f"{pid}/smaps_rollup", f"Rss: 1 kB\nPrivate_Dirty: {rollup * 1024} kB\n")


@pytest.mark.parametrize(
    ("fields", "total"),
    [
        ({}, 200),
        ({"faults": 50 * PAGES}, 200 + 16 * 50),
        ({"size": 300}, 200 + 16 * 100),
        ({"faults": 10**9, "rollup": 1}, 200 + 16),
        ({"rollup": 200}, 17 * 200),
    ],
    ids=["untouched", "partly copied", "huge pages", "many faults, measured", "all copied, measured"],
)
def test_what_forks_share_counts_once(fields, total, tree):
    workers(tree, **fields)
    assert megabytes(tree) == total


def test_a_shared_segment_counts_once_and_separate_programs_in_full(tree):
    tree.process(6, 1, ANA, "sshd", "sshd: ana")
    for pid in range(10, 14):
        tree.process(pid, 6, ANA, "rank", ram=250 * PAGES)
        tree.write(f"{pid}/statm", f"1 {250 * PAGES} {200 * PAGES} 0 0 0 0\n")
    assert megabytes(tree) == 200 + 4 * 50


def test_a_process_that_is_huge_or_stuck_is_estimated(tree, monkeypatch):
    workers(tree, rollup=200)
    with monkeypatch.context() as patch:
        patch.setattr(memory, "MOST_MEASURED", 100 * MB)
        assert megabytes(tree) == 200
    for pid in range(10, 26):
        (tree.proc / f"{pid}/smaps_rollup").unlink()
        os.mkfifo(tree.proc / f"{pid}/smaps_rollup")
    assert megabytes(tree) == 200


@pytest.mark.parametrize(("charged", "total"), [(230, 230), (5, 3400)])
def test_a_slice_gives_the_memory_unless_it_cannot_hold_the_processes(charged, total, tree):
    workers(tree, faults=10**9)
    tree.slice(ANA, "", memory_stat=f"anon {charged * MB}\n")
    assert megabytes(tree) == total


def test_ram_is_in_units_of_4_kb_whatever_the_page(tree, monkeypatch):
    monkeypatch.setattr(memory, "PAGE_SIZE", 65536)
    tree.process(6, 1, ANA, "sshd", "sshd: ana", ram=2)
    report = tree.agent().sample()
    assert (report.sessions[0][4], report.usage[0][3]) == (32, 131072)


SHARERS = """
import mmap, os, sys
private, shared = bytearray(b"x") * (40 << 20), mmap.mmap(-1, 40 << 20)
for _ in range(4):
    if not os.fork():
        break
shared.write(private)
own = bytearray(b"y") * (10 << 20)
os.write(1, b".")
sys.stdin.read()
"""


def test_real_processes_that_share_memory(monkeypatch):
    monkeypatch.setattr(memory, "MEASURE_TIMEOUT", 60)
    with subprocess.Popen(
        [sys.executable, "-c", SHARERS], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as head:
        assert head.stdout.read(5) == b"....."
        table, sharing = ProcessTable("/proc"), memory.Sharing("/proc")
        family = table.family(table.by_pid[head.pid])
        added_up = sum(member.ram for member in family)
        counted = added_up - sharing.repeated(sharing.large(family), measure=True).total()
    assert added_up / PAGES > 450 and 130 <= counted / PAGES < 170


@pytest.mark.parametrize("restarts", [False, True])
def test_a_slice_adds_what_no_scan_saw_and_starts_again_with_its_folder(restarts, tree):
    pool, agent = Pool(), tree.agent()

    def step(slice_seconds):
        if slice_seconds is not None:
            tree.slice(ANA, "", cpu_stat=f"usage_usec {slice_seconds * 10**6}\n", memory_stat=f"anon {MB}\n")
        pool.now += 10
        tree.write("uptime", str(pool.now))
        host = pool.balancer.take_report((tree.agent() if restarts else agent).sample(), pool.now)
        return pool.balancer.usage.on_host(host).get(ANA)

    step(None)
    tree.process(6, 1, ANA, "sshd", "sshd: ana", cpu=(2 * TICKS, 0, 0, 0), start=1015)
    step(5)
    use = step(25)
    assert (use.sessions, use.cpus, use.memory, use.whole) == (1, 2, MB, True)
    folder = tree.slice(ANA, "")
    (folder / "cpu.stat").write_text("")
    step(None)
    step(25)
    shutil.move(folder, tree.root / "old")
    step(30)
    tree.end(6)
    assert step(None) is None
    assert pool.balancer.history.figure(ANA, "cpu") == 55 * TICKS
