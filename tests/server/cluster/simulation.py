"""Real balancers, databases and replicas, around a model of NATS and clocks that the test moves."""

import contextlib
import random
from collections import deque
from unittest import mock

from ballast.balancer.balancer import Balancer
from ballast.balancer.model import Request
from ballast.balancer.rules import read_rules
from ballast.common.config import Config
from ballast.common.report import ReportError, decode_report, encode_report
from ballast.server import commands
from ballast.server.cluster.clock import StampClock
from ballast.server.cluster.replica import STREAMS, Replica
from ballast.server.store import changes, files, schema
from tests.e2e.site import make_report, session

RULES = "policy_login load + pending\nsticky_pin 600\npolicy_pin load\ndata_alias_pin login\n"


class World:
    def __init__(self, folder, seed=0):
        self.folder, self.rng, self.time = folder, random.Random(seed), 1_800_000_000.0
        self.servers, self.serial = [], 0
        self.streams = {stream: {} for stream in STREAMS}  # (kind, key) -> (position, body), oldest first

    def server(self, **options):
        self.servers.append(Server(self, f"s{len(self.servers)}", **options))
        return self.servers[-1]

    def store(self, stream, kind, key, body):
        self.serial += 1
        self.streams[stream].pop((kind, key), None)
        self.streams[stream][kind, key] = self.serial, body

    def lose_data(self):
        self.streams = {stream: {} for stream in STREAMS}
        for server in self.servers:
            server.disconnect()

    def settle(self):
        """Runs the connected servers until none has anything to say."""
        for _ in range(1000):
            before, connected = self.serial, [server for server in self.servers if server.connected]
            for server in connected * 3:
                self.time += 0.001
                server.step()
            if before == self.serial:
                if not any(server.replica.backlog() for server in connected):
                    return
                self.time += 1
        raise AssertionError("the servers never fall silent")

    def heal(self):
        for server in self.servers:
            if not server.connected:
                server.connect()
        self.settle()


class Server:
    """`skew` is how far its clock is ahead. `clustered=False` is a server without cluster_url."""

    def __init__(self, world, name, skew=0.0, limit=1000, clustered=True, rules=RULES):
        self.world, self.name, self.skew, self.limit, self.rules = world, name, skew, limit, rules
        self.path = str(world.folder / f"{name}.sqlite")
        self.start(clustered)

    def now(self):
        return self.world.time - self._booted

    def wall(self):
        return self.world.time + self.skew

    def _own_clock(self):
        return mock.patch.object(changes, "epoch_offset", lambda: self._booted + self.skew)

    def start(self, clustered=True):
        """From the database alone: without `save` first, this is kill -9."""
        self._booted = self.world.time - self.world.rng.uniform(10, 1000)
        self.core = Balancer(read_rules(Config("rc", self.rules)), random.Random(0))
        with self._own_clock():
            self.unsaved = changes.UnsavedChanges(self.core)
        self.unsaved.restore(self.path, self.now())
        self.replica = None
        self.disconnect()
        if clustered:
            clock = StampClock(self.world.rng.randbytes(8), self.now, self.wall)
            self.replica = Replica(self.core, clock, self._put_extra, self.name, self.limit)
            self.replica.attach(self.unsaved.extras.pop("cluster", {}))

    def _put_extra(self, key, value):
        self.unsaved.put_extra("cluster", key, value)

    def save(self):
        with self._own_clock(), contextlib.closing(files.open_to_write(self.path)) as database:
            database.execute("PRAGMA synchronous = OFF")
            schema.write(database, self.unsaved.take())

    def restart(self, clustered=True):
        self.save()
        self.world.time += 1
        self.start(clustered)

    def disconnect(self):
        self.connected, self.inbox, self._positions, self._caught_up = False, deque(), {}, set()

    def connect(self):
        self.disconnect()
        self.connected = True
        self.replica.live.ping_soon()
        for _ in range(4):
            self.world.time += 0.03
            for server in self.world.servers * 2:
                server.talk()
        for stream in STREAMS:
            self.replica.begin_reading(stream)

    def talk(self):
        if not self.connected:
            return
        while self.inbox:
            self.replica.live.receive(*self.inbox.popleft())
        for message in self.replica.live.outgoing():
            for other in self.world.servers:
                if other is not self and other.connected:
                    other.inbox.append(message)

    def read(self, stream, most=None):
        position = self._positions.get(stream, 0)
        unread = [item for item in self.world.streams[stream].items() if item[1][0] > position]
        for (kind, key), (self._positions[stream], body) in unread[:most]:
            self.replica.receive(kind, key, body)
        if stream not in self._caught_up and (most is None or most >= len(unread)):
            list(self.replica.reconcile(stream))
            self._caught_up.add(stream)

    def write(self, stream):
        while stream in self._caught_up and (message := self.replica.next_message(stream)):
            self.world.store(stream, *message)

    def step(self):
        self.talk()
        for stream in STREAMS:
            self.read(stream)
            self.write(stream)
        list(self.replica.sessions.fold())

    def take(self, report):
        with contextlib.suppress(ReportError):
            self.core.take_report(decode_report(encode_report(report)), self.now())

    def pick(self, uid, alias="login", **fields):
        self.world.time += 0.001
        return self.core.pick(Request(alias, uid, **fields), self.now()).host

    def drain(self, host, **arguments):
        commands.drain(self.core, self.now(), host, **arguments)

    def undrain(self, host):
        commands.undrain(self.core, self.now(), host)

    def state(self, host):
        return self.core.hosts.state(self.core.hosts.by_name[host], self.now())[0]

    def history(self):
        return {uid: list(self.core.history.totals(uid)) for uid in self.core.history.uids()}

    def counts(self):
        return {uid: totals[-1] for uid, totals in self.history().items()}

    def drains(self):
        self.core.end_drains(self.now())
        return {host: drain.reason for host, drain in self.core.hosts.drains.items()}

    def last_hosts(self):
        return {(alias, uid): last_host.host for alias, uid, last_host in self.core.last_hosts}


class Agent:
    def __init__(self, world, host, load=0):
        self.world, self.host, self.load, self.open, self._ids = world, host, load, {}, 0
        self.boot, self.booted = f"boot-{self.host}", world.time

    def login(self, uid, cpu=10):
        self._ids += 1
        self.open[self._ids] = session(self._ids, uid, cpu=cpu)
        return self._ids

    def logout(self, identifier):
        del self.open[identifier]

    def reboot(self):
        self.boot, self.booted, self.open, self._ids = self.boot + "+", self.world.time, {}, 0

    def report(self, *servers):
        self.world.time += 1
        now = self.world.time
        fields = {"time": now, "uptime": now - self.booted, "boot": self.boot, "load": self.load}
        for server in servers:
            self.world.time += 0.001
            server.take(make_report(self.host, sessions=self.open.values(), **fields))

    def whole_session(self, uid, *servers, cpu=10):
        identifier = self.login(uid, cpu)
        self.report(*servers)
        self.logout(identifier)
        self.report(*servers)
