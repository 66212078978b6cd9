"""The built-in workloads. Policies are tuned against these, so never change them to suit a policy."""

from __future__ import annotations

import math
import random
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate

from ballast.simulator.model import GIB, HOUR, MIB, MINUTE, Outage, Pool, Session, Workload
from ballast.simulator.pools import parse_pool

WARM_UP, END = 1 * HOUR, 5 * HOUR
DEFAULT_LOAD = 0.6  # a pool in its busy hours, with room to lose a host

FIRST_UID = 1000
USERS_PER_CPU = 3
PAST_LOGINS_PER_USER = 10  # on average; rare visitors have none
BRIEF_SHARE = 0.25  # scp, git and one-line commands, which agents mostly miss
TMUX_SHARE = 0.15
MEAN_SPELL = 10 * MINUTE  # people think, build and think again
MOST_CPUS, MOST_MEMORY, LONGEST = 8.0, 24 * GIB, 8 * HOUR  # what a site's limits let one session take

CLASS_STARTS = (1.5 * HOUR, 3.5 * HOUR)
CLASS_ARRIVES_WITHIN = 2 * MINUTE
CLASS_SHARE = 0.4  # of the load while it meets
STUDENT_CPUS = 0.4


@dataclass(frozen=True, slots=True)
class _User:
    """The medians of one user's sessions."""

    uid: int
    cpus: float
    memory: float
    duration: float
    uses_tmux: bool


def _around(rng: random.Random, median: float, sigma: float) -> float:
    return median * math.exp(rng.gauss(0, sigma))


def _user(rng: random.Random, uid: int) -> _User:
    heaviness = rng.gauss(0, 1)  # those who want much CPU tend to want much memory too
    memory = _around(rng, 400 * MIB * math.exp(0.6 * heaviness), 0.9)
    duration = _around(rng, 10 * MINUTE, 0.9)
    return _User(uid, 0.08 * math.exp(1.4 * heaviness), memory, duration, rng.random() < TMUX_SHARE)


def _spells(rng: random.Random, cpus: float, duration: float) -> list[tuple[float, float]]:
    spells, offset = [], 0.0
    while offset < duration:
        spells.append((offset, min(cpus * rng.expovariate(1), MOST_CPUS)))
        offset += rng.expovariate(1 / MEAN_SPELL)
    return spells


def _session(rng: random.Random, user: _User, start: float) -> Session:
    if rng.random() < BRIEF_SHARE:
        return Session(start, user.uid, rng.uniform(1, 30), [(0.0, rng.uniform(0, 0.5))], 20 * MIB)
    duration = min(_around(rng, user.duration, 1.2), LONGEST)
    spells = _spells(rng, _around(rng, user.cpus, 0.8), duration)
    memory = int(min(_around(rng, user.memory, 0.7), MOST_MEMORY))
    return Session(start, user.uid, duration, spells, memory, user.uses_tmux)


def _steady(rng: random.Random, pool: Pool, load: float) -> Workload:
    """Logins at random moments, as many as it takes to want `load` of the pool's CPUs."""
    users = [_user(rng, FIRST_UID + number) for number in range(USERS_PER_CPU * pool.cpus)]
    activity = list(accumulate(_around(rng, 1, 1.0) for _ in users))

    def login() -> Session:
        return _session(rng, rng.choices(users, cum_weights=activity)[0], rng.uniform(0, END))

    past = [login() for _ in range(PAST_LOGINS_PER_USER * len(users))]
    sessions, wanted = [], load * pool.cpus * (END - WARM_UP)
    while wanted > 0:
        sessions.append(login())
        wanted -= sessions[-1].cpu_seconds(WARM_UP, END)
    return Workload(sessions, WARM_UP, END, past)


def _student(rng: random.Random, uid: int, start: float) -> Session:
    duration = rng.uniform(50, 90) * MINUTE
    spells = _spells(rng, _around(rng, STUDENT_CPUS, 0.5), duration)
    return Session(start, uid, duration, spells, int(_around(rng, GIB, 0.5)))


def _bursts(rng: random.Random, pool: Pool, load: float) -> Workload:
    """Two classes, on top of a lighter steady load. Half of the students are new to the site."""
    steady = _steady(rng, pool, load * (1 - CLASS_SHARE / 2))  # classes meet for about half of the time
    sessions, past = list(steady.sessions), list(steady.past)
    size = max(2, round(load * CLASS_SHARE * pool.cpus / STUDENT_CPUS))
    uid = FIRST_UID + USERS_PER_CPU * pool.cpus
    for start in CLASS_STARTS:
        for _ in range(size):
            uid += 1
            sessions.append(_student(rng, uid, start + rng.uniform(0, CLASS_ARRIVES_WITHIN)))
            past += [_student(rng, uid, 0) for _ in range(3 * (uid % 2))]
    return replace(steady, sessions=sessions, past=past)


def _failure(rng: random.Random, pool: Pool, load: float) -> Workload:
    return replace(_steady(rng, pool, load), outages=[Outage(0, 2 * HOUR, 3 * HOUR)])


@dataclass(frozen=True)
class Recipe:
    name: str
    pool: Pool
    build: Callable[[random.Random, Pool, float], Workload]

    def workload(self, seed: int, pool: Pool, load: float) -> Workload:
        return self.build(random.Random(f"{self.name} {seed}"), pool, load)


_EQUAL = parse_pool("8x16:64G")
_RECIPES: Sequence[Recipe] = (
    Recipe("heavy-tailed", _EQUAL, _steady),
    Recipe("morning-burst", _EQUAL, _bursts),
    Recipe("unequal-hosts", parse_pool("2x32:128G,2x16:64G,4x8:32G"), _steady),
    Recipe("host-failure", _EQUAL, _failure),
)
RECIPES = {recipe.name: recipe for recipe in _RECIPES}
