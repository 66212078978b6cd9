"""Where agents' reports come in: each is unsealed and checked, and then given to the balancer or refused."""

from __future__ import annotations

import time
from collections import Counter
from collections.abc import Callable
from typing import Any

from msgspec.structs import replace

from ballast.balancer.balancer import Balancer
from ballast.common import wire
from ballast.common.keys import Holder, key_label, last_revoked
from ballast.common.report import Report, ReportError, decode_report
from ballast.server.access import Access
from ballast.server.log import INFO, NOTICE, Log
from ballast.server.net.peers import is_loopback

_KEYGEN = "make its key with: ballastctl keygen --host {} --output FILE"


class ReportIntake:
    def __init__(self, balancer: Balancer, access: Access, log: Log) -> None:
        self._balancer, self._log = balancer, log
        self.access = access
        balancer.vet = self._vet
        self.refused: Counter[str] = Counter()  # by ReportError.cause
        self._last_refusals: dict[str, tuple[str, str, str, float]] = {}
        self.legacy_reader: Callable[[bytes, str], None] | None = (
            None  # set by the part that reads 2.5's lines
        )

    def take_frame(self, body: bytes, challenge: bytes, peer: str) -> bytes:
        """Takes a report from the wire, and returns the line to answer with."""
        access = self.access
        try:
            payload, key, holder = wire.open_frame(body, list(access.keys.values()), challenge)
            if not (access.keys or access.allow_unsealed or is_loopback(peer)):
                hint = "run `ballastctl keygen` and give the key to the server and its agents, or set allow_unsealed 1"
                raise ReportError("unsealed", "with no key file, only loopback may report", hint)
            report = decode_report(payload)
            report.key = key_label(key, holder)
            self.take(self._without_others_addresses(report, peer) if holder else report, peer)
        except ReportError as error:
            return wire.refusal_line(self.refuse(error, peer))
        return wire.ACCEPTED

    def take_legacy_line(self, line: bytes, peer: str) -> None:
        if self.access.legacy_agents and self.legacy_reader:
            self.legacy_reader(line, peer)
        else:
            hint = "set legacy_agents 1 to accept these, or upgrade the agent"
            message = "it is from a Ballast 2.5 agent, which cannot be authenticated"
            self.refuse(ReportError("legacy", message, hint), peer)

    def take(self, report: Report, peer: str) -> None:
        now, log = time.monotonic(), self._log
        host = self._balancer.take_report(report, now)
        if log.level >= INFO:
            log.routine(INFO, f"report of {host.name} from {peer}", now)
        if self._balancer.history.is_full():
            log.fault("max_users", "max_users is reached, so further users get no history (hint: raise it)")

    def _vet(self, report: Report) -> None:
        """Judges a report by the key that it had. The balancer asks this of those from other servers too."""
        access, (whose, _, made_from) = self.access, report.key.partition(" ")
        if made_from and made_from not in access.sources:
            hint = "give every server the same key_file and old_key_file"
            raise ReportError("seal", f"the report of {report.host} has a key that this server lacks", hint)
        if (holder := Holder.parse(whose)) is None:
            if access.host_keys_only:
                message = f"{report.host} does not use a key of its own, and host_keys_only is set"
                raise ReportError("shared", message, _KEYGEN.format(report.host))
        elif holder.host not in (report.host, self._balancer.hosts.name_for(report.host)):
            message = f"the key of {holder.host} cannot report as {report.host}"
            raise ReportError("name", message, "if that is its own name, " + _KEYGEN.format(report.host))
        elif self._is_revoked(holder):
            raise ReportError("revoked", f"the key {holder} is revoked", "see revoked_keys in docs/keys.md")

    def _is_revoked(self, holder: Holder | None) -> bool:
        return holder is not None and holder.number <= last_revoked(self.access.revoked, holder.host)

    def _without_others_addresses(self, report: Report, peer: str) -> Report:
        """HAProxy and clients may know a host by its address, so a host key cannot claim one that another has.

        The address that the report came from is proof enough. The true owner thus gets back one that was taken.
        """
        hosts = self._balancer.hosts
        name = hosts.name_for(report.host)
        own = [
            address
            for address in report.addresses
            if address == peer or all(host.name == name for host in hosts.find(address)[:2])
        ]
        if own == report.addresses:
            return report
        if report.addresses[0] not in own:  # the others are often a bridge's, which every host has
            message = f"{name} reports another host's address, {report.addresses[0]}, which is left out"
            self._log.fault("claimed addresses", f"{message} (hint: if it has moved, forget the other host)")
        return replace(report, addresses=own)

    def forget_revoked_hosts(self) -> None:
        """What a revoked key has reported must not go on drawing logins until it is stale."""
        for name in self.access.revoked:
            for host in self._balancer.hosts.find(name):
                if self._is_revoked(Holder.parse(host.key.partition(" ")[0])):
                    self._balancer.forget_host(host.name)
                    self._log.write(NOTICE, f"forgot {host.name}, whose key is revoked")

    def describe_key(self, label: str) -> dict[str, Any]:
        """The fields of `status` for a host's key. The fingerprint stays here, since it would test a guessed key."""
        whose, _, made_from = label.partition(" ")
        holder = Holder.parse(whose)
        return {
            "key": "host" if holder else whose or None,
            "key_number": holder and holder.number,
            "key_source": self.access.sources.get(made_from, "retired") if made_from else None,
        }

    def refuse(self, error: ReportError, peer: str) -> str:
        self.refused[error.cause] += 1
        self._last_refusals[error.cause] = peer, error.message, error.hint, time.monotonic()
        self._log.fault(f"refused reports: {error.cause}", f"refused a report from {peer}: {error}")
        return str(error)

    def last_refusals(self) -> dict[str, dict[str, Any]]:
        """The latest of each cause. Its age tells a fault that has been mended from one that goes on."""
        return {
            cause: {"peer": peer, "message": message, "hint": hint, "age": round(time.monotonic() - when, 1)}
            for cause, (peer, message, hint, when) in self._last_refusals.items()
        }
