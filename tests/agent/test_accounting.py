"""Detached work reaches history once: the real accounting and real servers, around a made-up host."""

import random

import msgspec
import pytest

from ballast.agent.accounting import Accounting
from ballast.agent.sources.sessions import Scan, UserScan
from ballast.common.report import check_report
from tests.balancer.pool import Pool
from tests.e2e.site import make_report
from tests.server.cluster.simulation import World

ANA, GB, DAY = 1001, 1 << 18, 86400  # ram is in 4 kB


class Host:
    """One user's trees of processes, each with the CPUs that it keeps busy."""

    def __init__(self):
        self.accounting, self.uptime, self.trees, self.used, self.ids = Accounting(), 1000, {}, 0, 0

    def start(self, kind, cpus=0.0, ram=0):
        self.ids += 1
        self.trees[self.ids] = {"kind": kind, "cpus": cpus, "ram": ram, "cpu": 0, "start": self.uptime + 2}
        return self.ids

    def report(self, seconds=10):
        self.uptime += seconds
        user = UserScan()
        for number, tree in self.trees.items():
            tree["cpu"] += (jiffies := round(tree["cpus"] * 100 * seconds))
            self.used += jiffies
            row = [number, ANA, tree["cpu"], 0, tree["ram"], self.uptime - tree["start"], *[0] * 6]
            getattr(user, tree["kind"]).append(row)
            user.memory += tree["ram"] * 4096
        scan = Scan(self.uptime, {ANA: user} if self.trees else {})
        self.accounting = msgspec.msgpack.decode(msgspec.msgpack.encode(self.accounting), type=Accounting)
        usage, credits = self.accounting.take(scan)
        fields = {
            "time": self.uptime,
            "uptime": self.uptime,
            "detached": [[ANA, len(user.work)]] * bool(user.work),
        }
        return check_report(make_report("n1", sessions=scan.sessions, usage=usage, credits=credits, **fields))


class Site:
    def __init__(self):
        self.host, self.pool, self.trees = (host := Host()), Pool(), host.trees
        self.run()

    def run(self, reports=1, seconds=10):
        for _ in range(reports):
            self.pool.now += seconds
            self.last = self.host.report(seconds)
            self.pool.balancer.take_report(self.last, self.pool.now)

    def visit(self):
        session = self.host.start("sessions")
        self.run()
        del self.trees[session]
        self.run()

    def __getitem__(self, figure):
        return self.pool.balancer.history.figure(ANA, figure)


@pytest.fixture
def site():
    return Site()


def test_work_in_tmux_counts_as_work_in_the_shell_does():
    shell, tmux = Site(), Site()
    shell.host.start("sessions", 2, GB)
    tmux.host.start("sessions")
    tmux.host.start("work", 2, GB)
    for each in (shell, tmux):
        each.run(30)
        each.trees.clear()
        each.run()
    for figure in ("cpu", "ram", "time", "sessions"):
        assert tmux[figure] == pytest.approx(shell[figure], rel=0.01)
    tmux.pool.pick(ANA)
    assert tmux.pool.term("n1", "pending_load") == pytest.approx(2, rel=0.01)


def test_a_nohup_job_is_not_counted_again_when_it_leaves_its_session(site):
    other = site.host.start("sessions")
    session = site.host.start("sessions", 1, GB)
    site.run(10)
    site.trees[100] = site.trees.pop(session) | {"kind": "work"}
    site.run(10)
    del site.trees[100], site.trees[other]
    site.run()
    assert (site["sessions"], site["cpu"] * 2, site["ram"] * 2) == (2, site.host.used, GB)


def test_a_job_that_runs_for_weeks_counts_as_it_goes_and_a_day_at_a_time(site):
    site.host.start("work", 4, 20 * GB)
    site.visit()
    site.run(60)
    assert site["sessions"] == 1 and site["cpu"] > 0.85 * site.host.used
    site.run(21 * 24 * 2, 1800)
    assert site["sessions"] == 21 and site["cpu"] * 21 == pytest.approx(site.host.used, rel=0.001)
    assert (site["cpu"] / site["time"], site["ram"]) == (pytest.approx(400, rel=0.001), 20 * GB)
    assert len(site.last.credits) <= 2


