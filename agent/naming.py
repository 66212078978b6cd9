"""This host's name and addresses. A dead resolver delays neither for long."""

from __future__ import annotations

import contextlib
import socket
from ipaddress import ip_address

import psutil

from ballast.agent.background import Background
from ballast.agent.options import Sampling
from ballast.agent.sources.devices import physical_interfaces
from ballast.agent.sources.procfs import read
from ballast.agent.state import Resolved, State
from ballast.common.errors import Diagnostic
from ballast.common.names import is_host
from ballast.common.report import MAX_ADDRESSES

LOOKUP_TIMEOUT = 1.0
PRIVATE_BRIDGES = ("docker", "br-", "veth", "virbr", "lxcbr", "lxdbr", "cni", "podman")
UNFIT_IPV6 = 0x01 | 0x08 | 0x20 | 0x40  # temporary, duplicate, deprecated, tentative


class Naming:
    """Keeps the resolver's answer, across restarts too, so that an outage cannot rename the host."""

    def __init__(self, options: Sampling, state: State) -> None:
        self._options, self._state = options, state
        self._resolver: Background[None] = Background()
        self._answered = ""  # the name that the resolver has told this process about

    def find(self, warnings: list[Diagnostic]) -> tuple[str, list[str]]:
        """The host's name, and its addresses with the best first."""
        options = self._options
        if options.host_name:
            return options.host_name, options.addresses or usable_addresses(options.proc, options.sys, [])
        lookup = self._look_up(warnings)
        addresses = options.addresses or usable_addresses(options.proc, options.sys, lookup.addresses)
        if not options.use_ip_address:
            return lookup.full_name, addresses
        if not addresses:
            warnings.append(Diagnostic("warning", "this host has no address but loopback", "set host_name"))
        return (addresses or ["127.0.0.1"])[0], addresses

    def _look_up(self, warnings: list[Diagnostic]) -> Resolved:
        name = socket.gethostname()
        if name != self._answered:
            self._resolver.within(LOOKUP_TIMEOUT, lambda: self._resolve(name))
        if (resolved := self._state.resolved) and resolved.short_name == name:
            return resolved
        if self._resolver.is_busy and "." not in name:
            message = f'the resolver is slow to give the full name of "{name}", so it is reported as that'
            warnings.append(Diagnostic("warning", message, "set host_name, or add the name to /etc/hosts"))
        return Resolved(name, name)

    def _resolve(self, name: str) -> None:
        with contextlib.suppress(OSError, UnicodeError):
            found = socket.getaddrinfo(name, None, type=socket.SOCK_STREAM, flags=socket.AI_CANONNAME)
            canonical, known = found[0][3], self._state.resolved
            # A hosts file often gives "localhost", which every host would then share. And with DNS down, a
            # fallback such as nss-myhostname gives the short name.
            is_full = canonical.lower().startswith(name.lower() + ".") and is_host(canonical)
            if is_full or not known or known.short_name != name or known.full_name == name:
                addresses = [str(entry[4][0]) for entry in found]
                self._state.resolved = Resolved(name, canonical if is_full else name, addresses)
            self._answered = name


def usable_addresses(proc: str, sys: str, preferred: list[str]) -> list[str]:
    """Those that other machines can reach: `preferred`, then on the default route, then on real hardware."""
    try:
        interfaces = psutil.net_if_addrs()
        down = {name for name, state in psutil.net_if_stats().items() if not state.isup}
    except OSError:  # a sandbox can forbid netlink sockets
        return []
    routed = default_interfaces(read(f"{proc}/net/route"))
    physical = physical_interfaces(interfaces, sys)
    unfit = unfit_ipv6(read(f"{proc}/net/if_inet6"))
    ranked = []
    for name, entries in interfaces.items():
        if name in down or (name.startswith(PRIVATE_BRIDGES) and name not in routed):
            continue
        for entry in entries:
            if entry.family not in (socket.AF_INET, socket.AF_INET6):
                continue
            address = ip_address(entry.address.partition("%")[0])
            if not (address.is_loopback or address.is_link_local or address.packed in unfit):
                rank = (
                    address.version,
                    str(address) not in preferred,
                    name not in routed,
                    name not in physical,
                )
                ranked.append((rank, str(address)))
    ranked.sort(key=lambda pair: pair[0])
    return list(dict.fromkeys(address for _, address in ranked))[:MAX_ADDRESSES]


def default_interfaces(routes: bytes) -> set[str]:
    rows = map(str.split, routes.decode(errors="replace").split("\n"))
    return {row[0] for row in rows if len(row) > 7 and row[1] == row[7] == "00000000"}


def unfit_ipv6(if_inet6: bytes) -> set[bytes]:
    unfit = set()
    for row in map(bytes.split, if_inet6.split(b"\n")):
        with contextlib.suppress(ValueError, IndexError):
            if int(row[4], 16) & UNFIT_IPV6:
                unfit.add(bytes.fromhex(row[0].decode()))
    return unfit
