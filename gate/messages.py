"""The two ways to tell an SSH client something before any host has spoken (RFC 4253), as pure functions."""

from __future__ import annotations

import struct

from ballast.common.names import printable

BANNER = b"SSH-2.0-Ballast\r\n"
SSH_MSG_DISCONNECT = 1
SERVICE_NOT_AVAILABLE = 7
MAX_REASON = 400  # OpenSSH shows no more
MAX_PREAMBLE = 180  # some libraries allow 255 bytes up to the end of the host's banner


def refusal(reason: str) -> bytes:
    """A banner and one unencrypted packet, whose text ssh and PuTTY show."""
    text = _cut(reason, MAX_REASON)
    payload = struct.pack("!BII", SSH_MSG_DISCONNECT, SERVICE_NOT_AVAILABLE, len(text)) + text + bytes(4)
    padding = 4 + -(5 + len(payload) + 4) % 8
    return BANNER + struct.pack("!IB", 1 + len(payload) + padding, padding) + payload + bytes(padding)


def preamble(notices: list[str]) -> bytes:
    """A line to go before the host's banner. `ssh -v` shows it."""
    return _cut("ballast: " + "; ".join(notices), MAX_PREAMBLE) + b"\r\n" if notices else b""


def _cut(text: str, size: int) -> bytes:
    data = printable(text).encode()
    return data if len(data) <= size else data[: size - 3].decode(errors="ignore").encode() + b"..."
