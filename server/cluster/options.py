"""The cluster's settings, with the secrets read into memory while the server may still be root."""

from __future__ import annotations

import re
import ssl
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from ballast.common.config import Config, Setting
from ballast.common.errors import BallastError, Place
from ballast.common.extras import require_extra
from ballast.common.keys import exposure_warnings
from ballast.common.reader import Reader
from ballast.common.settings import DATA_PORT, KEY_FILE
from ballast.common.settings import cluster as keys
from ballast.common.text import MIB, read_text

_SECRETS = (
    keys.CLUSTER_PASSWORD_FILE,
    keys.CLUSTER_TOKEN_FILE,
    keys.CLUSTER_CREDS_FILE,
    keys.CLUSTER_NKEY_FILE,
)
_TLS_FILES = (keys.CLUSTER_CA_FILE, keys.CLUSTER_CERT_FILE, keys.CLUSTER_CERT_KEY_FILE)
_SEED = re.compile(r"^\s*(SU[A-Z2-7]{56})\s*$", re.M)
_JWT = re.compile(r"^\s*(eyJ[\w-]+\.[\w-]+\.[\w-]+)\s*$", re.M | re.A)


@dataclass(frozen=True)
class Options:
    urls: list[str]
    name: str
    replicas: int
    max_sessions: int
    credentials: dict[str, Any] = field(repr=False)  # as `nats.connect` takes them
    files: dict[str, str] = field(repr=False)  # path -> text, of every file that the settings name
    tls: ssl.SSLContext | None = field(compare=False)
    data_port: int = field(compare=False)


def read_options(reader: Reader) -> Options:
    config = reader.config
    urls, files = _urls(config), {}
    for setting in (*_SECRETS, *_TLS_FILES):
        if path := config.find(setting):
            files[path] = reader.secret("secret", path, partial(_read_file, config, setting))
            if setting in _SECRETS or "PRIVATE KEY" in files[path]:
                reader.found += exposure_warnings(path, "secret")
    paths, tls = tuple(map(config.find, _TLS_FILES)), None
    if any(paths) or any(url.startswith("tls:") for url in urls):
        tls = reader.secret("certificate", paths, lambda: _tls(config, files))
    credentials = _credentials(config, files)
    if tls is None and credentials.keys() & {"password", "token"}:
        message = "the NATS password or token is sent unencrypted, unless NATS itself demands TLS"
        reader.warn(message, "use tls:// in cluster_url", Place(config.path))
    if not reader.secrets.get(("key", config.get(KEY_FILE))):
        message = "there is no key file, so whoever can publish to NATS can forge reports, drains and history"
        reader.warn(
            message, "run `ballastctl keygen`, and copy the key to every server and agent", Place(config.path)
        )
    return Options(
        urls,
        config.get(keys.CLUSTER_NAME),
        config.find(keys.CLUSTER_REPLICAS) or (3 if len(urls) >= 3 else 1),
        config.get(keys.CLUSTER_SESSIONS),
        credentials,
        files,
        tls,
        config.get(DATA_PORT)[1],
    )


def _read_file(config: Config, setting: Setting[str]) -> str:
    path = config.get(setting)
    try:
        return read_text(path, MIB)
    except BallastError as error:
        raise BallastError(f"{path}: {error.message}", error.hint, config.place(setting)) from None


def _urls(config: Config) -> list[str]:
    try:
        return config.get(keys.CLUSTER_URL)
    except BallastError as error:  # without the excerpt, which might show a password
        place = Place(error.place.file, error.place.line, keys.CLUSTER_URL.name)
        raise BallastError(error.message, error.hint, place) from None


def _needs(config: Config, setting: Setting[str], other: Setting[str]) -> None:
    if config.find(setting) and not config.find(other):
        hint = f"write a line such as: {other.name} {other.example}"
        raise BallastError(f"{setting.name} needs {other.name}", hint, config.place(setting))


def _credentials(config: Config, files: dict[str, str]) -> dict[str, Any]:
    _needs(config, keys.CLUSTER_USER, keys.CLUSTER_PASSWORD_FILE)
    _needs(config, keys.CLUSTER_PASSWORD_FILE, keys.CLUSTER_USER)
    given = [setting for setting in _SECRETS if config.find(setting)]
    if not given:
        return {}
    setting, path = given[0], config.get(given[0])
    if len(given) > 1:
        message = f"{setting.name} and {given[1].name} are both set"
        raise BallastError(message, "keep the one that NATS expects", config.place(given[1]))
    text = files[path]
    if setting is keys.CLUSTER_NKEY_FILE:
        return {"nkeys_seed_str": _seed(text, path)}
    if setting is keys.CLUSTER_CREDS_FILE:
        return {"user_credentials": _creds(text, path)}
    if not (secret := text.split("\n")[0].strip()):
        raise BallastError("its first line is empty", "put the secret alone on the first line", Place(path))
    if setting is keys.CLUSTER_TOKEN_FILE:
        return {"token": secret}
    return {"user": config.get(keys.CLUSTER_USER), "password": secret}


def _seed(text: str, path: str) -> str:
    require_extra("cluster", "an NKey", "nkeys")
    if (match := _SEED.search(text)) is None:
        hint = "a user's seed is a line of 58 characters that begins with SU; make one with nsc or nk"
        raise BallastError("it holds no NKey seed", hint, Place(path))
    return match[1]


def _creds(text: str, path: str) -> object:
    """Written afresh, since the library reads only the exact layout that nsc writes."""
    from nats.aio.client import RawCredentials

    if (match := _JWT.search(text)) is None:
        raise BallastError("it holds no user JWT", "make the file with: nsc generate creds", Place(path))
    return RawCredentials(f"BEGIN NATS USER JWT\n{match[1]}\nBEGIN USER NKEY SEED\n{_seed(text, path)}\n")


def _tls(config: Config, files: dict[str, str]) -> ssl.SSLContext:
    _needs(config, keys.CLUSTER_CERT_KEY_FILE, keys.CLUSTER_CERT_FILE)
    authorities, certificate, key = (config.find(setting) for setting in _TLS_FILES)
    try:
        # The library takes only ASCII, and bundles often have names with accents in their comments.
        trusted = files[authorities].encode("ascii", "ignore").decode() or "none" if authorities else None
        context = ssl.create_default_context(cadata=trusted)
    except ssl.SSLError:
        hint = "give the certificate of the authority that signed NATS's own"
        raise BallastError("it holds no PEM certificate", hint, Place(authorities or "")) from None
    if certificate:
        try:
            context.load_cert_chain(certificate, key, password="")  # never prompt
        except OSError as error:
            raise BallastError(
                f"cannot use the client certificate: {getattr(error, 'reason', None) or error.strerror}",
                "it needs a PEM certificate and its own private key, with no passphrase, saved as ASCII",
                config.place(keys.CLUSTER_CERT_FILE),
            ) from None
    return context
