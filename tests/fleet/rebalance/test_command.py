import json
import os
import pty
import subprocess
import sys

from tests.fleet.rebalance.command import rebalance
from tests.support import BIN, ROOT, run

EXAMPLE = ROOT / "conf/rebalance/cluster.yaml"


def installed(*args, **options):
    return run("ballastctl", "rebalance", *args, **options)


def test_score():
    scores = json.loads(rebalance("score", EXAMPLE, "--guest", "build", "--json").stdout)
    assert [(entry["node"], entry["penalty"]) for entry in scores] == [
        ("pve3", 5),
        ("pve2", 183),
        ("pve4", 10010),
    ]
    assert list(scores[0]) == ["node", "penalty", "suitability", "parts"]
    assert len(scores[0]["parts"]) == 8
    own = rebalance("score", EXAMPLE, "--guest", "build", "--weights", EXAMPLE.with_name("weights.yaml"))
    assert "headroom 200" in own.stdout
    missing = rebalance("score", EXAMPLE, "--guest", "biuld")
    assert (missing.returncode, missing.stdout) == (1, "")
    assert 'did you mean "build"' in missing.stderr


def test_recommend():
    entries = json.loads(rebalance("recommend", EXAMPLE, "--json", "--preset", "short-term").stdout)
    assert {key: entries[0][key] for key in ("guest", "from", "to", "reason")} == {
        "guest": "mail", "from": "pve4", "to": "pve3", "reason": "maintenance",
    }  # fmt: skip
    assert "anti-affinity" in rebalance("recommend", EXAMPLE).stdout


def test_scoring_does_not_load_the_solver():
    script = (
        "import sys; from ballast.admin.main import main;"
        f"main(['rebalance', 'recommend', {str(EXAMPLE)!r}]); sys.exit('ortools' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", script], capture_output=True).returncode == 0


def test_plan_is_the_same_in_every_process():
    runs = [installed("plan", EXAMPLE, "--json", env={**os.environ, "PYTHONHASHSEED": seed}) for seed in "12"]
    assert (runs[0].returncode, runs[0].stderr, runs[0].stdout) == (0, "", runs[1].stdout)
    result = json.loads(runs[0].stdout)
    assert (result["status"], len(result["placements"]), result["gap"]) == ("OPTIMAL", 12, 0)


def test_an_impossible_plan_exits_with_1_and_warnings_go_to_stderr():
    done = installed("plan", "-", "--evacuate", "pve2", input=EXAMPLE.read_text() + "colour: red\n")
    assert done.returncode == 1
    assert done.stdout.startswith("INFEASIBLE") and "- pve2 is in maintenance" in done.stdout
    assert 'unknown key "colour"' in done.stderr


def test_progress_shows_on_a_terminal_and_the_plan_fits_80_columns():
    ours, theirs = pty.openpty()
    command = [BIN / "ballastctl", "rebalance", "plan", EXAMPLE]
    done = subprocess.run(
        command, stdout=subprocess.PIPE, stderr=theirs, text=True, env={**os.environ, "TERM": "xterm"}
    )
    os.set_blocking(ours, False)
    assert b"of 30 s" in os.read(ours, 65536)
    os.close(ours), os.close(theirs)
    assert "follows app" in done.stdout
    assert max(map(len, done.stdout.splitlines())) <= 80


def test_bad_usage():
    assert rebalance().returncode == 2
    assert rebalance("plan", EXAMPLE, "--time-limit", "0").returncode == 2
