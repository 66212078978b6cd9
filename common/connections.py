"""Open connections in order of idleness. At a limit a listener closes the idlest, so a newcomer is always served."""

from __future__ import annotations

from collections import OrderedDict
from itertools import takewhile
from time import monotonic
from typing import TypeVar

T = TypeVar("T")


class ByIdleness(OrderedDict[T, float]):
    """Each connection, with the time at which it was last active. The idlest comes first."""

    def touch(self, connection: T) -> None:
        self[connection] = monotonic()
        self.move_to_end(connection)

    def idlest(self) -> T:
        return next(iter(self))

    def idle_for(self, seconds: float) -> list[T]:
        cutoff = monotonic() - seconds
        return list(takewhile(lambda connection: self[connection] < cutoff, self))
