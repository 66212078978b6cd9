"""What several servers promise, on a model of NATS that can be cut, emptied and slowed at will."""

import shutil

import pytest

from ballast.balancer.rules import read_rules
from ballast.common.config import Config
from ballast.common.errors import BallastError
from ballast.server.cluster import register_topics as latest
from ballast.server.cluster import reports
from ballast.server.cluster.replica import STREAMS
from tests.server.cluster.simulation import RULES, Agent, World

DAY = 86400


@pytest.fixture
def world(tmp_path):
    return World(tmp_path)


@pytest.fixture
def trio(world):
    servers = [world.server() for _ in range(3)]
    world.heal()
    return servers


def agreed(world, view):
    first, *others = (getattr(server, view)() for server in world.servers)
    assert all(other == first for other in others), [first, *others]
    return first


def pool(world, server):
    agents = [Agent(world, f"n{index}", load=index / 10) for index in range(3)]
    for agent in agents:
        agent.report(server)
    world.settle()
    return agents


def history(sessions):
    return [10.0 * sessions, 0, 0, sessions, 0, 0, 0, 0, 0, 0, sessions]


@pytest.mark.parametrize("seed", range(25))
def test_each_session_is_counted_once_through_any_run_of_faults(tmp_path, seed):
    world = World(tmp_path, seed)
    rng, agents, seen = world.rng, [Agent(world, f"n{index}") for index in range(3)], {}
    servers = [world.server(skew=rng.choice([0, 0, rng.uniform(-1500, 1500)])) for _ in range(3)]
    for _ in range(300):
        agent, server, luck = rng.choice(agents), rng.choice(servers), rng.random()
        if luck < 0.3:
            for identifier in [each for each in agent.open if rng.random() < 0.4]:
                agent.logout(identifier)
            for _ in range(rng.randrange(3)):
                agent.login(rng.randrange(4), cpu=rng.randrange(1000))
            targets = rng.sample(servers, rng.randint(1, 3))
            agent.report(*targets)
            targets[0].save()  # the others may forget it in a crash
            seen |= {(agent.host, agent.boot, row[0]): row for row in agent.open.values()}
        elif luck < 0.31:
            world.time += 3600  # more than the clocks differ
            agent.reboot()
        elif luck < 0.4:
            server.pick(rng.randrange(4), rng.choice(["login", "pin"]))
        elif luck < 0.45 and agent.host in server.core.hosts.by_name:
            server.drain(agent.host, reason=str(luck)) if rng.random() < 0.5 else server.undrain(agent.host)
        elif luck < 0.5:
            server.disconnect()
        elif luck < 0.54:
            server.start()
        elif luck < 0.56:
            world.lose_data()
        elif luck < 0.6:
            server.save()
        elif not server.connected:
            server.connect()
        else:
            server.talk()
            server.read(rng.choice(STREAMS), rng.choice([1, 3, None]))
            server.write(rng.choice(STREAMS))
    for agent in agents:
        agent.open.clear()
        agent.report(rng.choice(servers))
    world.server()
    world.heal()

    expected = {}
    for _, uid, cpu, *_ in seen.values():
        totals = expected.setdefault(uid, history(0))
        totals[0], totals[3], totals[-1] = totals[0] + cpu, totals[3] + 1, totals[-1] + 1
    assert agreed(world, "history") == expected
    before = agreed(world, "drains"), agreed(world, "last_hosts")
    world.time += 8 * DAY
    for server in world.servers:
        server.restart()
    world.heal()
    assert not any(server.replica.users.ledger.entries for server in world.servers)
    assert (agreed(world, "history"), agreed(world, "drains"), agreed(world, "last_hosts")) == (
        expected,
        *before,
    )


def test_one_message_tells_of_a_session_that_every_server_saw_end(world, trio):
    agent = Agent(world, "n1")
    identifier = agent.login(7)
    agent.report(trio[0])
    world.settle()
    agent.logout(identifier)
    agent.report(trio[1])
    world.settle()
    assert agreed(world, "counts") == {7: 1}
    assert len(world.streams["sessions"]) == 1


def test_the_fullest_view_of_a_session_is_the_one_counted(world, trio):
    agent = Agent(world, "n1")
    identifier = agent.login(7, cpu=10)
    trio[2].disconnect()
    agent.report(*trio)
    agent.open[identifier][2] = 500
    agent.report(trio[2])
    agent.logout(identifier)
    agent.report(trio[0])
    world.settle()
    assert trio[1].history()[7][0] == 10
    world.heal()
    assert agreed(world, "history")[7][0] == 500


def test_a_cut_off_server_counts_for_itself_meanwhile(world, trio):
    trio[0].disconnect()
    Agent(world, "n1").whole_session(7, trio[0])
    assert trio[0].counts() == {7: 1}


