"""What the kinds of shared state have in common."""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

from ballast.balancer.balancer import Balancer
from ballast.server.cluster.clock import StampClock


@dataclass
class TopicContext:
    balancer: Balancer
    clock: StampClock
    save: Callable[[str, bytes | None], None]  # in the same transaction as the balancer's changes
    # The balancer is being changed on another server's word, which is no news to share.
    applying: bool = False

    def __enter__(self) -> None:
        self.applying = True

    def __exit__(self, *_: object) -> None:
        self.applying = False


@dataclass(frozen=True)
class TimeApart:
    """What start-up knows of the time in which nothing was shared. Both are stamps."""

    began: int  # 0 if this server is new to the cluster
    last_report: int  # 0 if no host has reported


class Topic:
    """One kind of state, with a message in a stream for each key.

    On each connection the stream is read from its start. Then `reconcile` queues whatever it did not confirm.
    The queue holds keys, not values, so it cannot outgrow the state.
    """

    kind: str  # in subjects, and in the database
    stream: str

    def __init__(self, context: TopicContext) -> None:
        self.context = context
        self.unsent: OrderedDict[str, None] = OrderedDict()
        self._confirmed: set[str] | None = None  # only while the stream is being read

    def load(self, key: str, value: bytes) -> None:
        """Takes back what it saved."""

    def adopt(self, apart: TimeApart) -> None:
        """At start-up, shares whatever was changed in the database while nothing was being shared."""

    def keys(self) -> Iterable[str]:
        """Those that the stream should hold. State may change while the caller goes through them."""
        raise NotImplementedError

    def value(self, key: str) -> bytes | None:
        raise NotImplementedError

    def merge(self, key: str, body: bytes) -> None:
        """Raises Refused, and changes nothing, unless the body is sound."""
        raise NotImplementedError

    def receive(self, key: str, body: bytes, lasting: bool) -> None:
        """`lasting` is false for a copy that needs replacing: it has the old key, or will soon expire."""
        if body != self.value(key):
            self.merge(key, body)
        if body == self.value(key):
            self.unqueue(key)
            if lasting:
                self.confirm(key)
        elif self._confirmed is None:
            self.queue(key)  # it replaced something better in the stream
        else:
            self._confirmed.discard(key)

    def queue(self, key: str) -> None:
        self.unsent[key] = None

    def unqueue(self, key: str) -> None:
        self.unsent.pop(key, None)

    def confirm(self, key: str) -> None:
        if self._confirmed is not None:
            self._confirmed.add(key)

    def begin_reading(self) -> None:
        self._confirmed = set()

    def reconcile(self) -> Iterator[None]:
        """Yields wherever its caller may pause."""
        confirmed, self._confirmed = self._confirmed or set(), None
        for key in self.keys():
            if key in confirmed:
                confirmed.remove(key)  # freeing them all at once would hold up picks
            else:
                self.unsent[key] = None
            yield

    def next_message(self) -> tuple[str, bytes] | None:
        while self.unsent:
            key = self.unsent.popitem(last=False)[0]
            if (body := self.value(key)) is not None:
                return key, body
        return None

    def put_back(self, key: str, body: bytes) -> None:
        """The message may not have been stored."""
        self.unsent[key] = None

    def backlog(self) -> int:
        return len(self.unsent)
