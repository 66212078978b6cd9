"""The DNS listener, as a part of ballastd."""

from __future__ import annotations

import asyncio
import socket
import time
from collections import Counter
from collections.abc import Sequence
from functools import partial
from typing import Any

from dns.rcode import Rcode
from dns.rdatatype import AAAA, ANY, RdataType

from ballast.balancer.model import Request
from ballast.common.errors import BallastError
from ballast.server.log import WARNING
from ballast.server.nameserver.addresses import AddressBook, Skipped
from ballast.server.nameserver.messages import MAX_QUERY, Reply, read_query, write_reply
from ballast.server.nameserver.options import Options, read_options
from ballast.server.nameserver.pairs import Pairs
from ballast.server.nameserver.zone import Target
from ballast.server.net import bind
from ballast.server.net.tcp import Stream, Streams
from ballast.server.net.udp import Send, serve_datagrams
from ballast.server.part import Context, Part

KINDS = (socket.SOCK_DGRAM, socket.SOCK_STREAM)
LENGTH_BYTES = 2


class NameServer(Part[Options]):
    read = staticmethod(read_options)

    def __init__(self, options: Options, activated: list[socket.socket]) -> None:
        if activated and {each.type for each in activated} != set(KINDS):
            hint = "give the socket unit both ListenDatagram= and ListenStream="
            raise BallastError("DNS needs a UDP and a TCP socket from systemd", hint, options.place)
        self.options = options
        self._sockets = activated or [
            s for kind in KINDS for s in bind.bind(*options.endpoint, options.place, kind)
        ]
        self._where = "{} port {}".format(*self._sockets[0].getsockname())
        self._pairs = Pairs()
        self._replies: Counter[str] = Counter()
        self._second = 0
        self._asked: Counter[str] = Counter()  # over UDP in this second, by address

    async def start(self, context: Context) -> None:
        self._context = context
        self._adopt(self.options)
        self._streams = Streams("dns", context.log)
        for each in self._sockets:
            if each.type == socket.SOCK_DGRAM:
                serve_datagrams(each, MAX_QUERY, self.answer)
            else:
                await self._streams.serve(each, partial(_Connection, self._streams, self))

    def _adopt(self, options: Options) -> None:
        balancer = self._context.balancer
        self.options, self._book = options, AddressBook(balancer.hosts.by_name.values(), options.addresses)
        balancer.observers.append(self._book)

    def apply(self, options: Options) -> None:
        if options.addresses != self.options.addresses:
            self._context.balancer.observers.remove(self._book)
            self._adopt(options)
        self.options = options

    def answer(self, data: bytes, peer: str, send: Send, over_tcp: bool = False) -> bool:
        """False if there will be no reply. One for a user may be sent later, when the directory has answered."""
        query = read_query(data)
        if query is None or query.fault == Rcode.FORMERR:
            self._context.log.fault("dns: malformed queries", f"dns: malformed query from {peer}")
        if query is None:
            return False

        def finish(reply: Reply) -> None:
            self._replies["TRUNCATED" if reply.truncated else reply.rcode.name] += 1
            send(write_reply(query, reply, over_tcp))

        zone, question = self.options.zone, query.question
        if query.fault is not None or question is None:
            finish(Reply(query.fault or Rcode.FORMERR))
        elif not over_tcp and self._is_past_rate(peer):
            finish(Reply(truncated=True))
        elif (user := zone.user_in(question)) and (waiting := self._context.directory.wait_for(user)):
            waiting.add_done_callback(lambda _: finish(zone.answer(question, partial(self._choose, peer))))
        else:
            finish(zone.answer(question, partial(self._choose, peer)))
        return True

    def _is_past_rate(self, peer: str) -> bool:
        if (second := int(time.monotonic())) != self._second:
            self._second, self._asked = second, Counter()
        self._asked[peer] += 1
        if self._asked[peer] == self.options.rate + 1:
            self._context.log.fault("dns: dns_rate", f"dns: {peer} is past dns_rate, and is told to use TCP")
        return self._asked[peer] > self.options.rate

    def _choose(self, peer: str, target: Target, asked: RdataType) -> Sequence[str] | None:
        now, book, hosts = time.monotonic(), self._book, self._context.balancer.hosts
        host = None if asked == ANY else self._pairs.claim((peer, target, asked == AAAA), now)
        if host in book.known and hosts.state(hosts.by_name[host], now)[0] in ("up", "degraded"):
            return book.known[host]
        request = Request(target.alias, client_ip=peer, last=target.last, failed=Skipped(book.lacking))
        request.name, request.expects_login, request.remember, request.reads_avoid = (
            target.user,
            False,
            False,
            True,
        )
        if target.user:
            self._context.directory.identify(request)
        answer = self._context.pick(request)
        if answer.host is None:
            if book.lacking and self._context.log.admits("dns: no address"):
                self._context.log.write(WARNING, f"dns: {target.alias} has no host; {self._lack()}")
            return None if answer.outcome == "cannot_answer" else ()
        if asked != ANY:
            self._pairs.offer((peer, target, asked != AAAA), answer.host, now)
        return book.known[answer.host]

    def _lack(self) -> str | None:
        if not self._book.lacking:
            return None
        name, others = min(self._book.lacking), len(self._book.lacking) - 1
        who = f"{name} and {others} more" if others else name
        return f"no address is known for {who} (hint: set address_{name})"

    def status(self) -> dict[str, Any]:
        zone = self.options.zone.origin.to_text(omit_final_dot=True)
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
        query = bytes(self.buffer[LENGTH_BYTES : LENGTH_BYTES + length])
        del self.buffer[: LENGTH_BYTES + length]
        if not self._server.answer(query, self.peer, self._send, over_tcp=True):
            self.transport.close()
        return True

    def _send(self, reply: bytes) -> None:
        if not self.transport.is_closing():
            self.transport.write(len(reply).to_bytes(LENGTH_BYTES) + reply)