def test_servers_with_the_same_history_join_one_by_one_while_sessions_end(world):
    servers, agent = [world.server(clustered=False) for _ in range(3)], Agent(world, "n1")
    for server in servers:
        server.core.set_user(7, history(1000))
    for server in servers:
        agent.whole_session(7, *servers)
        across = agent.login(7)
        agent.report(*servers)
        server.restart()
        server.connect()
        world.settle()
        agent.logout(across)
        agent.report(*servers)
        world.settle()
    assert agreed(world, "history") == {7: history(1006)}


@pytest.mark.parametrize(("own", "expected"), [(2, 12), (50, 50)])
def test_of_two_histories_the_longer_stands(world, trio, own, expected):
    trio[0].core.set_user(7, history(10))
    agent, joiner = Agent(world, "n1"), world.server(clustered=False)
    for _ in range(2):
        agent.whole_session(7, trio[0])
    world.settle()
    joiner.core.set_user(7, history(own))
    joiner.core.set_user(8, history(3))
    Agent(world, "n2").report(joiner)
    joiner.restart()
    world.heal()
    assert agreed(world, "counts") == {7: expected, 8: 3}


def test_an_import_counts_once_however_many_servers_get_it(world, trio):
    world.lose_data()
    for server, sessions in zip(trio, (100, 100, 90), strict=True):
        world.time += 1
        server.core.set_user(7, history(sessions))
    world.heal()
    assert agreed(world, "counts") == {7: 100}


def test_a_copied_database_and_a_restored_backup_count_nothing_twice(world, trio):
    agent = Agent(world, "n1")
    agent.whole_session(7, trio[0])
    lasting = agent.login(7)
    agent.report(trio[0])
    trio[0].save()
    copy = world.server()
    shutil.copy(trio[0].path, copy.path)
    agent.logout(lasting)
    agent.whole_session(7, trio[0])
    world.settle()
    for server in (trio[0], copy):
        server.start()
        agent.whole_session(7, server)
    world.heal()
    assert agreed(world, "counts") == {7: 5}


@pytest.mark.parametrize("limit", [1000, 5])
def test_a_server_that_was_away_for_too_long_counts_nothing_twice(world, limit):
    here, away = world.server(limit=limit), world.server(limit=limit)
    agent = Agent(world, "n1")
    lasting = agent.login(7)
    agent.report(here, away)
    world.heal()
    away.save()
    away.disconnect()
    agent.logout(lasting)
    for _ in range(20):
        world.time += DAY / 2 if limit == 1000 else 600
        agent.whole_session(7, here)
        world.settle()
    away.start()
    agent.report(away)
    world.heal()
    assert agreed(world, "counts") == {7: 21}


def test_queues_are_bounded_while_cut_off(world, monkeypatch):
    monkeypatch.setattr(reports, "MAX_QUEUED_BYTES", 2000)
    server, other = world.server(limit=10), world.server(limit=10)
    agents = [Agent(world, f"n{index}") for index in range(50)]
    for agent in agents * 4:
        agent.whole_session(7, server)
    for _ in range(12_000):
        server.pick(7)
    assert server.replica.backlog() < 50
    assert len(server.replica.users.ledger.entries) <= 20
    assert len(server.replica.live._picks) == 10_000
    world.heal()
    assert other.counts() == server.counts() == {7: 200}


@pytest.mark.parametrize("stopped", [False, True])
def test_a_purge_and_an_undrain_reach_a_server_that_was_away(world, trio, stopped):
    admin, _, away = trio
    agents = pool(world, admin)
    agents[0].whole_session(7, admin)
    admin.pick(7)
    admin.drain("n1")
    world.settle()
    assert away.counts() and away.last_hosts() and away.drains()
    away.disconnect()
    admin.restart(clustered=not stopped)
    admin.core.set_user(7, None)
    admin.core.set_last_host("login", 7, None)
    admin.core.forget_host("n2")
    admin.undrain("n1")
    admin.drain("n0", reason="new disk")
    admin.restart()
    world.server()
    world.heal()
    assert [agreed(world, view) for view in ("counts", "last_hosts", "drains")] == [
        {},
        {},
        {"n0": "new disk"},
    ]
    assert not any("n2" in server.core.hosts.by_name for server in world.servers)
    agents[2].whole_session(7, away)
    world.settle()
    assert agreed(world, "counts") == {7: 1}
    assert all(server.state("n2") == "up" for server in world.servers)


def test_a_session_that_is_open_during_a_purge_is_counted_afterwards(world, trio):
    agent = Agent(world, "n1")
    agent.whole_session(7, trio[1])
    identifier = agent.login(7)
    agent.report(trio[1])
    world.settle()
    trio[0].core.set_user(7, None)
    world.settle()
    agent.logout(identifier)
    agent.report(trio[1])
    world.settle()
    assert agreed(world, "counts") == {7: 1}


def test_a_change_of_use_fqdn_is_no_purge(world, trio):
    Agent(world, "n1.example.org").report(trio[0])
    world.settle()
    trio[0].core.configure(read_rules(Config("rc", RULES + "use_fqdn 0\n")))
    world.settle()
    assert trio[1].state("n1.example.org") == "up"


