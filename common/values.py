"""Parsers for the values of settings and flags. Each raises ValueError, saying what it expected."""

from __future__ import annotations

from ballast.common.names import is_alias, is_host

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable

_UNITS = {"s": 1, "m": 60, "h": 3600, "d": 86400, "w": 604800}
_LONGEST = 100 * 365 * 86400


def _expected(what: str, text: str) -> ValueError:
    return ValueError(f'expected {what}, not "{text}"')


def flag(text: str) -> bool:
    if text.lower() in ("1", "yes", "true", "on"):
        return True
    if text.lower() in ("0", "no", "false", "off"):
        return False
    raise _expected("0 or 1", text)


def whole(low: int, high: int) -> Callable[[str], int]:
    def parse(text: str) -> int:
        if not (text.isascii() and text.isdigit() and len(text) < 20 and low <= int(text) <= high):
            raise _expected(f"a whole number from {low} to {high}", text)
        return int(text)

    return parse


port = whole(1, 65535)


def seconds(text: str) -> float:
    """Plain seconds, or a duration with units such as 90s, 15m or 1h30m."""
    total, digits = 0.0, ""
    try:
        for char in text if text[-1:] in _UNITS else text + "s":
            if char in _UNITS:
                total += float(digits) * _UNITS[char]
                digits = ""
            elif char in "0123456789.":
                digits += char
            else:
                raise ValueError
        if not text or total > _LONGEST:
            raise ValueError
    except ValueError:
        raise _expected("seconds, or a duration such as 15m, 2h or 1d", text) from None
    return total


def positive_seconds(text: str) -> float:
    if (value := seconds(text)) <= 0:
        raise _expected("a time above zero", text)
    return value


def is_number(text: str) -> bool:
    """Whether it is a decimal number as Perl and Python both read it: no "inf", "1_000" or spaces."""
    try:
        float(text)
    except ValueError:
        return False
    return not text.strip("0123456789+-.eE")


def words(text: str) -> list[str]:
    return text.split()


def host(text: str) -> str:
    if not is_host(text):
        raise _expected("a host name or address", text)
    return text


def hosts(text: str) -> list[str]:
    for name in text.split():
        if not is_host(name):
            raise _expected("host names or addresses, separated by spaces", name)
    return text.split()


def aliases(text: str) -> list[str]:
    for name in text.split():
        if not is_alias(name):
            raise _expected("names of letters, digits, _ and -, separated by spaces", name)
    return text.split()


def endpoint(text: str) -> tuple[str, int | None]:
    """HOST, HOST:PORT, a bare IPv6 address, or [IPV6]:PORT."""
    host, number = text, None
    if text.startswith("[") and text.endswith("]"):
        host = text[1:-1]
    elif text.startswith("[") or text.count(":") == 1:
        host, _, digits = text.rpartition(":")
        host, number = host.removeprefix("[").removesuffix("]"), port(digits)
    if not is_host(host):
        raise _expected("HOST, HOST:PORT or [IPV6]:PORT", text)
    return host, number


def endpoints(text: str) -> list[tuple[str, int | None]]:
    return [endpoint(word) for word in text.split()]


def listener(text: str) -> tuple[str | None, int]:
    """PORT, ADDRESS:PORT or [IPV6]:PORT. The address is None where only a port is given."""
    if ":" not in text:
        return None, port(text)
    host, number = endpoint(text)
    if number is None:
        raise _expected("PORT, ADDRESS:PORT or [IPV6]:PORT", text)
    return host, number
