"""Renames, accounts, usage and misses, on several servers."""

import pytest

from tests.e2e.site import make_report, session
from tests.server.cluster.simulation import World


@pytest.fixture
def world(tmp_path):
    world = World(tmp_path)
    world.server(), world.server(), world.server()
    world.heal()
    return world


def report(world, servers, host, **fields):
    world.time += 20
    fields = {"boot": "b1", "machine": "m1", "load": 0, "time": world.time, **fields}
    for server in servers:
        server.take(make_report(host, uptime=world.time - 1.7e9, **fields))
    world.settle()


def states(world):
    return [{name: server.state(name) for name in server.core.hosts.by_name} for server in world.servers]


RENAMES = [("n1", "n1.example.org"), ("n1.example.org", "n1"), ("n1", "other"), ("N1", "n1")]


@pytest.mark.parametrize("hearers", [slice(1), slice(1, 2), slice(3)], ids=["drainer", "another", "all"])
@pytest.mark.parametrize(("old", "new"), RENAMES)
def test_a_drain_follows_a_renamed_machine_on_every_server(world, old, new, hearers):
    first, _, last = world.servers
    report(world, world.servers[hearers], old)
    first.drain(old)
    world.settle()
    for _ in range(12):  # until the old name is stale
        report(world, world.servers[hearers], new)
        assert [each[new] for each in states(world)] == ["drained"] * 3
    world.server()
    first.restart()
    world.heal()
    assert states(world) == [{new: "drained"}] * 4
    last.undrain(new)
    world.settle()
    world.server()
    world.heal()
    assert states(world) == [{new: "up"}] * 5


@pytest.mark.parametrize(("old", "new"), RENAMES)
@pytest.mark.parametrize("drainer", [0, 1])
def test_so_it_does_if_the_servers_were_apart_meanwhile(world, old, new, drainer):
    report(world, world.servers[:1], old)
    world.servers[1].disconnect()
    world.servers[drainer].drain(old)
    report(world, world.servers[:1], new)
    world.heal()
    for _ in range(12):
        report(world, world.servers[:1], new)
        assert [each[new] for each in states(world)] == ["drained"] * 3


@pytest.mark.parametrize("seed", range(10))
def test_a_rename_among_partitions_and_restarts_loses_no_drain(tmp_path, seed):
    world = World(tmp_path, seed)
    rng, servers = world.rng, [world.server() for _ in range(3)]
    (old, new), renamed_at = rng.choice(RENAMES), rng.randrange(6)
    world.heal()
    report(world, servers, old)
    servers[0].drain(old)
    for step in range(6):
        server = rng.choice(servers)
        rng.choice([server.disconnect, server.restart, world.heal])()
        report(world, rng.sample(servers, rng.randint(1, 3)), old if step < renamed_at else new)
    world.heal()
    for _ in range(12):
        report(world, servers[:1], new)
    assert [each[new] for each in states(world)] == ["drained"] * 3
    rng.choice(servers).undrain(new)
    report(world, servers[:1], new)
    assert [each[new] for each in states(world)] == ["up"] * 3


@pytest.mark.parametrize(("old", "new"), RENAMES)
@pytest.mark.parametrize("hearers", [slice(1), slice(3)], ids=["one", "all"])
def test_a_session_that_outlasts_a_rename_counts_once(world, old, new, hearers):
    report(world, world.servers[hearers], old, sessions=[session(1, 1000, cpu=5)])
    for _ in range(12):
        report(world, world.servers[hearers], new, sessions=[session(1, 1000, cpu=9)])
    report(world, world.servers[hearers], new)
    assert [server.counts() for server in world.servers] == [{1000: 1}] * 3


def test_faults_accounts_and_usage_reach_the_servers_that_the_agent_did_not(world):
    fields = {"accounts": [(1000, "ana", 50)], "usage": [(1000, 7, 1500, 4096)], "faults": {"/home": "hangs"}}
    report(world, world.servers[:1], "n1", sessions=[session(1, 1000)], **fields)
    world.server()
    world.servers[1].restart()
    world.heal()
    for server in world.servers:
        use = server.core.usage.on_host(server.core.hosts.by_name["n1"])[1000]
        assert (server.state("n1"), server.core.accounts.named("ana").uid, use.cpus) == (
            "degraded",
            1000,
            1.5,
        )


@pytest.mark.parametrize("hearers", [slice(1), slice(3)], ids=["one", "all"])
def test_detached_work_is_credited_once(world, hearers):
    usage, since = [(1000, 0, 0, 0)], int(world.time - 1.7e9) + 40
    report(world, world.servers[hearers], "n1", sessions=[session(1, 1000, cpu=10)], usage=usage)
    for cpu in (10, 50, 90):
        credits = [(*session(1, 1000, cpu=cpu), since)]
        report(world, world.servers[hearers], "n1", usage=usage, credits=credits)
    totals = [server.history()[1000] for server in world.servers]
    assert [(each[0], each[-1]) for each in totals] == [(90, 1)] * 3


def test_every_server_counts_a_login_that_missed_and_none_counts_a_lookup(world):
    report(world, world.servers[:1], "n1")
    for uid, server in enumerate(world.servers, 1000):
        server.pick(uid)
        server.pick(uid + 100, expects_login=False)
    world.settle()
    report(world, world.servers[:1], "n1")
    missed = [server.core.misses.users_of(server.core.hosts.by_name["n1"].row) for server in world.servers]
    assert missed == [3, 3, 3]