def test_a_timed_drain_that_runs_out_does_not_undo_a_newer_one(world, trio):
    pool(world, trio[0])
    trio[0].drain("n0", seconds=60)
    world.settle()
    trio[0].disconnect()
    trio[1].drain("n0", reason="longer")
    world.time += 100
    assert trio[0].drains() == {}
    trio[0].restart()
    world.heal()
    assert agreed(world, "drains") == {"n0": "longer"}


@pytest.mark.parametrize("skew", [0, -1200, 1200])
def test_ages_and_orders_hold_with_a_wrong_clock(world, skew):
    wrong, right = world.server(skew=skew), world.server()
    world.heal()
    right.disconnect()
    Agent(world, "dead").report(wrong)
    world.time += 150
    pool(world, wrong)
    wrong.drain("n2", seconds=100)
    world.time += 50
    world.heal()
    assert right.now() - right.core.hosts.by_name["n1"].arrived == pytest.approx(51, abs=2)
    assert right.core.hosts.drains["n2"].until - right.now() == pytest.approx(50, abs=2)
    assert [right.state(host) for host in ("dead", "n1")] == ["stale", "up"]
    for first, second in ((wrong, right), (right, wrong)):
        first.drain("n0")
        world.settle()
        second.undrain("n0")
        world.settle()
        assert "n0" not in agreed(world, "drains")


def test_a_replayed_report_revives_nothing_and_ends_no_session(world, trio):
    agent = Agent(world, "n1")
    agent.report(trio[0])
    world.settle()
    recording = world.streams["hosts"]["report", "n1"][1]
    agent.reboot()
    agent.login(7)
    agent.report(trio[0])
    world.settle()
    world.time += 1000
    world.store("hosts", "report", "n1", recording)
    world.server()
    world.heal()
    assert {server.state("n1") for server in world.servers} == {"stale"}
    assert agreed(world, "counts") == {}


def test_a_queued_report_does_not_replace_a_later_one_in_the_stream(world, trio):
    agent = Agent(world, "n1")
    trio[0].disconnect()
    agent.report(trio[0])
    agent.load = 5
    agent.report(trio[1])
    world.heal()
    newcomer = world.server()
    world.heal()
    assert newcomer.core.hosts.by_name["n1"].numbers["load"] == 5


def test_picks_elsewhere_are_pending_once(world, trio):
    agents, hosts = pool(world, trio[0]), []

    def pending():
        return [
            [host.numbers["pending"] for _, host in sorted(each.core.hosts.by_name.items())] for each in trio
        ]

    for uid, server in enumerate(trio):
        hosts.append(server.pick(uid))
        server.talk()
        trio[0].inbox *= 2  # a recording
        world.settle()
    assert hosts == ["n0", "n1", "n2"]
    assert pending() == [[1, 1, 1]] * 3
    assert trio[1].pick(2, failed=["n2"]) == "n0"
    agents[1].login(1)
    agents[1].report(trio[2])
    world.settle()
    assert pending() == [[2, 0, 1]] * 3


def test_last_and_sticky_hosts_follow_the_user(world, trio):
    agents = pool(world, trio[0])
    assert trio[0].pick(7) == trio[0].pick(7, "pin") == "n0"
    agents[0].load = 9
    agents[0].report(trio[1])
    world.time += 100
    world.settle()
    assert trio[1].pick(7, "pin") == trio[2].pick(7, last=True) == "n0"
    world.time += 550
    for agent in agents:
        agent.report(trio[0])
    world.settle()
    assert trio[2].pick(7, "pin") == "n1"


def test_a_flood_of_last_hosts_is_written_to_the_stream_at_a_bounded_rate(world, trio):
    pool(world, trio[0])
    for uid in range(900):
        trio[0].pick(uid)
    for server in trio:
        server.step()
    assert len(trio[2].last_hosts()) == 900
    assert len(world.streams["users"]) <= latest.LAST_HOSTS_PER_SECOND + 1
    world.settle()
    assert len(world.streams["users"]) == 900


def test_a_restart_with_nothing_new_writes_nothing(world, trio):
    agents = pool(world, trio[0])
    agents[0].whole_session(7, trio[0])
    trio[0].core.set_user(8, history(3))
    trio[1].pick(7)
    trio[2].drain("n1", seconds=500)
    world.settle()
    before = world.serial
    for server in trio:
        server.restart()
    world.heal()
    assert world.serial == before


@pytest.mark.parametrize(
    ("key", "value", "words"), [("meta", b"\0\2later", "from a newer Ballast"), ("user/7", b"?", "damaged")]
)
def test_records_that_cannot_be_read_stop_the_start(world, key, value, words):
    server = world.server()
    server.unsaved.put_extra("cluster", key, value)
    with pytest.raises(BallastError, match=words):
        server.restart()
