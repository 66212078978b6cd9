"""What release 3.0.0 stores and sends, written out here by its layouts, so that no build of it is needed."""

import contextlib
import json
import socket
import sqlite3
import struct
import time

import msgpack
import pytest

from ballast.common import wire
from ballast.server.cluster.replica import STREAMS
from tests.e2e.site import Site, send_report, session
from tests.server.cluster.simulation import Agent, World

SCHEMA = """
CREATE TABLE users (
    uid INTEGER PRIMARY KEY, cpu REAL, mem REAL, ram REAL, time REAL, io_bytes REAL, io_ops REAL,
    io_reads REAL, io_read_bytes REAL, io_writes REAL, io_write_bytes REAL, sessions REAL
);
CREATE TABLE hosts (host TEXT PRIMARY KEY, arrived REAL, state BLOB);
CREATE TABLE landings (alias TEXT, uid INTEGER, host TEXT, since REAL, PRIMARY KEY (alias, uid)) WITHOUT ROWID;
CREATE TABLE drains (host TEXT PRIMARY KEY, reason TEXT, since REAL, until REAL);
CREATE TABLE extras (part TEXT, key TEXT, value BLOB, PRIMARY KEY (part, key));
PRAGMA application_id = 0x42414C4C;
PRAGMA user_version = 1;
"""
ORIGIN = b"released"


def report(host, pools=("login",), sessions=(), uptime=100.0):
    return msgpack.packb(
        {"v": 1, "host": host, "pools": pools, "time": 5.0, "boot": f"boot-{host}", "uptime": uptime}
        | {"numbers": {"load_1": 1}, "texts": {}, "devices": {}, "sessions": sessions, "detached": []}
        | {"addresses": [], "out": ""}
    )


def host_row(name, pools=("login",), sessions=(), peaks=()):
    state = {
        "report": report(name, pools, sessions),
        "numbers": {"load_1": 1, "sessions": len(sessions), "pending": 0.0},
        "texts": {"host": name, "fqdn": name, "alias": " ".join(pools), "rack": "r1"},
        "peaks": struct.pack(f"<{len(peaks)}d", *peaks),
    }
    return name, time.time(), msgpack.packb(state)


def write_database(path, **tables):
    with contextlib.closing(sqlite3.connect(path)) as database, database:
        database.executescript(SCHEMA)
        for table, rows in tables.items():
            database.executemany(f"INSERT INTO {table} VALUES ({','.join('?' * len(rows[0]))})", rows)


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    site = Site(tmp_path_factory.mktemp("site"), policy_login="load_1", host_timeout="1h")
    write_database(
        site.database,
        users=[(1000, 60, 0, 0, 20, 0, 0, 0, 0, 0, 0, 2)],
        hosts=[
            host_row("n1", sessions=[session(7, 1001, cpu=4, mem=1, ram=1)], peaks=[300, 200]),
            host_row("n2"),
            host_row("n3"),
            host_row("added", pools=()),  # by ballastd --add
        ],
        landings=[("login", 1000, "n2", time.time())],
        drains=[("n3", "fans", time.time(), time.time() + 3600)],
        extras=[("added", "note", b"kept")],
    )
    with site:
        yield site


def command(site, name, **arguments):
    """As that release's ballastctl."""
    with socket.socket(socket.AF_UNIX) as connection, contextlib.chdir(site.folder):
        connection.connect(f"{site.database.name}.sock")
        connection.sendall(json.dumps({"v": 1, "command": name, "arguments": arguments}).encode() + b"\n")
        with connection.makefile() as stream:
            return json.loads(stream.readline())["result"]


def test_its_database_opens_whole(site):
    hosts = {host["host"]: (host["state"], host["reason"]) for host in command(site, "status")["hosts"]}
    assert hosts == {"added": ("up", ""), "n1": ("up", ""), "n2": ("up", ""), "n3": ("drained", "fans")}
    keys = {key: value for chunk in command(site, "dump", pattern=None) for key, _, value in chunk}
    assert (keys["note"], keys["added:rack"], site.ask("login-last 1000")) == ("kept", "r1", "n2")
    assert send_report(site.address, report("n1", uptime=160.0)) == wire.ACCEPTED  # the open session ends
    users = {user["uid"]: (user["cpu"], user["mem"], user["ram"]) for user in command(site, "users")["users"]}
    assert users == {1000: (30, 0, 0), 1001: (4, 300, 200)}


