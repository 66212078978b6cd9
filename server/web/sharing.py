"""Answers about every host are made once, in turn, and shared among all who ask."""

from __future__ import annotations

import asyncio
import gzip
import os
import time
from collections.abc import Awaitable, Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import TypeVar

from aiohttp import web

from ballast.balancer.model import Drain, Observer
from ballast.server.pacing import in_thread

T = TypeVar("T")

BATCH = 50  # hosts between two looks at the clock
FEW_HOSTS = 200  # an answer about fewer is quicker to make than to explain why it is old
SHARE_SECONDS_PER_HOST = 0.0005  # about a hundred times what a host costs to describe
LONGEST_SHARE = 15.0
WORTH_COMPRESSING = 32 << 10


def batches(items: Sequence[T]) -> Iterator[Sequence[T]]:
    return (items[start : start + BATCH] for start in range(0, len(items), BATCH))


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
            answer.compressed = in_thread(partial(gzip.compress, answer.body, 1))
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
