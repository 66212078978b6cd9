"""Reads batch jobs in the Standard Workload Format of the Parallel Workloads Archive, as if they were logins."""

from __future__ import annotations

import io
import math
import re
from collections.abc import Iterator
from itertools import islice
from statistics import fmean

from ballast.common.errors import BallastError, Diagnostic, Place
from ballast.simulator import recorded
from ballast.simulator.recorded import Record

FIELDS = 18
# The positions of those that are read. Each is -1 where the log does not know it.
SUBMIT_TIME, RUN_TIME, PROCESSORS, CPU_TIME, MEMORY_KB, USER = 1, 3, 4, 5, 6, 11
LARGEST = 1e12

_JOB_LINE = re.compile(r"^[ \t]*[^;#\s]", re.MULTILINE)
_NUMBERS = re.compile(r"[ \t]*(?:[-+]?[0-9.]+(?:[ \t]+|$)){12}")


def is_swf(text: str, name: str) -> bool:
    """By its name, or else by its first job: a row of numbers with spaces between them."""
    if name.lower().removesuffix(".gz").endswith(".swf"):
        return True
    first = _JOB_LINE.search(text)
    return bool(first and _NUMBERS.match(text[first.start() : first.start() + 1000].partition("\n")[0]))


def _fields(line: str, place: Place) -> list[float]:
    words = line.split()
    if len(words) < FIELDS:
        hint = "a job is a line of 18 numbers, and a comment starts with a semicolon; is the file cut short?"
        raise BallastError(f"this job has {len(words)} fields, not {FIELDS}", hint, place)
    numbers = []
    for position, word in enumerate(words[: USER + 1], 1):
        try:
            numbers.append(float(word))
        except ValueError:
            numbers.append(math.nan)
        if not abs(numbers[-1]) <= LARGEST:
            hint = "write -1 for what is not known"
            raise BallastError(f'field {position} must be a number, not "{word:.40}"', hint, place)
    return numbers


def _jobs(text: str, name: str, unusable: list[int]) -> Iterator[list[float]]:
    for number, line in enumerate(io.StringIO(text), 1):
        if _JOB_LINE.match(line):
            job = _fields(line, Place(name, number))
            if job[RUN_TIME] > 0 and job[PROCESSORS] > 0 and job[USER] >= 0 and job[SUBMIT_TIME] >= 0:
                yield job
            else:
                unusable.append(number)


def read_jobs(
    text: str, name: str, skip: int = 0, most: int | None = None
) -> tuple[list[Record], list[Diagnostic]]:
    """A job logs in when it is submitted, and stays for its run time. CPU time and memory are per processor."""
    could_be_too_many = most is None and text.count("\n") >= recorded.MAX_ROWS
    if could_be_too_many and len(_JOB_LINE.findall(text)) - skip > recorded.MAX_ROWS:
        raise recorded.too_many(Place(name))
    unusable: list[int] = []
    jobs = list(islice(_jobs(text, name, unusable), skip, most and skip + most))
    if not jobs:
        hint = "lower --skip" if skip else "a job needs a submit time, a run time, processors and a user"
        raise BallastError("it holds no jobs that ran", hint, Place(name))
    if most is None and (span := jobs[-1][SUBMIT_TIME] - jobs[0][SUBMIT_TIME]) > recorded.MAX_SPAN:
        raise recorded.too_long(span, Place(name), "fold the log into a fortnight with --fit")
    shares = [min(job[CPU_TIME] / job[RUN_TIME], 1) for job in jobs]
    usual = fmean([share for share in shares if share >= 0] or [1])
    records = [
        Record(
            job[SUBMIT_TIME],
            str(int(job[USER])),
            job[RUN_TIME],
            job[PROCESSORS] * (share if share >= 0 else usual),
            min(int(max(job[MEMORY_KB], 0) * job[PROCESSORS] * 1024), recorded.MOST_MEMORY),
        )
        for job, share in zip(jobs, shares, strict=True)
    ]
    message = f"left out {len(unusable)} of the jobs, for want of a run time, processors or a user"
    return sorted(records), [Diagnostic("note", message, "", Place(name, unusable[0]))] if unusable else []
