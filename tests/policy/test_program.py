"""The evaluator over a changing table, where its caches, lists and layout could go wrong."""

import math
import random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ballast.ext.evaluator import Kernel, Op
from ballast.policy import EvaluationError, compile_policy, patterns
from ballast.policy.catalogue import USER_FIGURES
from ballast.policy.hostnames import HostNames
from ballast.policy.program import Program
from ballast.policy.table import Table
from tests.policy import generated
from tests.policy.walk import walk

SUBSET = "arg0 =~ (qr(^|,) . host . qr(,|$))"


class World:
    """A table, and the same facts in plain dicts."""

    def __init__(self, rng, hosts, most_sessions):
        self.rng, self.most_sessions, self.table = rng, most_sessions, Table()
        self.places = {uid: self.table.add_user() for uid in range(6)}
        self.users, self.hosts, self.sessions = {}, [], []
        for _ in range(hosts):
            self.add_host()

    def add_host(self):
        self.hosts.append(None)
        self.sessions.append([])
        self.change_host(self.table.add_host())

    def change_host(self, row):
        rng = self.rng
        numbers = {
            name: rng.choice([0, 1, 2.5, 7]) for name in ("cpu", "load_1", "rack") if rng.random() < 0.8
        }
        texts = {"host": f"n{row}"} | ({} if "rack" in numbers else {"rack": rng.choice(generated.TEXTS)})
        self.hosts[row] = numbers | texts
        self.table.set_host(row, numbers, texts)
        ids = sorted(rng.sample(range(2 * self.most_sessions), rng.randint(0, self.most_sessions)))
        self.sessions[row] = [[each, rng.randrange(6), rng.randrange(4), *[0] * 9] for each in ids]
        self.table.set_sessions(row, self.sessions[row], self.places)

    def change_user(self):
        uid, time = self.rng.randrange(6), self.rng.choice([0, 1, 2.5, 9, math.nan])
        self.users[uid] = time
        self.table.set_user(uid, [time] * len(USER_FIGURES))

    def expected(self, policy, row, request):
        sessions = []
        for _, uid, cpu, *_ in self.sessions[row]:
            sessions.append({"session_i_cpu": cpu})
            if not math.isnan(time := self.users.get(uid, math.nan)):
                sessions[-1] |= {
                    "user_i_time": time,
                    "user_i_time_rank": sum(x < time for x in self.users.values()),
                }
        try:
            return walk(policy.tree, self.hosts[row] | request, sessions)
        except EvaluationError:
            return None

    def check(self, policy, program, rounds):
        rng = self.rng
        for _ in range(rounds):
            request = {
                "arg0": rng.choice(generated.TEXTS),
                "user_uid": rng.randrange(3),
                "user_time": rng.randrange(3),
            }
            program.begin([request[name] for name in program.inputs], 0)
            expected = [self.expected(policy, row, request) for row in range(len(self.hosts))]
            assert [None if math.isnan(value) else value for value in program.values()] == expected, (
                policy.text
            )
            for _ in range(rng.randrange(1 + len(self.hosts))):
                self.change_host(rng.randrange(len(self.hosts)))
            if rng.random() < 0.6:
                self.change_user()
            if rng.random() < 0.3:
                self.add_host()


def test_values_follow_the_table_as_it_changes():
    for seed, (text, _, _) in enumerate(generated.cases(400)):
        world, policy = World(random.Random(seed), 4, 3), compile_policy(text)
        world.check(policy, Program(policy.tree, world.table), 5)


@pytest.mark.parametrize(("hosts", "most_sessions"), [(300, 12), (5, 700)])
@pytest.mark.parametrize(
    "text",
    [
        "cpu + sum(user_i_time_rank * session_i_cpu)",
        "sum(session_i_cpu > user_i_time ? 0 : (user_i_time - cpu) / user_time)",
        f"{SUBSET} ? product(1 + session_i_cpu / 9) : sum(rack . session_i_cpu)",
    ],
)
def test_across_blocks_moves_and_compaction(text, hosts, most_sessions):
    world, policy = World(random.Random(1), hosts, most_sessions), compile_policy(text)
    world.check(policy, Program(policy.tree, world.table), 8)


