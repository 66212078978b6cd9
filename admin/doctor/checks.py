"""Doctor's checks, in the order in which a login depends on them."""

from __future__ import annotations

import os
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property, partial
from typing import Any

from ballast.admin import check as file_check
from ballast.admin.doctor import probes
from ballast.balancer.problems import Problem, error, of_advice, some_of, warning
from ballast.common import cli, keys, settings
from ballast.common.config import Config
from ballast.common.errors import BallastError, Diagnostic, did_you_mean
from ballast.common.names import counted, is_address
from ballast.common.order import natural_key
from ballast.common.settings import agent, audit, client
from ballast.common.settings.catalogue import roles
from ballast.common.settings.server import DATA_DB
from ballast.server.audit.limits import is_nearly_full
from ballast.server.call import ask_server
from ballast.server.overview.problems import digest

Json = dict[str, Any]
Problems = Iterator[Problem]


class Skipped(Exception):
    """A check cannot be made here. Its text says why."""


class Site:
    """What the checks share. Nothing is asked or tried twice."""

    def __init__(self, config: Config) -> None:
        self.config = config
        self.roles = roles(config)
        self.unreachable: BallastError | None = None
        self.status: Json | None = None
        self.survey: Json = {}
        if "server" in self.roles:
            try:
                self.survey, self.status = ask_server(config, "survey"), ask_server(config, "status")
            except BallastError as fault:
                self.unreachable = fault

    @property
    def hosts(self) -> list[Json]:
        if self.status is None:
            raise Skipped("it needs ballastd" if self.unreachable else "run doctor on a server for this")
        return list(self.status["hosts"])

    def known_problems(self, check: str) -> list[Problem]:
        return [each for each in self.status["problems"] if each["check"] == check] if self.status else []

    @cached_property
    def diagnostics(self) -> list[Diagnostic]:
        return [each for each in file_check.check(self.config) if each.severity != "note"]

    @cached_property
    def fallbacks(self) -> dict[str, list[str]]:
        return {
            alias: self.config.find(client.HOSTS, alias) or [] for alias in self.config.members(client.HOSTS)
        }

    @cached_property
    def host_called(self) -> dict[str, Json]:
        """Each reporting host, under every name and address by which a client could know it."""
        hosts, addresses = self.hosts if self.status else [], dict(self.survey.get("addresses", ()))
        return {
            **{address: host for host in hosts for address in addresses.get(host["host"], ())},
            **{
                host["host"].lower().partition(".")[0]: host for host in hosts if not is_address(host["host"])
            },
            **{host["host"].lower(): host for host in hosts},
        }

    def find(self, name: str) -> Json | None:
        """A name in another domain is another host, but one with no domain may be any."""
        if (host := self.host_called.get(name.lower().rstrip("."))) or is_address(name):
            return host
        host = self.host_called.get(name.lower().partition(".")[0])
        return host if host and "." not in host["host"] else None

    @cached_property
    def destinations(self) -> list[str]:
        """The names that a client may be given, or may fall back on."""
        reported = [host["host"] for host in self.hosts if host["aliases"]] if self.status else []
        names = {*reported, *(name for listed in self.fallbacks.values() for name in listed)}
        return sorted(names, key=natural_key)

    @cached_property
    def lookups(self) -> tuple[dict[str, str], list[str]]:
        return probes.probe_all(probes.resolve, self.destinations)


def _of_diagnostic(check: str, found: Diagnostic) -> Problem:
    message = ": ".join(filter(None, [str(found.place), found.message]))
    return (error if found.severity == "error" else warning)(check, message, found.hint or "correct the file")


def _by_cause(failed: dict[str, str]) -> Iterable[tuple[str, str]]:
    names = defaultdict(list)
    for name, cause in failed.items():
        names[cause].append(name)
    return [(cause, some_of(some)) for cause, some in names.items()][:10]


def _untried(check: str, names: list[str]) -> Problems:
    if names:
        message = f"No outcome within {probes.ALL_SECONDS:.0f} s for {some_of(names)}"
        yield warning(check, message, "look for a slow name server, or a firewall that drops packets")


