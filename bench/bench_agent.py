"""One sample of the real /proc with 5,000 extra processes, against loops that only read the same files."""

import contextlib
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from ballast.agent.options import Sampling
from ballast.agent.privileged import Key, gather
from ballast.agent.sampler import Sampler
from ballast.common.config import Config
from ballast.common.report import encode_report
from bench import Result

SESSIONS, PER_SESSION, DETACHED = 250, 16, 1000
ROUNDS = 15
SETTINGS = "data_alias login\nhost_name bench\n"

READ_LOOP = """
for path in paths:
    try:
        with open(path, "rb") as file:
            file.read()
    except OSError:
        pass
"""


@contextlib.contextmanager
def crowded_host(folder):
    """Shells named sshd stand in for sessions. Every process waits on one pipe, and ends when it closes."""
    (folder / "sshd").symlink_to("/bin/sh")
    folder.chmod(0o755)
    reader, writer = os.pipe()
    heads = []
    try:
        families = [(folder / "sshd", PER_SESSION - 1)] * SESSIONS + [("/bin/sh", DETACHED - 1)]
        for number, (shell, children) in enumerate(families):
            script = "exec 3<&0; " + "cat <&3 & " * children + "echo; wait"
            user = 50_000 + number if os.geteuid() == 0 else None
            heads.append(
                subprocess.Popen([shell, "-c", script], stdin=reader, stdout=subprocess.PIPE, user=user)
            )
            with heads[-1].stdout as started:
                started.readline()
        yield
    finally:
        os.close(reader)
        os.close(writer)
        for head in heads:
            head.wait()


def files_opened_by(action):
    paths, recording = [], [True]
    sys.addaudithook(lambda event, args: recording and event == "open" and paths.append(args[0]))
    action()
    recording.clear()
    return paths


def read_unbuffered(paths):
    for path in paths:
        try:
            descriptor = os.open(path, os.O_RDONLY)
            try:
                os.read(descriptor, 4096)
            finally:
                os.close(descriptor)
        except OSError:
            pass


def medians(*actions):
    times = [[] for _ in actions]
    for _ in range(ROUNDS):
        for action, taken in zip(actions, times, strict=True):
            started = time.perf_counter()
            action()
            taken.append(time.perf_counter() - started)
    return [1000 * statistics.median(taken) for taken in times]


def sampler():
    options = Sampling.read(Config("bench", SETTINGS))
    sample = Sampler(options).sample

    def take():
        report = sample(gather(options, Key(None)), [])
        assert len(report.sessions) >= SESSIONS
        return encode_report(report)

    take()
    return take


def run():
    with tempfile.TemporaryDirectory() as scratch, crowded_host(folder := Path(scratch)):
        # An audit hook cannot be removed and slows every open, so list the files in another process.
        listing = subprocess.check_output([sys.executable, "-m", __name__], text=True)
        paths = listing.split()
        ours, plain, raw = medians(
            sampler(), lambda: exec(READ_LOOP, {"paths": paths}), lambda: read_unbuffered(paths)
        )
        (folder / "rc").write_text(SETTINGS)
        agent = [Path(sys.executable).parent / "ballast-agent", "-c", folder / "rc", "--stdout"]
        loop = [sys.executable, "-c", "paths = open(0).read().split()" + READ_LOOP]
        whole, whole_loop = medians(
            lambda: subprocess.run(agent, stdout=subprocess.DEVNULL, check=True),
            lambda: subprocess.run(loop, input=listing, text=True, check=True),
        )
    detail = f"{ours:.0f} ms against {plain:.0f} ms; {len(paths)} files"
    yield Result("sample of 5,000 processes / open().read() loop", ours / plain, at_most=2, detail=detail)
    yield Result("  the same / os.open, os.read loop", ours / raw, detail=f"{raw:.0f} ms")
    detail = f"{whole:.0f} ms against {whole_loop:.0f} ms"
    yield Result("  whole --stdout process / whole loop process", whole / whole_loop, detail=detail)


if __name__ == "__main__":
    print("\n".join(files_opened_by(sampler())))
