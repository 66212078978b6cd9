"""The CPU time of `ballastctl simulate` with its default policies, against that of a run of two sessions.

The fortnight is the LANL trace if the shared material is there, and else a made-up one of the same size.
"""

import os
import random
import resource
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path

from bench import Result
from tests.support import BIN, ROOT

HEADER = "start,user,duration,cpu,memory_mb\n"
DAY = 86400
LANL = ROOT.parent / "shared/login/traces/lanl.csv.gz"


def _seconds(sessions: Path, folder: str, *flags: str) -> float:
    # As on an installed system, Python's bytecode is kept. Compiling it at each start would flatter the ratios.
    env = {**os.environ, "PYTHONDONTWRITEBYTECODE": "", "PYTHONPYCACHEPREFIX": folder}
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    command = [BIN / "ballastctl", "simulate", "--sessions", sessions, "--pool", "8x16:64G", *flags]
    done = subprocess.run(command, capture_output=True, text=True, env=env)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    assert "more than 1000000" in done.stderr if sessions.name == "too-many" else not done.returncode, (
        done.stderr
    )
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def _fortnight() -> str:
    """30,000 sessions of 1,000 users, about 50 of them open at once."""
    rng = random.Random(1)
    return "".join(
        f"{rng.randrange(14 * DAY)},{rng.randrange(1000)},{min(rng.lognormvariate(6.3, 1.7), 43200):.0f},"
        f"{rng.expovariate(0.8):.2f},{rng.lognormvariate(7, 1.3):.0f}\n"
        for _ in range(30_000)
    )


def run() -> Iterator[Result]:
    texts = {
        "two": "0,1,60,1,100\n5,2,60,1,100\n",
        "month": f"0,1,60,1,100\n{30 * DAY},2,60,1,100\n",
        "fortnight": _fortnight(),
        "too-many": "0,1,60,1,100\n" * 1_000_001,
    }
    with tempfile.TemporaryDirectory() as folder:
        files = {name: Path(folder, name) for name in texts}
        for name, path in files.items():
            path.write_text(HEADER + texts[name])
        fortnight, source = (LANL, "LANL") if LANL.exists() else (files["fortnight"], "made-up")
        for name, sessions, flags, at_most in (
            ("two sessions an idle month apart", files["month"], (), 1.2),
            ("refusing 1,000,001 sessions", files["too-many"], (), 2),
            (f"a {source} fortnight, one seed", fortnight, ("--seeds", "1"), 40),
            (f"a {source} fortnight, the default five seeds", fortnight, (), 40),
        ):
            base = min(_seconds(files["two"], folder, *flags) for _ in range(3))
            ours = _seconds(sessions, folder, *flags)
            yield Result(
                name, ours / base, at_most=at_most, detail=f"{ours:.2f} s of CPU against {base:.2f} s"
            )
