"""The settings of `ballast-gate`. It also reads the client's, except relay_path."""

from __future__ import annotations

from ipaddress import ip_address

from ballast.common import values
from ballast.common.config import Setting
from ballast.common.names import is_address, is_host

SSH_PORT = 22


def _entrances(text: str) -> dict[tuple[str, int], str]:
    """The name that each address and port stands for."""
    names: dict[tuple[str, int], str] = {}
    for word in text.split():
        name, equals, place = word.partition("=")
        if not equals or not is_host(name):
            raise ValueError(f'expected ALIAS=ADDRESS:PORT, not "{word}"')
        address, port = values.endpoint(place)
        # Only for a connection from this machine can the kernel say whose it is.
        if not is_address(address) or not ip_address(address).is_loopback:
            raise ValueError(f'expected a loopback address, such as 127.0.44.1 or [::1], not "{address}"')
        endpoint = str(ip_address(address)), port or SSH_PORT
        if endpoint in names:
            raise ValueError(
                f"expected an address or port of its own for each name, but {place} is given twice"
            )
        names[endpoint] = name
    return names


GATE_LISTEN = Setting(
    "gate_listen",
    _entrances,
    None,
    "Where the gate listens, as ALIAS=ADDRESS:PORT for each alias. The addresses must be loopback.",
    "login=127.0.44.1:22 login-last=127.0.44.2:22",
)
GATE_USER_LOGINS = Setting(
    "gate_user_logins",
    values.whole(1, 1_000_000),
    "1000",
    "The most logins that the gate carries for one user at a time. Each is a process.",
)
