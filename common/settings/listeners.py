"""The settings of ballastd's DNS and HAProxy listeners."""

from __future__ import annotations

from ballast.common import values
from ballast.common.config import Setting
from ballast.common.names import is_host

MAX_LABEL = 63
MAX_NAME_SERVERS = 8


def _domain(text: str) -> str:
    name = text.removesuffix(".").lower()
    labels = name.split(".")
    if (
        not is_host(name)
        or ":" in name
        or labels[-1].isdigit()
        or not all(0 < len(x) <= MAX_LABEL for x in labels)
    ):
        raise ValueError(f'expected a domain name, not "{text}"')
    return name


def _name_servers(text: str) -> list[str]:
    if len(text.split()) > MAX_NAME_SERVERS:
        raise ValueError(f"expected at most {MAX_NAME_SERVERS} names")
    return [_domain(word) for word in text.split()]


def _addresses(text: str) -> list[str]:
    import ipaddress

    for word in text.split():
        try:
            if "%" in word or ipaddress.ip_address(word).is_unspecified:
                raise ValueError
        except ValueError:
            raise ValueError(f'expected IP addresses, separated by spaces, not "{word}"') from None
    return text.split()


def _ttl(text: str) -> int:
    if (seconds := values.seconds(text)) > 86400 or seconds != int(seconds):
        raise ValueError(f'expected whole seconds, up to a day, not "{text}"')
    return int(seconds)


def _mailbox(text: str) -> str:
    user, at, domain = text.partition("@")
    if not (at and 0 < len(user) <= MAX_LABEL and is_host(user.replace("+", "-")) and len(text) < 250):
        raise ValueError(f'expected a mail address, not "{text}"')
    return f"{user}@{_domain(domain)}"


DNS_PORT = Setting(
    "dns_port",
    values.listener,
    None,
    "Turns on DNS, over UDP and TCP. A bare port binds loopback; ADDRESS:PORT binds that address.",
    "192.0.2.53:53",
    needs_restart=True,
)
DNS_ZONE = Setting(
    "dns_zone", _domain, None, "The delegated zone, in which ALIAS.ZONE is the best host.", "lb.example.org"
)
DNS_NS = Setting(
    "dns_ns",
    _name_servers,
    None,
    "The zone's name servers, as its parent lists them. Unset, this machine's host name.",
    "ballast1.example.org ballast2.example.org",
)
DNS_CONTACT = Setting(
    "dns_contact", _mailbox, None, "The mail address in the SOA. Unset, hostmaster@ZONE.", "root@example.org"
)
DNS_TTL = Setting("dns_ttl", _ttl, "0", "Seconds for which a resolver may reuse an alias's answer.", "5")
DNS_RATE = Setting(
    "dns_rate",
    values.whole(1, 10**6),
    "500",
    "UDP queries a second from one address. Past it, the reply only tells the resolver to use TCP.",
)
DNS_USERS = Setting(
    "dns_users",
    values.flag,
    "0",
    "1 makes USER.ALIAS.ZONE a pick for that user. Anyone who can ask then learns where a user would land.",
)
ADDRESS = Setting(
    "address_X",
    _addresses,
    None,
    "The addresses that DNS gives for host X, in place of those it reports; also for a name server in the zone.",
    "192.0.2.11 2001:db8::11",
)

HAPROXY_PORT = Setting(
    "haproxy_port",
    values.listener,
    None,
    "Turns on answers to HAProxy's agent checks. A bare port binds loopback; ADDRESS:PORT binds that address.",
    "4413",
    needs_restart=True,
)
HAPROXY_DRAIN_DOWN = Setting(
    "haproxy_drain_down",
    values.flag,
    "0",
    "1 reports a drained host as down. Set it if HAProxy has a stick table, which overrides a drain.",
)
HAPROXY_READY = Setting(
    "haproxy_ready",
    values.flag,
    "1",
    "0 leaves HAProxy's drain and maint states to its own operators; a drained host then gets weight 0.",
)
