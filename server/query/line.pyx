"""Reads `ALIAS UID[:GID[:VERSION[,OPTION...]]] [ARG...]`. docs/reference/protocol.md describes the line."""

from urllib.parse import unquote

from ballast.balancer.model import Request
from ballast.balancer.rules import split_last
from ballast.common.names import is_user
from ballast.common.report import MAX_UID

MAX_FAILED = 64

cdef enum:
    MAX_ALIAS = 128
    MAX_DIGITS = 10
    NO_NUMBER = -2


def parse_query(bytes line, str peer, aliases, str last_suffix):
    """The request, and whether the client reads the richer reply. None if the line is no query."""
    cdef list words = line.split(), who
    if len(words) < 2 or not is_alias(words[0]):
        return None
    who = (<bytes>words[1]).split(b":", 2)
    uid, gid = number(who[0]), number(who[1]) if len(who) > 1 and who[1] else -1
    if not (-1 <= uid <= MAX_UID and -1 <= gid <= MAX_UID):
        return None
    request = Request(text(words[0]), uid, gid, [text(word) for word in words[2:]], peer)
    if request.alias not in aliases:
        request.alias, request.last = split_last(request.alias, last_suffix)
    if len(who) < 3:
        return request, False
    words = (<bytes>who[2]).split(b",")
    if words[0] != b"2" and words[0] != b"undo":
        return request, False
    request.gives_up = words[0] == b"undo"
    return (request, True) if take_options(request, words[1:]) else None


cdef bint take_options(request, list words) except -1:
    """A word with no "=" is a host that failed. An unknown option is a later client's, and is ignored."""
    cdef bytes word, user = None
    cdef list failed = []
    for word in words:
        if word.startswith(b"user="):
            user = word[5:]
        elif word.startswith(b"avoid="):
            request.reads_avoid = word == b"avoid=1"
        elif word.startswith(b"login="):
            request.expects_login = word != b"login=0"
        elif word.startswith(b"reached="):
            request.reached = text(word[8:])
        elif b"=" not in word:
            failed.append(text(word))
    if failed:
        request.failed = failed[-MAX_FAILED:]
    if user is None:
        return True
    name = request.name = unquote(text(user)) if b"%" in user else text(user)
    return is_alias(user) or is_user(name)


cdef inline str text(bytes word):
    return word.decode("utf-8", "replace")


cdef bint is_alias(bytes word) noexcept:
    cdef char c
    for c in word:
        if not (c'a' <= c <= c'z' or c'A' <= c <= c'Z' or c'0' <= c <= c'9' or c == c'_' or c == c'-'):
            return False
    return 0 < len(word) <= MAX_ALIAS


cdef long long number(bytes word) noexcept:
    cdef long long value = 0
    cdef char c
    if not 0 < len(word) <= MAX_DIGITS:
        return NO_NUMBER
    for c in word:
        if not c'0' <= c <= c'9':
            return -1 if word == b"-1" else NO_NUMBER
        value = 10 * value + c - c'0'
    return value
