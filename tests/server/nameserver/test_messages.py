"""The pure core: bytes in, bytes out. dnspython's own parser reads each reply."""

import struct

import dns.edns
import dns.flags
import dns.message
import dns.opcode
import dns.rcode
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ballast.balancer.model import Host
from ballast.server.nameserver.addresses import addresses_of
from ballast.server.nameserver.messages import Reply, read_query, write_reply
from ballast.server.nameserver.pairs import MAX_ASKERS, PAIR_SECONDS, Pairs
from ballast.server.nameserver.zone import Zone

ADDRESSES = {
    "login": ["192.0.2.1", "2001:db8::1"],
    "old": ["192.0.2.2"],
    "GPU": ["2001:db8::3"],
    "empty": [],
    "wide": [f"2001:db8::{n:x}" for n in range(1, 31)],
    "huge": [f"2001:db8::{n:x}" for n in range(1, 61)],
}
SERVERS = {"ns.example.org": [], "a.ns.lb.example.org": ["192.0.2.53"]}
ZONE = Zone("lb.example.org", SERVERS, "first.last@example.org", 30, ADDRESSES)
OPT = b"\0" + struct.pack("!HHIH", 41, 1232, 0, 0)


def serve(data, tcp=False):
    query = read_query(data)
    if query is None:
        return None
    reply = (
        Reply(query.fault)
        if query.fault
        else ZONE.answer(query.question, lambda name, _: ADDRESSES[name.alias])
    )
    return write_reply(query, reply, tcp)


def wire(name="login.lb.example.org", kind="A", **options):
    return dns.message.make_query(name, kind, id=4411, **options).to_wire()


def ask(*args, tcp=False, **options):
    return dns.message.from_wire(serve(wire(*args, **options), tcp))


def answers(reply):
    return sorted(str(record) for rrset in reply.answer for record in rrset)


def counted(data, *counts):
    return data[:4] + struct.pack("!4H", *counts) + data[12:]


@pytest.mark.parametrize(
    ("name", "kind", "expected"),
    [
        ("login.", "A", ["192.0.2.1"]),
        ("login.", "AAAA", ["2001:db8::1"]),
        ("login.", "ANY", ["192.0.2.1"]),
        ("gpu.", "ANY", ["2001:db8::3"]),
        ("", "NS", ["a.ns.lb.example.org.", "ns.example.org."]),
        ("", "SOA", [r"ns.example.org. first\.last.example.org. 1 3600 600 86400 5"]),
        ("a.ns.", "A", ["192.0.2.53"]),
    ],
)
def test_answers_are_authoritative(name, kind, expected):
    reply = ask(name + "lb.example.org", kind)
    assert answers(reply) == expected
    assert dns.flags.to_text(reply.flags) == "QR AA RD"


@pytest.mark.parametrize(
    ("name", "kind", "rcode"),
    [
        ("old.", "AAAA", "NOERROR"),
        ("empty.", "A", "NOERROR"),
        ("login.", "MX", "NOERROR"),
        ("login.", "TYPE65000", "NOERROR"),
        ("", "A", "NOERROR"),
        ("ns.", "A", "NOERROR"),  # it has a name below it
        ("a.ns.", "AAAA", "NOERROR"),
        ("nothing.", "A", "NXDOMAIN"),
        ("x.login.", "A", "NXDOMAIN"),
        ("login-last.", "A", "NXDOMAIN"),
    ],
)
def test_denials_carry_a_short_lived_soa(name, kind, rcode):
    reply = ask(name + "lb.example.org", kind)
    assert (dns.rcode.to_text(reply.rcode()), reply.answer) == (rcode, [])
    assert reply.flags & dns.flags.AA
    (soa,) = reply.authority
    assert (str(soa.name), soa.ttl, soa[0].minimum) == ("lb.example.org.", 5, 5)


@pytest.mark.parametrize(
    "question",
    [
        ("example.org", "SOA", "IN"),
        (".", "NS", "IN"),
        ("login.xlb.example.org", "A", "IN"),
        ("lb.example.org", "AXFR", "IN"),
        ("login.lb.example.org", "A", "CH"),
    ],
)
def test_what_is_not_ours_is_refused(question):
    reply = ask(*question[:2], rdclass=question[2])
    assert (reply.rcode(), dns.flags.to_text(reply.flags)) == (dns.rcode.REFUSED, "QR RD")


def test_the_question_is_echoed_byte_for_byte():
    query = wire("LoGiN.lB.eXample.ORG")
    reply = serve(query)
    assert (reply[:2], reply[12 : len(query)]) == (query[:2], query[12:])
    assert answers(dns.message.from_wire(reply)) == ["192.0.2.1"]


