"""A client asks for A and AAAA apart. The two must name one host, and count as one login."""

from __future__ import annotations

from collections import OrderedDict, deque

PAIR_SECONDS = 2.0  # the two are sent together, or one round trip apart
MAX_ASKERS = 4096
MAX_WAITING = 64  # for one asker; a resolver has that many lookups under way only in a rush

Key = tuple[str, object, bool]  # the asker's address, the name, and whether AAAA is the one still to come


class Pairs:
    """Choices that one of the two questions has had, and the other has not."""

    def __init__(self) -> None:
        self._waiting: OrderedDict[Key, deque[tuple[float, str]]] = OrderedDict()

    def offer(self, key: Key, host: str, now: float) -> None:
        if key not in self._waiting:
            self._waiting[key] = deque(maxlen=MAX_WAITING)
        self._waiting[key].append((now, host))
        self._waiting.move_to_end(key)
        if len(self._waiting) > MAX_ASKERS:
            self._waiting.popitem(last=False)

    def claim(self, key: Key, now: float) -> str | None:
        """The newest, since an older one is likely from a client that asks for one type only."""
        waiting = self._waiting.get(key)
        return waiting.pop()[1] if waiting and now - waiting[-1][0] <= PAIR_SECONDS else None
