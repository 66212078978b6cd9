"""Long answers, made in short slices so that picks go on in between."""

from __future__ import annotations

import asyncio
import json
import time
from collections.abc import Iterator

SLICE_SECONDS = 0.0005

_encode = json.JSONEncoder(separators=(",", ":"), allow_nan=False).encode


def _pieces(value: object) -> Iterator[str]:
    if isinstance(value, Iterator):
        yield "["
        for index, item in enumerate(value):
            yield "," + _encode(item) if index else _encode(item)
        yield "]"
    elif isinstance(value, dict):
        yield "{"
        for index, (key, item) in enumerate(value.items()):
            yield ("," if index else "") + _encode(str(key)) + ":"
            yield from _pieces(item)
        yield "}"
    else:
        yield _encode(value)


async def encode_json(value: object) -> bytes:
    """JSON on one line. A generator, at the top or inside dicts, becomes a list."""
    pieces = []
    deadline = time.monotonic() + SLICE_SECONDS
    for piece in _pieces(value):
        pieces.append(piece)
        if time.monotonic() > deadline:
            await asyncio.sleep(0.001)  # a pick takes several turns of the loop, so one turn is not enough
            deadline = time.monotonic() + SLICE_SECONDS
    return "".join(pieces).encode()


def encode_json_now(value: object) -> bytes:
    return "".join(_pieces(value)).encode()
