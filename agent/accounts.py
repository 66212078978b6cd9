"""The names of the users who are present. The directory is asked in the background, and never holds up a report."""

from __future__ import annotations

import pwd
import time
from collections.abc import Collection

from ballast.agent.background import Background
from ballast.common.report import MAX_SESSIONS, MAX_UID, MAX_USER_NAME

Account = tuple[int, str, int]  # uid, name and gid

LOOKUP_WAIT = 0.25
ASK_AGAIN_AFTER = 600.0


class Accounts:
    def __init__(self) -> None:
        self._known: dict[int, Account] = {}
        self._asked: dict[int, float] = {}
        self._directory: Background[None] = Background()

    def of(self, uids: Collection[int]) -> list[Account]:
        """Those that are known in time. A name stays known while the directory is down."""
        now = time.monotonic()
        if not self._directory.is_busy:
            for uid in self._asked.keys() - uids:
                del self._asked[uid]
                self._known.pop(uid, None)
            due = [uid for uid in uids if uid not in self._asked or now - self._asked[uid] > ASK_AGAIN_AFTER]
            if due:
                self._asked |= dict.fromkeys(due, now)
                self._directory.within(LOOKUP_WAIT, lambda: self._look_up(due))
        return [self._known[uid] for uid in uids if uid in self._known][:MAX_SESSIONS]

    def _look_up(self, uids: list[int]) -> None:
        for uid in uids:
            try:
                entry = pwd.getpwuid(uid)
            except (KeyError, OSError):
                continue
            name = entry.pw_name
            if 0 < len(name) <= MAX_USER_NAME and name.isprintable() and 0 <= entry.pw_gid <= MAX_UID:
                self._known[uid] = uid, name, entry.pw_gid