def test_a_users_history_reaches_every_value_that_rests_on_it():
    text = "sum(session_i_cpu > 2 ? user_i_time // 50 : 0) + (cpu // 30) + sum(defined(user_i_time) * !session_i_cpu)"
    world, policy = World(random.Random(3), 20, 2), compile_policy(text)
    world.check(policy, Program(policy.tree, world.table), 60)


def test_a_fold_inside_another_leaves_the_outer_ones_caches_alone():
    text = "sum(session_i_cpu * cpu + user_time * sum(session_i_cpu * cpu - user_uid) + session_i_cpu * cpu)"
    world, policy = World(random.Random(1), 60, 12), compile_policy(text)
    world.check(policy, Program(policy.tree, world.table), 4)


def test_slots_stay_in_proportion_as_sessions_come_and_go():
    world = World(random.Random(2), 20, 300)
    for _ in range(1500):
        world.change_host(world.rng.randrange(20))
        assert world.table.slots < 20 * 300 * 2
    for uid in range(6):
        by_row = {
            row: sum(each[1] == uid for each in sessions) for row, sessions in enumerate(world.sessions)
        }
        assert world.table.sessions_by_row(uid) == {row: count for row, count in by_row.items() if count}


@settings(max_examples=500)
@given(
    st.sets(
        st.lists(st.sampled_from(["a", "b", "ab", "bb"]), min_size=1, max_size=3).map(".".join), max_size=6
    ),
    st.text("ab.,,é\n", max_size=12),
)
def test_the_search_of_host_names_equals_the_pattern(names, listing):
    index, names = HostNames(), sorted(names)
    for row, name in enumerate(names):
        index.rename(row, None, name)
    matches = [patterns.match(listing, patterns.compile_pattern(f"(?^:^|,){name}(?^:,|$)")) for name in names]
    assert index.listed_in(listing) == {row: 1 for row, match in enumerate(matches) if match}


def test_slow_patterns_share_one_budget_and_the_next_request_gets_its_own():
    table = Table()
    for row in range(2000):
        table.set_host(table.add_host(), {}, {"host": f"{'a' * 14}-{row}"})
    program = Program(compile_policy("host =~ arg0").tree, table)
    program.begin([r"^(a|aa)+\1$"], 0)  # each match alone is within the limit of steps
    values = program.values()
    assert values[0] == 0
    assert math.isnan(values[-1])
    program.begin(["^a"], 0)
    assert set(program.values()) == {1}


def test_every_operation_is_used_and_can_be_disassembled():
    text = f"""({SUBSET} ? sum(cpu * user_i_cpu) : product(arg1 . rack)) + random - abs(-cpu) / 2 % 3 ** !ram
        + (1 < cpu <= 2) + (cpu == 1 != 2) + (cpu <=> 1) + (cpu & 1 | 2 ^ 3 << 1) + (cpu . 1)
        + min(int(cpu), max(sqrt(cpu), log(cpu), exp(cpu))) + (arg0 // 1) + member(arg0)"""
    words = {
        word for line in Program(compile_policy(text).tree, Table()).disassemble() for word in line.split()
    }
    assert {op.name for op in Op} | {kernel.name for kernel in Kernel} - {"SELECT"} <= words


def test_numeric_policies_touch_no_python_object():
    text = "user_cpu_rank / users >= .75 ? cpu & 7 : cpu + sum(user_i_cpu * (session_i_time > user_time ? 0 : 1))"
    listing = "\n".join(Program(compile_policy(text).tree, Table()).disassemble())
    assert "BOX" not in listing
    assert "APPLY" not in listing
