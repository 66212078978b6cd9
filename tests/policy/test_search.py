"""The search that passes over most hosts must find exactly what a look at every host finds."""

import math
import random

import pytest

from ballast.policy import compile_policy
from ballast.policy.catalogue import USER_FIGURES
from ballast.policy.program import Program
from ballast.policy.table import Table

NOW = 100.0
HOST_TERMS = ["load_1", "cpus", "sessions", "sum(user_i_cpu)", "other_host_misses", "user_host_pending"]
REQUEST_TERMS = ["user_cpu", "user_time", "random", "(arg0 eq host)", "sum(user_i_cpu * user_time)"]
FORMS = [
    *(f"({{}} {operator} {{}})" for operator in "+ + + - * / < <= == != <=> && || %".split()),  # noqa: SIM905
    *(f"{function}({{}})" for function in ("abs", "int", "sqrt", "log", "exp", "-", "!")),
    *("min({}, {})", "max({}, {})", "({} ? {} : {})", "({} ** 2)", "({} ** .5)", "({} ** {})"),
]


def write(rng, depth):
    if not depth or rng.random() < 0.15:
        return rng.choice([*HOST_TERMS, "load_1", "load_1", *REQUEST_TERMS, "user_cpu", "2", ".5"])
    return rng.choice(FORMS).format(*(write(rng, depth - 1) for _ in range(3)))


class Pool:
    def __init__(self, rng, hosts):
        self.rng, self.table, self.members = rng, Table(), bytearray()
        self.users = {uid: self.table.add_user() for uid in range(50)}
        for _ in range(hosts):
            self.add()

    def add(self):
        self.members.append(1)
        self.report(self.table.add_host())

    def report(self, row):
        rng = self.rng
        load = rng.choice([rng.uniform(1, 30), rng.uniform(1, 30), rng.randint(1, 9)])
        cpus, used = rng.choice([16, 64]), rng.uniform(0.1, 0.9)
        numbers = {"load_1": load if rng.random() < 0.998 else rng.choice([0, -1, 1e308]), "cpus": cpus}
        numbers |= {"cpu_percent": load, "sessions": rng.randint(1, 3), "pending": 0, "pending_load": 0}
        numbers |= {"ram_total": 2**26, "ram_available": 2**26 * (1 - used), "mem": 2**36 * used}
        self.table.set_host(row, numbers, {"host": f"n{row}"})
        sessions = [[each, rng.randrange(50), *[100] * 10] for each in range(numbers["sessions"])]
        self.table.set_sessions(row, sessions, self.users)
        self.table.until[row] = NOW + rng.choice([5, 5, 5, 5, 1, -1, -math.inf])

    def change(self, favourite):
        """Most changes fall on the last winner, since the others would seldom show."""
        rng, table = self.rng, self.table
        for row in [favourite, *rng.sample(range(table.rows), 6)]:
            kind = rng.randrange(6)
            if kind == 0:
                self.members[row] ^= 1
            elif kind == 1:
                table.until[row] = -math.inf if table.until[row] > NOW else NOW + 5
            elif kind == 2:
                table.set_missers(row, rng.randrange(4))
            elif kind == 3:
                table.update_host(row, {"load_1": rng.random()})
            elif kind == 4:
                table.set_user(rng.randrange(50), [rng.uniform(1, 9)] * len(USER_FIGURES))
            else:
                self.report(row)
        if rng.random() < 0.3:
            self.add()

    def begin(self, program):
        rng = self.rng
        request = {"user_cpu": rng.choice([None, 0, 0.3, 7]), "user_time": rng.choice([1, 2.5])}
        request |= {"user_ram": 2**17, "arg0": f"n{rng.randrange(self.table.rows)}"}
        for name in ("user_host_pending", "user_host_misses", "user_among_missers"):
            request[name] = dict.fromkeys(rng.sample(range(self.table.rows), rng.choice([0, 0, 2])), 1.0)
        program.begin([request[name] for name in program.inputs], rng.getrandbits(64))

    def check(self, text, picks):
        rng, program = self.rng, Program(compile_policy(text).tree, self.table)
        for _ in range(picks):
            self.begin(program)
            now = NOW + rng.choice([0, 0, 2, -2])
            row, failed = program.choose(self.members, now)
            leaders = program.leaders(self.members, now, 4)
            values, until = program.values(), self.table.until
            live = [each for each, member in enumerate(self.members) if member and until[each] >= now]
            usable = sorted(values[each] for each in live if values[each] >= 0)
            assert failed == next((each for each in live if math.isnan(values[each])), -1), text
            assert [value for _, value in leaders] == usable[:4], text
            assert all(each in live and values[each] == value for each, value in leaders), text
            assert len(dict(leaders)) == len(leaders), text
            assert row == leaders[0][0] if usable else (row >= 0) == (failed >= 0), text
            self.change(max(row, 0))
            program.catch_up(rng.choice([0, 16, 10_000]))


