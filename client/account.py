"""The uid and gid to send beside a user's name, for servers that read only the numbers (2.5 and 3.0.0)."""

from __future__ import annotations

import os
import pwd
import sys
from time import monotonic

from ballast.client.network import Task

UNKNOWN_GID = -1
LOOKUP_TIMEOUT = 1.0
# Neither directories nor container runtimes usually hand out these uids, and they fit a signed 32-bit number.
STAND_INS = range(0x7000_0000, 0x7FFE_0000)
MAC_OWN_UIDS = range(501, 600)  # every Mac numbers its own accounts from 501


def numbers_of(user: str) -> tuple[int, int]:
    """This machine's numbers for the account, which on a site's workstation are the site's.

    An account that is unknown here gets a stand-in made from its name, the same on every laptop.
    """
    try:
        account = Task(lambda: pwd.getpwnam(user)).result(monotonic() + LOOKUP_TIMEOUT)
    except TimeoutError:
        # A slow directory must not turn the workstation's own user into a stranger.
        if user in (os.environ.get("USER"), os.environ.get("LOGNAME")):
            return os.getuid(), os.getgid()
        return stand_in(user), UNKNOWN_GID
    except (KeyError, UnicodeError):
        return stand_in(user), UNKNOWN_GID
    if sys.platform == "darwin" and account.pw_uid in MAC_OWN_UIDS:
        return stand_in(user), UNKNOWN_GID
    return account.pw_uid, os.getgid() if account.pw_uid == os.getuid() else account.pw_gid


def stand_in(user: str) -> int:
    digest = 0xCBF29CE484222325  # 64-bit FNV-1a; importing hashlib would delay every login
    for byte in user.encode():
        digest = (digest ^ byte) * 0x100000001B3 % 2**64
    return STAND_INS[digest % len(STAND_INS)]
