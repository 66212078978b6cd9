"""Each user's last host, for `-last` and for sticky windows."""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Container, Iterator

from ballast.balancer.model import Landing

# A query's uid is only a claim, so uids that no agent has seen get a bounded share. A flood of made-up ones
# then displaces only its own kind.
MAX_UNCONFIRMED = 100_000
MAX_LANDINGS = 2_000_000
STICKY_GRACE = 10.0  # an editor's second connection follows its first within seconds

Key = tuple[str, int]  # alias and uid


class Landings:
    def __init__(self, known_uids: Container[int]) -> None:
        self._known = known_uids
        self._by_alias: dict[str, dict[int, Landing]] = {}
        self._unconfirmed: OrderedDict[Key, None] = OrderedDict()
        self._count = 0

    def get(self, alias: str, uid: int) -> Landing | None:
        landings = self._by_alias.get(alias)
        return landings.get(uid) if landings else None

    def put(self, alias: str, uid: int, landing: Landing) -> Key | None:
        """Returns the entry that had to make room, if one did."""
        landings = self._by_alias.get(alias) or self._by_alias.setdefault(alias, {})
        self._count += uid not in landings
        landings[uid] = landing
        if uid in self._known and self._count <= MAX_LANDINGS:
            return None
        self._unconfirmed[alias, uid] = None
        self._unconfirmed.move_to_end((alias, uid))
        if len(self._unconfirmed) > MAX_UNCONFIRMED:
            oldest = self._unconfirmed.popitem(last=False)[0]
            if oldest[1] not in self._known or self._count > MAX_LANDINGS:
                self.remove(*oldest)
                return oldest
        return None

    def remove(self, alias: str, uid: int) -> None:
        self._count -= self._by_alias.get(alias, {}).pop(uid, None) is not None
        self._unconfirmed.pop((alias, uid), None)

    def __iter__(self) -> Iterator[tuple[str, int, Landing]]:
        for alias, landings in list(self._by_alias.items()):
            for uid, landing in landings.copy().items():
                yield alias, uid, landing


def sticks(landing: Landing, window: float, now: float) -> bool:
    """Whether the user is still held. The window stretches a little rather than part two close requests."""
    grace = min(STICKY_GRACE, window / 4)
    age = now - landing.since
    return age < window or (age < window + grace and now - landing.asked < grace)
