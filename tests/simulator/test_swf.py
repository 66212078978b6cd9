import pytest

from ballast.common.errors import BallastError
from ballast.common.text import decode_text
from ballast.simulator import fitting, recorded, swf
from ballast.simulator.model import DAY, GIB
from ballast.simulator.pools import parse_pool
from ballast.simulator.recorded import Record
from tests.support import SAVED_FORMS

LOG = """\
; Version: 2.2
;   Note: start, user and cpu are not a header here
  1    0  5  100  4    50  1024  -1 -1 -1  1  7  1 -1 -1 -1 -1 -1
  2   10 -1   -1  4    -1    -1  -1 -1 -1  5  7  1 -1 -1 -1 -1 -1

  3   20 -1  200  2    -1    -1  -1 -1 -1  1  8  1 -1 -1 -1 -1 -1
"""
# The last job's CPU time is not known, so it is as busy as the others.
JOBS = [Record(0, "7", 100, 2, 4 << 20), Record(20, "8", 200, 1, 0)]


@pytest.mark.parametrize("form", SAVED_FORMS)
def test_jobs_become_sessions(form):
    text = decode_text(SAVED_FORMS[form](LOG), "log")
    records, (note,) = swf.read_jobs(text, "log")
    assert swf.is_swf(text, "log") and records == JOBS
    assert "left out 1 of the jobs" in note.message


def test_a_csv_is_no_log_of_jobs():
    assert not swf.is_swf("start,user,duration,cpu,memory\n", "s.csv")
    assert not swf.is_swf("1\t2\t3\t4\t5\n" * 4, "s.tsv")


@pytest.mark.parametrize(
    ("job", "words"),
    [
        ("4 30 -1 200", "has 4 fields, not 18"),
        *((f"4 {odd}" + " 1" * 16, "field 2") for odd in ("x", "nan", "1e99")),
    ],
)
def test_a_bad_job_is_named(job, words):
    with pytest.raises(BallastError, match=words) as caught:
        swf.read_jobs(LOG + job, "log")
    assert caught.value.place.line == 7


def test_limits(monkeypatch):
    with pytest.raises(BallastError, match="holds no jobs"):
        swf.read_jobs(LOG, "log", skip=2)
    with pytest.raises(BallastError, match="the limit is 400"):
        swf.read_jobs(LOG + "4 99999999" + " 1" * 16, "log")
    monkeypatch.setattr(recorded, "MAX_ROWS", 2)
    with pytest.raises(BallastError, match="more than 2 sessions"):
        swf.read_jobs(LOG, "log")


def test_fortnights_are_overlaid_and_scaled_to_the_pool():
    # Two fortnights of ten-hour jobs, one starting each hour: 20 at once when overlaid.
    jobs = [Record(hour * 3600, "7", 36_000, 512, 1 << 40) for hour in range(28 * 24)]
    fitted = fitting.fit(jobs, parse_pool("2x10:40G"))
    assert max(each.start for each in fitted) < 14 * DAY and len({each.user for each in fitted}) == 2
    assert (fitted[0].cpus, fitted[0].memory) == pytest.approx((0.9, 3 * GIB), rel=0.01)
