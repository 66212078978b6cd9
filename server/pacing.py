"""Long work gives way to picks: on the loop it is done in short slices, and what may block is done on a thread."""

from __future__ import annotations

import asyncio
import io
import json
import threading
import time
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Future
from queue import SimpleQueue
from typing import Any, TypeVar

T = TypeVar("T")

SLICE_SECONDS = 0.0005
REST_SECONDS = 0.001  # a pick takes several turns of the loop, so one turn is not enough
LONG_LIST = 100
CHUNK_BYTES = 64 << 10

_encode = json.JSONEncoder(separators=(",", ":"), allow_nan=False).encode


class Pacer:
    """Await `pause` in each round of a long loop. With no `rest`, it only lets the loop turn a few times."""

    def __init__(self, rest: float = REST_SECONDS) -> None:
        self._rests = [rest] if rest else [0, 0, 0, 0]
        self._due = time.monotonic() + SLICE_SECONDS

    async def pause(self) -> None:
        if time.monotonic() > self._due:
            for rest in self._rests:
                await asyncio.sleep(rest)
            self._due = time.monotonic() + SLICE_SECONDS

    async def run(self, steps: Iterable[T]) -> list[T]:
        """Draws on a generator, pausing between its items."""
        gathered = []
        for step in steps:
            gathered.append(step)
            if time.monotonic() > self._due:
                await self.pause()
        return gathered


async def run_steps(steps: Generator[None, None, T]) -> T:
    """Runs a generator that yields between short steps, and returns what it returns."""
    pacer = Pacer()
    while True:
        try:
            next(steps)
        except StopIteration as end:
            result: T = end.value
            return result
        await pacer.pause()


async def gather_slowly(pieces: Iterable[T]) -> list[T]:
    return await Pacer().run(pieces)


async def join_slowly(pieces: Iterable[str]) -> bytes:
    """Copies each piece as it comes, since joining megabytes at the end would be a stall of its own."""
    body = io.BytesIO()
    await gather_slowly(body.write(piece.encode()) for piece in pieces)
    return body.getvalue()


def _pieces(value: object) -> Iterator[str]:
    if isinstance(value, Iterator) or (isinstance(value, list) and len(value) > LONG_LIST):
        yield "["
        for index, item in enumerate(value):
            yield "," + _encode(item) if index else _encode(item)
        yield "]"
    elif isinstance(value, dict):
        yield "{"
        for index, (key, item) in enumerate(list(value.items())):
            yield ("," if index else "") + _encode(str(key)) + ":"
            yield from _pieces(item)
        yield "}"
    else:
        yield _encode(value)


async def encode_json(value: object) -> bytes:
    """JSON on one line. A generator, at the top or inside dicts, becomes a list. It must change nothing."""
    return await join_slowly(_pieces(value))


async def encode_json_in_chunks(value: object) -> list[bytes]:
    """For an answer of tens of megabytes, where even growing one buffer is a stall."""
    return [chunk for chunk in await gather_slowly(_chunks(_pieces(value))) if chunk]


def _chunks(pieces: Iterable[str]) -> Iterator[bytes]:
    """Yields after each piece, so that the caller can pause: a chunk if one is full, or else nothing."""
    chunk = bytearray()
    for piece in pieces:
        chunk += piece.encode()
        full, chunk = (chunk, bytearray()) if len(chunk) >= CHUNK_BYTES else (b"", chunk)
        yield bytes(full)
    yield bytes(chunk)


def encode_json_now(value: object) -> bytes:
    return "".join(_pieces(value)).encode()


# The interpreter waits at exit for an executor's threads, even for one on a stuck disk. It leaves these behind.


def in_thread(job: Callable[[], T]) -> asyncio.Future[T]:
    """Runs one job on a thread of its own."""
    outcome: Future[T] = Future()
    threading.Thread(target=_finish, args=(outcome, job), daemon=True).start()
    return asyncio.wrap_future(outcome)


class Worker:
    """Runs jobs in turn, on one thread."""

    def __init__(self, name: str) -> None:
        self._jobs: SimpleQueue[tuple[Future[Any], Callable[[], Any]]] = SimpleQueue()
        self._thread = threading.Thread(target=self._work, name=name, daemon=True)

    def run(self, job: Callable[[], T]) -> asyncio.Future[T]:
        if not self._thread.is_alive():
            self._thread.start()
        outcome: Future[T] = Future()
        self._jobs.put((outcome, job))
        return asyncio.wrap_future(outcome)

    def _work(self) -> None:
        while True:
            _finish(*self._jobs.get())


def _finish(outcome: Future[T], job: Callable[[], T]) -> None:
    if outcome.set_running_or_notify_cancel():
        try:
            outcome.set_result(job())
        except Exception as error:
            outcome.set_exception(error)
