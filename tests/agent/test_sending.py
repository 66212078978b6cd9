import io
import json
import os
import signal
import socket
import subprocess
import sys
import time

import psutil
import pytest
from msgspec.structs import replace

from ballast.agent import send
from ballast.agent.main import main
from ballast.agent.printed import format_report, parse_reports
from ballast.common.errors import BallastError
from ballast.common.keys import Holder, host_key
from ballast.common.report import MAX_REPORT_BYTES, Report, encode_report
from tests.agent.trees import Receiver
from tests.client.mocks import Answers, black_hole, silent
from tests.support import BIN, SAVED_FORMS, need_root, run, wait_for

KEY, NEW_KEY = b"the-first-key-of-some-length", b"the-second-key-of-some-length"
REPORT = Report(
    "n1",
    ["login"],
    5.5,
    texts={"room": "café"},
    sessions=[tuple(range(12))],
    detached=[(1001, 2)],
    machine="m",
    faults={"scan": "stuck"},
    hooked=["room"],
    accounts=[(1001, "ana", 100)],
    usage=[(1001, 1, 2, 3)],
    credits=[tuple(range(13))],
)


def write_key(tree, key):
    (tree.root / "key").touch(0o600)
    (tree.root / "key").write_bytes(key + b"\r\n")


def hosts(*services):
    return " ".join(service.endpoint for service in services)


def test_every_server_gets_a_sealed_report(tree, serve):
    write_key(tree, KEY)
    first, second, dead = Receiver(KEY), Receiver(KEY), serve(None)
    config = tree.config(data_host=hosts(serve(first), dead, serve(second, "::1")), random_wait="1d")
    done = run("ballast-agent", "-c", config, "--no-wait")
    assert (done.returncode, done.stdout) == (0, "")
    assert done.stderr.startswith(f"warning: {dead.endpoint}: report not delivered: Connection refused")
    assert first.reports == second.reports and first.reports[0].numbers["d_cpu"] == 150


@pytest.mark.parametrize(("spare", "is_trimmed"), [(0, True), (100, True), (290, True), (400, False)])
def test_a_report_near_the_limit_arrives_under_the_longest_host_key(serve, spare, is_trimmed):
    def padded(length):
        devices = {f"{number:01000}": {} for number in range(2087)}
        return replace(REPORT, devices=devices, machine="m" * 600, out="o" * length)

    report = padded(300 + MAX_REPORT_BYTES - spare - len(encode_report(padded(300))))
    assert len(encode_report(report)) == MAX_REPORT_BYTES - spare
    key, receiver = host_key(KEY, Holder(".".join(["n" * 62] * 4), 999_999)), Receiver(KEY)
    [error] = send.deliver(report, [("127.0.0.1", serve(receiver).port)], key, 60).values()
    assert error is None and (receiver.reports[0].devices == {}) == is_trimmed


def test_a_refusal_and_an_exposed_key_are_shown(tree, serve):
    write_key(tree, KEY)
    (tree.root / "key").chmod(0o644)
    done = run("ballast-agent", "-c", tree.config(data_host=hosts(serve(Receiver(NEW_KEY)))))
    assert done.returncode == 1
    assert "another key" in done.stderr and "others can read this key file" in done.stderr


def test_a_refusal_for_want_of_a_key_says_where_the_agent_looked(tree, serve):
    done = run("ballast-agent", "-c", tree.config(data_host=hosts(serve(Receiver(KEY)))))
    assert done.returncode == 1 and f"there is no key at {tree.root / 'key'}" in done.stderr


def babble(connection):
    while True:
        connection.sendall(b"x")
        time.sleep(0.01)


@pytest.mark.parametrize(
    ("handler", "cause"),
    [(silent, "no answer"), (babble, "no answer"), (Answers(b"\n"), "not answer as a Ballast 3")],
)
def test_a_bad_server_costs_one_timeout(handler, cause, serve):
    [error] = send.deliver(REPORT, [("127.0.0.1", serve(handler).port)], None, 0.5).values()
    assert cause in error.message


