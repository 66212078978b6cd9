"""Loads a certificate and its key, and says which of the two is at fault."""

from __future__ import annotations

import ssl
from typing import NoReturn

from ballast.common.errors import BallastError, Place
from ballast.common.text import MIB, read_bytes


def load_tls(certificate: str, key: str | None = None) -> ssl.SSLContext:
    """Both are PEM files. Without `key`, the certificate's file holds the key too."""
    key = key or certificate
    if b"-----BEGIN CERTIFICATE-----" not in read_bytes(certificate, MIB):
        hint = "name the certificate chain; convert DER with: openssl x509 -inform der -in FILE"
        raise BallastError("holds no PEM certificate", hint, Place(certificate))
    if b"PRIVATE KEY-----" not in read_bytes(key, MIB):
        raise BallastError("holds no PEM private key", "name the certificate's key file too", Place(key))

    def refuse_passphrase() -> NoReturn:
        hint = "a server cannot ask for it; remove it with: openssl pkey -in FILE -out NEW_FILE"
        raise BallastError("the key has a passphrase", hint, Place(key))

    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    try:
        context.load_cert_chain(certificate, key, refuse_passphrase)
    except ssl.SSLError as error:
        if error.reason in ("KEY_VALUES_MISMATCH", "KEY_TYPE_MISMATCH", "NO_CERTIFICATE_ASSIGNED"):
            hint = "name the key that it was made with; the server's own certificate comes first in a chain"
            raise BallastError(f"not the key of the certificate {certificate}", hint, Place(key)) from None
        cause = (error.reason or "damaged PEM").lower().replace("_", " ")
        hint = "check the files with: openssl x509 -noout -in CERTIFICATE; openssl pkey -noout -in KEY"
        raise BallastError(f"cannot use it or its key: {cause}", hint, Place(certificate)) from None
    return context
