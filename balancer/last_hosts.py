"""Each user's last host, for `-last` and for sticky windows."""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Container, Iterator

from ballast.balancer.model import LastHost

# A query's uid is only a claim, so uids that no agent has seen get a bounded share. A flood of made-up ones
# then displaces only its own kind.
MAX_UNCONFIRMED = 100_000
MAX_LAST_HOSTS = 2_000_000
STICKY_GRACE = 10.0  # an editor's second connection follows its first within seconds

Key = tuple[str, int]  # alias and uid


class LastHosts:
    def __init__(self, known_uids: Container[int]) -> None:
        self._known = known_uids
        self._by_alias: dict[str, dict[int, LastHost]] = {}
        self._unconfirmed: OrderedDict[Key, None] = OrderedDict()
        self._count = 0

    def get(self, alias: str, uid: int) -> LastHost | None:
        last_hosts = self._by_alias.get(alias)
        return last_hosts.get(uid) if last_hosts else None

    def of_user(self, uid: int) -> dict[str, LastHost]:
        """By alias."""
        return {alias: found[uid] for alias, found in self._by_alias.items() if uid in found}

    def put(self, alias: str, uid: int, last_host: LastHost) -> Key | None:
        """Returns the entry that had to make room, if one did."""
        last_hosts = self._by_alias.get(alias) or self._by_alias.setdefault(alias, {})
        self._count += uid not in last_hosts
        last_hosts[uid] = last_host
        if uid in self._known and self._count <= MAX_LAST_HOSTS:
            return None
        self._unconfirmed[alias, uid] = None
        self._unconfirmed.move_to_end((alias, uid))
        if len(self._unconfirmed) > MAX_UNCONFIRMED:
            oldest = self._unconfirmed.popitem(last=False)[0]
            if oldest[1] not in self._known or self._count > MAX_LAST_HOSTS:
                self.remove(*oldest)
                return oldest
        return None

    def remove(self, alias: str, uid: int) -> None:
        self._count -= self._by_alias.get(alias, {}).pop(uid, None) is not None
        self._unconfirmed.pop((alias, uid), None)

    def __iter__(self) -> Iterator[tuple[str, int, LastHost]]:
        for alias, last_hosts in list(self._by_alias.items()):
            for uid, last_host in last_hosts.copy().items():
                yield alias, uid, last_host


def sticks(last_host: LastHost, window: float, now: float) -> bool:
    """Whether the user is still held. The window stretches a little rather than part two close requests."""
    grace = min(STICKY_GRACE, window / 4)
    age = now - last_host.since
    return age < window or (age < window + grace and now - last_host.asked < grace)
