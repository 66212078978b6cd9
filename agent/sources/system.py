"""The host's CPU, memory and pressure terms: one parser for each file. What a file lacks stays absent.

psutil is not used here: it turns jiffies into seconds, and its /proc root is one global for the process.
"""

from __future__ import annotations

import re
import time

from ballast.agent.sources.procfs import counts, read

Terms = dict[str, float]

_DECIMAL = rb"(\d{1,20}(?:\.\d{1,20})?)"
_STAT_ROWS = {
    b"intr": "d_intrs",
    b"ctxt": "d_proc_switches",
    b"processes": "d_proc_forks",
    b"btime": "boot_time",
}
_VMSTAT_ROWS = {
    b"pgpgin": "d_page_in",
    b"pgpgout": "d_page_out",
    b"pswpin": "d_swap_in",
    b"pswpout": "d_swap_out",
}


def system_terms(proc: str) -> Terms:
    terms = {
        **parse_uptime(read(f"{proc}/uptime")),
        **parse_stat(read(f"{proc}/stat")),
        **parse_loadavg(read(f"{proc}/loadavg")),
        **parse_meminfo(read(f"{proc}/meminfo")),
        **parse_vmstat(read(f"{proc}/vmstat")),
    }
    for resource in ("cpu", "io", "memory"):
        terms |= parse_pressure(read(f"{proc}/pressure/{resource}"), resource)
    return terms


def boot_id(proc: str) -> str:
    return read(f"{proc}/sys/kernel/random/boot_id")[:64].decode("ascii", "replace").strip()


def seconds_up(proc: str) -> float:
    """Servers order reports by it, so it must go on when its file cannot be read."""
    terms = parse_uptime(read(f"{proc}/uptime"))
    return terms["uptime"] if terms else round(time.clock_gettime(time.CLOCK_BOOTTIME), 2)


def _first_counts(data: bytes) -> dict[bytes, int]:
    """Each row's name and the counter that follows it."""
    return {name: int(count) for name, count in re.findall(rb"(?m)^(\w+):?[ \t]+(\d{1,20})\b", data)}


def parse_uptime(data: bytes) -> Terms:
    match = re.match(_DECIMAL, data)
    return {"uptime": float(match[1])} if match else {}


def parse_stat(data: bytes) -> Terms:
    rows = _first_counts(data)
    terms: Terms = {term: rows[name] for name, term in _STAT_ROWS.items() if name in rows}
    # An offline CPU has no row, so count the rows and ignore their numbers.
    if cpus := sum(name.startswith(b"cpu") and name[3:].isdigit() for name in rows):
        terms["cpus"] = cpus
    total = re.search(rb"(?m)^cpu[ \t](.*)", data)
    # Guest time, after these eight, is already part of user and nice.
    ticks = counts(total[1].split()[:8]) if total else []
    if len(ticks) >= 4:
        terms |= {"d_cpu": sum(ticks[:3]), "d_idle": ticks[3]}
    if len(ticks) >= 5:
        terms["d_iowait"] = ticks[4]
    if len(ticks) >= 6:
        terms["d_other_cpu"] = sum(ticks[5:])
    return terms


def parse_loadavg(data: bytes) -> Terms:
    match = re.match(rb"\s+".join([_DECIMAL] * 3) + rb"\s+\d+/(\d{1,20})", data)
    if not match:
        return {}
    return {
        "load_1": float(match[1]),
        "load_5": float(match[2]),
        "load_15": float(match[3]),
        "procs": int(match[4]),
    }


def parse_meminfo(data: bytes) -> Terms:
    kb = _first_counts(data)
    terms: Terms = {}
    if b"MemTotal" in kb and b"MemFree" in kb:
        total, free = kb[b"MemTotal"], kb[b"MemFree"]
        # Before Linux 3.14 it must be estimated. Shared memory counts as cache, but cannot be dropped.
        estimate = free + kb.get(b"Buffers", 0) + kb.get(b"Cached", 0) - kb.get(b"Shmem", 0)
        available = max(0, min(total, kb.get(b"MemAvailable", estimate)))
        terms |= {"ram_total": total, "ram_free": free, "ram": max(0, total - free)}
        terms |= {"ram_available": available, "mem": (total - available) * 1024}
    if b"SwapTotal" in kb and b"SwapFree" in kb:
        total, free = kb[b"SwapTotal"], kb[b"SwapFree"]
        terms |= {"swap_total": total, "swap_free": free, "swap": max(0, total - free)}
    return terms


def parse_vmstat(data: bytes) -> Terms:
    rows = _first_counts(data)
    return {term: rows[name] for name, term in _VMSTAT_ROWS.items() if name in rows}


def parse_pressure(data: bytes, resource: str) -> Terms:
    terms: Terms = {}
    for kind, share in re.findall(rb"(?m)^(some|full) .*\bavg60=" + _DECIMAL, data):
        if kind == b"some":
            terms[f"pressure_{resource}"] = float(share)
        elif resource != "cpu":  # for a whole system the kernel prints a constant 0 there
            terms[f"pressure_{resource}_full"] = float(share)
    return terms