def test_a_huge_timeout_is_just_long(serve):
    receiver = Receiver()
    send.deliver(REPORT, [("127.0.0.1", serve(receiver).port)], None, 3e9)
    assert receiver.reports == [REPORT]


def test_every_address_of_a_server_is_tried(serve, monkeypatch):
    receiver = Receiver()
    services = [black_hole(serve(None)), serve(None, "::1"), serve(receiver)]
    addresses = [socket.getaddrinfo(each.address, each.port, type=socket.SOCK_STREAM)[0] for each in services]
    monkeypatch.setattr(socket, "getaddrinfo", lambda *_, **__: addresses)
    send.deliver(REPORT, [("many", 1)], None, 3)
    assert receiver.reports == [REPORT]


def test_data_host_any_stops_at_the_first_taker(serve):
    refusing, taker, spare = Receiver(KEY), Receiver(), Receiver()
    servers = [("127.0.0.1", serve(handler).port) for handler in (None, silent, refusing, taker, spare)]
    outcomes = send.deliver(REPORT, servers, None, 4, any_one=True)
    assert (taker.reports, spare.reports) == ([REPORT], [])
    assert list(outcomes) == [servers[0], servers[2], servers[3]]


def test_stdout_crosses_a_firewall_to_stdin(tree, serve):
    tree.process(6, 1, 1001, "sshd", "sshd: ana")
    printed = run("ballast-agent", "-c", tree.config(), "--stdout").stdout
    write_key(tree, KEY)
    receiver = Receiver(KEY)
    config = tree.config(data_host=hosts(serve(receiver)), data_alias="", host_name="gate")
    done = run("ballast-agent", "-c", config, "--stdin", input=f"Welcome!\n{printed}{printed}logout\n")
    assert (done.returncode, done.stderr) == (0, "")
    assert [format_report(report) + "\n" for report in receiver.reports] == [printed] * 2


@pytest.mark.parametrize("form", SAVED_FORMS)
def test_a_printed_report_in_any_saved_form(form, tree, serve, monkeypatch):
    receiver = Receiver()
    printed = io.BytesIO(SAVED_FORMS[form](format_report(REPORT) + "\n"))
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(printed))
    assert main(["-c", str(tree.config(data_host=hosts(serve(receiver)))), "--stdin"]) == 0
    assert receiver.reports == [REPORT]


def altered(**fields):
    return json.dumps(json.loads(format_report(REPORT)) | fields)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "no report"),
        (format_report(REPORT)[:50], "cut short"),
        (altered(v=2, sessions="new shape"), "version"),
        (altered(host="-oBad"), "not a host name"),
        (altered(numbers={"x": float("nan")}), "numbers"),
        (altered(numbers={"x": 10**25}), "malformed"),
        (altered(texts={"x": "\ud800"}), "malformed"),
        (altered(sessions=[{"id": 1}]), "not a report"),
        ('{"v":' + "[" * 100_000, "not a report"),
    ],
    ids=range(9),
)
def test_bad_text_is_refused(text, cause):
    with pytest.raises(BallastError, match=cause):
        parse_reports(text, "standard input")


@pytest.mark.parametrize(
    ("flags", "settings", "status", "text"),
    [
        ([], {}, 1, "data_host is not set"),
        (["--stdout"], {"data_alias": ""}, 1, "data_alias has no value"),
        (
            ["--stdout", "--interval", "1"],
            {"data_alias": "", "load_hook": "true"},
            1,
            "no hook gave an alias",
        ),
        (["--stdout"], {"sshd_port": "ssh"}, 1, "expected auto, off, PORT or ADDRESS:PORT"),
        (["--stdout"], {"proc_root": "/nonexistent"}, 1, "check proc_root"),
        (["--interval", "0"], {}, 2, "above zero"),
        (["--stdin", "--interval", "1"], {}, 2, "cannot take --interval"),
    ],
)
def test_a_mistake_is_named(flags, settings, status, text, tree):
    done = run("ballast-agent", "-c", tree.config(**settings), *flags)
    assert done.returncode == status and text in done.stderr


