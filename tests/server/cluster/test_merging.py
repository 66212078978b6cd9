"""The pure merges: any order, any repetition, the same result."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ballast.server.cluster import registers
from ballast.server.cluster.clock import SECOND, StampClock
from ballast.server.cluster.ledger import Base, Entry, Ledger
from ballast.server.cluster.registers import Registers

quick = settings(max_examples=150, derandomize=True, deadline=None, database=None)


def entry(digest, stamp, cpu):
    return Entry(digest, stamp, digest % 2, (cpu, 0, 0, 1, 0, 0, 0, 0, 0, 0))


def totals(sessions, cpu=0):
    return tuple(map(float, (cpu, 0, 0, sessions, 0, 0, 0, 0, 0, 0, sessions)))


entries = st.builds(entry, st.integers(0, 9), st.integers(1, 30), st.integers(0, 2**64 - 1))
bases = st.builds(Base, st.integers(0, 2), st.integers(0, 30), st.builds(totals, st.integers(0, 9)))


@quick
@given(st.lists(entries, max_size=30), st.randoms(use_true_random=False))
def test_views_of_sessions_merge_to_one_count_each_in_any_order(views, rng):
    ledger, shuffled = Ledger(), views * 2
    rng.shuffle(shuffled)
    for view in shuffled:
        ledger.merge_entry(view)
    for uid in (0, 1):
        digests = {view.digest for view in views if view.uid == uid}
        cpu = sum(max(view.figures[0] for view in views if view.digest == digest) for digest in digests)
        assert ledger.totals(uid) == (list(totals(len(digests), cpu)) if digests else None)


@quick
@given(
    st.lists(st.tuples(st.integers(0, 2), entries | bases | st.sampled_from(["fold", "tell"])), max_size=40)
)
def test_ledgers_agree_once_each_has_told_the_others_all_it_has(steps):
    ledgers = [Ledger() for _ in range(3)]

    def tell(source, target):
        for digest in list(source.entries):
            target.merge_entry(source.entry(digest))
        for uid in list(source.bases):
            target.merge_base(uid, source.base(uid))

    for index, step in steps:
        if isinstance(step, Entry):
            ledgers[index].merge_entry(step)
        elif isinstance(step, Base):
            ledgers[index].merge_base(0, step)
        elif step == "fold":
            ledgers[index].forget_oldest(40)
        else:
            tell(ledgers[index], ledgers[index - 1])
    for index in list(range(3)) * 3:
        tell(ledgers[index], ledgers[index - 1])
    for uid in (0, 1):
        assert ledgers[0].totals(uid) == ledgers[1].totals(uid) == ledgers[2].totals(uid)


@quick
@given(st.lists(st.builds(entry, st.integers(0, 99), st.integers(1, 10**9), st.integers(0, 10**9))))
def test_folding_changes_no_total_and_a_folded_session_cannot_return(views):
    ledger = Ledger()
    for view in views:
        ledger.merge_entry(view)
    before, held = [ledger.totals(0), ledger.totals(1)], list(map(ledger.entry, ledger.entries))
    while ledger.entries:
        ledger.forget_oldest(10**10)
        assert [ledger.totals(0), ledger.totals(1)] == before
    for view in held:
        ledger.merge_entry(view._replace(stamp=view.stamp + SECOND))  # another server's stamp for it
    assert [ledger.totals(0), ledger.totals(1)] == before


@quick
@given(
    st.lists(st.tuples(st.integers(0, 99), st.binary(max_size=2)), min_size=1),
    st.randoms(use_true_random=False),
)
def test_a_change_beats_what_it_replaced_whatever_the_clock_says(changes, rng):
    writer, reader = Registers(lambda *_: None), Registers(lambda *_: None)
    records = [writer.write("key", payload, now) for now, payload in changes] * 2
    rng.shuffle(records)
    for record in records:
        reader.merge("key", record)
    assert registers.payload_of(reader.records["key"]) == changes[-1][1]


def test_deletions_are_bounded_and_values_stay(monkeypatch):
    monkeypatch.setattr(registers, "MAX_DELETIONS", 3)
    saved = {}
    held = Registers(saved.__setitem__)
    held.write("kept", b"", 1)
    held.write("kept", b"value", 2)
    for key in "abcde":
        held.write(key, b"", 3)
    assert list(held.records) == ["kept", "c", "d", "e"]
    assert {key for key, record in saved.items() if record} == set(held.records)


@pytest.mark.parametrize(
    ("ahead", "trip", "measured"), [(600, 0.01, 600), (-600, 0.01, -600), (0.1, 1, 0), (600, 5, 0)]
)
def test_a_clock_is_corrected_only_by_what_the_round_trip_proves(ahead, trip, measured):
    clock = StampClock(b"us", lambda: 50 + trip, lambda: 10_000 + trip)
    clock.measure(b"them", 50, round((10_000 + trip / 2 + ahead) * SECOND))
    assert clock.ahead(b"them") == pytest.approx(measured, abs=1e-3)
