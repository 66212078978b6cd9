"""Sessions that really ran, from whichever source, made into a workload."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from itertools import count
from typing import NamedTuple

from ballast.common.errors import BallastError, Place
from ballast.common.report import MAX_UID
from ballast.simulator.model import DAY, MIB, MONDAY, Session, Workload

MAX_BYTES = 128 * MIB
MAX_ROWS = 1_000_000  # each takes about a kilobyte in a run
MAX_SPAN = 400 * DAY
MOST_MEMORY = 1 << 50
NAMED_UIDS = 1_000_000  # users given by name get uids from here
EARLIEST_DATE = 1e8  # smaller starts count from the beginning of a log, not from 1970


class Record(NamedTuple):
    start: float
    user: str  # a name or a uid
    duration: float
    cpus: float  # kept busy on average
    memory: int  # bytes


def too_many(place: Place) -> BallastError:
    return BallastError(f"more than {MAX_ROWS} sessions", "keep a shorter period", place)


def too_long(seconds: float, place: Place, hint: str = "") -> BallastError:
    hint = hint or "look for a wrong date, or starts in milliseconds; or keep a shorter period"
    return BallastError(f"the sessions span {seconds / DAY:.0f} days; the limit is 400", hint, place)


def _uids(users: Iterable[str]) -> dict[str, int]:
    """A number is the uid itself, so that policies which test user_uid work."""
    users = dict.fromkeys(users)
    uids = {user: int(user) for user in users if re.fullmatch("[0-9]{1,10}", user) and int(user) <= MAX_UID}
    taken = set(uids.values())
    spare = (uid for uid in count(NAMED_UIDS) if uid not in taken)
    return {user: uids[user] if user in uids else next(spare) for user in users}


def workload_of(records: Sequence[Record], source: str) -> Workload:
    """`records` are in order of start, and there is at least one."""
    first, uids = records[0].start, _uids(record.user for record in records)
    sessions = [
        Session(start - first, uids[user], duration, ((0.0, cpus),), memory)
        for start, user, duration, cpus, memory in records
    ]
    end = max(session.start + session.duration for session in sessions)
    if end > MAX_SPAN:
        raise too_long(end, Place(source))
    names = {uid: user for user, uid in uids.items() if user != str(uid)}
    return Workload(sessions, 0.0, end, began=first if first > EARLIEST_DATE else MONDAY + first, names=names)
