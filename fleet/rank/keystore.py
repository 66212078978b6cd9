"""Turns the Java keystore that the original ranker was given into a TLS context."""

from __future__ import annotations

import os
import ssl

from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat, pkcs12

from ballast.common.errors import BallastError, Place
from ballast.common.text import MIB, read_bytes
from ballast.common.web import load_tls

_JAVA_ONLY = (b"\xfe\xed\xfe\xed", b"\xce\xce\xce\xce")  # JKS and JCEKS


def load_keystore(path: str, password: str) -> ssl.SSLContext:
    data = read_bytes(path, MIB)
    if data.startswith(_JAVA_ONLY):
        hint = "convert it: keytool -importkeystore -srckeystore OLD -destkeystore NEW -deststoretype PKCS12"
        raise BallastError("this keystore is in a format that only Java reads", hint, Place(path))
    try:
        key, certificate, chain = pkcs12.load_key_and_certificates(data, password.encode(errors="replace"))
    except ValueError:
        hint = "check the password; for PEM files, use --tls-cert and --tls-key"
        raise BallastError(
            "the password is wrong, or this is not a PKCS #12 keystore", hint, Place(path)
        ) from None
    if key is None or certificate is None:
        raise BallastError("holds no key with a certificate", "name the server's keystore", Place(path))
    # ssl loads keys only from files, and this one never reaches a disk.
    with open(os.memfd_create("keystore"), "wb") as pem:
        pem.write(key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption()))
        pem.writelines(entry.public_bytes(Encoding.PEM) for entry in (certificate, *chain))
        pem.flush()
        try:
            return load_tls(f"/proc/self/fd/{pem.fileno()}")
        except BallastError as error:
            raise BallastError(error.message, "make a new key and certificate", Place(path)) from None
