"""One alias's answer to one request. Deciding changes nothing, so `explain` runs the very same code."""

from __future__ import annotations

from ballast.balancer.hosts import Hosts
from ballast.balancer.last_hosts import sticks
from ballast.balancer.model import Answer, Host, LastHost, Request
from ballast.balancer.refusal import no_host, obstacle
from ballast.balancer.rules import AliasRule
from ballast.balancer.terms import ACCOUNT_TERMS, Reader, Terms

WORK_SECONDS = 86_400.0  # after a day of silence, a host's last report says nothing of the work on it
# A host that has let in neither this user nor this many others no longer holds them in a sticky window, nor
# comes before degraded hosts. One user's misses alone are too likely to be short commands.
OTHERS_WHO_MISSED = 2


class Chooser:
    def __init__(self, rule: AliasRule, members: bytearray, hosts: Hosts, terms: Terms) -> None:
        self.rule = rule
        self.members = members
        self.program = rule.policy.program_on(terms.table)
        self.reads_account = not ACCOUNT_TERMS.isdisjoint(self.program.inputs)
        self.prefers_hosts = bool(rule.sticky) or rule.returns == "always"  # even without -last
        self._hosts = hosts
        self._terms = terms
        self._readers = [self.reader(name) for name in self.program.inputs]
        self._well, self._well_version = members, -1

    def reader(self, name: str) -> Reader:
        return self._terms.reader(name, self.members)

    def begin(self, request: Request, seed: int) -> None:
        """After this, `program` gives each host's value for the request."""
        self.program.begin([read(request) for read in self._readers], seed)

    def well_members(self) -> bytearray:
        if not self._hosts.degraded:
            return self.members
        if self._well_version != self._hosts.version:
            self._well, self._well_version = self.members.copy(), self._hosts.version
            for row in self._hosts.degraded:
                self._well[row] = 0
        return self._well

    def decide(self, request: Request, last_host: LastHost | None, now: float, seed: int) -> Answer:
        request.now = now
        self.begin(request, seed)
        if request.gives_up:
            answer = no_host(self._hosts, self.rule, self.members, self.program, request, now)
            return answer if request.reads_avoid else Answer(None, "no_host", "the client gave up")
        well = self.well_members()
        row, failed_row = self.program.choose(self._untried(well, request), now)
        has_well = row >= 0
        if well is not self.members and (not has_well or self._lets_nobody_in(row, request)):
            row, failed_row = self.program.choose(self._untried(self.members, request), now)
            has_well = row not in self._hosts.degraded
        if row < 0:
            return no_host(self._hosts, self.rule, self.members, self.program, request, now)

        notice = ""
        if request.last or self.prefers_hosts:
            for name, outcome in self._preferred(request, last_host, now):
                found = self._hosts.find(name)
                host = found[0] if len(found) == 1 and self.members[found[0].row] else None
                why = obstacle(self._hosts, self.program, host, request, now, has_well)
                if host is not None and not why:
                    return Answer(host.name, outcome, notice and f"{notice}; using {host.name}")
                if outcome != "sticky" and not notice:
                    whose = "your last host" if outcome == "last" else "the host with your work"
                    notice = f"{whose}, {name}, {why}"

        host = self._hosts.by_row[row]
        notice = notice and f"{notice}; using {host.name}"
        if not has_well:
            why = obstacle(self._hosts, self.program, host, request, now, has_well=True)
            return Answer(host.name, "degraded", notice or f"no host is well; {host.name} {why}", failed_row)
        outcome = "last_resort" if failed_row >= 0 and not self.program.value(row) >= 0 else "best"
        return Answer(host.name, outcome, notice, failed_row)

    def leaders(self, request: Request, answer: Answer, now: float, count: int) -> list[tuple[str, float]]:
        """The best hosts of the decision just made, and their values."""
        chosen = self._hosts.by_name.get(answer.host or "")
        members = self.members if chosen and chosen.faults else self.well_members()
        best = self.program.leaders(self._untried(members, request), now, count)
        return [(self._hosts.by_row[row].name, value) for row, value in best]

    def _untried(self, members: bytearray, request: Request) -> bytearray:
        if request.failed:
            members = members.copy()
            for name in request.failed:
                if name in self._hosts.by_name:
                    members[self._hosts.by_name[name].row] = 0
        return members

    def _preferred(self, request: Request, last_host: LastHost | None, now: float) -> list[tuple[str, str]]:
        """The hosts that come before the best one, in order, each with the outcome that it would be."""
        preferred = []
        if self.rule.returns == "always" or (self.rule.returns == "last" and request.last):
            preferred = [(host.name, "detached") for host in self._with_work(request, last_host, now)]
        if last_host is not None and request.last:
            preferred.append((last_host.host, "last"))
        elif last_host is not None and self._holds(request, last_host, now):
            preferred.append((last_host.host, "sticky"))
        return preferred

    def _with_work(self, request: Request, last_host: LastHost | None, now: float) -> list[Host]:
        """The last host first if it has any, and then by how many processes are there."""
        work, by_row = self._hosts.detached.get(request.uid, {}), self._hosts.by_row
        hosts = [
            by_row[row] for row in work if self.members[row] and now - by_row[row].arrived < WORK_SECONDS
        ]
        last = last_host.host if last_host else ""
        return sorted(hosts, key=lambda host: (host.name != last, -work[host.row], host.name))

    def _holds(self, request: Request, last_host: LastHost, now: float) -> bool:
        if not (self.rule.sticky and sticks(last_host, self.rule.sticky, now)):
            return False
        host = self._hosts.by_name.get(last_host.host)
        return host is None or not self._lets_nobody_in(host.row, request)

    def _lets_nobody_in(self, row: int, request: Request) -> bool:
        misses = self._terms.misses
        return misses.users_of(row) > OTHERS_WHO_MISSED and row in misses.counted_for(request.uid)
