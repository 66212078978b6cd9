"""Makes inputs from a target's examples, and judges what the target does with them."""

import itertools
import math
import random
import re
import signal
from dataclasses import dataclass

from ballast.common.errors import BallastError

CASE_SECONDS = 5  # of CPU time; an input that takes longer is a finding
MAX_INPUT = 1 << 16
MAX_CORPUS = 500

BYTES = [
    *(bytes([each]) for each in b'\0\n\r\t "#()+,-.:=\\\x1b\x7f\x80\xc1\xff'),
    *(b"\xff" * 4, b"\0" * 4, b"\x7f\xff\xff\xff", b"\xff\xfe"),
    *(each.encode() for each in "é²٣\x85\u2028\ufeff"),
]
NUMBERS = [
    *(b"%d" % each for each in (0, -1, 2**31, 2**32, 2**53 + 1, 2**63, 2**64 - 1, 2**64, 10**20 - 1)),
    *(b"nan", b"inf", b"-inf", b"1e999", b"1e-320", b"1e30", b"0x", b"1_0", b"9" * 400, b"9" * 5000, b""),
]
VALUES = [
    *(
        None,
        True,
        0,
        -1,
        2**32,
        2**53,
        2**63,
        2**64 - 1,
        -(2**63),
        1e30,
        -1e30,
        1e308,
        5e-324,
        math.nan,
        math.inf,
    ),
    *("", "nan", "-inf", "-x", "a b", "x\ny", "é", "::1", "x" * 1025, b"x", [], [[]], {}, {"": {}}),
]


def mutate(rng, data, corpus, words):
    data = bytearray(data)
    for _ in range(rng.choice((1, 1, 1, 2, 3, 8))):
        start = rng.randint(0, len(data))
        end = start + rng.choice((0, 1, 1, 2, 4, 16, len(data)))
        kind = rng.random()
        if kind < 0.2 and (runs := [each.span() for each in re.finditer(rb"\d+", bytes(data[:4096]))]):
            data[slice(*rng.choice(runs))] = rng.choice(NUMBERS)
        elif kind < 0.5:
            data[start : rng.choice((start, end))] = rng.choice(rng.choice((BYTES, words or BYTES)))
        elif kind < 0.65:
            data[start : start + 1] = rng.randbytes(1)
        elif kind < 0.8:
            del data[start:end]
        elif kind < 0.9:
            other = rng.choice(corpus)
            data[start:end] = other[rng.randint(0, len(other)) :][: rng.choice((8, 40, 4096))]
        else:
            data[start:end] = data[start:end][:64] * rng.choice((2, 3, 20, 1000))
        del data[MAX_INPUT:]
    return bytes(data)


def mutate_value(rng, value, keys, values=VALUES):
    """Changes one place in nested lists and maps, so that the input passes the decoder and reaches the checks."""
    if isinstance(value, dict) and value and rng.random() < 0.97:
        key = rng.choice(list(value))
        if (kind := rng.random()) < 0.05:
            return {each: value[each] for each in value if each != key}
        if kind < 0.3:
            return {**value, rng.choice(keys): rng.choice((value[key], rng.choice(values)))}
        return {**value, key: mutate_value(rng, value[key], keys, values)}
    if isinstance(value, list) and value and rng.random() < 0.9:
        at = rng.randrange(len(value))
        middle = [mutate_value(rng, value[at], keys, values)] * rng.choice((1, 1, 1, 1, 0, 2))
        return value[:at] + middle + value[at + 1 :]
    return rng.choice(values)


class Target:
    """`check` returns if it takes the input, raises BallastError if it refuses it, and asserts what must hold."""

    examples = ()
    words = ()

    def __init__(self, folder):
        self.folder = folder

    def generate(self, rng, corpus):
        return mutate(rng, rng.choice(corpus), corpus, self.words)

    def check(self, data):
        raise NotImplementedError


@dataclass
class Case:
    data: bytes
    taken: bool = False
    fault: Exception | None = None


def _too_slow(*_):
    raise RuntimeError(f"the input took more than {CASE_SECONDS} s")


def judge(target, data):
    earlier = signal.signal(signal.SIGPROF, _too_slow)
    signal.setitimer(signal.ITIMER_PROF, CASE_SECONDS)
    try:
        try:
            target.check(data)
        except BallastError as error:
            assert error.message and str(error).isprintable() and error.render()
            return Case(data)
        return Case(data, taken=True)
    except Exception as error:
        return Case(data, fault=error)
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.signal(signal.SIGPROF, earlier)


def cases(target, seed):
    """The examples, and then endless mutations. Some inputs that were taken are mutated further."""
    rng, corpus = random.Random(seed), list(target.examples)
    for data in itertools.chain(target.examples, iter(lambda: target.generate(rng, corpus), None)):
        yield (case := judge(target, data))
        if case.taken and len(data) < 2048 and rng.random() < 0.1:
            corpus.append(data)
            if len(corpus) > MAX_CORPUS:
                del corpus[rng.randrange(len(target.examples), len(corpus))]
