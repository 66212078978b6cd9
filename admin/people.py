"""Users as commands take and show them. The server's directory knows names that this machine may not."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from typing import Any

from ballast.common.config import Config
from ballast.common.errors import BallastError
from ballast.server.call import ask
from ballast.server.people import MAX_LOOKUPS, is_uid, no_such_user

Json = dict[str, Any]


def accounts_of(config: Config, users: Sequence[str]) -> list[Json]:
    """Each with "user", "uid", "gid" and whether it is "known". A name that is not gets a stand-in uid."""
    batches = (users[first : first + MAX_LOOKUPS] for first in range(0, len(users), MAX_LOOKUPS))
    return [account for batch in batches for account in ask(config, "accounts", users=batch)]


def uids_of(config: Config, users: Sequence[str]) -> list[int]:
    """A uid stands for itself, whether or not it has a name."""
    names = [user for user in users if not is_uid(user)]
    uids = {}
    for name, account in zip(names, accounts_of(config, names), strict=True):
        if not account["known"]:
            raise no_such_user(name)
        uids[name] = account["uid"]
    return [uids[user] if user in uids else int(user) for user in users]


def fill_in_names(config: Config, rows: Sequence[Json]) -> None:
    """Looks up the first few users whom `rows` give only by uid. A long list would burden the directory."""
    labels = (row.setdefault("user", str(row["uid"])) for row in rows)  # a 3.0 server gives none
    unnamed = list(dict.fromkeys(filter(is_uid, labels)))[:MAX_LOOKUPS]
    with contextlib.suppress(BallastError):
        names = {each["uid"]: each["user"] for each in accounts_of(config, unnamed) if each["known"]}
        for row in rows:
            row["user"] = names.get(row["uid"], row["user"])
