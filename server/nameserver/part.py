"""The DNS listener, as a part of ballastd."""

from __future__ import annotations

import asyncio
import socket
import time
from collections import Counter
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

from dns.rcode import Rcode
from dns.rdatatype import AAAA, ANY, RdataType

from ballast.balancer.model import Request
from ballast.common.config import Config
from ballast.common.errors import BallastError, Diagnostic
from ballast.common.settings.listeners import DNS_PORT
from ballast.server.log import WARNING
from ballast.server.nameserver.addresses import AddressBook, Skipped
from ballast.server.nameserver.messages import MAX_QUERY, Reply, read_query, write_reply
from ballast.server.nameserver.options import Options, read_options
from ballast.server.nameserver.pairs import Pairs
from ballast.server.net import bind
from ballast.server.net.tcp import Stream, Streams
from ballast.server.net.udp import serve_datagrams
from ballast.server.part import Part

if TYPE_CHECKING:
    from ballast.server.service import Service

KINDS = (socket.SOCK_DGRAM, socket.SOCK_STREAM)
LENGTH_BYTES = 2


def check(config: Config) -> list[Diagnostic]:
    config.get(DNS_PORT)
    return read_options(config).warnings


def prepare(config: Config, activated: list[socket.socket]) -> Part:
    options, (address, port), place = read_options(config), config.get(DNS_PORT), config.place(DNS_PORT)
    if activated and {each.type for each in activated} != set(KINDS):
        hint = "give the socket unit both ListenDatagram= and ListenStream="
        raise BallastError("DNS needs a UDP and a TCP socket from systemd", hint, place)
    bound = activated or [s for kind in KINDS for s in bind.bind(address or "127.0.0.1", port, place, kind)]
    return NameServer(options, bound)


class NameServer(Part):
    def __init__(self, options: Options, bound: list[socket.socket]) -> None:
        self._options, self._sockets = options, bound
        self._where = "{} port {}".format(*bound[0].getsockname())
        self._pairs = Pairs()
        self._replies: Counter[str] = Counter()
        self._second = 0
        self._asked: Counter[str] = Counter()  # over UDP in this second, by address

    async def start(self, service: Service) -> None:
        self._service = service
        self._adopt(self._options)
        self._streams = Streams("dns", service.log)
        for each in self._sockets:
            if each.type == socket.SOCK_DGRAM:
                serve_datagrams(each, MAX_QUERY, self.answer)
            else:
                await self._streams.serve(each, partial(_Connection, self._streams, self))

    def _adopt(self, options: Options) -> None:
        balancer = self._service.balancer
        self._options, self._book = options, AddressBook(balancer.hosts.by_name.values(), options.addresses)
        balancer.observers.append(self._book)
        for warning in options.warnings:
            self._service.log.write(WARNING, str(warning))

    def reload(self, config: Config) -> None:
        if config.entry(DNS_PORT):
            asyncio.get_running_loop().call_soon(self._finish_reload, config, read_options(config))

    def _finish_reload(self, config: Config, options: Options) -> None:
        if self._service.config is config:  # no later part has refused the new settings
            self._service.balancer.observers.remove(self._book)
            self._adopt(options)

    def answer(self, data: bytes, peer: str, over_tcp: bool = False) -> bytes | None:
        query = read_query(data)
        if query is None or query.fault == Rcode.FORMERR:
            self._service.log.fault("dns: malformed queries", f"dns: malformed query from {peer}")
        if query is None:
            return None
        if query.fault is not None or query.question is None:
            reply = Reply(query.fault or Rcode.FORMERR)
        elif not over_tcp and self._is_past_rate(peer):
            reply = Reply(truncated=True)
        else:
            reply = self._options.zone.answer(query.question, partial(self._choose, peer))
        self._replies["TRUNCATED" if reply.truncated else reply.rcode.name] += 1
        return write_reply(query, reply, over_tcp)

    def _is_past_rate(self, peer: str) -> bool:
        if (second := int(time.monotonic())) != self._second:
            self._second, self._asked = second, Counter()
        self._asked[peer] += 1
        if self._asked[peer] == self._options.rate + 1:
            self._service.log.fault("dns: dns_rate", f"dns: {peer} is past dns_rate, and is told to use TCP")
        return self._asked[peer] > self._options.rate

    def _choose(self, peer: str, alias: str, asked: RdataType) -> Sequence[str]:
        now, book, balancer = time.monotonic(), self._book, self._service.balancer
        host = None if asked == ANY else self._pairs.claim((peer, alias, asked == AAAA), now)
        if host in book.known and balancer.hosts.state(balancer.hosts.by_name[host], now)[0] == "up":
            return book.known[host]
        host = self._service.pick(Request(alias, client_ip=peer, failed=Skipped(book.lacking))).host
        if host is None:
            if book.lacking and self._service.log.admits("dns: no address"):
                self._service.log.write(WARNING, f"dns: {alias} has no host; {self._lack()}")
            return ()
        if asked != ANY:
            self._pairs.offer((peer, alias, asked != AAAA), host, now)
        return book.known[host]

    def _lack(self) -> str | None:
        if not self._book.lacking:
            return None
        name, others = min(self._book.lacking), len(self._book.lacking) - 1
        who = f"{name} and {others} more" if others else name
        return f"no address is known for {who} (hint: set address_{name})"

    def status(self) -> dict[str, Any]:
        zone = self._options.zone.origin.to_text(omit_final_dot=True)
        return {
            "summary": f"{zone} on {self._where}, {self._replies.total()} queries",
            "fault": self._lack(),
            "replies": dict(self._replies),
        }

    async def stop(self) -> None:
        self._streams.close()
        for each in self._sockets:
            if each.type == socket.SOCK_DGRAM:
                asyncio.get_running_loop().remove_reader(each)
                each.close()


class _Connection(Stream):
    def __init__(self, streams: Streams, server: NameServer) -> None:
        super().__init__(streams)
        self._server = server

    def take_message(self) -> bool:
        length = int.from_bytes(self.buffer[:LENGTH_BYTES])
        if length > MAX_QUERY:
            self.drop(f"a query is longer than {MAX_QUERY} bytes")
        if length > MAX_QUERY or len(self.buffer) < LENGTH_BYTES + length:
            return False
        reply = self._server.answer(bytes(self.buffer[LENGTH_BYTES : LENGTH_BYTES + length]), self.peer, True)
        del self.buffer[: LENGTH_BYTES + length]
        if reply is None:
            self.transport.close()
        else:
            self.transport.write(len(reply).to_bytes(LENGTH_BYTES) + reply)
        return True
