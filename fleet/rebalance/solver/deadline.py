"""The time limit. Effort is counted in work, and the clock only cuts it short, so results repeat."""

from __future__ import annotations

import time


class Deadline:
    def __init__(self, seconds: float) -> None:
        self.end = time.monotonic() + seconds

    @property
    def left(self) -> float:
        return max(0.0, self.end - time.monotonic())

    @property
    def expired(self) -> bool:
        return self.left == 0

    def sooner(self, seconds: float) -> Deadline:
        return Deadline(self.left - seconds)
