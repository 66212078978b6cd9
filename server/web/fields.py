"""Checks the fields of a request's JSON body, once, into values that the core trusts."""

from __future__ import annotations

import contextlib
import ipaddress
import json
from collections.abc import Collection
from typing import Any

from ballast.common.errors import BallastError, did_you_mean
from ballast.common.names import is_user
from ballast.common.report import MAX_UID
from ballast.server.people import name_or_uid
from ballast.server.query.protocol import MAX_LINE

MAX_SECONDS = 100 * 365 * 86400


class Fields:
    """A field that is null counts as absent. An unknown one is an error, since it is usually a slip."""

    def __init__(self, body: dict[str, Any], known: Collection[str]) -> None:
        for name in body:
            if name not in known:
                hint = did_you_mean(name[:80], known, "the fields are: " + ", ".join(known))
                raise BallastError(f'unknown field "{name:.80}"', hint)
        self._body = {name: value for name, value in body.items() if value is not None}

    def __contains__(self, name: str) -> bool:
        return name in self._body

    def _wrong(self, name: str, expected: str) -> BallastError:
        if name not in self._body:
            return BallastError(f'the field "{name}" is missing', f"it must be {expected}")
        value = self._body[name]
        shown = "what was sent" if isinstance(value, list | dict) else f"{json.dumps(value):.60}"
        return BallastError(f'"{name}" must be {expected}, not {shown}')

    def text(self, name: str, longest: int, default: str | None = None) -> str:
        value = self._body.get(name, default)
        if not isinstance(value, str) or len(value) > longest:
            raise self._wrong(name, f"text of up to {longest:,} characters")
        return _encodable(value)

    def whole(self, name: str, low: int, high: int, default: int) -> int:
        value = self._body.get(name, default)
        if type(value) is not int or not low <= value <= high:
            raise self._wrong(name, f"a whole number from {low} to {high}")
        return value

    def identifier(self, name: str) -> int:
        return self.whole(name, -1, MAX_UID, -1)

    def name_or_identifier(self, name: str) -> str | int:
        value = self._body.get(name)
        is_name = isinstance(value, str) and is_user(value) and not value.lstrip("-").isdigit()
        return str(value) if is_name else self.identifier(name)

    def user(self, name: str) -> str | int | None:
        """A name, or a uid as a number or as digits."""
        if (value := self._body.get(name)) is None:
            return None
        if type(value) in (str, int):
            with contextlib.suppress(BallastError):
                return name_or_uid(str(value))
        raise self._wrong(name, "a user's name or uid")

    def flag(self, name: str) -> bool:
        value = self._body.get(name, False)
        if not isinstance(value, bool):
            raise self._wrong(name, "true or false")
        return value

    def seconds(self, name: str) -> float | None:
        value = self._body.get(name)
        if value is not None and not (type(value) in (int, float) and 0 < value <= MAX_SECONDS):
            raise self._wrong(name, "a number of seconds above zero, and within 100 years")
        return value

    def texts(self, name: str, most: int, longest: int = MAX_LINE) -> list[str]:
        """`longest` is for all of them together."""
        value = self._body.get(name, [])
        is_texts = isinstance(value, list) and len(value) <= most and all(type(each) is str for each in value)
        if not is_texts or sum(map(len, value)) > longest:
            raise self._wrong(name, f"a list of up to {most:,} texts, with {longest:,} characters in all")
        return list(map(_encodable, value))

    def address(self, name: str, default: str) -> str:
        if name not in self._body:
            return default
        try:
            return str(ipaddress.ip_address(self.text(name, 64).partition("%")[0]))
        except ValueError:
            raise self._wrong(name, "an IP address") from None


def _encodable(text: str) -> str:
    """JSON can hold half of a surrogate pair, which UTF-8 cannot."""
    return text.encode(errors="replace").decode()
