"""The zone: which names exist, and what each question gets. The caller supplies the choice of host."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple

import dns.name
import dns.rdataset
from dns.rcode import Rcode
from dns.rdataclass import IN
from dns.rdataset import Rdataset
from dns.rdatatype import AAAA, ANY, AXFR, IXFR, NS, SOA, A, RdataType

from ballast.common.names import is_user
from ballast.server.nameserver.messages import Question, Reply

_PICKED = (A, AAAA, ANY)
APEX_TTL = 3600
LONGEST_NEGATIVE_TTL = 5  # a pool that comes back must not stay hidden in caches
SOA_TIMERS = (
    "1 3600 600 86400"  # serial, refresh, retry and expiry: for secondaries, which this zone cannot have
)

Labels = tuple[bytes, ...]


class Target(NamedTuple):
    """What a name asks for."""

    alias: str
    user: str = ""
    last: bool = False


# Gives the chosen host's addresses, or None if this server cannot answer.
Choose = Callable[[Target, RdataType], Sequence[str] | None]


def label_of(alias: str) -> bytes:
    return alias.lower().encode()


@lru_cache(maxsize=4096)
def _address_records(addresses: tuple[str, ...], kind: RdataType, ttl: int) -> Rdataset:
    return dns.rdataset.from_text_list(IN, kind, ttl, [a for a in addresses if (":" in a) == (kind == AAAA)])


class Zone:
    def __init__(
        self,
        origin: str,
        servers: Mapping[str, Sequence[str]],
        contact: str,
        ttl: int,
        aliases: Iterable[str],
        per_user: bool = False,
    ) -> None:
        """`servers` gives each name server's addresses, which matter only for one inside the zone."""
        self.origin, self._ttl = dns.name.from_text(origin), ttl
        user, _, domain = contact.partition("@")
        mailbox = dns.name.Name([user.encode(), *dns.name.from_text(domain).labels])
        negative_ttl = min(ttl, LONGEST_NEGATIVE_TTL)
        soa = f"{next(iter(servers))}. {mailbox} {SOA_TIMERS} {negative_ttl}"
        self._denial = [(self.origin, dns.rdataset.from_text(IN, SOA, negative_ttl, soa))]
        self._fixed: dict[Labels, dict[RdataType, Rdataset]] = {
            (): {
                SOA: dns.rdataset.from_text(IN, SOA, APEX_TTL, soa),
                NS: dns.rdataset.from_text_list(IN, NS, APEX_TTL, [f"{name}." for name in servers]),
            }
        }
        for name, addresses in servers.items():
            self._add_server(dns.name.from_text(name), tuple(addresses))
        # Of aliases that differ only in case, the one in lower case sorts last, and wins.
        self._aliases = {(label_of(alias),): alias for alias in sorted(aliases)}
        self._parents: dict[Labels, Target] = {}  # the names below which each user has one
        for last in (True, False) if per_user else ():
            for (label,), alias in self._aliases.items():
                self._parents[label + b"-last" * last,] = Target(alias, last=last)

    def _add_server(self, name: dns.name.Name, addresses: tuple[str, ...]) -> None:
        if (labels := self._inside(name)) is None:
            return
        for depth in range(len(labels)):  # the names above it exist too, since NXDOMAIN denies all below
            self._fixed.setdefault(labels[depth:], {})
        self._fixed[labels] |= {kind: _address_records(addresses, kind, APEX_TTL) for kind in (A, AAAA)}

    def _inside(self, name: dns.name.Name) -> Labels | None:
        labels = tuple(label.lower() for label in name.labels)
        depth = len(self.origin.labels)
        return labels[:-depth] if labels[-depth:] == self.origin.labels else None

    def answer(self, question: Question, choose: Choose) -> Reply:
        labels = self._inside(question.name)
        if labels is None or question.klass != IN or question.type in (AXFR, IXFR):
            return Reply(Rcode.REFUSED)
        if labels in self._fixed and labels not in self._aliases:
            found = self._fixed[labels]
        elif target := self._target(labels):
            if (chosen := self._chosen(target, question.type, choose)) is None:
                return Reply(Rcode.SERVFAIL)  # so that the resolver asks another name server
            found = chosen
        elif labels in self._parents:  # NXDOMAIN would deny every user's name below it
            found = {}
        else:
            return Reply(Rcode.NXDOMAIN, True, authority=self._denial)
        # ANY gets one set, as RFC 8482 allows, so that it is no use for amplifying an attack.
        records = (
            next(filter(None, found.values()), None) if question.type == ANY else found.get(question.type)
        )
        if not records:
            return Reply(Rcode.NOERROR, True, authority=self._denial)
        return Reply(Rcode.NOERROR, True, answers=[(question.name, records)])

    def user_in(self, question: Question) -> str:
        """The user whose account the answer needs, if any."""
        labels = self._inside(question.name) if self._parents and question.type in _PICKED else None
        return target.user if labels and (target := self._target(labels)) else ""

    def _target(self, labels: Labels) -> Target | None:
        if labels in self._aliases:
            return Target(self._aliases[labels])
        user = b".".join(labels[:-1]).decode(errors="replace")
        parent = self._parents.get(labels[-1:])
        return parent._replace(user=user) if parent and is_user(user) else None

    def _chosen(self, target: Target, asked: RdataType, choose: Choose) -> dict[RdataType, Rdataset] | None:
        if asked not in _PICKED:
            return {}
        if (addresses := choose(target, asked)) is None:
            return None
        return {kind: _address_records(tuple(addresses), kind, self._ttl) for kind in (A, AAAA)}
