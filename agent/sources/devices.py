"""Disk and network counters, for the devices that see each byte exactly once."""

from __future__ import annotations

import re
from collections.abc import Iterable
from fnmatch import fnmatchcase

from ballast.agent.sources.procfs import counts, names_in, read
from ballast.agent.sources.system import Terms

Devices = dict[str, Terms]

MAX_DEVICE_NAME = 64


def _name(raw: bytes) -> str:
    return raw.strip()[:MAX_DEVICE_NAME].decode(errors="backslashreplace")


def _disk_terms(row: list[int]) -> Terms:
    reads, _, read_sectors, read_ms, writes, _, write_sectors, write_ms = row
    return {
        "d_io_ops": reads + writes,
        "d_io_reads": reads,
        "d_io_writes": writes,
        "d_io_sectors": read_sectors + write_sectors,
        "d_io_read_sectors": read_sectors,
        "d_io_write_sectors": write_sectors,
        "d_io_time": (read_ms + write_ms) / 1000,
        "d_io_read_time": read_ms / 1000,
        "d_io_write_time": write_ms / 1000,
    }


def _interface_terms(row: list[int]) -> Terms:
    read_bytes, reads, write_bytes, writes = row
    return {
        "d_net_ops": reads + writes,
        "d_net_reads": reads,
        "d_net_writes": writes,
        "d_net_bytes": read_bytes + write_bytes,
        "d_net_read_bytes": read_bytes,
        "d_net_write_bytes": write_bytes,
    }


def parse_diskstats(data: bytes) -> Devices:
    disks = {}
    for line in data.split(b"\n"):
        fields = line.split()
        # Kernels keep adding columns on the right.
        if len(fields) >= 14 and (row := counts(fields[3:11])):
            disks[_name(fields[2])] = _disk_terms(row)
    return disks


def parse_net_dev(data: bytes) -> Devices:
    interfaces = {}
    for line in data.split(b"\n"):
        # A name can hold a colon, and a large counter can touch the last one.
        name, colon, rest = line.rpartition(b":")
        fields = rest.split()
        if colon and len(fields) >= 10 and (row := counts(fields[0:2] + fields[8:10])):
            interfaces[_name(name)] = _interface_terms(row)
    return interfaces


def _matching(names: Iterable[str], patterns: list[str]) -> list[str]:
    return [name for name in names if any(fnmatchcase(name, pattern) for pattern in patterns)]


def physical_disks(names: Iterable[str], sys: str) -> list[str]:
    whole = set(names_in(f"{sys}/block")) - set(names_in(f"{sys}/devices/virtual/block"))
    # With NVMe multipath, nvme0n1 repeats what its paths, such as nvme0c1n1, have counted.
    whole -= {path[1] + path[2] for name in whole if (path := re.fullmatch(r"(nvme\d+)c\d+(n\d+)", name))}
    return [name for name in names if name.replace("/", "!") in whole]


def physical_interfaces(names: Iterable[str], sys: str) -> list[str]:
    virtual = {"lo", *names_in(f"{sys}/devices/virtual/net")}
    return [name for name in names if name.partition(":")[0] not in virtual]


def device_terms(
    proc: str, sys: str, disk_patterns: list[str] | None, interface_patterns: list[str] | None
) -> tuple[Terms, Devices]:
    """The totals, and each counted device's share of them."""
    totals: Terms = {}
    shares: Devices = {}
    if disks := parse_diskstats(read(f"{proc}/diskstats")):
        names = _matching(disks, disk_patterns) if disk_patterns else physical_disks(disks, sys)
        shares |= {f"disk:{name}": disks[name] for name in names}
        totals |= dict.fromkeys(_disk_terms([0] * 8), 0)
    if interfaces := parse_net_dev(read(f"{proc}/net/dev")):
        if interface_patterns:
            names = _matching(interfaces, interface_patterns)
        else:  # in a container all are virtual
            names = physical_interfaces(interfaces, sys) or [name for name in interfaces if name != "lo"]
        shares |= {f"net:{name}": interfaces[name] for name in names}
        totals |= dict.fromkeys(_interface_terms([0] * 4), 0)
    for share in shares.values():
        for term, count in share.items():
            totals[term] += count
    return {term: round(total, 3) for term, total in totals.items()}, shares
