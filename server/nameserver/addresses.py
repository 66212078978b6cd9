"""Each host's addresses, from the settings, its reports or its name. Nothing is ever looked up."""

from __future__ import annotations

import ipaddress
from collections.abc import Iterable, Mapping, Sequence

from ballast.balancer.model import Host, Observer
from ballast.balancer.names import forms_of
from ballast.common.report import Report


def _usable(text: str) -> str | None:
    """`is_address` passes 1.2.3.999, which no record can hold."""
    try:
        address = ipaddress.ip_address(text)
    except ValueError:
        return None
    return None if address.is_unspecified else str(getattr(address, "ipv4_mapped", None) or address)


def addresses_of(host: Host, configured: Mapping[str, Sequence[str]]) -> Sequence[str]:
    """`configured` has lower-case keys: whole names, or first labels."""
    name = host.name.lower()
    own = _usable(name)
    for key in (name, *forms_of(host.texts["fqdn"]), *(former.lower() for former in host.former_names)):
        if key in configured:
            return configured[key]
    # An agent lists the best first. The others are often on networks that users cannot reach.
    first: dict[bool, str] = {}
    for address in filter(None, [own, *map(_usable, host.addresses)]):
        first.setdefault(":" in address, address)
    return list(first.values())


class Skipped(list[str]):
    """For `Request.failed`. The balancer searches that for each host when it explains an empty pool."""

    def __init__(self, names: set[str]) -> None:
        super().__init__(names)
        self._names = names

    def __contains__(self, name: object) -> bool:
        return name in self._names


class AddressBook(Observer):
    """Kept up as reports come, so that a query need not look through the hosts."""

    def __init__(self, hosts: Iterable[Host], configured: Mapping[str, Sequence[str]]) -> None:
        self._configured = configured
        self._reported: dict[str, list[str]] = {}
        self.known: dict[str, Sequence[str]] = {}
        self.lacking: set[str] = set()
        for host in hosts:
            self._enter(host)

    def _enter(self, host: Host) -> None:
        self.host_forgotten(host.name)
        self._reported[host.name] = host.addresses
        if addresses := addresses_of(host, self._configured):
            self.known[host.name] = addresses
        else:
            self.lacking.add(host.name)

    def reported(self, host: Host, report: Report) -> None:
        if self._reported.get(host.name) != host.addresses:
            self._enter(host)

    def host_forgotten(self, name: str) -> None:
        self._reported.pop(name, None)
        self.known.pop(name, None)
        self.lacking.discard(name)
