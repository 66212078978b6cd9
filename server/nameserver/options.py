"""The DNS settings, checked."""

from __future__ import annotations

import socket
from dataclasses import dataclass

import dns.exception

from ballast.common.config import Config
from ballast.common.errors import BallastError, Diagnostic, Place
from ballast.common.names import is_host
from ballast.common.reader import Reader
from ballast.common.settings import listeners as keys
from ballast.common.settings.server import POLICY
from ballast.server.nameserver.zone import Zone, label_of


@dataclass(frozen=True)
class Options:
    zone: Zone
    addresses: dict[str, list[str]]  # by host name, in lower case
    rate: int
    endpoint: tuple[str, int]
    place: Place


def read_options(reader: Reader) -> Options:
    config = reader.config
    address, port = config.get(keys.DNS_PORT)
    origin, addresses = config.get(keys.DNS_ZONE), _addresses(config)
    reader.found += _alias_warnings(config, origin)
    servers = {name: addresses.get(name, []) for name in config.find(keys.DNS_NS) or [_own_name()]}
    for name, found in servers.items():
        if f".{name}".endswith(f".{origin}") and not found:
            raise BallastError(
                f"the name server {name} is inside the zone, so it needs an address",
                f"write a line such as: address_{name} 192.0.2.53",
                config.place(keys.DNS_NS),
            )
        if "." not in name:
            message = f'resolvers cannot find the name server "{name}", which is not a full name'
            hint = "set dns_ns to the names that the parent zone delegates to"
            setting = keys.DNS_NS if config.entry(keys.DNS_NS) else keys.DNS_ZONE
            reader.warn(message, hint, config.place(setting))
    contact = config.find(keys.DNS_CONTACT) or f"hostmaster@{origin}"
    per_user = config.get(keys.DNS_USERS)
    try:
        zone = Zone(origin, servers, contact, config.get(keys.DNS_TTL), config.members(POLICY), per_user)
    except dns.exception.DNSException as error:
        hint = "check dns_zone, dns_ns and dns_contact"
        raise BallastError(
            f"cannot make the zone's SOA: {error}", hint, config.place(keys.DNS_ZONE)
        ) from None
    return Options(
        zone,
        addresses,
        config.get(keys.DNS_RATE),
        (address or "127.0.0.1", port),
        config.place(keys.DNS_PORT),
    )


def _own_name() -> str:
    name = socket.gethostname().lower()
    return name if is_host(name) else "localhost"


def _addresses(config: Config) -> dict[str, list[str]]:
    found = {}
    for host in config.members(keys.ADDRESS):
        if not is_host(host):
            hint = "write a line such as: address_n1.example.org 192.0.2.11"
            raise BallastError(f'"{host}" is not a host name', hint, config.place(keys.ADDRESS, host))
        if addresses := config.find(keys.ADDRESS, host):
            found[host.lower().removesuffix(".")] = addresses
    return found


def _alias_warnings(config: Config, origin: str) -> list[Diagnostic]:
    warnings = []
    seen: dict[bytes, str] = {}
    for alias in sorted(config.members(POLICY), reverse=True):
        twin = seen.setdefault(label_of(alias), alias)
        if len(alias) > keys.MAX_LABEL or not is_host(f"x{alias[1:]}.{origin}"):
            fault = "it cannot be a label there"
        elif twin != alias:
            fault = f'DNS ignores case, and "{twin}" has the name'
        else:
            continue
        message = f'the alias "{alias}" is not in {origin}: {fault}'
        warnings.append(Diagnostic("warning", message, "rename it", config.place(POLICY, alias)))
    return warnings
