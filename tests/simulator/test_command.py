import gzip
import io
import json
import os
import pty
import subprocess
from contextlib import redirect_stderr, redirect_stdout
from unittest import mock

import pytest

from ballast.admin.main import main
from ballast.simulator.cli import WORKLOADS
from ballast.simulator.workloads import RECIPES
from tests.support import BIN, run

SMALL = ("--workload", "morning-burst", "--pool", "3x4", "--first-seed", 2001, "--seeds", 2)


def simulate(*args, input=""):
    out, err = io.StringIO(), io.StringIO()
    stdin = io.TextIOWrapper(io.BytesIO(input.encode()))
    with redirect_stdout(out), redirect_stderr(err), mock.patch("sys.stdin", stdin):
        try:
            status = main(["simulate", "--jobs", "1", *map(str, args)])
        except SystemExit as end:
            status = end.code
    return subprocess.CompletedProcess(args, status, out.getvalue(), err.getvalue())


def results(*args):
    done = simulate("--json", *args)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


@pytest.fixture
def sessions(tmp_path):
    path = tmp_path / "sessions.csv"
    path.write_text("start,user,duration,cpu,memory\n" + "".join(f"{n},u{n},1h,1,1G\n" for n in range(8)))
    return path


def test_help_names_the_real_workloads():
    assert tuple(RECIPES) == WORKLOADS


def test_the_table_fits_80_columns_and_holds_every_policy():
    done = simulate(*SMALL, "--jobs", 1)
    lines = done.stdout.splitlines()
    assert max(map(len, lines)) <= 80
    assert lines[0].startswith("morning-burst on 3x4: ")
    assert lines.index("") == 2 + 15
    assert "recommended (fresh data)" in done.stdout
    assert done.stderr.endswith("simulated 30 of 30 runs\n")


def test_results_depend_on_the_seed_alone():
    first = results(*SMALL, "--policy", "random")
    second = json.loads(
        run("ballastctl", "simulate", "--json", *SMALL, "--policy", "random", "--jobs", 2).stdout
    )
    assert first == second and first["seeds"] == [2001, 2002] and first["baseline"] == "least_connections"
    rows = first["cases"][0]["results"]
    means = [row["contention"]["mean"] for row in rows]
    assert len(rows) == 6 and means == sorted(means)
    assert all(len(set(row["contention_by_seed"])) == 2 for row in rows)


def test_the_recommended_policy_beats_cpu_in_a_rush():
    found = results(
        "--workload",
        "morning-burst",
        "--first-seed",
        2001,
        "--seeds",
        1,
        "--policy",
        "recommended",
        "--baseline",
        "least_load",
    )
    best = found["cases"][0]["results"][0]
    assert best["policy"] == "recommended" and best["contention_ratio"]["mean"] < 0.7


def test_a_sites_own_policies_sessions_and_shapes(tmp_path, sessions):
    rc = tmp_path / "ballastrc"
    rc.write_text("policy_login sessions + pending\npolicy_random host ne q(n1)\n")
    options = [
        "-c",
        rc,
        "--policy",
        "turns=round_robin",
        "--policy",
        "cpus==4",
        "--baseline",
        "login",
        "--fresh",
    ]
    found = results("--sessions", sessions, "--pool", "2x4", "--pool", "2x2:8G", "--seeds", 1, *options)
    assert {"login", "your random", "random", "turns (fresh data)", "cpus==4"} < set(found["policies"])
    roomy, tight = ({row["policy"]: row for row in case["results"]} for case in found["cases"])
    assert roomy["login"]["contention"] == {"mean": 0, "low": None, "high": None}
    assert roomy["your random"]["contention_ratio"] is None
    assert tight["login"]["contention"]["mean"] == pytest.approx(1, abs=0.01)
    assert tight["your random"]["contention_ratio"]["mean"] == pytest.approx(3, abs=0.02)


