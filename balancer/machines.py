"""A host is a machine, not a string: one machine may change its name, and two machines may share one.

A report identifies its machine by the agent's machine id or, failing that, by its boot id. Neither is proof, since
containers share a boot id and cloned images a machine id. So a conclusion is drawn in two steps: at once we take
the careful view, which can be undone, and only later reports make it final.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

from ballast.balancer.model import EndedSession, Host
from ballast.common.names import is_address
from ballast.common.report import Report, ReportError

BOOT_SLACK = 10.0  # seconds that a report may spend on its way
MAX_NAMES = 8  # of one machine; more are agents that share its id
MAX_RIVALS = 8


def _booted_since(report: Report, before: Host, now: float) -> bool:
    return report.uptime <= now - before.arrived + BOOT_SLACK


def _may_follow(report: Report, before: Host, now: float) -> bool:
    if report.boot != before.boot:
        return _booted_since(report, before, now)
    differs = report.machine and before.machine and report.machine != before.machine
    return report.uptime >= before.uptime and not differs


def is_plain_rename(report: Report, name: str, before: Host) -> bool:
    """Whether there is no need to wait for proof."""
    same_id = (report.boot and report.boot == before.boot) or (
        report.machine and report.machine == before.machine
    )
    return bool(same_id) and is_same_name(report, name, before)


def is_likely_rename(report: Report, name: str, before: Host) -> bool:
    """Whether there is more to go on than a boot id, which containers share."""
    same_machine = report.machine and report.machine == before.machine
    same_address = not set(before.addresses).isdisjoint(report.addresses)
    is_same_sample = (report.boot, report.uptime) == (before.boot, before.uptime)  # copied under another name
    return (bool(same_machine or same_address) and not is_same_sample) or is_same_name(report, name, before)


def is_same_name(report: Report, name: str, before: Host) -> bool:
    """Whether the two names are forms of one: short and full, in another case, or its own address."""
    new, old = name.lower(), before.name.lower()
    if is_address(new) or is_address(old):
        return new in before.addresses or old in report.addresses
    return old.partition(".")[0] == new or new.partition(".")[0] == old or old == new


@dataclass(slots=True)
class _Link:
    """Two names of one machine, as far as we know."""

    old: str
    new: str
    old_came_back: bool = False


class NameLinks:
    """When a new name has a known host's identity, the two are linked, and a drain of either holds for both.

    If the old name then stays silent, the machine was renamed. If the two take turns to report, they are
    different hosts after all.
    """

    def __init__(self, hosts: dict[str, Host]) -> None:
        self._hosts = hosts
        self._names: dict[str, dict[str, None]] = {}  # identity -> the names that have reported with it
        self._links: dict[str, list[_Link]] = {}  # under both names

    def enter(self, host: Host) -> None:
        for identity in filter(None, (host.machine, host.boot)):
            self._names.setdefault(identity, {})[host.name] = None

    def leave(self, host: Host) -> None:
        for identity in (host.machine, host.boot):
            if (names := self._names.get(identity)) is not None:
                names.pop(host.name, None)
                if not names:
                    del self._names[identity]

    def earlier_names(self, report: Report, name: str, namesakes: Iterable[Host], now: float) -> list[Host]:
        """The other hosts that this report's machine may have been. After a reboot a name may be the only clue."""
        names = self._names.get(report.machine) or self._names.get(report.boot, {})
        found = {each: self._hosts[each] for each in names} if len(names) <= MAX_NAMES else {}
        for host in namesakes:
            elsewhere = (
                host.addresses and report.addresses and set(host.addresses).isdisjoint(report.addresses)
            )
            if is_same_name(report, name, host) and not elsewhere:
                found[host.name] = host
        return [host for host in found.values() if host.name != name and _may_follow(report, host, now)]

    def link(self, old: str, new: str) -> None:
        if old not in self.linked(new):
            link = _Link(old, new)
            for name in (old, new):
                self._links.setdefault(name, []).append(link)

    def linked(self, name: str) -> list[str]:
        return [link.old if link.new == name else link.new for link in self._links.get(name, ())]

    def heard(self, name: str) -> list[str]:
        """`name` has reported. Returns the names that this shows to be other hosts."""
        if name not in self._links:
            return []
        apart = [link.old for link in self._links[name] if link.new == name and link.old_came_back]
        for link in self._links[name]:
            link.old_came_back |= link.old == name
        return apart

    def unlink(self, name: str, others: Iterable[str]) -> None:
        for other in others:
            for one, two in ((name, other), (other, name)):
                self._links[one] = [link for link in self._links[one] if two not in (link.old, link.new)]
                if not self._links[one]:
                    del self._links[one]


@dataclass(slots=True)
class _Contest:
    """What is known of the other machines that have used a host's name."""

    heard: float
    displaced: dict[str, list[EndedSession]] = field(default_factory=dict)  # boot -> the sessions that it had
    warning: str = ""  # set once it is certain that two machines are running


class Rivals:
    """A report with another boot id is a reboot, unless that boot was already running at the last report.

    Then the name has either moved to another machine, or is used by two. The newcomer takes the name, and the
    old sessions are set aside. If the old boot reports again there are two: it gets the name back, and the other's
    reports are refused for as long as it keeps reporting. If it does not, its sessions count as ended.
    """

    def __init__(self) -> None:
        self._contests: dict[str, _Contest] = {}

    def is_rival(self, report: Report, before: Host, now: float, timeout: float) -> bool:
        """Raises ReportError if the name is taken."""
        if not (report.boot and before.boot and report.boot != before.boot) or now - before.arrived > timeout:
            return False
        differs = bool(report.machine and before.machine and report.machine != before.machine)
        if _booted_since(report, before, now) and not differs:
            return False
        contest = self._contests.get(before.name)
        if contest is not None and (contest.warning or report.boot in contest.displaced):
            is_taken, contest.heard = bool(contest.warning), now
            both = " and ".join(
                sorted([_describe(before, before.texts["fqdn"]), _describe(report, report.host)])
            )
            contest.warning = f"two machines report as {before.name}: {both}"
            if is_taken:
                raise ReportError("duplicate", contest.warning, "give each its own host_name")
        return True

    def displace(
        self, before: Host, report: Report, sessions: list[EndedSession], now: float
    ) -> list[EndedSession]:
        """Sets the holder's sessions aside. Returns those of a returning machine that have ended meanwhile."""
        contest = self._contests.setdefault(before.name, _Contest(now))
        contest.heard = now
        if contest.warning:
            own, contest.displaced = contest.displaced.get(report.boot, []), {}
            running = {row[0] for row in report.sessions or ()}
            return [session for session in own if session.id not in running and report.sessions is not None]
        if len(contest.displaced) < MAX_RIVALS:
            contest.displaced[before.boot] = sessions
        return []

    def close(self, name: str, quiet_since: float) -> list[EndedSession]:
        """Ends a contest in which no other machine has been heard of late. Returns the sessions set aside."""
        contest = self._contests.get(name)
        if contest is None or contest.heard > quiet_since:
            return []
        del self._contests[name]
        return [session for sessions in contest.displaced.values() for session in sessions]

    def warnings(self, since: float) -> Iterator[str]:
        return (each.warning for each in self._contests.values() if each.warning and each.heard > since)


def _describe(of: Host | Report, name: str) -> str:
    return f"{name} ({', '.join([*of.addresses[:2], f'boot id {of.boot}'])})"
