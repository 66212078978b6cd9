"""What an administrator means by USER: a name, or a uid."""

from __future__ import annotations

from typing import Any

from ballast.balancer.accounts import Accounts, stand_in_uid
from ballast.balancer.model import Account
from ballast.common.errors import BallastError
from ballast.common.names import is_user
from ballast.common.report import MAX_UID
from ballast.server.directory import Directory, system_account

MAX_LOOKUPS = 100  # in one command, so that logins never queue long behind it at the directory


def is_uid(text: str) -> bool:
    return text.isascii() and text.isdigit() and len(text) <= 10 and int(text) <= MAX_UID


def name_or_uid(text: str) -> str | int:
    if is_uid(text):
        return int(text)
    if text.isdigit() or not is_user(text):
        raise no_such_user(text)
    return text


def no_such_user(text: str) -> BallastError:
    hint = "neither the server's directory nor an agent knows that name; check it, or give the uid"
    return BallastError(f'no user "{text:.100}" is known', hint)


def is_known(account: Account) -> bool:
    return bool(account.name) and account.uid != stand_in_uid(account.name)


def account_view(account: Account) -> dict[str, Any]:
    name = account.name or str(account.uid)
    return {"user": name, "uid": account.uid, "gid": account.gid, "known": is_known(account)}


async def uid_of(directory: Directory, text: str) -> int:
    if isinstance(who := name_or_uid(text), int):
        return who
    if not is_known(account := await directory.account(who)):
        raise no_such_user(text)
    return account.uid


def account_now(accounts: Accounts, text: str) -> Account:
    """As `Directory.account`, for a command that runs with the server stopped. It may block."""
    who = name_or_uid(text)
    try:
        return system_account(who)
    except KeyError:
        return accounts.named(who) if isinstance(who, str) else accounts.find_uid(who) or Account("", who)
