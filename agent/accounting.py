"""Turns one scan after another into each user's use of the host, and credits detached work to sessions.

History is kept by session, so what a user's detached work uses is added to one of their sessions, the carrier:
the newest open one, or else the last that ended. From its end, a carrier is listed in every report with figures
that only grow, so servers can lose or repeat reports and still count the work once. Work with no carrier, or
whose carrier ended a day ago, is listed as a session of its own.

CPU time and I/O are the gains of each tree of processes between two scans. What a slice's CPU time gained beyond
that belongs to processes that no scan saw. Memory is credited by how far it rises under a carrier, so a job that
holds its memory through many logins counts once. Where two readings are possible, the smaller is taken.
"""

from __future__ import annotations

from collections.abc import Sequence
from operator import add, lt, sub

from msgspec import Struct, field

from ballast.agent.sources.cgroups import SliceCpu
from ballast.agent.sources.procfs import TICKS_PER_SECOND
from ballast.agent.sources.sessions import LARGEST_FIGURE, Rows, Scan, UserScan
from ballast.common.report import MAX_SESSIONS, PAGE_BYTES
from ballast.common.sessions import session_id

CARRY_FOR = 86400  # seconds; well within the week for which a cluster can still add to an ended session
LIST_FOR = 900  # seconds that final figures stay in the reports, and the most that listed ones lag
BUSY = 0.02  # CPUs. Work that uses less is credited less time, so that an idle tmux dilutes no average.
NOTABLE_CPU = TICKS_PER_SECOND // 2
NOTABLE_RAM = (32 << 20) // PAGE_BYTES
NO_SESSION = 0  # the id of the carrier that gathers work until it is worth listing
UNREAD = -1  # in place of the jiffies of a slice that the last scan could not read

ID, CPU, MEM, RAM, TIME = 0, 2, 3, 4, 5  # in a row of SESSION_FIELDS
Counters = list[int]  # a row's CPU time, and then its I/O
_ZERO = [0] * 7


class Login(Struct, array_like=True):
    """A session's figures as history should have them."""

    counters: Counters = field(default_factory=_ZERO.copy)
    mem: int = 0
    ram: int = 0
    time: float = 0.0
    busy_time: float = 0.0
    own_cpu: int = 0  # its own processes' share, which servers see in any case
    own_ram: int = 0
    ended: float | None = None  # an uptime
    listed: list[int] = []
    listed_at: float = 0.0

    def figures(self) -> list[int]:
        time = round(max(self.time, self.busy_time, 1))
        return [
            min(each, LARGEST_FIGURE)
            for each in (self.counters[0], self.mem, self.ram, time, *self.counters[1:])
        ]

    def is_notable(self) -> bool:
        return self.counters[0] - self.own_cpu >= NOTABLE_CPU or self.ram - self.own_ram >= NOTABLE_RAM


class User(Struct, array_like=True):
    trees: dict[int, Counters] = {}  # by id, sessions and detached work alike, at the last scan
    dipped: list[int] = []
    slice_cpu: SliceCpu | None = None
    slice_lead: int = 0  # jiffies, never positive: how far the slice lags the processes
    logins: dict[int, Login] = {}
    carrier: int = NO_SESSION
    session_memory: dict[int, tuple[int, int]] = {}  # each session's mem and ram, at the last scan
    outside: tuple[int, int] = (0, 0)  # the same, outside any session
    floor: tuple[int, int] = (0, 0)  # the least of that under this carrier
    millicpus: int = 0


class Accounting(Struct, array_like=True):
    """It lasts for one boot. Without the one before, a scan only sets the baseline."""

    uptime: float | None = None
    slices: set[int] = set()
    users: dict[int, User] = {}

    def take(self, scan: Scan) -> tuple[Rows, Rows]:
        """A report's `usage` and `credits`."""
        usage: Rows = []
        credits: Rows = []
        for uid in sorted(scan.users.keys() | self.users.keys()):
            seen, user = scan.users.get(uid) or UserScan(), self.users.get(uid) or User()
            if self.uptime is None:
                _begin(user, seen, scan.uptime)
            else:
                if uid not in self.slices and not (user.slice_cpu and user.slice_cpu.inode):  # a new slice
                    user.slice_cpu = SliceCpu(0, 0)
                _advance(user, seen, uid, scan.uptime, max(0.0, scan.uptime - self.uptime))
            credits += [
                [number, uid, *each.listed, int(each.ended)]
                for number, each in user.logins.items()
                if each.listed and each.ended is not None
            ]
            if uid in scan.users:
                cpu = max(
                    sum(row[CPU] for row in seen.sessions + seen.work),
                    seen.slice_cpu.jiffies if seen.slice_cpu else 0,
                )
                usage.append(
                    [uid, min(cpu, LARGEST_FIGURE), min(user.millicpus, LARGEST_FIGURE), seen.memory]
                )
            if uid in scan.users or any(each.listed for each in user.logins.values()):
                self.users[uid] = user
            else:
                del self.users[uid]
        self.uptime, self.slices = scan.uptime, scan.slices
        return usage[:MAX_SESSIONS], credits[:MAX_SESSIONS]


