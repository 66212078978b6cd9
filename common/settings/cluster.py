"""The settings with which several servers share one view through NATS."""

from __future__ import annotations

from ballast.common import values
from ballast.common.config import Setting
from ballast.common.names import is_alias

NATS_PORT = 4222


def _urls(text: str) -> list[str]:
    """Each as scheme://host:port. No message quotes the text, which might hold a password."""
    if "@" in text:
        raise ValueError("a URL must not hold credentials; use cluster_password_file or cluster_token_file")
    urls = []
    for word in text.replace(",", " ").split():
        scheme, _, address = word.removesuffix("/").rpartition("://")
        try:
            host, port = values.endpoint(address)
            if scheme not in ("", "nats", "tls"):
                raise ValueError
        except ValueError:
            raise ValueError(
                "expected nats://HOST[:PORT] or tls://HOST[:PORT], separated by spaces"
            ) from None
        urls.append(f"{scheme or 'nats'}://{f'[{host}]' if ':' in host else host}:{port or NATS_PORT}")
    if not urls:
        raise ValueError("expected at least one URL")
    return list(dict.fromkeys(urls))


def _name(text: str) -> str:
    if not is_alias(text):
        raise ValueError(f'expected a name of letters, digits, _ and -, not "{text}"')
    return text


CLUSTER_URL = Setting(
    "cluster_url",
    _urls,
    None,
    "NATS servers with JetStream, separated by spaces. Servers that name them share one view. tls:// demands TLS. "
    "Joining or leaving a cluster needs a restart.",
    "tls://nats1.example.org tls://nats2.example.org tls://nats3.example.org",
)
CLUSTER_NAME = Setting(
    "cluster_name",
    _name,
    "ballast",
    "Begins the names of streams and subjects, so that sites can share a NATS.",
)
CLUSTER_REPLICAS = Setting(
    "cluster_replicas",
    values.whole(1, 5),
    None,
    "How many NATS servers keep each stream, when it is created. Unset: 3 with three or more URLs, or else 1.",
    "3",
)
CLUSTER_SESSIONS = Setting(
    "cluster_sessions",
    values.whole(10_000, 5_000_000),
    "250000",
    "How many ended sessions a server tells apart, for up to 7 days, so that none is counted twice.",
)
CLUSTER_USER = Setting("cluster_user", str, None, "The NATS user; it needs cluster_password_file.", "ballast")
CLUSTER_PASSWORD_FILE = Setting(
    "cluster_password_file",
    str,
    None,
    "The file that holds cluster_user's password.",
    "/etc/ballast/nats.password",
)
CLUSTER_TOKEN_FILE = Setting(
    "cluster_token_file", str, None, "The file that holds a NATS token.", "/etc/ballast/nats.token"
)
CLUSTER_CREDS_FILE = Setting(
    "cluster_creds_file", str, None, "A NATS .creds file: a user's JWT and seed.", "/etc/ballast/nats.creds"
)
CLUSTER_NKEY_FILE = Setting(
    "cluster_nkey_file", str, None, "The file that holds a NATS user's NKey seed.", "/etc/ballast/nats.nk"
)
CLUSTER_CA_FILE = Setting(
    "cluster_ca_file",
    str,
    None,
    "PEM certificates that vouch for NATS, in place of the system's. It demands TLS.",
    "/etc/ballast/nats-ca.pem",
)
CLUSTER_CERT_FILE = Setting(
    "cluster_cert_file",
    str,
    None,
    "This server's PEM client certificate for NATS. It demands TLS.",
    "/etc/ballast/nats-client.pem",
)
CLUSTER_CERT_KEY_FILE = Setting(
    "cluster_cert_key_file",
    str,
    None,
    "That certificate's private key, if it is in a file of its own.",
    "/etc/ballast/nats-client.key",
)