def _settings(site: Site) -> Problems:
    """What `ballastctl check` finds, less what a later check says."""
    key_file = site.config.get(settings.KEY_FILE)
    said_later = {each["message"] for check in ("terms", "policies") for each in site.known_problems(check)}
    for found in site.diagnostics:
        if found.place.file != key_file and of_advice(found)["message"] not in said_later:
            yield _of_diagnostic("settings", found)
    if site.status and site.survey["settings"] != digest(site.config.text.encode(errors="replace")):
        message = f"The server runs with other settings than {site.config.path} now has"
        yield warning("settings", message, "run: ballastctl reload")


def _keys(site: Site) -> Problems:
    if site.roles == ["client"]:
        raise Skipped("a client needs no key")
    path = site.config.get(settings.KEY_FILE)
    if "server" not in site.roles:
        path = site.config.find(agent.HOST_KEY_FILE) or path
    if (key := keys.read_key(path)) is None:
        fix = "run `ballastctl keygen`, and give each login host a key; see docs/keys.md"
        yield warning("keys", f"There is no {path}, so reports are not encrypted or authenticated", fix)
    exposed = {each.message for each in keys.exposure_warnings(path, "key file")}
    for found in keys.key_warnings(path, key) if key else ():
        yield (error if found.message in exposed else warning)("keys", f"{path}: {found.message}", found.hint)
    if site.status and site.survey["key"] != (key and digest(key)):
        fix = "restart ballastd if this is the key that the agents have, or else put the old one back"
        yield error("keys", f"The server runs with another key than {path} now has", fix)


def _servers(site: Site) -> Problems:
    if fault := site.unreachable:
        yield error("servers", fault.message, fault.hint)
    if site.config.entry(settings.DATA_HOST):
        addresses = list(dict.fromkeys(settings.servers(site.config)))
    else:
        address, port = site.config.get(settings.DATA_PORT)
        addresses = [("localhost" if address in (None, "0.0.0.0", "::") else str(address), port)]
    # A lookup takes a turn of round_robin, so the one server that `status` has described is spared it.
    aliases = list(site.fallbacks)
    if site.status:
        served = {alias for host in site.hosts if host["state"] == "up" for alias in host["aliases"]}
        aliases = sorted(served) if len(addresses) > 1 else []
    probe = partial(probes.server, timeout=site.config.get(settings.DATA_TIMEOUT), aliases=aliases)
    failed, late = probes.probe_all(probe, addresses)
    for (host, port), cause in {**failed, **dict.fromkeys(late, "no answer in time")}.items():
        fix = "check data_host, data_port, tcp_allow and the firewall, and run `ballastctl doctor` there"
        yield error("servers", f"{host} port {port}: {cause}", fix)


def _from_server(site: Site) -> Problems:
    """For a check whose problems all come with the server's status."""
    _ = site.hosts
    yield from ()


def _from_reports(site: Site) -> Problems:
    """The same, for a check that proves nothing without hosts."""
    if all(host["state"] == "stale" for host in site.hosts):
        raise Skipped("no host is reporting")
    yield from ()


def _fallbacks(site: Site) -> Problems:
    hosts = site.hosts
    if not site.fallbacks:
        raise Skipped("this file has no hosts_X")
    for alias, listed in site.fallbacks.items():
        found = {name: site.find(name) for name in listed}
        if unknown := [name for name, host in found.items() if host is None]:
            guess = did_you_mean(unknown[0], [host["host"] for host in hosts[:1000]])
            fix = guess or f"start ballast-agent there, or correct hosts_{alias}"
            yield error("fallbacks", f"hosts_{alias} lists what never reported: {some_of(unknown)}", fix)
        if strays := [name for name, host in found.items() if host and alias not in host["aliases"]]:
            fix = f"correct data_alias there, or hosts_{alias}"
            yield error("fallbacks", f"hosts_{alias} lists what is not in that alias: {some_of(strays)}", fix)
        named = {host["host"] for host in found.values() if host}
        members = [host["host"] for host in hosts if alias in host["aliases"] and host["state"] != "stale"]
        if left_out := [name for name in members if name not in named]:
            fix = "add them, if logins should also go there while no server answers"
            yield warning("fallbacks", f"hosts_{alias} leaves out {some_of(left_out)}", fix)