@pytest.fixture
def resident(tree):
    started = []
    log = tree.root / "log"

    def start(interval=0.1, env=None, **settings):
        command = [BIN / "ballast-agent", "-c", tree.config(**settings), "--interval", str(interval)]
        with log.open("w") as stderr:
            started.append(subprocess.Popen(command, stderr=stderr, env=env, start_new_session=True))
        started[-1].log = log.read_text
        return started[-1]

    yield start
    for agent in started:
        agent.kill()
        agent.wait()
        assert "Traceback" not in agent.log(), agent.log()


def more_reports(receiver, count=3):
    target = len(receiver.reports) + count
    wait_for(lambda: len(receiver.reports) >= target, what="more reports")


def test_it_rides_out_a_restart_and_logs_it_once(resident, serve):
    steady, returning, down = Receiver(), Receiver(), serve(None)
    agent = resident(data_host=hosts(serve(silent), down, serve(steady)), data_timeout=1)
    wait_for(lambda: down.endpoint in agent.log())
    more_reports(steady, 5)
    down.close()
    serve(returning, port=down.port)
    more_reports(returning)
    wait_for(lambda: f"{down.endpoint}: takes reports again" in agent.log())
    assert agent.log().count("Connection refused") == 1


def test_a_silent_server_does_not_stretch_the_interval(resident, serve):
    receiver = Receiver()
    resident(data_host=hosts(serve(silent), serve(receiver)), data_timeout=300)
    more_reports(receiver, 5)


def with_init(tree, command, answer):
    """An environment in which the init system's `command` gives this answer, and the other one none."""
    for name in ("systemctl", "runlevel"):
        tree.script(f"echo {answer if name == command else ''}", name)
    return os.environ | {"PATH": f"{tree.root}:{os.environ['PATH']}"}


@pytest.mark.parametrize(
    ("command", "answer", "out"), [("systemctl", "degraded", ""), ("runlevel", "3 6", "it is shutting down")]
)
def test_it_reports_at_once_and_stopping_it_takes_out_only_a_host_that_goes_down(
    command, answer, out, tree, resident, serve
):
    receiver = Receiver()
    agent = resident(
        86400, with_init(tree, command, answer), data_host=hosts(serve(receiver)), random_wait="1h"
    )
    wait_for(lambda: receiver.reports)
    agent.terminate()
    assert agent.wait(30) == 0
    assert [report.out for report in receiver.reports] == ["", out][: 1 + bool(out)]


def test_a_check_that_fails_between_samples_is_reported_at_once(tree, resident, serve):
    receiver, gate = Receiver(), tree.root / "gate"
    check = f"[ ! -e {gate} ] || {{ cat {gate}; exit 1; }}"
    agent = resident(3600, data_host=hosts(serve(receiver)), check_command=check, hook_timeout=200)
    wait_for(lambda: receiver.reports)
    os.mkfifo(gate)
    agent.send_signal(signal.SIGHUP)
    wait_for(lambda: len(receiver.reports) == 2, what="a report while the check hangs")
    gate.write_text("no home")
    wait_for(lambda: "status 1 (no home)" in receiver.reports[-1].faults.get("check_command", ""))
    agent.terminate()
    assert agent.wait(30) == 0