def test_least_connections_is_exact_and_named_terms_work(tmp_path, sessions):
    rc = tmp_path / "ballastrc"
    rc.write_text("term_taken sessions + pending\npolicy_login taken / cpus\n")
    done = simulate(
        "--json", "--sessions", sessions, "--pool", "2x4", "-c", rc, "--policy", "stale=taken - pending"
    )
    assert "warning" not in done.stderr
    rows = {
        row["policy"]: row["contention"]["mean"] for row in json.loads(done.stdout)["cases"][0]["results"]
    }
    assert rows["least_connections"] == rows["login"] == 0 < rows["stale"]


def test_a_log_of_jobs_is_read_and_fitted(tmp_path):
    log = tmp_path / "jobs.swf.gz"
    jobs = "".join(
        f"{n} {n * 600} 0 9000 256 -1 -1 -1 -1 -1 1 {n % 9} 1 -1 -1 -1 -1 -1\n" for n in range(300)
    )
    log.write_bytes(gzip.compress(f"; Version: 2.2\n{jobs}".encode()))
    options = "--sessions", log, "--pool", "2x8", "--policy", "cpu", "--seeds", 1
    assert "with --fit" in simulate(*options).stderr
    best = results(*options, "--fit", "--skip", 100)["cases"][0]["results"][0]
    assert best["logins"]["mean"] == 200 and 0.8 < best["pool_load"]["mean"] < 0.9


def test_refusing_logins_does_not_win(sessions):
    done = simulate(
        "--sessions", "-", "--policy", "shut=-1", "--policy", "io_ops", input=sessions.read_text()
    )
    assert "assuming a pool of 8x16:64G" in done.stderr and "the simulation has no io_ops" in done.stderr
    lines = done.stdout.splitlines()
    assert lines[9].startswith("shut ") and lines[10].startswith("shut gave no host to 8 logins")


@pytest.mark.parametrize(("kind", "start"), [("png", b"\x89PNG"), ("svg", b"<?xml")])
def test_plots(tmp_path, sessions, kind, start):
    pytest.importorskip("matplotlib")
    plot = tmp_path / f"plot.{kind}"
    done = simulate(
        "--sessions", sessions, "--pool", "2x8", "--policy", r"host =~ qr(1$|\x{41}$)", "--plot", plot
    )
    assert done.returncode == 0 and "Warning" not in done.stderr, done.stderr
    assert plot.read_bytes().startswith(start)


def test_a_terminal_gets_a_bar(sessions):
    ours, theirs = pty.openpty()
    command = [BIN / "ballastctl", "simulate", "--sessions", sessions, "--seeds", "1", "--policy", "cpu"]
    subprocess.run(command, stdout=subprocess.DEVNULL, stderr=theirs, env={"TERM": "xterm"}, check=True)
    assert b"simulating" in os.read(ours, 65536)
    os.close(ours)
    os.close(theirs)


@pytest.mark.parametrize(
    ("args", "status", "words"),
    [
        (["--policy", "cpu +"], 1, "--policy"),
        (["--policy", "a=1", "--policy", "a=2"], 1, 'two policies are named "a"'),
        (["--baseline", "least_lod"], 1, 'did you mean "least_load"'),
        (["--sessions", "/nonexistent.csv"], 1, "cannot read it"),
        (["--sessions", "x", "--load", "50"], 1, "--load sizes a built-in workload"),
        (["--fit"], 1, "are for a file of sessions"),
        (["--replay", "soon"], 2, "soon"),
        (["-c", os.devnull], 1, "sets no policy"),
        (["--plot", "/nonexistent/plot.png"], 1, "cannot write it"),
        (["--pool", "1000x64"], 1, "at most 16384 CPUs"),
        (["--plot", "plot.gif"], 2, ".png, .svg or .pdf"),
        (["--pool", "big"], 2, "such as 8x16:64G"),
        (["--seeds", "0"], 2, "from 1 to 1000"),
        (["--interval", "0"], 2, "from 1 second"),
    ],
)
def test_bad_input_is_refused_before_any_run(args, status, words):
    done = simulate(*args)
    assert (done.returncode, done.stdout) == (status, "")
    assert words in done.stderr and "simulated " not in done.stderr