def _names(site: Site) -> Problems:
    if not site.destinations:
        raise Skipped("no host is known")
    failed, late = site.lookups
    for cause, names in _by_cause(failed):
        fix = "add them to DNS, or set host_name on each host to a name that clients can resolve"
        yield error("names", f"No address for {names}: {cause}", fix)
    yield from _untried("names", late)


def _sshd(site: Site) -> Problems:
    config, unresolved = site.config, {*site.lookups[0], *site.lookups[1]}
    port = config.get(client.RELAY_PORT)
    meant_to_be_out = {"drained", "out"}
    names = [
        name
        for name in site.destinations
        if name not in unresolved and (site.find(name) or {}).get("state") not in meant_to_be_out
    ]
    if not names:
        raise Skipped("there is no host to try")
    timeout, greets = config.get(client.CONNECT_TIMEOUT), config.get(client.RELAY_BANNER)
    failed, late = probes.probe_all(partial(probes.sshd, port=port, timeout=timeout, greets=greets), names)
    for cause, some in _by_cause(failed):
        fix = "start sshd there, or correct relay_port or the firewall; `ballastctl drain` keeps logins away"
        # With relay_path, clients may get there by a way that this machine lacks.
        yield (warning if config.entry(client.RELAY_PATH) else error)(
            "sshd", f"Port {port} of {some}: {cause}", fix
        )
    yield from _untried("sshd", late)


def _disk(site: Site) -> Problems:
    if "server" not in site.roles:
        raise Skipped("run doctor on a server for this")
    files = filter(None, [site.config.get(DATA_DB), audit.record_path(site.config)])
    failed, late = probes.probe_all(_disk_fault, (os.path.dirname(os.path.abspath(path)) for path in files))
    for folder, cause in {**failed, **dict.fromkeys(late, "it does not answer")}.items():
        yield error(
            "disk", f"{folder}: {cause}", "mend the disk or make room, or change data_db or record_db"
        )


def _disk_fault(folder: str) -> str | None:
    disk = os.statvfs(folder)
    if disk.f_flag & os.ST_RDONLY:
        return "its disk is read-only"
    if is_nearly_full(disk):
        return f"its disk has only {cli.size(disk.f_bavail * disk.f_frsize)} free"
    return "its disk has room for no more files" if disk.f_files and not disk.f_favail else None


def _hosts_are_up(site: Site) -> str:
    up = sum(host["state"] == "up" for host in site.hosts)
    return f"{counted(up, 'host')} up; none is silent, degraded or out"


# Name -> what it finds beyond the server's own problems, and what to say if all is well
CHECKS: dict[str, tuple[Callable[[Site], Problems], str | Callable[[Site], str]]] = {
    "settings": (_settings, lambda site: f"{site.config.path} has no fault"),
    "keys": (_keys, "the key is strong and private"),
    "servers": (_servers, "each server answers"),
    "agents": (_from_server, "no report has been refused lately"),
    "hosts": (_from_reports, _hosts_are_up),
    "aliases": (_from_server, "each alias has a host that is up"),
    "terms": (_from_reports, "the hosts report each term that a policy uses"),
    "policies": (_from_reports, "each policy makes sense of the live hosts"),
    "pools": (_from_reports, "an alias uses each pool"),
    "fallbacks": (_fallbacks, "each hosts_X lists the hosts that report"),
    "names": (_names, lambda site: f"{counted(len(site.destinations), 'name')} resolved"),
    "sshd": (_sshd, "each host that may get logins answers"),
    "clocks": (_from_reports, "the hosts' clocks agree with the server's"),
    "disk": (_disk, "there is room for the database and the record"),
}
