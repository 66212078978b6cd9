"""The zone: which names exist, and what each question gets. The caller supplies the choice of host."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import lru_cache

import dns.name
import dns.rdataset
from dns.rcode import Rcode
from dns.rdataclass import IN
from dns.rdataset import Rdataset
from dns.rdatatype import AAAA, ANY, AXFR, IXFR, NS, SOA, A, RdataType

from ballast.server.nameserver.messages import Question, Reply

APEX_TTL = 3600
LONGEST_NEGATIVE_TTL = 5  # a pool that comes back must not stay hidden in caches
SOA_TIMERS = (
    "1 3600 600 86400"  # serial, refresh, retry and expiry: for secondaries, which this zone cannot have
)

Choose = Callable[[str, RdataType], Sequence[str]]  # an alias and the type asked -> its best host's addresses
Labels = tuple[bytes, ...]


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
        if labels in self._aliases:
            found = self._chosen(self._aliases[labels], question.type, choose)
        elif labels in self._fixed:
            found = self._fixed[labels]
        else:
            return Reply(Rcode.NXDOMAIN, True, authority=self._denial)
        # ANY gets one set, as RFC 8482 allows, so that it is no use for amplifying an attack.
        records = (
            next(filter(None, found.values()), None) if question.type == ANY else found.get(question.type)
        )
        if not records:
            return Reply(Rcode.NOERROR, True, authority=self._denial)
        return Reply(Rcode.NOERROR, True, answers=[(question.name, records)])

    def _chosen(self, alias: str, asked: RdataType, choose: Choose) -> dict[RdataType, Rdataset]:
        if asked not in (A, AAAA, ANY):
            return {}
        addresses = tuple(choose(alias, asked))
        return {kind: _address_records(addresses, kind, self._ttl) for kind in (A, AAAA)}
