"""Opens a 2.5 report's line: base64 without a key, and XXTEA in Crypt::CBC's salted format with one."""

from __future__ import annotations

import binascii
import hashlib
from array import array

from ballast.common.report import ReportError
from ballast.server.legacy.storable import malformed

MARK = b"#ballast#"
BLOCK = 16

_SALTED = b"Salted__".hex().encode()
_SAME_KEY = "give that agent the server's key file"


def open_line(line: bytes, keys: list[bytes]) -> tuple[bytes, bytes | None]:
    """The Storable bytes in a line that starts with "#", and the key that opened it."""
    text, key = line[1:], None
    if text[: len(_SALTED)].lower() == _SALTED:
        payload, key = _decrypt(text, keys)
    else:
        try:
            payload = binascii.a2b_base64(text, strict_mode=True)
        except binascii.Error:
            raise malformed("it is neither base64 nor salted ciphertext") from None
        if not payload.startswith(MARK):
            raise malformed("it does not begin as a report does")
        if keys:
            raise ReportError("unsealed", "the 2.5 report is plain, but this server has a key", _SAME_KEY)
    return payload[len(MARK) :], key


def _decrypt(text: bytes, keys: list[bytes]) -> tuple[bytes, bytes]:
    if not keys:
        hint = "copy that agent's key file to the server's key_file, and reload"
        raise ReportError("key", "the 2.5 report is encrypted, but this server has no key", hint)
    try:
        data = binascii.a2b_hex(text)
    except binascii.Error:
        raise malformed("its ciphertext is not hexadecimal") from None
    salt, blocks = data[8:BLOCK], data[BLOCK:]
    for secret in keys if blocks and not len(blocks) % BLOCK else []:
        # 2.5 may have kept the CR of a key file that was saved with CRLF.
        for spelling in dict.fromkeys([secret, secret + b"\r", secret.strip()]):
            key = _md5(spelling + salt)
            vector = _md5(key + spelling + salt)
            # One block tells whether the key is right, so a long line under another key costs little.
            if _decrypt_blocks(blocks[:BLOCK], key, vector).startswith(MARK):
                return _unpadded(_decrypt_blocks(blocks, key, vector)), secret
    raise ReportError(
        "seal",
        "the 2.5 report has another key, or a data_cipher other than XXTEA_PP",
        f"{_SAME_KEY} and set data_cipher XXTEA_PP there, or upgrade it",
    )


def _md5(data: bytes) -> bytes:
    return hashlib.md5(data, usedforsecurity=False).digest()


def _swapped(data: bytes) -> bytes:
    """Perl's XXTEA reads big-endian words, and the library little-endian ones."""
    words = array("I", data)
    words.byteswap()
    return words.tobytes()


def _decrypt_blocks(blocks: bytes, key: bytes, vector: bytes) -> bytes:
    try:
        from xxtea import decrypt
    except ImportError:
        raise ReportError("legacy", 'the "legacy" extra is missing', "run: pip install '.[legacy]'") from None
    key, words = _swapped(key), _swapped(blocks)
    opened = b"".join([decrypt(words[at : at + BLOCK], key, False) for at in range(0, len(words), BLOCK)])
    # CBC: each block is mixed with the ciphertext before it. As two long integers, that is one operation.
    mixed = int.from_bytes(_swapped(opened)) ^ int.from_bytes(vector + blocks[:-BLOCK])
    return mixed.to_bytes(len(blocks))


def _unpadded(data: bytes) -> bytes:
    count = data[-1]
    if not 1 <= count <= BLOCK or not data.endswith(bytes([count]) * count):
        raise malformed("its ciphertext is cut short or damaged")
    return data[:-count]
