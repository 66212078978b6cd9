"""The order in which names are shown."""

from __future__ import annotations

import re

_DIGITS = re.compile(r"[0-9]+")


def natural_key(name: str) -> str:
    """Sorts names as people count: login2 before login10. It is text, since that is quickest to compare."""
    return _DIGITS.sub(_with_length, name.lower()) + "\0" + name


def _with_length(match: re.Match[str]) -> str:
    digits = match[0].lstrip("0")
    return f"{len(digits):03}{digits}"
