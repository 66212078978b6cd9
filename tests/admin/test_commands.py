"""check, eval, keygen, status, explain, users, drain and demo, as commands."""

import json
import signal
import stat
import subprocess
import sys
import urllib.request

import psutil
import pytest

from tests.e2e.site import Site, session
from tests.support import BIN, ROOT, SAVED_FORMS, reference, run


def ctl(*args, **options):
    return run("ballastctl", *args, **options)


def check(tmp_path, text, *flags):
    (tmp_path / "rc").write_text(text)
    return ctl("check", "-c", "rc", *flags, cwd=tmp_path)


def test_the_example_settings_pass_check(tmp_path):
    examples = "".join(
        (ROOT / "conf" / name).read_text() for name in ("ballastrc", "recommended.policy", "samples.policy")
    )
    done = check(tmp_path, examples)
    assert (done.returncode, done.stdout.startswith("rc: ok for the server, agent, client")) == (0, True), (
        done.stderr
    )


@pytest.mark.parametrize(
    ("key", "meant"),
    [
        ("host_timout", "host_timeout"),
        ("polcy_login", "policy_login"),
        ("host_login", "hosts_login"),
        ("DATA_PORT", "data_port"),
        ("policy-gpu", "policy_gpu"),
    ],
)
def test_check_suggests_the_intended_key(tmp_path, key, meant):
    done = check(tmp_path, f"data_host a\nhosts_x a\n{key} 1\n")
    assert done.returncode == 1
    assert f'rc:3: unknown setting "{key}"\nhint: did you mean "{meant}"?' in done.stderr


def test_check_reports_every_fault_at_once(tmp_path):
    text = "policy_a cpu +\npolicy_b rma\ndata_port http\nrun_fork_min 4\n"
    text += "sticky_c 5\nload_hook\ntcp_allow (\nzzz 1\nuser_load 2\n"
    done = check(tmp_path, text, "--json")
    found = {(each["line"], each["severity"]) for each in json.loads(done.stdout)["diagnostics"]}
    assert done.returncode == 1
    assert found - {(None, "warning")} == {  # of this machine's key file
        *((line, "error") for line in (None, 1, 3, 7, 9)),
        *((line, "warning") for line in (2, 5, 6, 8)),
        (4, "note"),
    }


def test_check_warns_of_an_exposed_key_and_root_hook(tmp_path):
    for name in ("key", "hook"):
        (tmp_path / name).write_text("short\n")
        (tmp_path / name).chmod(0o777)
    done = check(tmp_path, "data_host a\ndata_alias x\nkey_file key\nroot_hook ./hook\n")
    assert done.returncode == 0
    for message in (
        "others can write this key file",
        "short enough to guess",
        "others can write this root hook",
    ):
        assert message in done.stderr


@pytest.mark.parametrize(
    ("args", "printed"),
    [
        (["cpu * 2 + x", "cpu=1.5", "x=4gb"], "7"),
        (["-2**2 + 5"], "1"),
        (["-hour + 30", "hour=6"], "24"),
        (["arg0 eq q(007) && !load_1", "arg0=007", "load_1=0.0"], "1"),
        (["sum(user_i_cpu) + sessions", "--session", "user_i_cpu=5", "--session", ""], "8"),
        (["--json", "1 / 4"], '{"value": 0.25}'),
    ],
)
def test_eval(args, printed):
    done = ctl("eval", *args)
    assert (done.returncode, done.stdout, done.stderr) == (0, printed + "\n", "")


@pytest.mark.parametrize(
    ("args", "status"), [(["1 / 0"], 1), (["cpu +"], 1), (["cpu", "+", "1"], 1), ([], 2)]
)
def test_eval_fails_clearly(args, status):
    done = ctl("eval", *args)
    assert (done.returncode, done.stdout, "error: " in done.stderr) == (status, "", True)


def test_eval_batch_answers_every_line():
    lines = [
        '{"policy": "9**9**9"}',
        '{"policy": "1/x", "terms": {"x": 0}}',
        "",
        "[",
        '{"policy": "x", "terms": {"x": []}}',
        '{"policy": "("}',
    ]
    done = ctl("eval", "--batch", input="\n".join(lines))
    answers = [json.loads(line) for line in done.stdout.splitlines()]
    assert answers[:2] == [{"value": float("inf")}, {"error": "division by zero"}]
    assert [list(answer) for answer in answers[2:]] == [["error"]] * 3
    assert (done.returncode, "standard input:4" in done.stderr) == (1, True)


@pytest.mark.parametrize("form", [form for form in SAVED_FORMS if "comment" not in form])
def test_eval_batch_reads_files_as_people_save_them(form):
    data = SAVED_FORMS[form]('{"policy": "1"}\n{"policy": "2"}\n')
    done = subprocess.run([BIN / "ballastctl", "eval", "--batch"], input=data, capture_output=True)
    assert done.stdout == b'{"value": 1}\n{"value": 2}\n'


