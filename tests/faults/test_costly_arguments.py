"""Arguments that are made to be slow. One loop serves everyone, so no single pick may hold it for long."""

import time

import pytest

from tests.balancer.pool import Pool

SUBSET = "arg0 =~ (qr(^|,) . host . qr(,|$)) ? 1 : 2"
PROPERTIES = r"\p{Greek}" * 1500
COSTLY = {
    "empty items": (SUBSET, [",," * 8000]),
    "short items": (SUBSET, ["n," * 8000]),
    "backtracking": ("host =~ arg0", [r"(.|.)*\d{5}"]),
    "many groups": ("host =~ arg0", ["()" * 3000 + r"(.|.)*\d{5}"]),
    "slow to compile": ("host =~ arg0", ["(?J)" + "(?<a>)" * 1300 + r"\k<a>" * 1500]),
    "properties": ("host =~ arg0", [rf"(?:.?){{20}}[{PROPERTIES}\p{{Any}}]*+\d{{5}}"]),
    "properties on long text": ("arg1 =~ arg0", [rf"[{PROPERTIES}\p{{Ll}}]*+\d", "a" * 500]),
    "graphemes": ("arg1 =~ arg0", [r"\X*+\d", "a" * 16_000]),
    "long scans": ("arg1 =~ arg0", [r"(?=[a-z]*+$)" * 6 + r"\d", "a" * 16_000]),
    "scans of the longest text": ("arg1 =~ arg0", [r"(?=[a-z]*+$)" * 1000 + r"\d", "a" * 1024]),
    "a pattern for each host": ("arg0 =~ host", ["node" * 4000]),
}


@pytest.mark.parametrize("kind", COSTLY)
def test_a_costly_argument_is_cut_short(kind):
    policy, args = COSTLY[kind]
    pool = Pool(policy)
    for number in range(1000):
        pool.report(f"{'n' * (number % 12 + 1)}{number}.{'r' * (number % 7 + 1)}.example.org")
    pool.pick(5, "x", "x")
    started = time.thread_time()
    assert pool.pick(5, *args)
    assert time.thread_time() - started < 0.25  # of CPU time, so a busy machine does not matter


def test_a_real_list_of_500_hosts_is_within_the_limits():
    pool = Pool(SUBSET)
    names = [
        f"{kind}{number}.rack{number % 40}.example.org" for kind in ("gpu", "login") for number in range(500)
    ]
    for name in names:
        pool.report(name)
    answer = pool.answer(5, ",".join(names[::2]))
    assert (answer.outcome, answer.host in names[::2]) == ("best", True)