def test_random_policies():
    rng = random.Random(1)
    pool = Pool(rng, 520)
    for _ in range(400):
        pool.check(write(rng, rng.randint(1, 3)), 4)


@pytest.mark.parametrize(
    "text", ["recommended", "load_1", "arg0 eq host ? 0 : load_1", "load_1 / cpus + random / 1000"]
)
def test_a_long_life(text):
    Pool(random.Random(2), 700).check(text, 200)


@pytest.mark.parametrize("change", ["down", "outside"])
def test_the_best_host_is_found_again_when_it_returns_unannounced(change):
    pool = Pool(random.Random(3), 600)
    program = Program(compile_policy("abs(load_1 - 99)").tree, pool.table)
    column, away, back = (pool.table.until, 0, NOW) if change == "down" else (pool.members, 0, 1)
    pool.table.until[77] = NOW
    for state in (away, away, back):
        column[77] = state
        if state == away:
            pool.table.update_host(77, {"load_1": 99})
        program.begin([], 0)
        assert (program.choose(pool.members, NOW)[0] == 77) == (state == back)


def test_ties_are_drawn_evenly_across_blocks():
    pool, best = Pool(random.Random(4), 900), (3, 4, 300, 899)
    for row in best:
        pool.table.update_host(row, {"load_1": 99})
        pool.table.until[row] = NOW
    program, drawn = Program(compile_policy("abs(load_1 - 99)").tree, pool.table), []
    for seed in range(2000):
        program.begin([], seed)
        drawn.append(program.choose(pool.members, NOW)[0])
    assert [drawn.count(row) for row in best] == pytest.approx([500] * 4, rel=0.15)


def test_the_recommended_policy_computes_few_hosts():
    pool = Pool(random.Random(5), 4000)
    for row in range(4000):
        pool.table.update_host(row, {"load_1": pool.rng.uniform(0, 30)})
    program = Program(compile_policy("recommended").tree, pool.table)
    for _ in range(50):
        pool.begin(program)
        row = program.choose(pool.members, NOW)[0]
        program.leaders(pool.members, NOW, 3)
        pool.table.set_missers(row, 5)
    assert program.search.rows_computed / 50 < 200


@pytest.mark.parametrize("ends_between_picks", [1, 40, 5000])
def test_ranks_follow_thousands_of_users(ends_between_picks):
    rng, table = random.Random(6), Table()
    users = {uid: table.add_user() for uid in range(2500)}
    averages = dict.fromkeys(users, math.nan)
    ranks = table.user_column(len(USER_FIGURES))
    present = [table.add_host() for _ in range(30)]
    program = Program(compile_policy("sum(user_i_cpu_rank)").tree, table)
    for row in present:
        table.set_sessions(row, [[1, row, *[0] * 10]], users)
    for turn in range(8):
        for _ in range(ends_between_picks):
            uid = rng.choice([rng.randrange(2500), rng.randrange(2500), rng.choice(present)])
            averages[uid] = rng.choice([rng.random() + turn, rng.random() + turn, 0.5, math.nan])
            table.set_user(uid, [averages[uid]] * len(USER_FIGURES))
        present[turn] = rng.randrange(2500)
        table.set_sessions(turn, [[2, present[turn], *[0] * 10]], users)
        program.catch_up()
        program.begin([], 0)
        for uid, value in zip(present, program.values(), strict=True):
            lower = sum(other < averages[uid] for other in averages.values())
            assert (value, str(ranks[uid])) == (
                (1, "nan") if math.isnan(averages[uid]) else (lower, f"{lower}.0")
            )


@pytest.mark.parametrize("term", ["user_i_cpu_rank", "user_i_cpu"])
def test_a_column_that_is_filled_in_steps_misses_no_change_between_them(term, monkeypatch):
    monkeypatch.setattr("ballast.policy.table.USERS_A_STEP", 40)
    rng, table = random.Random(7), Table()
    users = {uid: table.add_user() for uid in range(300)}
    averages, present = {}, {table.add_host(): [] for _ in range(60)}

    def change():
        for uid in rng.sample(range(300), 30):
            averages[uid] = rng.randrange(1, 200)
            table.set_user(uid, [averages[uid]] * len(USER_FIGURES))
        for row in rng.sample(
            range(60), 10
        ):  # sizes vary enough for hosts to move, and the table to be compacted
            present[row] = rng.choices(range(300), k=rng.choice([0, 3, 150]))
            table.set_sessions(row, [[n, uid, *[0] * 10] for n, uid in enumerate(present[row])], users)

    def value(uid):
        if term == "user_i_cpu" or uid not in averages:
            return averages.get(uid, 1)
        return ranks[averages[uid]]

    for _ in range(5):
        change()
    assert sum(change() is None for _ in table.prepare(term)) > 10
    ranks = {average: sum(other < average for other in averages.values()) for average in range(200)}
    program = Program(compile_policy(f"sum({term})").tree, table)
    program.begin([], 0)
    assert list(program.values()) == [sum(map(value, uids)) for uids in present.values()]
