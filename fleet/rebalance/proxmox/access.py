"""Where the API is, and how each side proves who it is. No message here repeats a secret."""

from __future__ import annotations

import ipaddress
import os
import re
import ssl
from dataclasses import dataclass, field
from urllib.parse import urlsplit

from ballast.common.errors import BallastError, Place
from ballast.common.names import is_host
from ballast.common.text import read_text

DEFAULT_PORT, HTTPS_PORT = 8006, 443
TOKEN_VARIABLE = "BALLAST_PROXMOX_TOKEN"
_TOKEN = re.compile(r"(?:PVEAPIToken=)?([!-~]+@[\w.-]+![\w.-]+)=([!-~]+)", re.ASCII)
_BARE_SECRET = re.compile(r"[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}")
_TOKEN_FORM = "USER@REALM!TOKENID=SECRET"


@dataclass(frozen=True)
class Token:
    name: str
    secret: str = field(repr=False)

    @classmethod
    def parse(cls, text: str) -> Token | None:
        return cls(*match.groups()) if (match := _TOKEN.fullmatch(text)) else None

    @property
    def header(self) -> str:
        return f"PVEAPIToken={self.name}={self.secret}"


def load_token(path: str | None) -> Token:
    """From the file, or else from the environment."""
    if path is None:
        if not (text := os.environ.get(TOKEN_VARIABLE)):
            raise BallastError(
                "there is no API token",
                f"put {_TOKEN_FORM} in a file and give --token-file, or set {TOKEN_VARIABLE}",
            )
    elif _TOKEN.fullmatch(path) or _BARE_SECRET.fullmatch(path):
        raise BallastError(
            "a token was given in place of a file's name",
            "put it in a file that only you can read; others may have seen this one, so replace it",
        )
    else:
        text = read_text(path, 1 << 16)
    lines = [line for line in map(str.strip, text.split("\n")) if line and not line.startswith("#")]
    if len(lines) != 1 or not (token := Token.parse(lines[0].strip("\"'"))):
        raise BallastError(
            "this is not an API token", f"write one line, {_TOKEN_FORM}", Place(path or TOKEN_VARIABLE)
        )
    return token


def base_urls(text: str) -> list[str]:
    """HOST, HOST:PORT or a URL as the browser shows it. Raises ValueError for anything else.

    A URL without a port may be a node's or a proxy's, so Proxmox's port is tried, and then the scheme's.
    """
    try:
        parts = urlsplit(text.strip() if "://" in text else f"https://{text.strip()}")
        host, port = parts.hostname or "", parts.port
    except ValueError:
        raise ValueError("expected an address such as https://pve1.example.org:8006") from None
    if "@" in text:
        raise ValueError("expected an address without a user or a token in it")
    path = parts.path.rstrip("/").removesuffix("/api2/json")
    if parts.scheme not in ("http", "https") or not is_host(host) or path:
        raise ValueError("expected an address such as https://pve1.example.org:8006")
    if parts.scheme == "http" and not _is_loopback(host):
        raise ValueError("expected https: over http the token would cross the network in the clear")
    ports = [port] if port else [DEFAULT_PORT, HTTPS_PORT] if "https://" in text.lower() else [DEFAULT_PORT]
    return [f"{parts.scheme}://{f'[{host}]' if ':' in host else host}:{number}" for number in ports]


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def tls_context(ca_file: str | None) -> ssl.SSLContext:
    """Trusts `ca_file` alone, or else the system's authorities. Nothing turns the check off."""
    try:
        if ca_file is None:
            context = ssl.create_default_context()
        else:
            blocks = re.findall(
                r"-----BEGIN CERTIFICATE-----[ -~\n]+?END CERTIFICATE-----", read_text(ca_file)
            )
            context = ssl.create_default_context(cadata="\n".join(blocks) or "none")
    except ssl.SSLError:
        raise BallastError(
            "holds no certificate in PEM form",
            "copy /etc/pve/pve-root-ca.pem from a node",
            Place(ca_file or ""),
        ) from None
    # Python 3.13 is strict by default, and the authority of an older cluster has no keyUsage extension.
    context.verify_flags &= ~ssl.VERIFY_X509_STRICT
    return context