@pytest.mark.parametrize("hook", ["root_hook", "load_hook"])
def test_a_host_that_shuts_down_is_out_even_from_within_a_stuck_hook(hook, tree, resident, serve):
    receiver, stuck = Receiver(), tree.root / "stuck"
    body = f"echo host n9; if [ -e {stuck} ]; then echo $$ > {stuck}; exec sleep 300; fi"
    env = with_init(tree, "systemctl", "stopping")
    agent = resident(env=env, data_host=hosts(serve(receiver)), hook_timeout=200, **{hook: tree.script(body)})
    more_reports(receiver, 1)
    stuck.touch()
    pid = int(wait_for(stuck.read_text))
    os.killpg(agent.pid, signal.SIGTERM)
    assert agent.wait(30) == 0
    assert (receiver.reports[-1].host, receiver.reports[-1].out) == ("n9", "it is shutting down")
    wait_for(lambda: not psutil.pid_exists(pid))


def test_a_stuck_hook_neither_stops_reports_nor_renames_the_host(tree, resident, serve):
    receiver, stuck = Receiver(), tree.root / "stuck"
    hook = tree.script(f"[ -e {stuck} ] && sleep 300; echo host n9; echo x 1")
    agent = resident(data_host=hosts(serve(receiver)), load_hook=hook, hook_timeout=1)
    more_reports(receiver, 1)
    stuck.touch()
    wait_for(lambda: receiver.reports[-1].faults)
    assert (receiver.reports[-1].host, receiver.reports[-1].numbers["x"]) == ("n9", 1)
    assert "load_hook: it ran for more than 1 s; this host is degraded" in agent.log()
    agent.terminate()
    assert agent.wait(30) == 0


def test_a_new_key_needs_no_restart_and_a_lost_one_unseals_nothing(tree, resident, serve):
    write_key(tree, KEY)
    receiver = Receiver(NEW_KEY)
    agent = resident(data_host=hosts(serve(receiver)))
    wait_for(lambda: "another key" in agent.log())
    write_key(tree, NEW_KEY)
    more_reports(receiver)
    (tree.root / "key").unlink()
    wait_for(lambda: "keeping the last key" in agent.log())
    more_reports(receiver)


def test_sighup_reports_at_once(tree, resident, serve):
    receiver = Receiver()
    agent = resident(3600, data_host=hosts(serve(receiver)))
    wait_for(lambda: receiver.reports)
    (tree.root / "nologin").touch()
    agent.send_signal(signal.SIGHUP)
    wait_for(lambda: "nologin exists" in receiver.reports[-1].out)


def test_it_speaks_to_systemd(tree, resident, serve):
    receiver = Receiver()
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind(str(tree.root / "n"))
        manager.settimeout(30)
        env = os.environ | {"NOTIFY_SOCKET": str(tree.root / "n"), "WATCHDOG_USEC": "400000"}
        agent = resident(
            3600, env, data_host=hosts(serve(receiver)), load_hook="echo seen ${NOTIFY_SOCKET:-no}"
        )
        notices = [manager.recv(1000)]
        assert notices == [b"READY=1"]
        while notices.count(b"WATCHDOG=1") < 4 or not any(b"Reported to 1 of 1" in each for each in notices):
            notices.append(manager.recv(1000))
        agent.terminate()
        wait_for(lambda: manager.recv(1000) == b"STOPPING=1")
    assert receiver.reports[0].texts == {"seen": "no"}


def test_a_resident_agent_gives_up_root_but_its_helper_does_not(tree, resident, serve):
    need_root()
    write_key(tree, KEY)
    receiver = Receiver(KEY)
    hooks = {"root_hook": "echo first $(id -u)", "load_hook": "echo last $(id -u)"}
    agent = resident(data_host=hosts(serve(receiver)), proc_root="/proc", run_user="nobody", **hooks)
    more_reports(receiver)
    assert [receiver.reports[-1].numbers[term] for term in ("first", "last")] == [0, 65534]
    process = psutil.Process(agent.pid)
    assert set(process.uids()) == {65534}
    helper = min(process.children(), key=lambda child: child.create_time())
    helper.kill()
    assert agent.wait(30) == 1 and "helper process has died" in agent.log()
