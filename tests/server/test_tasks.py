"""No long-lived task ends unnoticed."""

import asyncio

import pytest

from ballast.server.log import Log
from ballast.server.tasks import Supervisor


class KeptLog(Log):
    def __init__(self):
        super().__init__(True)
        self.lines = []

    def write(self, level, message):
        self.lines.append(message)


async def raises():
    raise KeyError("lost")


async def returns():
    pass


async def awaits_something_cancelled():
    (future := asyncio.Future()).cancel()
    await future


@pytest.mark.parametrize(
    ("end", "cause"),
    [
        (raises, "KeyError('lost') test_tasks.py"),
        (returns, "it returned"),
        (awaits_something_cancelled, "Cancelled"),
    ],
)
async def test_a_task_that_ends_is_logged_shown_and_started_again(end, cause):
    log, again, ends = KeptLog(), asyncio.Event(), [end]

    async def job():
        if ends:
            return await ends.pop()()
        again.set()
        await asyncio.Future()

    tasks = Supervisor(log)
    tasks.start("job", job)
    await asyncio.wait_for(again.wait(), 60)
    assert tasks.status()["job"]["restarts"] == 1 and cause in tasks.status()["job"]["fault"]
    await tasks.stop()
    assert len(log.lines) == 1 and 'the task "job" has ended' in log.lines[0]


async def test_a_task_that_swallows_its_cancellation_still_stops():
    async def job():
        try:
            await asyncio.Future()
        except asyncio.CancelledError:
            return

    tasks = Supervisor(log := KeptLog())
    tasks.start("job", job)
    await asyncio.sleep(0)
    await asyncio.wait_for(tasks.stop("job"), 60)
    assert (log.lines, tasks.status()) == ([], {})
