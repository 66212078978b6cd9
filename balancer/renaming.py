"""Carries a host, with its drain, over to a new name. machines.py has the rules for when that is due."""

from __future__ import annotations

from collections.abc import Callable, Iterator

from ballast.balancer.hosts import Hosts
from ballast.balancer.machines import is_likely_rename, is_plain_rename
from ballast.balancer.model import Drain, Host, Observer
from ballast.common.keys import is_host_label
from ballast.common.report import Report


class Renaming:
    def __init__(
        self,
        hosts: Hosts,
        observers: list[Observer],
        forget_host: Callable[[str], None],
        set_drain: Callable[[str, Drain | None], None],
    ) -> None:
        self._hosts, self._observers = hosts, observers
        self._forget_host, self._set_drain = forget_host, set_drain

    def admit(self, report: Report, name: str, now: float) -> Host:
        """The host for a name that is new, or back from silence. Its machine may have had another meanwhile."""
        hosts = self._hosts
        claimed = hosts.links.earlier_names(report, name, hosts.namesakes(name, report.addresses), now)
        # A host's own key is trusted for nothing about another host. It can only bring a drain upon itself.
        earlier = [each for each in claimed if not (is_host_label(each.key) or is_host_label(report.key))]
        same = next((each for each in earlier if is_plain_rename(report, name, each)), None)
        if same is not None:
            if name in hosts.by_name:
                self._absorb(hosts.by_name[name], same)
            self._rename(same, name)
        if name in hosts.by_name:
            return hosts.by_name[name]
        host = hosts.add(name)
        likely = [each for each in earlier if is_likely_rename(report, name, each)]
        for each in earlier:
            if each.name in hosts.drains or likely == [each]:
                hosts.link(each, host)
            elif hosts.drain_of(each.name) is None:  # a third name: these are agents that share one machine
                hosts.unlink(each.name, hosts.links.linked(each.name))
        for each in claimed:
            inherits = each not in earlier and is_likely_rename(report, name, each)
            if inherits and each.name in hosts.drains and name not in hosts.drains:
                self._set_drain(name, hosts.drains[each.name])
        return host

    def heard(self, host: Host, now: float) -> None:
        """A report may show that the names linked to this host were its own, or that they were not."""
        hosts = self._hosts
        if hosts.links.linked(host.name):
            hosts.unlink(host.name, hosts.links.heard(host.name))
            for name in hosts.links.linked(host.name):
                if hosts.is_silent(hosts.by_name[name], now):
                    self._absorb(hosts.by_name[name], host)
        for name in host.former_names:  # another server may have drained it before hearing of the rename
            if name not in hosts.by_name:
                self._move_drain(name, host.name)

    def follow_use_fqdn(self) -> Iterator[Host]:
        """Yields each host that it has renamed."""
        hosts = self._hosts
        for host in sorted(hosts.by_name.values(), key=lambda host: -host.arrived):
            if (name := hosts.name_for(host.texts["fqdn"])) in hosts.by_name and name != host.name:
                self._absorb(host, hosts.by_name[name])
            elif name != host.name:
                self._rename(host, name)
                yield host

    def _rename(self, host: Host, name: str) -> None:
        old = host.name
        self._hosts.rename(host, name)
        self._move_drain(old, name)
        for observer in self._observers:
            observer.host_forgotten(old)

    def _absorb(self, leftover: Host, host: Host) -> None:
        self._forget_host(leftover.name)
        self._hosts.add_former_names(host, [*leftover.former_names, leftover.name])
        self._move_drain(leftover.name, host.name)

    def _move_drain(self, old: str, new: str) -> None:
        if old in self._hosts.drains:
            if new not in self._hosts.drains:
                self._set_drain(new, self._hosts.drains[old])
            self._set_drain(old, None)