def _counters(row: Sequence[int]) -> Counters:
    return [row[CPU], *row[TIME + 1 :]]


def _plus(one: Counters, other: Counters) -> Counters:
    return list(map(add, one, other))


def _excess(one: Counters, other: Counters) -> Counters:
    return _ZERO if one == other else [max(0, each) for each in map(sub, one, other)]


def _outside_memory(seen: UserScan) -> tuple[int, int]:
    ram = seen.memory // PAGE_BYTES - sum(row[RAM] for row in seen.sessions)
    return min(sum(row[MEM] for row in seen.work), LARGEST_FIGURE), max(0, ram)


def _begin(user: User, seen: UserScan, uptime: float) -> None:
    """What detached work has used so far may have been credited by an earlier agent."""
    user.trees = {row[ID]: _counters(row) for row in seen.work}
    user.outside = user.floor = _outside_memory(seen)
    _advance(user, seen, 0, uptime, 0)
    lifelong = sum(row[CPU] / max(row[TIME], 1) for row in seen.sessions + seen.work)
    user.millicpus = round(1000 * lifelong / TICKS_PER_SECOND)


def _advance(user: User, seen: UserScan, uid: int, uptime: float, elapsed: float) -> None:
    gains, outside = _gains(user, seen, elapsed)
    in_sessions = sum(gain[0] for gain in gains)
    outside = [outside[0] + _unseen_cpu(user, seen.slice_cpu, in_sessions + outside[0]), *outside[1:]]
    if elapsed:
        user.millicpus = round(1000 * (in_sessions + outside[0]) / TICKS_PER_SECOND / elapsed)
    _follow_sessions(user, seen, gains, uptime)
    carrier = user.logins.get(user.carrier) or user.logins.setdefault(user.carrier, Login())
    busy_time = min(elapsed, outside[0] / TICKS_PER_SECOND / BUSY)
    carrier.counters = _plus(carrier.counters, outside)
    carrier.busy_time += busy_time
    _credit_memory(user, seen, carrier)
    if (
        user.carrier == NO_SESSION
        and carrier.is_notable()
        and (busy_time == elapsed or carrier.ram >= NOTABLE_RAM)
    ):
        user.carrier, user.floor = session_id(round(uptime * TICKS_PER_SECOND), uid), (0, 0)
        user.logins[user.carrier] = user.logins.pop(NO_SESSION)
        carrier.ended = uptime
        carrier.mem, carrier.ram = max(carrier.mem, user.outside[0]), max(carrier.ram, user.outside[1])
    _list_ended(user, bool(seen.work), outside[0] == 0, uptime)


def _gains(user: User, seen: UserScan, elapsed: float) -> tuple[list[Counters], Counters]:
    """What each session used since the last scan, and what the detached work did.

    A tree's counters dip for one scan if a child is reaped in the middle of it, so a fall counts only when it lasts.
    An old process that heads a new tree, as a nohup job does after logout, brings what its old tree has lost.
    """
    before, dipped = user.trees, user.dipped
    user.trees, user.dipped = {}, []
    gains, outside, lost, moved = [], _ZERO, _ZERO, _ZERO
    for index, row in enumerate(seen.sessions + seen.work):
        old, new = before.pop(row[ID], None), _counters(row)
        if old is not None and row[ID] not in dipped and any(map(lt, new, old)):
            lost, new = _plus(lost, _excess(old, new)), old
            user.dipped.append(row[ID])
        user.trees[row[ID]] = new
        gain = _excess(new, old or _ZERO)
        if index < len(seen.sessions):
            gains.append(gain)
        elif old is None and row[TIME] > elapsed - 1:  # an age is rounded
            moved = _plus(moved, gain)
        else:
            outside = _plus(outside, gain)
    for counters in before.values():
        lost = _plus(lost, counters)
    return gains, _plus(outside, _excess(moved, lost))


