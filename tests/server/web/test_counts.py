import asyncio
import gzip

from aiohttp.test_utils import make_mocked_request
from hypothesis import given
from hypothesis import strategies as st

from ballast.balancer.model import Answer, Host, Request
from ballast.server.web.counts import Counts, LoadHistory
from ballast.server.web.sharing import SharedAnswers


@given(st.lists(st.tuples(st.integers(-4000, 9000), st.integers(0, 99)), max_size=40), st.integers(0, 9000))
def test_load_history_is_the_peak_of_each_of_the_last_60_minutes(steps, silence):
    history, peaks, now, latest = LoadHistory(0), {}, 0, 0
    for step, load in steps:  # a report from another server may be older than the latest
        now += step
        latest = max(latest, now)
        history.add(load, now)
        peaks[now // 60] = max(peaks.get(now // 60, 0), load)
    end = latest + silence
    assert history.last_hour(end) == [peaks.get(minute) for minute in range(end // 60 - 59, end // 60 + 1)]


def test_picks_leave_the_last_hour_but_not_the_totals():
    counts = Counts()
    counts.picked(Request("login"), Answer("fe1", "best"))
    picks = counts.picks["login"]
    seen = []
    for _ in range(61):
        seen.append((picks.by_host["fe1"].last_hour(), sum(picks.earlier_minutes) + picks.this_minute))
        list(counts.end_minute({"login"}))
    assert seen == [(1, 1)] * 60 + [(0, 0)]
    assert sum(picks.by_host["fe1"].by_outcome) == 1


def test_nothing_is_kept_of_a_forgotten_host_or_alias():
    counts = Counts()
    counts.note_load(Host("fe1", 0, numbers={"load_1": 1}))
    counts.picked(Request("login"), Answer("fe1", "best"))
    counts.picked(Request("made-up"), Answer(None, "no_policy"))
    counts.host_forgotten("fe1")
    assert {alias: dict(picks.by_host) for alias, picks in counts.picks.items()} == {"login": {}}
    assert counts.load_history("fe1", 0) == [None] * 60
    list(counts.end_minute(set()))
    assert not counts.picks


class Maker:
    def __init__(self, hosts):
        self.pacer, self.made, self.meanwhile = SharedAnswers(lambda: hosts), 0, lambda: None

    async def make(self):
        self.made += 1
        await asyncio.sleep(0)
        self.meanwhile()
        return b"x" * 50_000

    async def get(self, headers=None):
        return await self.pacer.respond(
            make_mocked_request("GET", "/", headers), "key", self.make, "text/plain"
        )


async def test_viewers_of_a_large_pool_share_one_answer():
    maker = Maker(hosts=50_000)
    responses = await asyncio.gather(*(maker.get() for _ in range(20)))
    assert (await maker.get({"If-None-Match": responses[0].headers["ETag"]})).status == 304
    assert gzip.decompress((await maker.get({"Accept-Encoding": "br, gzip"})).body) == responses[0].body
    assert maker.made == 1


async def test_an_answer_begun_before_a_drain_is_not_served_after_it():
    maker = Maker(hosts=50_000)
    maker.meanwhile = lambda: maker.pacer.drain_changed("fe1", None)
    await maker.get()
    await maker.get()
    assert maker.made == 2


async def test_a_small_pool_is_always_fresh():
    maker = Maker(hosts=199)
    await maker.get()
    await maker.get()
    assert maker.made == 2