def test_its_ballastctl_finds_every_field_that_it_reads(site):
    status = command(site, "status")
    asked = {"args": [], "uid": 1000, "gid": 50, "client_ip": "127.0.0.1", "policy": None, "detail": 10}
    explanation = command(site, "explain", alias="login", **asked)
    for answer, fields in [
        (status, "server aliases users hosts"),
        (status["server"], "version uptime store reload_fault refused_reports policy_errors parts"),
        (status["aliases"]["login"], "policy pools sticky"),
        (status["hosts"][0], "host pools aliases state reason drain_remaining age cpus cpu_percent load_1"),
        (status["hosts"][0], "ram_total mem sessions pending"),
        (explanation, "alias policy warnings uid args winner outcome notice tied hosts"),
        (explanation["hosts"][0], "host state reason value error terms missing branches"),
        (command(site, "drain", host="n2", reason="", seconds=None), "host drained reason drain_remaining"),
        (command(site, "undrain", host="n2"), "host drained was_drained"),
        (command(site, "save"), ""),
    ]:
        assert set(fields.split()) - answer.keys() == set()


def cluster_records(stamp):
    """Each as its stream, kind, key and body."""
    head = stamp.to_bytes(8)
    return [
        ("hosts", "drain", "n1", head + msgpack.packb([ORIGIN, "fans", stamp, 0])),
        ("users", "landing", "login.1000", head + msgpack.packb([ORIGIN, "n1", "", stamp, stamp])),
        ("users", "user", "1000", struct.pack(">qq11d", 0, 1, 60, 0, 0, 20, 0, 0, 0, 0, 0, 0, 2)),
        ("sessions", "session", "2a", struct.pack(">QqI10Q", 0x2A, stamp, 1000, 6, 0, 0, 1, *[0] * 6)),
    ]


@pytest.mark.parametrize("source", ["NATS", "database"])
def test_the_records_of_its_cluster_are_taken_and_written_back_as_they_were(tmp_path, source):
    world = World(tmp_path)
    records = cluster_records(int((world.time - 60) * 1e6))
    if source == "NATS":
        for record in records:
            world.store(*record)
    else:
        meta = ("cluster", "meta", struct.pack(">Hq", 1, int((world.time - 1) * 1e6)))
        write_database(
            tmp_path / "s0.sqlite",
            users=[(1000, 66, 0, 0, 21, 0, 0, 0, 0, 0, 0, 3)],
            landings=[("login", 1000, "n1", world.time - 60)],
            drains=[("n1", "fans", world.time - 60, None)],
            extras=[meta, *(("cluster", f"{kind}/{key}", body) for _, kind, key, body in records)],
        )
    server = world.server()
    world.heal()
    assert (server.drains(), server.last_hosts()) == ({"n1": "fans"}, {("login", 1000): "n1"})
    assert server.counts() == {1000: 3}
    world.lose_data()
    world.heal()
    written = {body for stream in STREAMS for _, body in world.streams[stream].values()}
    assert written == {body for *_, body in records}


def test_reports_and_picks_pass_between_its_servers_and_ours(tmp_path):
    world = World(tmp_path)
    server = world.server()
    world.heal()
    header = [ORIGIN, int(world.time * 1e6), "n1", "boot-n1", 100.0, 5.0]
    world.store("hosts", "report", "n1", msgpack.packb([*header, report("n1")]))
    Agent(world, "n2").report(server)
    world.settle()
    assert server.state("n1") == "up"

    *ours, payload = msgpack.unpackb(world.streams["hosts"]["report", "n2"][1])
    assert list(map(type, ours)) == list(map(type, header))
    assert msgpack.unpackb(payload).keys() >= msgpack.unpackb(report("n1")).keys()
    server.pick(1000)
    picks, _ = msgpack.unpackb(dict(server.replica.live.outgoing())["picks"])[3]
    assert list(map(type, picks[0][:3])) == [str, int, float]
