"""Keeps work that grows with the number of hosts out of the way of picks."""

from __future__ import annotations

import asyncio
import gzip
import io
import os
import time
from collections.abc import Awaitable, Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import TypeVar

from aiohttp import web

from ballast.balancer.model import Drain, Observer
from ballast.server.pacing import SLICE_SECONDS

T = TypeVar("T")

BATCH = 50  # hosts between two looks at the clock
REST_SECONDS = 0.001  # a pick takes several turns of the loop, so one turn is not enough
FEW_HOSTS = 200  # an answer about fewer is quicker to make than to explain why it is old
SHARE_SECONDS_PER_HOST = 0.0005  # about a hundred times what a host costs to describe
LONGEST_SHARE = 15.0
WORTH_COMPRESSING = 32 << 10


def batches(items: Sequence[T], size: int = BATCH) -> Iterator[Sequence[T]]:
    return (items[start : start + size] for start in range(0, len(items), size))


async def gather_slowly(pieces: Iterable[T]) -> list[T]:
    """Draws on a generator, and lets the loop serve others in between."""
    gathered = []
    deadline = time.monotonic() + SLICE_SECONDS
    for piece in pieces:
        gathered.append(piece)
        if time.monotonic() > deadline:
            await asyncio.sleep(REST_SECONDS)
            deadline = time.monotonic() + SLICE_SECONDS
    return gathered


async def join_slowly(pieces: Iterable[str]) -> bytes:
    """Copies each piece as it comes, since joining megabytes at the end would be a stall of its own."""
    body = io.BytesIO()
    await gather_slowly(body.write(piece.encode()) for piece in pieces)
    return body.getvalue()


@dataclass
class _Shared:
    body: bytes
    expires: float
    tag: str = field(default_factory=lambda: f'W/"{os.urandom(8).hex()}"')
    compressed: asyncio.Future[bytes] | None = None


class SharedAnswers(Observer):
    """Long jobs take turns, and all who ask the same thing share one answer. So viewers add no work."""

    def __init__(self, count_hosts: Callable[[], int]) -> None:
        self._count_hosts = count_hosts
        self._answers: dict[str, _Shared] = {}
        self.turn = asyncio.Lock()

    def discard(self) -> None:
        """An administrator expects to see a change at once."""
        self._answers = {}

    def drain_changed(self, host: str, drain: Drain | None) -> None:
        self.discard()

    def host_forgotten(self, name: str) -> None:
        self.discard()

    async def respond(
        self, request: web.Request, key: str, make: Callable[[], Awaitable[bytes]], content_type: str
    ) -> web.Response:
        """`key` must come from a bounded set."""
        answer = await self._answer(key, make)
        headers = {"Content-Type": content_type, "ETag": answer.tag}
        if request.headers.get("If-None-Match") == answer.tag:
            return web.Response(status=304, headers=headers)
        if len(answer.body) < WORTH_COMPRESSING or not _wants_gzip(request):
            return web.Response(body=answer.body, headers=headers)
        if answer.compressed is None:  # zlib lets go of the interpreter while it works
            answer.compressed = asyncio.get_running_loop().run_in_executor(
                None, gzip.compress, answer.body, 1
            )
        body = await asyncio.shield(answer.compressed)
        return web.Response(body=body, headers=headers | {"Content-Encoding": "gzip"})

    async def _answer(self, key: str, make: Callable[[], Awaitable[bytes]]) -> _Shared:
        asked = time.monotonic()
        if (answer := self._answers.get(key)) and answer.expires > asked:
            return answer
        async with self.turn:
            answers = self._answers  # if they are discarded while we work, this one goes with them
            if not (answer := answers.get(key)) or answer.expires <= asked:
                hosts, begun = self._count_hosts(), time.monotonic()
                life = min(hosts * SHARE_SECONDS_PER_HOST, LONGEST_SHARE) if hosts >= FEW_HOSTS else 0
                answer = answers[key] = _Shared(await make(), begun + life)
            return answer


def _wants_gzip(request: web.Request) -> bool:
    """On loopback, sending is cheaper than compressing."""
    offers = request.headers.get("Accept-Encoding", "").replace(" ", "").split(",")
    return "gzip" in offers and request.remote not in ("127.0.0.1", "::1")
