"""Who users are: what the site's directory and the agents have said of each name. Lookups are the caller's."""

from __future__ import annotations

from collections import OrderedDict
from hashlib import blake2b

from ballast.balancer.model import Account

MAX_ACCOUNTS = 250_000
FIRST_STAND_IN = 2**31  # directories keep below it, since much software holds a uid in a signed integer


def stand_in_uid(name: str) -> int:
    """The uid of a name that nobody knows. It is the same on every server, and after a restart."""
    digest = blake2b(name.encode(), digest_size=4).digest()
    return FIRST_STAND_IN + int.from_bytes(digest) % (FIRST_STAND_IN - 2)


class Accounts:
    """The directory's word wins, since only it knows groups. Past the limit the oldest entry goes."""

    def __init__(self) -> None:
        self._by_name: OrderedDict[str, Account] = OrderedDict()
        self._by_uid: dict[int, Account] = {}
        self._from_directory: set[str] = set()

    def find(self, name: str) -> Account | None:
        return self._by_name.get(name)

    def find_uid(self, uid: int) -> Account | None:
        return self._by_uid.get(uid)

    def name_of(self, uid: int) -> str | None:
        return account.name if (account := self._by_uid.get(uid)) else None

    def named(self, name: str) -> Account:
        """The account, or a stand-in that tells this name from the others."""
        return self._by_name.get(name) or Account(name, stand_in_uid(name))

    def put(self, name: str, account: Account, from_directory: bool) -> bool:
        """Returns whether that is news. A directory may spell `name` otherwise in the account that it gives."""
        if from_directory:
            self._from_directory.add(name)
        elif name in self._from_directory:
            return False
        if self._by_name.get(name) == account:
            return False
        self._drop(name)
        self._by_name[name] = account
        if from_directory or self.name_of(account.uid) not in self._from_directory:
            self._by_uid[account.uid] = account
        if len(self._by_name) > MAX_ACCOUNTS:
            oldest = next(iter(self._by_name))
            self._drop(oldest)
            self._from_directory.discard(oldest)
        return True

    def _drop(self, name: str) -> None:
        account = self._by_name.pop(name, None)
        if account is not None and self._by_uid.get(account.uid) is account:
            del self._by_uid[account.uid]
