"""The short seeded pass of the fuzzer."""

import time
from itertools import islice

import pytest

from tests.fuzz import engine
from tests.fuzz.targets import TARGETS

CASES = 1000


@pytest.mark.parametrize("name", TARGETS)
def test_a_short_pass_finds_nothing(name, tmp_path):
    taken = 0
    for case in islice(engine.cases(TARGETS[name](tmp_path), seed=1), CASES):
        if case.fault:
            case.fault.add_note(f"input: {case.data!r:.2000}")
            raise case.fault
        taken += case.taken
    assert taken > CASES // 20, "too few inputs get past the parser"


def test_it_finds_a_check_that_was_taken_out(tmp_path, monkeypatch):
    monkeypatch.setattr("ballast.common.report._check_names", lambda report: None)
    assert any(case.fault for case in islice(engine.cases(TARGETS["report"](tmp_path), seed=1), CASES))


def test_it_finds_a_hang(tmp_path, monkeypatch):
    class Spinning(engine.Target):
        def check(self, data):
            while time.monotonic():
                pass

    monkeypatch.setattr(engine, "CASE_SECONDS", 0.05)
    assert "took more than" in str(engine.judge(Spinning(tmp_path), b"").fault)
