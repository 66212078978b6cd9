"""DNS queries in and replies out, as bytes. Nothing here knows a zone, a socket or a clock."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import dns.exception
import dns.flags
import dns.name
import dns.rdataclass
import dns.rdatatype
import dns.renderer
import dns.wire
from dns.rcode import Rcode
from dns.rdataset import Rdataset

HEADER_BYTES = 12
MAX_QUERY = 4096  # a real one has under 100 bytes, or under 500 if it is padded
MAX_RECORDS = 4  # after the question; OPT and a signature make two
PLAIN_UDP, EDNS_UDP, TCP = 512, 1232, 65535

_OPCODE = 0x7800
_ECHOED = _OPCODE | int(dns.flags.RD | dns.flags.CD)
_QR, _AA, _TC, _DO = map(int, (dns.flags.QR, dns.flags.AA, dns.flags.TC, dns.flags.DO))

Records = Sequence[tuple[dns.name.Name, Rdataset]]


@dataclass(frozen=True, slots=True)
class Question:
    name: dns.name.Name  # in the asker's own letter case
    type: dns.rdatatype.RdataType
    klass: dns.rdataclass.RdataClass


@dataclass(slots=True)
class Query:
    id: int
    flags: int
    question: Question | None = None
    payload: int | None = None  # the UDP size that its OPT record offers, if it has one
    edns_flags: int = 0
    fault: Rcode | None = None  # the reply that it gets, whatever it asks


@dataclass(frozen=True, slots=True)
class Reply:
    rcode: Rcode = Rcode.NOERROR
    authoritative: bool = False
    answers: Records = ()
    authority: Records = ()
    truncated: bool = False


def read_query(data: bytes) -> Query | None:
    """None for what must get no reply: a scrap, or a reply, which could start two servers talking for ever."""
    if len(data) < HEADER_BYTES:
        return None
    parser = dns.wire.Parser(data)
    identifier, flags, *counts = parser.get_struct("!6H")
    if flags & _QR:
        return None
    query = Query(identifier, flags)
    try:
        _read_sections(parser, query, *counts)
    except dns.exception.DNSException:
        query.fault = Rcode.FORMERR
    if query.edns_flags >> 16 & 0xFF:
        query.fault = Rcode.BADVERS
    elif flags & _OPCODE:
        query.fault = Rcode.NOTIMP
    elif query.question is None:
        query.fault = Rcode.FORMERR
    return query


def _read_sections(
    parser: dns.wire.Parser, query: Query, questions: int, answers: int, authorities: int, additionals: int
) -> None:
    """Reads no record's data, which bounds the cost of a query, and ignores every EDNS option alike."""
    if questions > 1 or answers + authorities + additionals > MAX_RECORDS:
        raise dns.exception.FormError
    if questions:
        name, (kind, klass) = parser.get_name(), parser.get_struct("!HH")
        query.question = Question(name, dns.rdatatype.RdataType(kind), dns.rdataclass.RdataClass(klass))
    for position in range(-answers - authorities, additionals):
        owner, (kind, payload, flags) = parser.get_name(), parser.get_struct("!HHI")
        if kind != dns.rdatatype.OPT:
            parser.get_counted_bytes(2)
            continue
        misplaced = position < 0 or query.payload is not None or owner != dns.name.root
        query.payload, query.edns_flags = payload, flags
        if misplaced:
            raise dns.exception.FormError
        options = dns.wire.Parser(parser.get_counted_bytes(2))
        while options.remaining():
            options.get_uint16()
            options.get_counted_bytes(2)
    if parser.remaining():
        raise dns.exception.FormError


def write_reply(query: Query, reply: Reply, over_tcp: bool) -> bytes:
    limit = TCP if over_tcp else max(PLAIN_UDP, min(query.payload or 0, EDNS_UDP))
    data = _render(query, reply)
    if len(data) > limit:
        return _render(query, Reply(reply.rcode, reply.authoritative, truncated=True))
    return data


def _render(query: Query, reply: Reply) -> bytes:
    flags = _QR | query.flags & _ECHOED | _AA * reply.authoritative | _TC * reply.truncated
    renderer: Any = dns.renderer.Renderer(query.id, flags | int(reply.rcode) & 0xF)  # type: ignore[no-untyped-call]
    if query.question is not None:
        renderer.add_question(query.question.name, query.question.type, query.question.klass)
    for section, records in ((dns.renderer.ANSWER, reply.answers), (dns.renderer.AUTHORITY, reply.authority)):
        for name, rdataset in records:
            renderer.add_rdataset(section, name, rdataset, want_shuffle=False)
    if query.payload is not None:
        renderer.add_edns(0, int(reply.rcode) >> 4 << 24 | query.edns_flags & _DO, EDNS_UDP)
    renderer.write_header()
    data: bytes = renderer.get_wire()
    return data