def test_an_idle_tmux_adds_no_sessions_time_or_memory(site):
    site.host.start("work", 0, 20 * GB)
    for _ in range(4):
        site.visit()
    site.run(14 * 4, DAY // 4)
    assert (site["sessions"], site["time"], site["ram"] * 4) == (4, 8, 20 * GB)
    assert site.last.credits == []


def test_a_login_that_no_sample_saw_is_counted_by_the_job_that_it_left(site):
    job = site.host.start("work", 1, GB)
    site.run(3)
    del site.trees[job]
    site.run()
    assert (site["sessions"], site["cpu"], site["ram"], site["time"]) == (1, 3000, GB, 30)


def test_a_child_that_is_reaped_in_the_middle_of_a_scan_is_not_counted_twice(site):
    tree = site.trees[site.host.start("work", 1)]
    site.run(100)
    for change in (-90_000, 90_000):
        tree["cpu"] += change
        site.run()
    site.trees.clear()
    site.run()
    assert site["cpu"] == site.host.used


def test_a_steady_job_changes_its_listed_figures_seldom(site):
    site.host.start("work", 1)
    site.run(360)
    listed = set()
    for _ in range(360):
        site.run()
        listed.update(site.last.credits)
    assert len(listed) <= 7


def test_an_agent_that_has_lost_its_state_or_a_server_its_host_counts_nothing_again(site):
    site.host.start("work", 1)
    site.run(100)
    site.host.accounting = Accounting()
    site.run(100)
    site.pool.balancer.forget_host("n1")
    site.run(100)
    site.trees.clear()
    site.run()
    assert 0.95 * site.host.used < site["cpu"] * site["sessions"] <= site.host.used


def test_who_is_on_a_host_whose_agent_sends_sessions_alone():
    pool = Pool()
    sessions = [[number, ANA, 500, 0, 3, 10, *[0] * 6] for number in (1, 2)]
    users = pool.balancer.usage.on_host(pool.report("n1", sessions=sessions, detached=[[ANA, 4], [1002, 1]]))
    assert [(use.sessions, use.detached, use.cpus, use.memory, use.whole) for use in users.values()] == [
        (2, 4, 1, 6 * 4096, False),
        (0, 1, None, None, False),
    ]


@pytest.mark.parametrize("clustered", [False, True])
@pytest.mark.parametrize("seed", range(5))
def test_work_is_counted_once_through_lost_reports_restarts_and_partitions(seed, clustered, tmp_path):
    world, host, rng = World(tmp_path, seed), Host(), random.Random(seed)
    servers = [world.server(clustered=clustered) for _ in range(3 if clustered else 1)]

    def tell(*targets, stripped=False):
        world.time += 10
        report = host.report()
        for server in targets:
            if stripped:  # as an older server passes it on, ahead of the agent's own
                server.take(msgspec.structs.replace(report, usage=None, credits=[]))
            server.take(report)

    tell(*servers)
    for _ in range(150):
        luck, server = rng.random(), rng.choice(servers)
        if luck < 0.2:
            host.start(rng.choice(["sessions", "work"]), rng.choice([0.5, 1, 3]), rng.randrange(GB))
        elif luck < 0.4 and host.trees:
            del host.trees[rng.choice(list(host.trees))]
        elif luck < 0.45:
            server.restart(clustered)
        elif clustered and luck < 0.5:
            server.disconnect()
        elif clustered and luck < 0.6:
            world.heal()
        # A session is counted by its last sample, which some server must hear.
        may_be_lost = all(tree["kind"] == "work" for tree in host.trees.values())
        tell(
            *rng.sample(servers, rng.randint(0 if may_be_lost else 1, len(servers))),
            stripped=clustered and luck < 0.3,
        )
    host.trees.clear()
    tell(*servers)
    if clustered:
        world.heal()
    assert [server.history()[ANA][0] for server in servers] == [host.used] * len(servers)
