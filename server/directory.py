"""Turns names into uids and groups through the machine's own directory (NSS), off the event loop."""

from __future__ import annotations

import asyncio
import contextlib
import ctypes
import grp
import os
import pwd
import threading
import time
from collections import OrderedDict
from collections.abc import Callable
from functools import lru_cache
from queue import SimpleQueue

from ballast.balancer.accounts import MAX_ACCOUNTS, Accounts
from ballast.balancer.model import Account, Request

WAIT_SECONDS = 1.0  # half of a client's default data_timeout
FRESH_SECONDS = 300.0  # an older answer is still used, while it is looked up again
UNKNOWN_SECONDS = 30.0  # so that a new account works soon
THREADS = 8  # a name that sticks holds one of them
MAX_LOOKUPS = 1000  # under way; past it a name is served from what we know
REFRESHED_AT_ONCE = 200  # about a millisecond of the loop's time
MAX_GROUPS = 65_536  # Linux's NGROUPS_MAX

Who = str | int  # a name or a uid


class Directory:
    def __init__(self, accounts: Accounts, look_up: Callable[[Who], Account | None] | None = None) -> None:
        self._accounts = accounts
        self._look_up = look_up or system_account
        self._fresh_until: OrderedDict[Who, float] = OrderedDict()
        self._under_way: dict[Who, asyncio.Future[None]] = {}  # each is done by WAIT_SECONDS at the latest
        self._due: set[Who] = set()  # were served from an earlier answer, and wait for `refresh`
        self._queue: SimpleQueue[Who] = SimpleQueue()
        self._threads = 0

    def wait_for(self, who: Who, needs_groups: bool = True) -> asyncio.Future[None] | None:
        """Starts a lookup if one is due. Returns what to wait for, if there is no earlier answer to use."""
        fresh_until = self._fresh_until.get(who)
        if fresh_until is not None and time.monotonic() < fresh_until:
            return None
        if (fresh_until is not None or not needs_groups) and self._known(who) is not None:
            if len(self._due) < MAX_LOOKUPS:
                self._due.add(who)
            return None
        self._start(who)
        waiting = self._under_way.get(who)
        return None if waiting is None or waiting.done() else waiting

    def refresh(self) -> None:
        """Starts the lookups that nobody waits for. Done now and then, so that they cost no pick anything."""
        for _ in range(min(len(self._due), REFRESHED_AT_ONCE)):
            self._start(self._due.pop())

    def identify(self, request: Request) -> None:
        """Fills in the request from what is known by now. With a name, its uid and gid are a laptop's."""
        who = request.name or request.uid
        request.account_is_late = who not in self._fresh_until
        if request.name:
            request.act_for(self._accounts.named(request.name))
        elif account := self._accounts.find_uid(request.uid):
            request.name, request.groups = account.name, account.groups

    async def account(self, who: Who) -> Account:
        """A name that nobody knows gets a stand-in uid, and such a uid gets no name. Digits are a uid."""
        if isinstance(who, str) and who.isascii() and who.isdigit():
            who = int(who)
        if waiting := self.wait_for(who):
            await asyncio.shield(waiting)
        return self._accounts.named(who) if isinstance(who, str) else self._known(who) or Account("", who)

    def status(self) -> str | None:
        """What is wrong, if anything is."""
        late = sum(waiting.done() for waiting in self._under_way.values())
        return f"the user directory has not answered for {late} of the names asked" if late else None

    def _known(self, who: Who) -> Account | None:
        return self._accounts.find(who) if isinstance(who, str) else self._accounts.find_uid(who)

    def _start(self, who: Who) -> None:
        if who in self._under_way or len(self._under_way) >= MAX_LOOKUPS:
            return
        loop = asyncio.get_running_loop()
        waiting = self._under_way[who] = loop.create_future()
        loop.call_later(WAIT_SECONDS, _release, waiting)
        self._queue.put(who)
        if self._threads < min(THREADS, len(self._under_way)):
            self._threads += 1
            # Not an executor, whose threads the interpreter waits for at exit, even when they are stuck.
            threading.Thread(target=self._work, args=(loop,), name="directory", daemon=True).start()

    def _work(self, loop: asyncio.AbstractEventLoop) -> None:
        with contextlib.suppress(RuntimeError):  # the loop has closed
            while True:
                who = self._queue.get()
                try:
                    account = self._look_up(who)
                except (OSError, ValueError, OverflowError, KeyError):
                    account = None
                loop.call_soon_threadsafe(self._finish, who, account)

    def _finish(self, who: Who, account: Account | None) -> None:
        # NSS says "no such user" when its server is down, too. So an account that we knew stays known.
        if account is not None:
            self._accounts.put(who if isinstance(who, str) else account.name, account, from_directory=True)
        self._fresh_until[who] = time.monotonic() + (FRESH_SECONDS if account else UNKNOWN_SECONDS)
        self._fresh_until.move_to_end(who)
        if len(self._fresh_until) > MAX_ACCOUNTS:
            self._fresh_until.popitem(last=False)
        _release(self._under_way.pop(who))


def _release(waiting: asyncio.Future[None]) -> None:
    if not waiting.done():
        waiting.set_result(None)


def system_account(who: Who) -> Account:
    """Raises KeyError if there is none. It may block for as long as the directory does."""
    entry = pwd.getpwnam(who) if isinstance(who, str) else pwd.getpwuid(who)
    period = int(time.monotonic() // FRESH_SECONDS)
    groups = frozenset(_group_name(gid, period) for gid in _gids_of(entry.pw_name, entry.pw_gid))
    return Account(entry.pw_name, entry.pw_uid, entry.pw_gid, groups)


def _gids_of(name: str, primary: int) -> list[int]:
    """Through ctypes, because os.getgrouplist holds the interpreter lock, and so would stop every pick."""
    gids, count = (ctypes.c_uint * MAX_GROUPS)(), ctypes.c_int(MAX_GROUPS)
    ctypes.CDLL(None).getgrouplist(os.fsencode(name), ctypes.c_uint(primary), gids, ctypes.byref(count))
    return list(gids[: min(count.value, MAX_GROUPS)])


@lru_cache(maxsize=65_536)
def _group_name(gid: int, period: int) -> str:
    """Cached for one period, since a large group is slow to fetch and most users share a few."""
    try:
        return grp.getgrgid(gid).gr_name
    except KeyError:
        return str(gid)
