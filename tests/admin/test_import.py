import gzip
import time

import pytest

from tests.e2e.site import KEY, Site, session
from tests.server.legacy.old import dumped, fields, pairs, perl_line, send
from tests.support import SAVED_FORMS, reference, run

DUMP = """\
last_login_1001 = n2.example.org
last_login_1002 =
last_gpu_a_1001 = g1.example.org
n1.example.org:cpu = 800
n1.example.org:pid_10 = cmd:sshd cpu:0 gid:0 mem:0 ram:0 pid:10 ppid:1 time:-5 uid:0
uid_1001 = sessions:3 cpu:543.5 mem:8e+06 io_reads: ram:1000 time:160
uid_1002 = time:-86000 cpu:20 sessions:1
users = 2
"""


@pytest.fixture
def site(tmp_path):
    (tmp_path / "dump").write_text(DUMP)
    return Site(tmp_path, policy_login="load_1", sticky_login="1h")


def load(site, *flags):
    return site.json("import", site.folder / "dump", *flags)


def figures(site, uid):
    return {name: value for name, value in pairs(dumped(site)[f"uid_{uid}"]).items() if value}


@pytest.mark.parametrize("running", [True, False])
def test_history_and_last_hosts_arrive_and_a_second_run_does_no_harm(site, running):
    try:
        if running:
            site.start()
        fresh = {"imported": 2, "kept": 0}
        assert load(site) == {"users": fresh, "last_hosts": fresh, "hosts": {"imported": 0, "skipped": 1}}
        site.stop(9)
        site.start()
        assert figures(site, 1001) == {"cpu": 543.5, "mem": 8e6, "ram": 1000, "time": 160, "sessions": 3}
        assert dumped(site, "gpu|users") == {"last_gpu_a_1001": "g1.example.org", "users": "2"}
        site.report("n1.example.org", load_1=1, sessions=[session(1, 1002, cpu=40)])
        site.report("n1.example.org", load_1=1)
        site.report("n2.example.org", load_1=2)
        assert site.ask("login-last 1001") == "n2.example.org"
        site.ctl("drain", "n2")
        assert site.ask("login 1001") == "n1.example.org"
        before = dumped(site, "^(uid|last)")
        assert pairs(before["uid_1002"])["cpu"] == 30
        if not running:
            site.stop()
        assert "users: 0 imported, 2 already here" in site.ctl("import", site.folder / "dump").stdout
        assert dumped(site, "^(uid|last)") == before
    finally:
        site.stop()


def test_an_old_last_host_opens_no_sticky_window_and_follows_use_fqdn(site):
    site.configure(use_fqdn=0)
    with site:
        load(site)
        assert dumped(site, "last_login") == {"last_login_1001": "n2"}
        site.report("n1.example.org", load_1=1)
        site.report("n2.example.org", load_1=2)
        assert site.ask("login 1001") == "n1"


def test_hosts_that_are_up_take_logins_before_their_agents_next_report(site):
    now = int(time.time())
    lines = []
    for host, age, load_1 in (("n1", 30, 2), ("n2", 900, 1)):
        terms = {
            "host": host,
            "fqdn": f"{host}.example.org",
            "alias": "login",
            "time": now - age,
            "uptime": 1000,
        }
        terms |= {"load_1": load_1, "cpu": 800, "d_cpu": 5000, "io_time": 1500, "d_io_time": 9000}
        lines += [f"{host}:{term} = {value}\n" for term, value in terms.items()]
    (site.folder / "dump").write_text("".join(lines))
    site.configure(legacy_agents=1, use_fqdn=0)
    assert load(site)["hosts"] == {"imported": 1, "skipped": 1}
    with site:
        assert site.ask("login 1001") == "n1"
        assert dumped(site, ":(cpu|io_time|fqdn)$") == {
            "n1:cpu": "800",
            "n1:io_time": "1.5",
            "n1:fqdn": "n1.example.org",
        }
        send(
            site, perl_line(fields("n1.example.org", 1060, time=now + 30, d_cpu=5070, d_io_time=11_000), KEY)
        )
        assert load(site)["hosts"] == {"imported": 0, "skipped": 2}
        assert dumped(site, ":(cpu|io_time)$") == {"n1:cpu": "70", "n1:io_time": "2"}


def test_a_negative_session_time_is_replaced_and_said_to_be(site):
    done = site.ctl("import", site.folder / "dump", "--session-time", "2h")
    assert "now 7200 s: 1" in done.stderr
    assert figures(site, 1002)["time"] == 7200


def test_a_dump_of_many_batches_reaches_a_running_server(site):
    text = "".join(f"uid_{uid} = cpu:{uid} time:1 sessions:1\n" for uid in range(1700))
    site.configure(policy_login="user_cpu_rank", max_users=1600)
    with site:
        done = run("ballastctl", "import", "-c", site.rc, "-", input=text)
        assert done.returncode == 1 and "raise max_users" in done.stderr
        site.reload(max_users=None)
        done = run("ballastctl", "import", "-c", site.rc, "-", input=text)
        assert "users: 100 imported, 1600 already here" in done.stdout
        assert site.json("users", "1699")["users"][0]["cpu_rank"] == 1699


FORMS = {**SAVED_FORMS, "tabs": lambda text: text.replace(" ", "\t").encode()}


@pytest.mark.parametrize("form", FORMS)
def test_a_dump_as_people_save_it(site, form):
    (site.folder / "dump").write_bytes(FORMS[form](DUMP + "last_x_1=n1\n"))
    assert load(site)["users"]["imported"] == 2
    found = dumped(site)
    assert (found["last_login_1001"], found["last_x_1"]) == ("n2.example.org", "n1")
    assert pairs(found["uid_1001"])["time"] == 160


@pytest.mark.parametrize(
    "content, words",
    [
        (DUMP + "uid_7 = cpu:1,5 sessions:1\n", 'dump:9: uid_7: expected NAME:NUMBER, not "cpu:1,5"'),
        (DUMP + "uid_7 = cpu:15 ram:3", "dump:9: uid_7: expected a count of sessions"),
        (DUMP + "last_login_7 = -oProxyCommand\n", "dump:9: last_login_7: expected a host name"),
        ("data_host n1\n", "dump:1: expected KEY = VALUE"),
        ('{"users": 2}', "--jsondump"),
        ("", "there are no keys"),
        (gzip.compress(DUMP.encode()), "zcat"),
    ],
)
def test_a_bad_dump_is_named_and_nothing_is_loaded(site, content, words):
    (site.folder / "dump").write_bytes(content if isinstance(content, bytes) else content.encode())
    done = site.ctl("import", site.folder / "dump")
    assert done.returncode == 1 and words in done.stderr
    assert not site.database.exists()


def test_a_key_that_names_no_user_costs_only_itself(site):
    (site.folder / "dump").write_text(DUMP + "uid_ = cpu:1 sessions:1\nuid_9 =\n")
    done = site.ctl("import", site.folder / "dump")
    assert (
        "dump:9: uid_ does not end in a uid" in done.stderr and "dump:10: uid_9 has no value" in done.stderr
    )
    assert "users: 2 imported" in done.stdout


def test_the_captured_dump(site):
    assert site.ctl("import", reference("login/legacy/story.dump")).stderr == ""
    assert figures(site, 1001) == {"cpu": 543, "mem": 8e6, "ram": 1000, "time": 160, "sessions": 1}
    assert dumped(site, "^last") == dict.fromkeys(["last_login_1001", "last_login_1003"], "n1.example.org")
