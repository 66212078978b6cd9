"""Settings that decide picks."""

from __future__ import annotations

from ballast.common import values
from ballast.common.config import Setting


def _return_rule(text: str) -> str:
    if text not in ("last", "always", "off"):
        raise ValueError(f'expected last, always or off, not "{text}"')
    return text


RETURN = Setting(
    "return_X",
    _return_rule,
    "off",
    "With last, X-last goes to the host that has the user's detached work, such as tmux. "
    "With always, so does X itself.",
    "last",
)
SILENCE_REFUSES = Setting(
    "silence_refuses",
    values.flag,
    "0",
    "1 refuses logins when no host of the pool is reporting. With 0, clients go on to hosts_X.",
)