def test_eval_batch_passes_the_reference_cases():
    text = reference("login/policy-cases.jsonl").read_text()
    done = ctl("eval", "--batch", input=text)
    assert done.returncode == 0
    for case, answer in zip(
        map(json.loads, text.splitlines()), map(json.loads, done.stdout.splitlines()), strict=True
    ):
        assert "error" in answer if "error" in case else answer == {"value": pytest.approx(case["value"])}


@pytest.mark.parametrize("flag", ["-c", "--config"])
def test_eval_takes_a_files_named_terms(tmp_path, flag):
    (rc := tmp_path / "rc").write_text("term_busy load_1 / cpus\n")
    assert ctl("eval", flag, rc, "-cpus + 4 * busy", "load_1=6", "cpus=4").stdout == "2\n"


def test_keygen_writes_a_private_key_and_never_replaces_one(tmp_path):
    key = tmp_path / "key"
    assert ctl("keygen", key, umask=0).returncode == 0
    first = key.read_text()
    assert (stat.S_IMODE(key.stat().st_mode), len(first) > 40) == (0o600, True)
    assert (ctl("keygen", key).returncode, key.read_text()) == (1, first)


def test_the_views_fit_80_columns_and_keep_text_as_text(tmp_path):
    policy = "user_cpu_rank / users >= .75 ? cpu * mem : cpu + sum(user_i_time > user_time ? 1 : 2) + rack"
    figures = {"cpus": 128, "cpu": 768000, "load_1": 130.25, "mem": 9e11, "ram_total": 1e9, "rack": "\x1b[2J"}
    with Site(tmp_path, policy_login=policy) as site:
        for sessions in ([session(1, 1001, 10**7, 10**11, 10**7, 10**6)], []):
            site.report("login01.cluster.example.org", sessions=sessions, **figures)
        site.report("login02.cluster.example.org", out="[bold]nologin\x1b[2J", **figures)
        outputs = [
            site.ctl(*words).stdout
            for words in (["status"], ["explain", "login", "--uid", "1001"], ["users"])
        ]
    lines = [line for output in outputs for line in output.splitlines()]
    assert [line for line in lines if "\x1b" in line] == []
    # In a pipe, a problem stays on one line for grep.
    assert [line for line in lines if len(line) > 80 and not line.startswith("policy_login: ")] == []
    assert "login02.cluster.example.org is out: [bold]nologin\\x1b[2J" in outputs[0]
    assert "Winner for uid 1001: login01.cluster.example.org" in outputs[1]
    assert "user_cpu_rank / users >= .75 is false" in outputs[1]
    assert "28h [0]" in outputs[2]


def test_drain_reaches_the_user_and_works_with_the_server_stopped(tmp_path):
    with Site(tmp_path, policy_login="cpu", hosts_login="fallback") as site:
        site.report("n1")
        site.stop()
        assert "ballastd is not running" in site.ctl("status").stderr
        assert site.ctl("drain", "n1", "--reason", "back at noon").returncode == 0
        site.start()
        turned_away = run("ballast", "-c", site.rc, "-l", "login")
        assert (
            turned_away.stderr
            == "ERROR: all hosts for alias login are unavailable\nn1 is drained (back at noon)\n"
        )
        assert site.json("undrain", "n1")["was_drained"]
        assert run("ballast", "-c", site.rc, "-l", "login").stdout == "n1\n"


def test_status_watch_outlives_a_restart(tmp_path):
    with Site(tmp_path, policy_login="cpu") as site:
        command = [BIN / "ballastctl", "status", "-c", site.rc, "--json", "--watch", "0.05"]
        with subprocess.Popen(command, stdout=subprocess.PIPE) as watch:
            try:
                updates = map(json.loads, watch.stdout)
                assert next(updates)["hosts"] == []
                site.stop()
                assert any("error" in update for update in updates)
                site.start().report("n1")
                assert any(update.get("hosts") for update in updates)
            finally:
                watch.terminate()


def test_help_loads_nothing_heavy():
    code = "import sys; from ballast.admin.main import main; main([]); print(*sys.modules)"
    loaded = set(subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout.split())
    assert "argparse" in loaded
    assert loaded.isdisjoint({"rich", "lark", "asyncio", "cryptography", "ortools", "aiohttp", "yaml"})


def test_the_demo_serves_its_dashboard_and_cleans_up(tmp_path):
    command = [BIN / "ballastctl", "demo", "--serve"]
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, text=True, env={"TMPDIR": tmp_path, "PATH": "/usr/bin:/bin"}
    ) as demo:
        try:
            tour = ""
            while not (line := demo.stdout.readline()).startswith("Dashboard: "):
                assert line, tour
                tour += line
            with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(line.split()[1]) as page:
                assert b"Ballast" in page.read()
            children = psutil.Process(demo.pid).children()
        finally:
            demo.send_signal(signal.SIGTERM)
            demo.communicate()
    assert "$ ballast -l most-memory\nmade-up-large\n" in tour or "most-memory\nthis-machine\n" in tour
    assert (demo.returncode, len(children), list(tmp_path.iterdir())) == (0, 6, [])
    assert not any(child.is_running() for child in children)
