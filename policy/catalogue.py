"""Every term that Ballast defines. The checker, the compiler and docs/reference/terms.md all come from this list."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass
from enum import Enum

from ballast.common.report import SESSION_FIGURES
from ballast.policy.recommended import PARTS


class Scope(Enum):
    HOST = "host"  # one value for each host, from its reports
    REQUEST = "request"  # one value for the whole request
    PICK = "pick"  # one value for each host, anew at each request
    SESSION = "session"  # one value for each session; only inside sum() and product()


@dataclass(frozen=True, slots=True)
class Term:
    name: str
    scope: Scope
    unit: str
    meaning: str
    group: str
    # A site's hook may have used the name before Ballast did, so on a host that reports it the hook's term wins.
    yields: bool = False
    definition: str = ""  # in the language, for a term that follows from others

    @property
    def is_text(self) -> bool:
        return self.unit == "text"


USER_FIGURES = (*SESSION_FIGURES, "sessions")
# The table numbers its columns in these orders.
USER_COLUMNS = (*USER_FIGURES, *(f"{figure}_rank" for figure in USER_FIGURES))
SESSION_TERMS = (
    *(f"session_i_{figure}" for figure in SESSION_FIGURES),
    *(f"user_i_{column}" for column in USER_COLUMNS),
)

_GAUGES = {
    "Host": [
        ("host", "text", "The host's name"),
        ("fqdn", "text", "Its name as reported, before `use_fqdn 0` cuts the domain"),
        ("alias", "text", "The pools it belongs to, from its `data_alias`"),
        ("time", "seconds", "When it was last sampled, since the epoch, by its own clock"),
        ("boot_time", "seconds", "When it booted, since the epoch"),
        ("uptime", "seconds", "Time since it booted"),
        ("sessions", "count", "SSH sessions open on it"),
    ],
    "CPU": [
        ("cpus", "count", "CPUs online"),
        ("cpu_percent", "percent", "Share of all CPU time that was not idle or waiting, between two reports"),
        ("load_1", "tasks", "Load average over 1 minute"),
        ("load_5", "tasks", "Load average over 5 minutes"),
        ("load_15", "tasks", "Load average over 15 minutes"),
        ("procs", "count", "Processes, threads included"),
        ("pressure_cpu", "percent", "Share of the last minute in which some task waited for a CPU"),
    ],
    "Memory": [
        ("mem", "bytes", "Memory in use: the total less what is available"),
        ("ram", "kB", "Memory that is not free, so caches count as used"),
        ("ram_free", "kB", "Memory that holds nothing"),
        ("ram_available", "kB", "Memory that programs can have without swapping"),
        ("ram_total", "kB", "All memory"),
        ("swap", "kB", "Swap space in use"),
        ("swap_free", "kB", "Swap space that is free"),
        ("swap_total", "kB", "All swap space"),
        ("pressure_memory", "percent", "Share of the last minute in which some task waited for memory"),
        ("pressure_memory_full", "percent", "The same, for all tasks at once"),
    ],
    "Disks": [
        ("pressure_io", "percent", "Share of the last minute in which some task waited for I/O"),
        ("pressure_io_full", "percent", "The same, for all tasks at once"),
    ],
}

# Each gives a rate X and the counter d_X behind it.
_COUNTERS = {
    "CPU": [
        ("cpu", "jiffies", "CPU time in user, nice and system modes"),
        ("iowait", "jiffies", "CPU time idle while I/O was outstanding"),
        ("idle", "jiffies", "Other idle CPU time"),
        ("other_cpu", "jiffies", "CPU time in interrupts, or stolen by a hypervisor"),
        ("intrs", "count", "Interrupts"),
        ("proc_forks", "count", "Forks"),
        ("proc_switches", "count", "Context switches"),
    ],
    "Memory": [
        ("page_in", "kB", "Data paged in from disk (`pgpgin`)"),
        ("page_out", "kB", "Data paged out to disk (`pgpgout`)"),
        ("swap_in", "pages", "Pages swapped in"),
        ("swap_out", "pages", "Pages swapped out"),
    ],
    "Disks": [
        ("io_ops", "count", "Disk reads and writes"),
        ("io_reads", "count", "Disk reads"),
        ("io_writes", "count", "Disk writes"),
        ("io_sectors", "sectors", "Sectors of 512 bytes read and written"),
        ("io_read_sectors", "sectors", "Sectors read"),
        ("io_write_sectors", "sectors", "Sectors written"),
        ("io_time", "seconds", "Time spent reading and writing"),
        ("io_read_time", "seconds", "Time spent reading"),
        ("io_write_time", "seconds", "Time spent writing"),
    ],
    "Network": [
        ("net_bytes", "bytes", "Bytes received and sent"),
        ("net_read_bytes", "bytes", "Bytes received"),
        ("net_write_bytes", "bytes", "Bytes sent"),
        ("net_ops", "count", "Packets received and sent"),
        ("net_reads", "count", "Packets received"),
        ("net_writes", "count", "Packets sent"),
    ],
}

_FIGURES = {
    "cpu": ("jiffies", "CPU time"),
    "mem": ("bytes", "virtual memory"),
    "ram": ("pages", "resident memory"),
    "time": ("seconds", "duration"),
    "io_bytes": ("bytes", "bytes read and written"),
    "io_ops": ("count", "read and write calls"),
    "io_reads": ("count", "read calls"),
    "io_read_bytes": ("bytes", "bytes read"),
    "io_writes": ("count", "write calls"),
    "io_write_bytes": ("bytes", "bytes written"),
}

_CHOICE = [
    ("pending", Scope.HOST, "count", "Picks given to the host that its reports do not yet reflect"),
    ("pending_cpu", Scope.HOST, "jiffies", "The sum of `user_cpu` over those picks"),
    ("pending_mem", Scope.HOST, "bytes", "The sum of `user_mem` over those picks"),
    ("pending_ram", Scope.HOST, "pages", "The sum of `user_ram` over those picks"),
    ("pending_load", Scope.HOST, "CPUs", "The CPUs that those users keep busy in an average session"),
    ("random", Scope.PICK, "1 to 100", "A whole number, drawn afresh for each host"),
    (
        "round_robin",
        Scope.PICK,
        "0 to 0.5",
        "Lowest for the host whose turn it is; only picks that read it take a turn",
    ),
    ("user_host_sessions", Scope.PICK, "count", "The invoking user's sessions on the host"),
    (
        "user_host_detached",
        Scope.PICK,
        "count",
        "The user's processes there outside any session, such as tmux",
    ),
]

_REQUEST = [
    ("arg0", "text", "The first argument after the alias; then `arg1`, `arg2` and so on"),
    ("client_ip", "text", "The address that the query came from"),
    ("user_uid", "number", "The uid that the query claims; -1 where there is none, as in DNS"),
    ("user_gid", "number", "The primary gid that it claims, or -1. For other groups, use `member()`"),
    ("users", "count", "Users who have ended a session"),
]

NO_VALUE = "nothing"  # in a built-in definition

PAGE = 4096  # bytes in a page of a term, whatever the host's own page size

# Each is another term times a factor.
_BYTES = [
    ("ram_total_bytes", Scope.HOST, "ram_total", "1K", "All memory"),
    ("ram_used_bytes", Scope.HOST, "mem", "1", "Memory in use: the total less what is available"),
    (
        "ram_available_bytes",
        Scope.HOST,
        "ram_available",
        "1K",
        "Memory that programs can have without swapping",
    ),
    ("ram_free_bytes", Scope.HOST, "ram_free", "1K", "Memory that holds nothing, not even caches"),
    ("swap_total_bytes", Scope.HOST, "swap_total", "1K", "All swap space"),
    ("swap_used_bytes", Scope.HOST, "swap", "1K", "Swap space in use"),
    ("swap_free_bytes", Scope.HOST, "swap_free", "1K", "Swap space that is free"),
    ("pending_ram_bytes", Scope.HOST, "pending_ram", "4K", "The usual memory of the logins on their way"),
    ("user_ram_bytes", Scope.REQUEST, "user_ram", "4K", "The invoking user's average peak memory"),
    ("user_i_ram_bytes", Scope.SESSION, "user_i_ram", "4K", "In `sum()`: the same, of the session's user"),
    ("session_i_ram_bytes", Scope.SESSION, "session_i_ram", "4K", "In `sum()`: the session's memory now"),
]
IN_BYTES = {source: name for name, _, source, _, _ in _BYTES}

_YIELDING_CHOICE = [
    ("user_host_pending", "The invoking user's share of `pending`"),
    ("user_host_misses", "The user's recent picks of the host that never became sessions"),
    ("other_host_misses", "Other users with such a pick, since the host last let anybody in"),
]

_YIELDING_REQUEST = [
    ("user_name", "text", "The user's name"),
    ("user_pool_sessions", "count", "The user's sessions on all of the alias's hosts"),
    ("user_pool_pending", "count", "The user's picks of those hosts that reports do not yet reflect"),
    ("hour", "0 to 23", "The hour, in the server's time zone"),
    ("weekday", "0 to 6", "The day, in the server's time zone: 0 is Sunday and 6 is Saturday"),
]


def _user_terms(prefix: str, scope: Scope, who: str, group: str) -> Iterator[Term]:
    for figure, (unit, what) in _FIGURES.items():
        peak = "peak " if figure in ("mem", "ram") else ""
        yield Term(f"{prefix}{figure}", scope, unit, f"Average {peak}{what} per session of {who}", group)
    yield Term(f"{prefix}sessions", scope, "count", f"Sessions that {who} has ended", group)
    for figure in USER_FIGURES:
        yield Term(f"{prefix}{figure}_rank", scope, "count", f"Users with a lower `{prefix}{figure}`", group)


def _all_terms() -> Iterator[Term]:
    for name, scope, source, factor, meaning in _BYTES:
        definition = f"defined({source}) ? {source} * {factor} : {NO_VALUE}"
        yield Term(name, scope, "bytes", meaning, "Memory in bytes", yields=True, definition=definition)
    for group in {**_GAUGES, **_COUNTERS}:
        for name, unit, meaning in _GAUGES.get(group, []):
            yield Term(name, Scope.HOST, unit, meaning, group)
        for name, unit, meaning in _COUNTERS.get(group, []):
            yield Term(name, Scope.HOST, f"{unit} a minute", meaning, group)
    for name, scope, unit, meaning in _CHOICE:
        yield Term(name, scope, unit, meaning, "Spreading and returning")
    for name, meaning in _YIELDING_CHOICE:
        yield Term(name, Scope.PICK, "count", meaning, "Spreading and returning", yields=True)
    for name, unit, meaning in _REQUEST:
        yield Term(name, Scope.REQUEST, unit, meaning, "Request")
    for name, unit, meaning in _YIELDING_REQUEST:
        yield Term(name, Scope.REQUEST, unit, meaning, "Request", yields=True)
    for name, (unit, meaning, definition) in PARTS.items():
        yield Term(
            name, Scope.PICK, unit, meaning, "The recommended policy", yields=True, definition=definition
        )
    yield from _user_terms("user_", Scope.REQUEST, "the invoking user", "Invoking user")
    inside = "Inside sum() and product()"
    for figure, (unit, what) in _FIGURES.items():
        when = "now" if figure in ("mem", "ram") else "so far"
        yield Term(f"session_i_{figure}", Scope.SESSION, unit, f"The session's {what}, {when}", inside)
    yield from _user_terms("user_i_", Scope.SESSION, "the session's user", inside)
    for counters in _COUNTERS.values():
        for name, unit, _ in counters:
            yield Term(f"d_{name}", Scope.HOST, unit, f"The counter behind `{name}`, since boot", "Counters")


TERMS = {term.name: term for term in _all_terms()}
YIELDING = frozenset(name for name, term in TERMS.items() if term.yields)

_ARGUMENT = re.compile(r"arg(0|[1-9][0-9]{0,5})")


def source_of(name: str) -> str:
    """The term that a byte term follows from. Any other name is its own source."""
    return next((source for source, in_bytes in IN_BYTES.items() if in_bytes == name), name)


def find_term(name: str) -> Term | None:
    return TERMS["arg0"] if _ARGUMENT.fullmatch(name) else TERMS.get(name)
