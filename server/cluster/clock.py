"""Between this server's steady clock and the stamps that servers exchange: microseconds since the epoch."""

from __future__ import annotations

from collections.abc import Callable

SECOND = 1_000_000
# A stamp far in the future would outrank every later change, so one past this is refused.
MAX_SKEW = 3600
MAX_ORIGINS = 1000
SLOWEST_ROUND_TRIP = 2.0  # a slower one says too little about the other clock
ORIGIN_BYTES = 8


class StampClock:
    """`origin` names this run of this server. Nothing stored depends on it, so a database may be copied."""

    def __init__(self, origin: bytes, steady: Callable[[], float], wall: Callable[[], float]) -> None:
        self.origin = origin
        self.steady = steady
        self._wall = wall
        self._ahead: dict[bytes, float] = {}  # by origin: how far its clock is ahead of ours, as measured

    def now(self) -> int:
        return round(self._wall() * SECOND)

    def stamp(self, moment: float) -> int:
        return round((moment + self._wall() - self.steady()) * SECOND)

    def moment(self, stamp: int, origin: bytes) -> float:
        """Another server's stamp, on our steady clock. A clock that was never measured is taken to be right."""
        return stamp / SECOND - self.ahead(origin) - self._wall() + self.steady()

    def past(self, stamp: int, origin: bytes) -> float:
        return min(self.moment(stamp, origin), self.steady())

    def ahead(self, origin: bytes) -> float:
        return self._ahead.get(origin, 0.0)

    def is_future(self, stamp: int) -> bool:
        return stamp > self.now() + MAX_SKEW * SECOND

    def measure(self, origin: bytes, asked: float, answer: int) -> bool:
        """We asked at `asked`, and the answer, just in, was stamped `answer`. False if it took too long."""
        half_trip = (self.steady() - asked) / 2
        if not 0 <= half_trip <= SLOWEST_ROUND_TRIP / 2:
            return False
        ahead = answer / SECOND - self._wall() + half_trip
        self._ahead.pop(origin, None)
        self._ahead[origin] = ahead if abs(ahead) > half_trip else 0.0
        if len(self._ahead) > MAX_ORIGINS:
            del self._ahead[next(iter(self._ahead))]
        return True
