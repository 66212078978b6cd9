"""Decides which tests are quick, and in what order files run. No test needs a mark.

With --quick, a test is left out if it lies in a slow folder, uses the browser, starts a process, or is listed in
times.txt. That file holds each test function that took long when `make times` last ran. It also puts the longest
files first, so that parallel workers end together. When it is out of date, runs are slower and nothing more.
"""

import os
import sys
import threading
from collections import Counter
from pathlib import Path

import pytest

TESTS = Path(__file__).parent
TIMES = TESTS / "times.txt"
SLOW_FOLDERS = [TESTS / name for name in ("e2e", "faults", "fuzz")]
SLOW_SECONDS = 0.5  # for all the cases of one function together
SCHEDULER_FIGURES = Path("/proc/thread-self/schedstat")
STARTS_A_PROCESS = {"subprocess.Popen", "os.fork", "os.forkpty", "os.posix_spawn", "os.system"}


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help="leave out the slow tests")
    parser.addoption("--record-times", action="store_true", help="update tests/times.txt from this run")


def pytest_configure(config):
    if config.option.quick:
        config.pluginmanager.register(QuickOnly())
    if config.option.record_times and SCHEDULER_FIGURES.exists():
        config.pluginmanager.register(AsIfIdle())
    if config.option.record_times and not hasattr(config, "workerinput"):
        config.pluginmanager.register(Recorder())


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_auto_num_workers(config):
    cores = len(os.sched_getaffinity(0))
    # The slow tests spend much of their time waiting, which leaves room for one more worker.
    return min(cores, 4) if config.option.quick else min(cores + 1, 8)


def recorded_times():
    return {name: float(seconds) for seconds, name in map(str.split, TIMES.read_text().splitlines())}


def function_of(test):
    return test.nodeid.partition("[")[0]


def file_of(name):
    return name.partition("::")[0]


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(config, items):
    if hasattr(config, "workerinput"):
        seconds = Counter()
        for name, taken in recorded_times().items():
            seconds[file_of(name)] += taken
        items.sort(key=lambda item: -seconds[file_of(item.nodeid)])


class QuickOnly:
    def __init__(self):
        self.in_test = False
        sys.addaudithook(self.skip_at_a_process)

    def skip_at_a_process(self, event, _):
        if (
            event in STARTS_A_PROCESS
            and self.in_test
            and threading.current_thread() is threading.main_thread()
        ):
            pytest.skip("it starts a process, so it is left to `make test`")

    def pytest_ignore_collect(self, collection_path):
        return collection_path in SLOW_FOLDERS or None

    def pytest_collection_modifyitems(self, config, items):
        times = recorded_times()
        slow = {item for item in items if function_of(item) in times or "chromium" in item.fixturenames}
        config.hook.pytest_deselected(items=list(slow))
        items[:] = [item for item in items if item not in slow]

    @pytest.hookimpl(wrapper=True)
    def pytest_runtest_setup(self):
        self.in_test = True
        return (yield)

    @pytest.hookimpl(wrapper=True)
    def pytest_runtest_teardown(self):
        self.in_test = False
        return (yield)


class AsIfIdle:
    """Takes the time spent waiting for a core off each duration, so that a busy machine makes no test look slow."""

    def __init__(self):
        self.figures = SCHEDULER_FIGURES.open("rb", buffering=0)  # some tests use up every descriptor

    def waited(self):
        return int(os.pread(self.figures.fileno(), 100, 0).split()[1]) / 1e9

    @pytest.hookimpl(tryfirst=True)
    def pytest_runtest_logstart(self):
        self.before = self.waited()

    @pytest.hookimpl(wrapper=True)
    def pytest_runtest_makereport(self):
        report, now = (yield), self.waited()
        report.duration, self.before = max(report.duration - (now - self.before), 0), now
        return report

    def pytest_unconfigure(self):
        self.figures.close()


class Recorder:
    def __init__(self):
        self.seconds, self.skipped = Counter(), set()

    def pytest_runtest_logreport(self, report):
        self.seconds[function_of(report)] += report.duration
        if report.skipped:
            self.skipped.add(function_of(report))

    def pytest_sessionfinish(self):
        measured = {name: taken for name, taken in self.seconds.items() if name not in self.skipped}
        times = sorted((recorded_times() | measured).items())
        lines = [
            f"{taken:.1f} {name}\n" for name, taken in times if taken >= SLOW_SECONDS and still_exists(name)
        ]
        TIMES.write_text("".join(lines))


def still_exists(name):
    path = TESTS.parent / file_of(name)
    return path.exists() and f"def {name.rpartition('::')[2]}(" in path.read_text()
