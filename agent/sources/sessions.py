"""Finds the SSH sessions in a process table, and what users have left running outside them."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Sequence

from ballast.agent.sources.processes import Process, ProcessTable
from ballast.common.report import MAX_SESSIONS, MAX_UID

DROPBEAR = b"dropbear"
SSH_SERVERS = frozenset((b"sshd", b"sshd-session", b"hpnsshd", b"hpnsshd-session", DROPBEAR))
# What a login leaves behind unasked. Nobody returns to a host for these.
HELPERS = frozenset((b"(sd-pam)", b"dbus-daemon", b"dbus-launch", b"ssh-agent", b"gpg-agent", b"dirmngr"))
MULTIPLEXERS = (b"tmux", b"screen", b"SCREEN", b"zellij")
NOBODY = 65534
DYNAMIC_USERS = range(61184, 65520)  # systemd lends these to services

TICKS_PER_SECOND = os.sysconf("SC_CLK_TCK")
PID_BITS = 22  # the kernel's PID_MAX_LIMIT
LARGEST_FIGURE = 2**64 - 1

Rows = list[Sequence[int]]


def find_sessions(table: ProcessTable, uptime: float, uid_min: int) -> tuple[Rows, Rows]:
    """A row of SESSION_FIELDS for each session, and (uid, count) for each user's detached processes."""
    owners = {
        process: uid
        for process in table.by_pid.values()
        if process.name in SSH_SERVERS and (uid := _session_owner(table, process))
    }
    families: dict[Process, list[Process]] = {}
    below: set[Process] = set()
    # internal-sftp, or an sshd that the user started, is part of the session above it. Oldest first, so that a
    # long chain of them is walked once.
    for head in sorted(owners, key=lambda head: (head.start, head.pid)):
        if head not in below:
            families[head] = table.family(head)
            below.update(families[head][1:])
    heads = [head for head in families if head not in below]
    rows = [_row(table, families[head], owners[head], uptime) for head in heads[:MAX_SESSIONS]]
    return rows, _detached(table, below.union(owners), uid_min)


def _session_owner(table: ProcessTable, server: Process) -> int | None:
    """Whose connection this process serves; None or 0 if it is not a session to report."""
    uid = table.uid(server)
    if server.zombie or uid is None or uid > MAX_UID:
        return None
    if server.name != DROPBEAR:
        # OpenSSH brackets every role but the session's: [listener], [accepted], [priv], [net], [pam].
        return uid if uid and b" [" not in table.title(server) else None
    children = table.children(server)
    parent = table.by_pid.get(server.parent)
    if any(child.name == DROPBEAR for child in children) and not (parent and parent.name == DROPBEAR):
        return None  # the listener
    # Most versions of Dropbear stay root, and only the shell changes user.
    return uid or next(filter(None, map(table.uid, children)), None)


def session_id(head: Process) -> int:
    """The same at every sample, and different when the pid is used again. It fits 53 bits."""
    return (head.start % (1 << 31)) << PID_BITS | head.pid % (1 << PID_BITS)


def _row(table: ProcessTable, family: list[Process], uid: int, uptime: float) -> Sequence[int]:
    head = family[0]
    read_bytes, write_bytes, reads, writes = map(sum, zip(*map(table.io, family), strict=True))
    figures = (
        sum(member.cpu for member in family),
        sum(member.mem for member in family),
        sum(member.ram for member in family),
        round(uptime) - head.start // TICKS_PER_SECOND,
        read_bytes + write_bytes,
        reads + writes,
        reads,
        read_bytes,
        writes,
        write_bytes,
    )
    return [session_id(head), uid, *(max(0, min(figure, LARGEST_FIGURE)) for figure in figures)]


def _detached(table: ProcessTable, in_sessions: set[Process], uid_min: int) -> Rows:
    skipped = in_sessions | _user_services(table)
    ignored_names = HELPERS | SSH_SERVERS
    found = Counter(
        table.uid(process) or 0
        for process in table.by_pid.values()
        if process not in skipped and not process.zombie and process.name not in ignored_names
    )
    users = [uid for uid in found if uid_min <= uid <= MAX_UID and uid != NOBODY and uid not in DYNAMIC_USERS]
    return [[uid, found[uid]] for uid in sorted(users)[:MAX_SESSIONS]]


def _user_services(table: ProcessTable) -> set[Process]:
    """Each `systemd --user` and what it runs, except a terminal multiplexer started through it."""
    waiting = [
        each for each in table.by_pid.values() if each.name == b"systemd" and each.parent and table.uid(each)
    ]
    services: set[Process] = set()
    while waiting:
        process = waiting.pop()
        if process not in services and not process.name.startswith(MULTIPLEXERS):
            services.add(process)
            waiting += table.children(process)
    return services
