"""Which processes make a session, and which are a user's detached work. It serves our agent and 2.5's."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Generic, NamedTuple, Protocol, TypeVar

from ballast.common.report import MAX_SESSIONS

PID_BITS = 22  # the kernel's PID_MAX_LIMIT
DROPBEAR = b"dropbear"
SSH_SERVERS = frozenset((b"sshd", b"sshd-session", b"hpnsshd", b"hpnsshd-session", DROPBEAR))
# How the names begin of what a login leaves behind unasked. Nobody returns to a host for these.
LEFTOVERS = (
    *(b"(sd-pam)", b"sd-pam", b"dbus-", b"dconf-service", b"at-spi", b"gvfs", b"xdg-", b"gconfd"),
    *(b"ssh-agent", b"ssh-pkcs11-", b"gpg-agent", b"dirmngr", b"keyboxd", b"scdaemon", b"gnome-keyring"),
    *(b"krenew", b"k5start", b"git-credential", b"pulseaudio", b"pipewire", b"wireplumber"),
    *(b"catatonit", b"podman pause", b"gitstatusd"),
)
MULTIPLEXERS = (b"tmux", b"screen", b"SCREEN", b"zellij")
FIRST_USER = 1000  # UID_MIN, as distributions set it
NOBODY = 65534
# systemd lends these to services, but a directory may give them to people.
DYNAMIC_USERS = range(61184, 65520)


class Member(Protocol):
    @property
    def pid(self) -> int: ...
    @property
    def parent(self) -> int: ...
    @property
    def name(self) -> bytes: ...


P = TypeVar("P", bound=Member)


class Division(NamedTuple, Generic[P]):
    sessions: list[tuple[int, list[P]]]  # each one's uid and processes, its server first
    work: dict[int, list[list[P]]]  # by uid, each tree of detached processes, its head first
    counts: Counter[int]  # by uid, the processes in those trees, without leftovers

    def detached(self) -> list[Sequence[int]]:
        return [[uid, self.counts[uid]] for uid in sorted(self.counts)[:MAX_SESSIONS]]


def session_id(start: int, pid: int) -> int:
    """The same at every sample and on every server, and different when the pid is used again. It fits 53 bits."""
    return (start % (1 << 31)) << PID_BITS | pid % (1 << PID_BITS)


class ProcessTree(Generic[P]):
    def __init__(self, processes: Iterable[P]) -> None:
        self.by_pid = {process.pid: process for process in processes}
        self._children: dict[int, list[P]] = {}
        for process in self.by_pid.values():
            self._children.setdefault(process.parent, []).append(process)

    def uid(self, process: P) -> int:
        """The real uid; 0 if the process has ended."""
        raise NotImplementedError

    def title(self, process: P) -> bytes:
        return b""

    def is_leftover(self, process: P) -> bool:
        return process.name.startswith(LEFTOVERS) or process.name in SSH_SERVERS

    def is_job(self, service: P) -> bool:
        """Whether something that `systemd --user` runs is the user's own work."""
        return service.name.startswith(MULTIPLEXERS)

    def is_system_service(self, process: P) -> bool:
        """Asked of uids in DYNAMIC_USERS. Without the process's cgroup, this is a guess."""
        return not process.name.startswith(MULTIPLEXERS)

    def children(self, process: P) -> list[P]:
        return self._children.get(process.pid, [])

    def family(self, head: P) -> list[P]:
        """`head` and its descendants."""
        members = [head]
        for member in members:
            if member.pid in self._children:
                members += self._children[member.pid]
        return members

    def divide(self, uid_min: int) -> Division[P]:
        """All below a session or a piece of work belongs to its user, so sudo and su change nothing.

        It walks down from the processes without a parent, so a loop among parents is never entered.
        """
        found: Division[P] = Division([], {}, Counter())
        # Each with the user whose process is above it, the tree of work that it is in, and whether it is a service.
        waiting: list[tuple[P, int, list[P] | None, bool]] = [
            (each, 0, None, False) for each in self.by_pid.values() if each.parent not in self.by_pid
        ]
        while waiting:
            process, owner, tree, is_service = waiting.pop()
            if process.name in SSH_SERVERS and (uid := self._session_owner(process)):
                found.sessions.append((uid, self.family(process)))
                continue
            if not owner and (uid := self.uid(process)) >= uid_min and self._is_person(uid, process):
                owner = uid
            if owner and not self.is_leftover(process):
                if tree is None and process.name == b"systemd":
                    is_service = True
                elif tree is None and (not is_service or self.is_job(process)):
                    found.work.setdefault(owner, []).append(tree := [])
                if tree is not None:
                    found.counts[owner] += 1
            if tree is not None:
                tree.append(process)
            if children := self.children(process):
                waiting += [(child, owner, tree, is_service) for child in children]
        del found.sessions[MAX_SESSIONS:]
        return found

    def _is_person(self, uid: int, process: P) -> bool:
        return uid != NOBODY and not (uid in DYNAMIC_USERS and self.is_system_service(process))

    def _session_owner(self, server: P) -> int:
        """Whose connection this process serves; 0 if it is not a session to report."""
        uid = self.uid(server)
        if server.name != DROPBEAR:
            # OpenSSH brackets every role but the session's: [listener], [accepted], [priv], [net], [pam].
            return uid if uid and b" [" not in self.title(server) else 0
        children, parent = self.children(server), self.by_pid.get(server.parent)
        if any(child.name == DROPBEAR for child in children) and not (parent and parent.name == DROPBEAR):
            return 0  # the listener
        # Most versions of Dropbear stay root, and only the shell changes user.
        return uid or next(filter(None, map(self.uid, children)), 0)