def _unseen_cpu(user: User, now: SliceCpu | None, seen_gain: int) -> int:
    """What the slice gained beyond the processes. They are read at different moments, so a lag is carried over."""
    before = user.slice_cpu
    user.slice_cpu = now or (before and SliceCpu(before.inode, UNREAD))
    if now is None or before is None or before in ((now.inode, UNREAD), (0, UNREAD)):
        return 0
    is_new = now.inode != before.inode or now.jiffies < before.jiffies
    lead = user.slice_lead + now.jiffies - (0 if is_new else before.jiffies) - seen_gain
    user.slice_lead = max(min(lead, 0), -min(seen_gain + TICKS_PER_SECOND, 2**62))
    return max(lead, 0)


def _follow_sessions(user: User, seen: UserScan, gains: list[Counters], uptime: float) -> None:
    """Brings the logins up to date with their own processes, and chooses the carrier."""
    for row, gain in zip(seen.sessions, gains, strict=True):
        login = user.logins.get(row[ID]) or user.logins.setdefault(row[ID], Login())
        login.counters = _plus(login.counters, gain)
        login.mem, login.ram = max(login.mem, row[MEM]), max(login.ram, row[RAM])
        login.time, login.own_cpu, login.own_ram = row[TIME], row[CPU], max(login.own_ram, row[RAM])
    for number in user.session_memory.keys() - user.trees.keys():
        if (ended := user.logins.get(number)) and ended.ended is None:
            ended.ended, ended.busy_time = uptime, max(ended.time, ended.busy_time)
    carrier, last = user.carrier, user.logins.get(user.carrier)
    if seen.sessions:
        carrier = min(seen.sessions, key=lambda row: (row[TIME], -row[ID]))[ID]
    elif last is None or (last.ended is not None and uptime - last.ended > CARRY_FOR):
        carrier = NO_SESSION
    if carrier != user.carrier:
        user.carrier, user.floor = carrier, user.outside
        user.logins.pop(NO_SESSION, None)


def _credit_memory(user: User, seen: UserScan, carrier: Login) -> None:
    before, user.session_memory = (
        user.session_memory,
        {row[ID]: (row[MEM], row[RAM]) for row in seen.sessions},
    )
    outside, own = _outside_memory(seen), user.session_memory.get(user.carrier, (0, 0))
    floor = list(user.floor)
    for kind in (0, 1):
        if (rise := outside[kind] - user.outside[kind]) > 0:
            # Memory that only moved out of another session is already in that session's peak.
            moved = sum(
                max(0, held[kind] - user.session_memory.get(number, (0, 0))[kind])
                for number, held in before.items()
                if number != user.carrier
            )
            floor[kind] += min(rise, moved)
        floor[kind] = min(floor[kind], outside[kind])
    user.outside, user.floor = outside, (floor[0], floor[1])
    carrier.mem = max(carrier.mem, own[0] + outside[0] - floor[0])
    carrier.ram = max(carrier.ram, own[1] + outside[1] - floor[1])


def _list_ended(user: User, has_work: bool, is_idle: bool, uptime: float) -> None:
    """Each change to a listed session costs every server a write, so small ones wait."""
    for number, login in list(user.logins.items()):
        if login.ended is None:
            continue
        carries, is_due = has_work and number == user.carrier, uptime - login.listed_at > LIST_FOR
        figures, listed = login.figures(), login.listed
        if not listed and not carries and not login.is_notable():
            del user.logins[number]
        elif figures == listed:
            if is_due and not carries:
                del user.logins[number]
        elif not listed or not carries or is_due or _has_grown(figures, listed, is_idle):
            login.listed, login.listed_at = figures, uptime


def _has_grown(figures: list[int], listed: list[int], is_idle: bool) -> bool:
    cpu, ram = figures[0] - listed[0], figures[2] - listed[2]
    return cpu >= max(NOTABLE_CPU, 0 if is_idle else listed[0] / 8) or ram >= max(NOTABLE_RAM, listed[2] / 8)
