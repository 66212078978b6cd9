"""The hosts that a command line names, one by one or with patterns such as 'n[1-4]' and 'gpu*'."""

from __future__ import annotations

import argparse
import re
from collections.abc import Iterable, Iterator
from itertools import filterfalse, product
from math import prod

from ballast.common.config import Config
from ballast.common.errors import BallastError
from ballast.common.names import MAX_HOST, is_address
from ballast.common.order import natural_key
from ballast.server.call import ask

MAX_NAMES = 1_000_000  # that the brackets of one pattern may stand for
MAX_STARS = 4
BATCH = 40  # hosts that the server changes in one step; forgetting them takes longest, at about 4 ms
HELP = "a name, its first part, or a pattern such as 'n[1-4]' or 'gpu*'"

_BRACKETS = re.compile(r"\[([^][]*)\]")
_RANGE = re.compile(r"([0-9]{1,9})(?:-([0-9]{1,9}))?|([a-z])(?:-([a-z]))?")
_FORMS = "write patterns in quotes, such as 'n[1-4]', 'n[01-16,20]' or 'gpu*'"


def add_hosts_argument(parser: argparse.ArgumentParser, nargs: str = "+") -> None:
    parser.add_argument("hosts", metavar="HOST", nargs=nargs, help=HELP)


def find_hosts(config: Config, words: list[str]) -> list[str]:
    """Their exact names. Raises unless every word names a host, so that a slip changes nothing."""
    words = [part for word in words for part in re.split(r",(?![^[]*\])", word) if part] or [""]
    patterns, names = list(filter(is_pattern, words)), list(filterfalse(is_pattern, words))
    found = set(ask(config, "resolve", hosts=names) if names else ())
    known = ask(config, "host_names") if patterns else []
    for pattern in patterns:
        if not (matches := matching(pattern, known)):
            raise BallastError(f'"{pattern}" matches no host', "see: ballastctl status")
        found.update(matches)
    return sorted(found, key=natural_key)


def batches(hosts: list[str]) -> Iterator[list[str]]:
    return (hosts[first : first + BATCH] for first in range(0, len(hosts), BATCH))


def is_pattern(word: str) -> bool:
    return any(mark in word for mark in "[]*?")


def matching(pattern: str, hosts: Iterable[str]) -> list[str]:
    """Those whose name, or its first label, fits. Brackets hold numbers as Slurm reads them: [1-12] is twelve."""
    pieces = _BRACKETS.split(pattern.lower())
    if len(pattern) > 100 * MAX_HOST or any(mark in piece for piece in pieces[::2] for mark in "[]"):
        raise BallastError(f'the brackets in "{pattern:.80}" do not pair up', _FORMS)
    choices = [_members(piece, pattern) if index % 2 else [piece] for index, piece in enumerate(pieces)]
    has_wildcards = "*" in pattern or "?" in pattern
    if prod(map(len, choices)) > MAX_NAMES or pattern.count("*") > MAX_STARS:
        raise _too_wide(pattern)
    if has_wildcards:
        source = "".join(f"(?:{'|'.join(map(re.escape, options))})" for options in choices)
        compiled = re.compile(source.replace(r"\*", ".*").replace(r"\?", "."))
        return [host for host in hosts if any(map(compiled.fullmatch, _spellings(host)))]
    names = set(map("".join, product(*choices)))
    return [host for host in hosts if not names.isdisjoint(_spellings(host))]


def _spellings(host: str) -> tuple[str, str]:
    return host.lower(), host if is_address(host) else host.lower().partition(".")[0]


def _members(inside: str, pattern: str) -> list[str]:
    members: list[str] = []
    for part in inside.split(","):
        if (match := _RANGE.fullmatch(part.strip())) is None:
            raise BallastError(f'"{part:.80}" in "{pattern:.80}" is no number or range', _FORMS)
        if match[3]:
            numbers = range(ord(match[3]), ord(match[4] or match[3]) + 1)
        else:
            numbers = range(int(match[1]), int(match[2] or match[1]) + 1)
        if not numbers:
            raise BallastError(f'the range "{part}" runs backwards', _FORMS)
        if len(members) + len(numbers) > MAX_NAMES:
            raise _too_wide(pattern)
        members += map(chr, numbers) if match[3] else (str(number).zfill(len(match[1])) for number in numbers)
    return members


def _too_wide(pattern: str) -> BallastError:
    limit = f"a pattern may have {MAX_STARS} stars, and brackets for {MAX_NAMES:,} names"
    return BallastError(f'"{pattern:.80}" stands for too many names', limit)