@pytest.mark.parametrize("opcode", [1, 2, 4, 15])
def test_other_opcodes_are_not_implemented(opcode):
    query = wire(use_edns=0)
    reply = dns.message.from_wire(serve(query[:2] + struct.pack("!H", opcode << 11) + query[4:]))
    assert (reply.rcode(), reply.flags >> 11 & 15, reply.edns) == (dns.rcode.NOTIMP, opcode, 0)


def test_opt_comes_back_exactly_when_it_was_sent():
    assert ask().edns == -1
    unknown = [dns.edns.GenericOption(65001, b"x"), dns.edns.GenericOption(10, b"not a cookie")]
    reply = ask(use_edns=0, ednsflags=0x8040, payload=4096, options=unknown)
    assert (reply.edns, reply.ednsflags, reply.payload, reply.options) == (0, 0x8000, 1232, ())
    assert answers(reply) == ["192.0.2.1"]


def test_a_later_edns_gets_badvers():
    reply = ask(use_edns=1)
    assert (reply.rcode(), reply.edns, reply.answer) == (dns.rcode.BADVERS, 0, [])


@pytest.mark.parametrize(
    ("alias", "options", "records"),
    [
        ("wide", {}, 0),
        ("wide", {"use_edns": 0, "payload": 600}, 0),
        ("wide", {"use_edns": 0, "payload": 1232}, 30),
        ("login", {"use_edns": 0, "payload": 1}, 1),
        ("huge", {"use_edns": 0, "payload": 4096}, 0),
        ("huge", {"tcp": True}, 60),
    ],
)
def test_what_does_not_fit_is_truncated(alias, options, records):
    reply = ask(f"{alias}.lb.example.org", "AAAA", **options)
    assert (len(answers(reply)), bool(reply.flags & dns.flags.TC)) == (records, not records)
    assert (reply.edns, len(reply.question)) == (options.get("use_edns", -1), 1)


@pytest.mark.parametrize(
    ("data", "edns"),
    [
        (wire()[:-1], -1),
        (wire() + b"x", -1),
        (counted(wire()[:12], 0, 0, 0, 0), -1),
        (counted(wire() + wire()[12:], 2, 0, 0, 0), -1),
        (wire()[:12] + b"\xc0\x0c\0\1\0\1", -1),  # a name that points at itself
        (counted(wire() + OPT * 2, 1, 0, 0, 2), 0),
        (counted(wire() + OPT, 1, 1, 0, 0), 0),
        (counted(wire() + OPT[:-2] + b"\0\4\0\1\0\x09", 1, 0, 0, 1), 0),  # an option longer than its record
    ],
)
def test_malformed_queries_get_formerr(data, edns):
    reply = dns.message.from_wire(serve(data))
    assert (reply.rcode(), reply.edns) == (dns.rcode.FORMERR, edns)


def test_scraps_and_replies_get_nothing():
    assert [serve(b""), serve(wire()[:11]), serve(serve(wire()))] == [None] * 3


@settings(max_examples=600, derandomize=True, deadline=None)
@given(st.dictionaries(st.integers(3, 48), st.integers(0, 255), max_size=4), st.integers(12, 60))
def test_any_damaged_query_gets_a_small_reply(changes, length):
    data = bytearray(wire(use_edns=0))
    for position, byte in changes.items():
        data[position] = byte
    reply = serve(bytes(data[:length]))
    assert reply[:2] == data[:2] and reply[2] & 0x80 and len(reply) <= 512


@pytest.mark.parametrize(
    ("name", "reported", "expected"),
    [
        ("n1.example.org", ["192.0.2.1", "10.0.0.1", "2001:db8::1"], ["192.0.2.1", "2001:db8::1"]),
        ("N2.example.org", ["192.0.2.1"], ["192.0.2.22"]),
        ("n3.example.org", [], ["192.0.2.33"]),
        ("192.0.2.4", ["10.0.0.1", "2001:db8::4"], ["192.0.2.4", "2001:db8::4"]),
        ("n5", ["1.2.3.999", "0.0.0.0", "::ffff:192.0.2.5"], ["192.0.2.5"]),
        ("1.2.3.999", [], []),
    ],
)
def test_where_addresses_come_from(name, reported, expected):
    configured = {"n2.example.org": ["192.0.2.22"], "n3": ["192.0.2.33"], "192": ["192.0.2.99"]}
    assert addresses_of(Host(name, 0, addresses=reported, texts={"fqdn": name}), configured) == expected


def test_a_choice_waits_briefly_and_serves_once():
    pairs, key = Pairs(), ("192.0.2.9", "login", True)
    pairs.offer(key, "n1", 0)
    pairs.offer(key, "n2", 1)
    assert [pairs.claim(key, 0.1 + PAIR_SECONDS) for _ in range(2)] == ["n2", None]
    pairs.offer(key, "n3", 9)
    for number in range(MAX_ASKERS):
        pairs.offer((str(number), "login", True), "n1", 9)
    assert pairs.claim(key, 9) is None
