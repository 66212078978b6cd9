"""Pattern matching on PCRE2, which has no way to run code, with limits because an argument can be a pattern."""

from __future__ import annotations

import re
from collections.abc import Callable
from functools import lru_cache
from time import thread_time
from typing import Any

import pcre2

from ballast.policy import perl
from ballast.policy.perl import Value

MAX_PATTERN = 16_384
MAX_STEPS = 100_000  # a scan of the longest argument takes a sixth of this
MAX_MATCH_KIB = 4096
# The step limit is for one match, and a request makes one for each host. This bounds the time that a request
# spends in slow ones, while any number of ordinary ones stay free.
SLOW_MATCH_SECONDS = 50e-6
SLOW_SECONDS_PER_REQUEST = 0.01

# One step can scan a whole subject, at worst through a long list of Unicode properties for each byte. So a
# pattern that comes from a request gets fewer steps, shorter subjects and no properties, which bytes lack anyway.
USER_STEPS = 10_000
USER_SUBJECT = 1024
_PROPERTY = re.compile(r"\\[pPX]")

Pattern = Any  # a compiled pattern, or the NaN that says why there is none


def _bytes(text: str) -> bytes:
    return text.encode(errors="surrogatepass")  # Perl matches bytes unless told otherwise


def pattern_fault(source: str) -> str | None:
    """What is wrong with a pattern, if anything."""
    if len(source) > MAX_PATTERN:
        return f"it is longer than {MAX_PATTERN} characters"
    try:
        pcre2.compile(_bytes(source), pcre2.ASCII, jit=False)
    except pcre2.LibraryError as error:
        return str(error).rpartition("; ")[2]
    return None


@lru_cache(maxsize=256)
def _compile(source: str, steps: int = MAX_STEPS) -> Pattern:
    if pattern_fault(source):  # checked bare, since a stray ")" would pair with the wrapping
        return perl.BAD_PATTERN
    # PCRE2 counts steps afresh at each starting position, so the scan is made a part of one anchored match.
    opening = f"(*LIMIT_MATCH={steps})(*LIMIT_HEAP={MAX_MATCH_KIB})\\A(?s:.*?)(?:".encode()
    try:
        # The end of the line closes a (?x) comment, and is itself ignored; \E closes a \Q.
        return pcre2.compile(opening + _bytes(source) + b"\\E(?#\n(?#))", pcre2.ASCII, jit=False)
    except pcre2.LibraryError:
        return perl.BAD_PATTERN


def compile_pattern(source: Value) -> Pattern:
    return source if source != source else _compile(perl.text(source))


def match(subject: Value, pattern: Pattern) -> float:
    if subject != subject:
        return float(subject)
    if type(pattern) is float:
        return pattern
    try:
        return 0.0 if pattern.search(_bytes(perl.text(subject))) is None else 1.0
    except pcre2.LibraryError:
        return perl.PATTERN_LIMIT


class Budget:
    """Compiles and matches on behalf of one request, until its slow work has taken too long."""

    def __init__(self) -> None:
        self.spent = 0.0

    def compile_pattern(self, source: Value) -> Pattern:
        """For a pattern that varies with the request."""
        if source != source:
            return source
        text = perl.text(source)
        return perl.BAD_PATTERN if _PROPERTY.search(text) else self._charged(_compile, text, USER_STEPS)

    def match(self, subject: Value, pattern: Pattern) -> float:
        found: float = self._charged(match, subject, pattern)
        return found

    def match_user_pattern(self, subject: Value, pattern: Pattern) -> float:
        if isinstance(subject, str) and len(_bytes(subject)) > USER_SUBJECT:
            return perl.PATTERN_LIMIT
        return self.match(subject, pattern)

    def _charged(self, work: Callable[[Any, Any], Any], first: object, second: object) -> Any:
        if self.spent > SLOW_SECONDS_PER_REQUEST:
            return perl.PATTERN_LIMIT
        started = thread_time()
        result = work(first, second)
        self.spent += max(0.0, thread_time() - started - SLOW_MATCH_SECONDS)
        return result
