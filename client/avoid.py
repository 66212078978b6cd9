"""Tells whether a host is one that a server said to avoid, though the two may be written differently."""

from __future__ import annotations

import _socket

from ballast.common.names import is_address

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Collection, Iterable, Sequence


def spelling(host: str) -> str:
    """One form for each name or address: no capitals, final dot, zone, spare zeros or IPv6 wrapping."""
    host = host.partition("%")[0].lower().removesuffix(".")
    if ":" in host and is_address(host):
        host = _socket.inet_ntop(_socket.AF_INET6, _socket.inet_pton(_socket.AF_INET6, host))
        return host.removeprefix("::ffff:") if "." in host else host
    return host


def meant_by(names: Iterable[str], hosts: Sequence[str]) -> set[str]:
    """Those of `hosts` that one of `names` stands for.

    A name stands for the hosts that match it best. First comes the same name, then a shorter or longer form
    (n1 for n1.example.org), and then the same first label in another domain, since a cluster often calls
    n1.example.org n1.internal. A short name adds nothing when its full form is among `names` too.
    """
    spelled = set(map(spelling, names))
    by_label: dict[str, list[tuple[str, str]]] = {}
    for host in hosts:
        by_label.setdefault(_label(spelling(host)), []).append((spelling(host), host))
    has_full_form = {_label(name) for name in spelled if _label(name) != name}
    meant: set[str] = set()
    for name in spelled:
        alike = by_label.get(_label(name), [])
        same = [host for form, host in alike if form == name]
        if name in has_full_form:
            meant.update(same)
            continue
        forms = [
            host for form, host in alike if f"{form}.".startswith(f"{name}.") or name.startswith(f"{form}.")
        ]
        meant.update(forms or [host for _, host in alike])
    return meant


def _label(host: str) -> str:
    return host if is_address(host) else host.partition(".")[0]


def usable(addresses: Sequence[str], barred: Collection[str]) -> list[str]:
    """Those of one name's addresses that may be dialled. `barred` holds spellings.

    A name may stand for several hosts, so one barred address does not bar the rest. But if all its addresses
    of one family are barred, those of the other family lead to the same hosts.
    """
    left = [address for address in addresses if spelling(address) not in barred]
    return left if {":" in each for each in left} == {":" in each for each in addresses} else []
