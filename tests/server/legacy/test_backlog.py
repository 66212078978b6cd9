import asyncio
import threading

from ballast.server.legacy import backlog
from tests.e2e.site import KEY, Site
from tests.server.legacy.old import OldPool, dumped, fields, pairs, perl_line, plain_line, process, send
from tests.support import wait_for

HEAD = process(20, 10, 1001, "sshd")
BUSY = [HEAD, *(process(pid, 20, 1001, "cc", cpu=1) for pid in range(100, 1100))]


class Watched:
    def __init__(self):
        self.pool, self.events = OldPool(), asyncio.Queue()
        self.backlog = backlog.Backlog(
            self.pool.intake, self.take, lambda error, _: self.events.put_nowait(error.cause)
        )

    def take(self, report, peer):
        self.pool.balancer.take_report(report, self.pool.now)
        self.events.put_nowait(report.sessions[0][2])

    async def offer(self, *lines):
        for line in lines:
            self.backlog.offer(line, [], "192.0.2.1")
        return [await asyncio.wait_for(self.events.get(), 60) for _ in lines]


async def test_reports_keep_their_order_and_totals_whatever_their_length():
    lines = [plain_line(fields(processes=BUSY)), b"#bad", plain_line(fields(uptime=1060, processes=[HEAD]))]
    assert await Watched().offer(*lines) == [1000, "malformed", 1000]


async def test_the_loop_serves_others_while_a_long_report_is_read(monkeypatch):
    watched, was_read, served = Watched(), threading.Event(), threading.Event()
    read = watched.pool.intake.to_report

    def slowly(*args):
        report = read(*args)
        was_read.set()
        assert served.wait(60)
        return report

    monkeypatch.setattr(watched.pool.intake, "to_report", slowly)
    offered = asyncio.create_task(watched.offer(plain_line(fields(processes=BUSY))))
    await asyncio.to_thread(was_read.wait, 60)
    watched.pool.report("new")
    assert watched.pool.pick() == "new"
    served.set()
    assert await offered == [1000]
    assert await watched.offer(plain_line(fields(uptime=1060, processes=[HEAD]))) == [1000]


async def test_what_waits_is_bounded(monkeypatch):
    watched, line = Watched(), plain_line(fields(processes=BUSY))
    monkeypatch.setattr(backlog, "MAX_WAITING_BYTES", len(line) * 5 // 2)
    for _ in range(2):
        assert await watched.offer(line, line, line) == ["limit", 1000, 1000]


def test_a_busy_hosts_report_reaches_a_real_server(tmp_path):
    with Site(tmp_path, legacy_agents=1, policy_login="cpu") as site:
        send(site, perl_line(fields(processes=BUSY), KEY))
        wait_for(lambda: site.ask("login 1") == "n1")
        assert pairs(dumped(site, "sid")["n1:sid_20"])["cpu"] == 1000
