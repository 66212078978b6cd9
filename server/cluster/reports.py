"""Each host's latest report, with the time at which it reached the first server."""

from __future__ import annotations

from collections.abc import Iterable

from ballast.balancer.model import Host
from ballast.common.report import MAX_REPORT_BYTES, Report, ReportError, decode_report, encode_report
from ballast.server.cluster import validate
from ballast.server.cluster.register_topics import Forgotten
from ballast.server.cluster.topic import TimeApart, Topic, TopicContext

MAX_QUEUED_BYTES = (
    64 << 20
)  # about 30,000 hosts; past it the oldest goes, and its host's next report stands in
# The clock of a server that has stopped cannot be measured. If it was fast, its reports would pass for new.
MAX_UNMEASURED_LEAD = 5.0
_CAUSES = ("limit", "version", "shared", "revoked", "name", "seal")  # passed on as they are


def supersedes(host: Host, boot: str, sample: tuple[float, float], arrived: float, timeout: float) -> bool:
    """Whether a report, whose `sample` is its uptime and time, is later than the one that `host` has."""
    if boot == host.boot and sample == (host.uptime, host.time):
        return False
    # Within a boot the agent's uptime decides. A long gap lets in a machine restored from a snapshot.
    if boot and boot == host.boot and abs(arrived - host.arrived) <= timeout:
        return sample > (host.uptime, host.time)
    return arrived > host.arrived


class Reports(Topic):
    """A report is sent once, by the server that got it. If NATS loses it, the host's next one takes its place."""

    kind, stream = "report", "hosts"

    def __init__(self, context: TopicContext, forgotten: Forgotten) -> None:
        super().__init__(context)
        self._forgotten = forgotten
        self._bodies: dict[str, bytes] = {}
        self._queued_bytes = 0
        self._samples: dict[str, tuple[float, float] | None] = {}  # of every host, whose name is also saved
        self._use_fqdn = context.balancer.rules.use_fqdn

    def load(self, key: str, value: bytes) -> None:
        self._samples[key] = None
        self._use_fqdn = bool(value)

    def adopt(self, apart: TimeApart) -> None:
        hosts = self.context.balancer.hosts.by_name
        for name in self._samples.keys() - hosts.keys():
            self.note_forgotten(name, apart.began)
        for host in hosts.values():
            self.remember(host)
        self.follow_rules()

    def follow_rules(self) -> None:
        if self._use_fqdn != self.context.balancer.rules.use_fqdn:
            self._use_fqdn = self.context.balancer.rules.use_fqdn
            for name in self._samples:
                self._save(name)

    def _save(self, name: str) -> None:
        self.context.save(f"{self.kind}/{name}", b"\1" if self._use_fqdn else b"")

    def remember(self, host: Host) -> bool:
        """Returns whether the sample is new."""
        if host.name not in self._samples:
            self._save(host.name)
        known, self._samples[host.name] = self._samples.get(host.name), (host.uptime, host.time)
        return known != (host.uptime, host.time)

    def note(self, host: Host, report: Report) -> None:
        if not self.remember(host):  # an agent that reports to all, and another server was quicker
            return
        self.unqueue(host.name)
        if not self.context.applying:
            clock = self.context.clock
            arrived, sample = clock.stamp(host.arrived), (float(report.uptime), float(report.time))
            body = validate.pack(
                clock.origin, arrived, report.host, report.boot, *sample, encode_report(report)
            )
            self.put_back(host.name, body)

    def note_forgotten(self, name: str, stamp: int) -> None:
        self.unqueue(name)
        self._samples.pop(name, None)
        self.context.save(f"{self.kind}/{name}", None)
        renamed = self._use_fqdn != self.context.balancer.rules.use_fqdn  # which is no purge
        if not (renamed or self.context.applying):
            self._forgotten.write(name, b"", stamp)

    def receive(self, key: str, body: bytes, lasting: bool) -> None:
        origin, stamp, fqdn, boot, uptime, time, payload = validate.unpack(
            body, bytes, int, str, str, float, float, bytes
        )
        balancer, clock = self.context.balancer, self.context.clock
        name, now = balancer.hosts.name_for(fqdn), clock.steady()
        arrived, host = clock.moment(stamp, origin), balancer.hosts.by_name.get(name)
        if arrived > now + MAX_UNMEASURED_LEAD:
            return
        arrived = min(arrived, now)
        if host is not None and not supersedes(
            host, boot, (uptime, time), arrived, balancer.rules.host_timeout
        ):
            if (boot, uptime, time) == (host.boot, host.uptime, host.time):
                self.unqueue(name)
            return
        if self._forgotten.covers(name, arrived):
            return
        try:
            if len(payload) > MAX_REPORT_BYTES:
                raise validate.malformed("size")
            report = decode_report(payload)
            if (report.host, report.boot, float(report.uptime), float(report.time)) != (
                fqdn,
                boot,
                uptime,
                time,
            ):
                raise validate.malformed("summary")
            with self.context:
                balancer.take_report(report, max(arrived, host.arrived) if host else arrived)
        except ReportError as error:
            if error.cause not in ("outdated", "duplicate"):
                cause = error.cause if error.cause in _CAUSES else "malformed"
                raise validate.Refused(cause, error.message) from None

    def keys(self) -> Iterable[str]:
        return ()

    def unqueue(self, key: str) -> None:
        super().unqueue(key)
        self._queued_bytes -= len(self._bodies.pop(key, b""))

    def put_back(self, key: str, body: bytes) -> None:
        if key in self._bodies:
            return
        self._bodies[key] = body
        self._queued_bytes += len(body)
        self.queue(key)
        while self._queued_bytes > MAX_QUEUED_BYTES:
            self.unqueue(next(iter(self.unsent)))

    def next_message(self) -> tuple[str, bytes] | None:
        if not self.unsent:
            return None
        key = next(iter(self.unsent))
        body = self._bodies[key]
        self.unqueue(key)
        return key, body
