"""The exchange that carries a report, as pure functions on bytes. docs/reference/protocol.md describes it.

The server opens each exchange with a fresh random challenge, and the seal covers it. A recording therefore
fits no later exchange, on any server, whatever the clocks say, and nothing has to be remembered.
"""

from __future__ import annotations

from collections.abc import Sequence

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from ballast.common.errors import BallastError
from ballast.common.keys import Holder, holder_of, host_key
from ballast.common.names import printable
from ballast.common.report import MAX_REPORT_BYTES, ReportError

HELLO = b"+report 1\n"
ACCEPTED = b"+ok\n"
CHALLENGE_BYTES = 16
SALT_BYTES = 16
LENGTH_BYTES = 4
MAX_REPLY = 4096

_CHALLENGE = b"+challenge "
_UNSEALED, _SEALED, _SEALED_BY_HOST = b"\x00", b"\x01", b"\x02"
_MAX_HOLDER = 300
_NONCE = bytes(12)  # safe, because each report has a key of its own
_TAG_BYTES = 16

MAX_PAYLOAD = MAX_REPORT_BYTES - _MAX_HOLDER - SALT_BYTES - _TAG_BYTES  # fits a frame under any key


def challenge_line(challenge: bytes) -> bytes:
    return _CHALLENGE + challenge.hex().encode() + b"\n"


def refusal_line(reason: str) -> bytes:
    return b"- " + printable(reason, 500).encode()[: MAX_REPLY - 3] + b"\n"


def read_challenge(line: bytes) -> bytes:
    """The challenge in the server's answer to HELLO."""
    try:
        challenge = bytes.fromhex(line.removeprefix(_CHALLENGE).decode())
    except ValueError:
        challenge = b""
    if not line.startswith(_CHALLENGE) or len(challenge) != CHALLENGE_BYTES:
        raise _unexpected(line)
    return challenge


def read_verdict(line: bytes) -> None:
    """Raises unless the server's answer to a frame accepts it."""
    if line != ACCEPTED:
        raise _unexpected(line)


def _unexpected(line: bytes) -> BallastError:
    if line.startswith(b"- "):
        return BallastError("refused: " + line[2:].decode(errors="replace").strip())
    return BallastError(
        "it does not answer as a Ballast 3 server",
        "check data_host, data_port and the server's tcp_allow; upgrade a 2.5 server before its agents",
    )


def _cipher(key: bytes, challenge: bytes, salt: bytes) -> AESGCM:
    return AESGCM(HKDF(SHA256(), 32, salt, b"ballast report 1" + challenge).derive(key))


def seal(payload: bytes, key: bytes | None, challenge: bytes, salt: bytes) -> bytes:
    """The frame that carries `payload`. `salt` is SALT_BYTES of fresh randomness. No key, no seal."""
    if key is None:
        body = _UNSEALED + challenge + payload
    else:
        holder = holder_of(key)
        body = _SEALED_BY_HOST + f"{holder}\n".encode() if holder else _SEALED
        body += salt + _cipher(key, challenge, salt).encrypt(_NONCE, payload, None)
    return len(body).to_bytes(LENGTH_BYTES) + body


def frame_length(header: bytes) -> int:
    """How many bytes follow a frame's first LENGTH_BYTES."""
    length = int.from_bytes(header)
    if length > MAX_REPORT_BYTES:
        raise ReportError("limit", f"the report is {length} bytes; the limit is {MAX_REPORT_BYTES}")
    return length


def unseal(body: bytes, keys: Sequence[bytes], challenge: bytes) -> bytes:
    return open_frame(body, keys, challenge)[0]


def open_frame(
    body: bytes, keys: Sequence[bytes], challenge: bytes
) -> tuple[bytes, bytes | None, Holder | None]:
    """The payload of a frame's body, which of `keys` opened it, and whose key was made from that one, if any.

    With any key the frame must be sealed; with none it must not be.
    """
    mode, start, holder = body[:1], 1, None
    if mode == _SEALED_BY_HOST:
        start = body.find(b"\n", 0, _MAX_HOLDER) + 1 or 1
        holder = Holder.parse(body[1 : start - 1].decode("latin-1"))
    opening, rest = body[start : start + SALT_BYTES], body[start + SALT_BYTES :]
    if mode == _UNSEALED and keys:
        raise ReportError("unsealed", "the report is not sealed", "give that host a key; see docs/keys.md")
    if mode == _UNSEALED and opening == challenge:
        return rest, None, None
    if mode == _SEALED or holder:
        if not keys:
            hint = "copy the site's key_file here and reload"
            raise ReportError("key", "the report is sealed, but this server has no key", hint)
        for key in keys:
            for secret in [host_key(key, holder)] if holder else dict.fromkeys([key, key.strip()]):
                try:
                    return _cipher(secret, challenge, opening).decrypt(_NONCE, rest, None), key, holder
                except InvalidTag:
                    continue
    if holder:
        message = f"the key {holder} was made from another key than this server's, or the report was altered"
        raise ReportError("seal", message, f"make it again here: ballastctl keygen --host {holder.host}")
    raise ReportError(
        "seal",
        "the report has another key, or was altered or replayed",
        "check that key_file is the same on the agent and the server, with no stray white space. "
        "An agent must be upgraded before it gets a host key",
    )
