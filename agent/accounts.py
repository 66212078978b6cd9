"""The names of the users who are present. The directory is asked in the background, and never holds up a report."""

from __future__ import annotations

import contextlib
import math
import pwd
import time
from collections.abc import Collection
from typing import NamedTuple

from ballast.agent.background import Background
from ballast.common.names import MAX_USER
from ballast.common.report import MAX_SESSIONS

LOOKUP_WAIT = 0.25
ASK_AGAIN_AFTER = 600.0


class Lookup(NamedTuple):
    when: float = -math.inf  # on the steady clock, which every process of one boot shares
    name: str = ""
    gid: int = 0


class AccountCache:
    def __init__(self, lookups: dict[int, Lookup]) -> None:
        self._lookups = lookups
        self._directory: Background[None] = Background()

    def of(self, uids: Collection[int]) -> list[tuple[int, str, int]]:
        """The uid, name and gid of those that are known in time. A name stays known while the directory is down."""
        lookups, long_ago = self._lookups, time.monotonic() - ASK_AGAIN_AFTER
        if not self._directory.is_busy:
            for uid in lookups.keys() - uids:
                del lookups[uid]
            if due := [uid for uid in uids if lookups.setdefault(uid, Lookup()).when < long_ago]:
                self._directory.within(LOOKUP_WAIT, lambda: self._look_up(due))
        return [(uid, each.name, each.gid) for uid, each in list(lookups.items()) if each.name][:MAX_SESSIONS]

    def _look_up(self, uids: list[int]) -> None:
        for uid in uids:
            _, name, gid = self._lookups[uid]
            with contextlib.suppress(KeyError, OSError):
                entry = pwd.getpwuid(uid)
                if len(entry.pw_name) <= MAX_USER and entry.pw_name.isprintable() and entry.pw_gid >= 0:
                    name, gid = entry.pw_name, entry.pw_gid
            self._lookups[uid] = Lookup(time.monotonic(), name, gid)
