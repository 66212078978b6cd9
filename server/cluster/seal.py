"""The envelope of every message: a version, and with a key file a seal over the body and the subject."""

from __future__ import annotations

import os
from collections.abc import Sequence
from functools import lru_cache

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from ballast.server.cluster.validate import Refused, malformed

VERSION = 1
SALT_BYTES, NONCE_BYTES = 16, 12
MESSAGES_PER_SALT = 1 << 24  # AES-GCM allows 2**32 random nonces for each derived key

_UNSEALED, _SEALED = bytes([VERSION, 0]), bytes([VERSION, 1])
_NONCE_AT = len(_SEALED) + SALT_BYTES
_BODY_AT = _NONCE_AT + NONCE_BYTES


@lru_cache(maxsize=1024)
def _cipher(key: bytes, salt: bytes) -> AESGCM:
    return AESGCM(HKDF(SHA256(), 32, salt, b"ballast cluster 1").derive(key))


class Sealer:
    """Seals with the first key, and opens with any."""

    def __init__(self, keys: Sequence[bytes]) -> None:
        self.keys = list(keys)
        self._salt, self._left = b"", 0

    def seal(self, subject: str, body: bytes) -> bytes:
        if not self.keys:
            return _UNSEALED + body
        if not self._left:
            self._salt, self._left = os.urandom(SALT_BYTES), MESSAGES_PER_SALT
        self._left -= 1
        nonce = os.urandom(NONCE_BYTES)
        sealed = _cipher(self.keys[0], self._salt).encrypt(nonce, body, subject.encode())
        return b"".join((_SEALED, self._salt, nonce, sealed))

    def open(self, subject: str, message: bytes) -> tuple[bytes, bool]:
        """The body, and whether it is sealed as we would seal it now."""
        if message.startswith(_UNSEALED):
            if self.keys:
                raise Refused("seal", "it is not sealed")
            return message[len(_UNSEALED) :], True
        if message[:1] > _SEALED[:1]:
            raise Refused("version", "it is from a newer Ballast, or from another program")
        if not message.startswith(_SEALED) or len(message) < _BODY_AT:
            raise malformed("envelope")
        salt, nonce = message[len(_SEALED) : _NONCE_AT], message[_NONCE_AT:_BODY_AT]
        for key in self.keys:
            try:
                body = _cipher(key, salt).decrypt(nonce, message[_BODY_AT:], subject.encode())
            except InvalidTag:
                continue
            return body, key == self.keys[0]
        raise Refused("seal", "it has another key, or was altered")
