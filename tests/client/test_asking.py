import os
import subprocess
import sys
import time
from types import SimpleNamespace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ballast.client import account, network, pick
from ballast.client.query import MAX_QUERY, Query, Unusable, parse_reply
from ballast.common.names import is_host
from tests.client.mocks import Answers, black_hole, silent
from tests.support import SAVED_FORMS, need_root, run

CALLER = f"{os.getuid()}:{os.getgid()}:2,avoid=1,login=0"


def ask(config, *words):
    return run("ballast", "-c", config, "-l", *words)


@pytest.mark.parametrize(
    ("words", "query"),
    [
        (["login"], f"login {CALLER}\n"),
        (["login.example.org"], f"login {CALLER}\n"),
        (["login-prev.example.org"], f"login-last {CALLER}\n"),
        (["login", "-l", "n1,n2", "é"], f"login {CALLER} -l n1,n2 é\n"),
    ],
)
def test_the_query_line(words, query, serve, rc):
    server = Answers(b"+ n1\n")
    done = ask(rc(serve(server), alias_domain=".example.org", alias_last="-prev"), *words)
    assert (done.returncode, done.stdout, done.stderr, server.queries) == (0, "n1\n", "", [query])


@pytest.mark.parametrize("name", ["other", "other-last.example.org", "login.example.com", "::1", "last"])
def test_any_other_name_is_used_unchanged(name, serve, rc):
    server = Answers(b"+ n1\n")
    assert ask(rc(serve(server), alias_domain=".example.org"), name).stdout == name + "\n"
    assert server.queries == []


@pytest.mark.parametrize("word", ["a b", "a\nlogin 0", "", "\x1b[2J", "a\u00a0b", "x" * MAX_QUERY])
def test_an_argument_that_cannot_be_sent_is_refused(word, serve, rc):
    server = Answers(b"+ n1\n")
    done = ask(rc(serve(server)), "login", word)
    assert (done.returncode, done.stdout, server.queries) == (1, "", [])
    assert "argument" in done.stderr and "\x1b" not in done.stderr


def test_failed_hosts_never_push_a_query_past_the_limit():
    query = Query("login", False, 1, 2, ["x" * (MAX_QUERY - 28)])
    assert query.line(["first", "second"]).startswith(b"login 1:2:2,second,avoid=1 x")


def test_a_notice_reaches_stderr_as_plain_text(serve, rc):
    done = ask(rc(serve(Answers(b"+ n1 your last host n2 is down\x1b[2J\n"))), "login-last")
    assert (done.stdout, done.stderr) == ("n1\n", "ballast: your last host n2 is down\\x1b[2J\n")


@pytest.mark.parametrize(
    ("reply", "reason"), [(b"\n", ""), (b"\r\n", ""), (b"-\n", ""), (b"- new disks\n", "new disks\n")]
)
def test_no_host_is_an_error_and_not_a_reason_to_fall_back(reply, reason, serve, rc):
    second = Answers(b"+ n1\n")
    done = ask(rc(serve(Answers(reply)), serve(second), alias_text="resting"), "login")
    assert (done.returncode, done.stdout, second.queries) == (1, "", [])
    assert done.stderr == "ERROR: all hosts for alias login are resting\n" + reason


def test_one_of_an_old_servers_hosts_is_taken_at_random(serve):
    server = serve(Answers(b"n1 n2\r\n")).endpoint
    assert {pick("login", servers=server) for _ in range(40)} == {"n1", "n2"}


def test_listing_leaves_out_a_host_whose_address_is_to_be_avoided(serve, rc):
    config = rc(
        serve(Answers(b"! stale (avoid: n9 127.0.0.1 ::1)\n")), hosts_login="localhost N9.org 127.0.0.5"
    )
    assert {pick("login", config=config) for _ in range(20)} == {"127.0.0.5"}
    assert "no server could answer" in ask(config, "login").stderr


@pytest.mark.parametrize("words", [["--user", "AD\\Zoë S,1"], ["--user=AD\\Zoë S,1"]])
def test_a_name_travels_escaped_beside_a_stand_in_uid(words, serve, rc):
    server = Answers(b"+ n1\n")
    assert ask(rc(serve(server)), *words, "login").stdout == "n1\n"
    uid = account.stand_in("AD\\Zoë S,1")
    assert server.queries == [f"login {uid}:-1:2,avoid=1,user=AD%5CZo%C3%AB%20S%2C1,login=0\n"]


def test_stand_ins_tell_people_apart_and_never_change():
    assert len({account.stand_in(f"user{number}") for number in range(5000)}) == 5000
    assert account.stand_in("ana") == 2050620165  # an old server keeps her last host under it


@pytest.mark.parametrize(
    ("platform", "uid", "is_kept"), [("linux", 501, True), ("darwin", 501, False), ("darwin", 20417, True)]
)
def test_a_workstations_numbers_are_kept_and_a_macs_own_are_not(platform, uid, is_kept, monkeypatch):
    monkeypatch.setattr(account, "sys", SimpleNamespace(platform=platform))
    monkeypatch.setattr(account.pwd, "getpwnam", lambda _: SimpleNamespace(pw_uid=uid, pw_gid=20))
    assert account.numbers_of("ana") == ((uid, 20) if is_kept else (account.stand_in("ana"), -1))


def test_a_stuck_directory_delays_a_login_only_briefly(monkeypatch):
    monkeypatch.setattr(account, "LOOKUP_TIMEOUT", 0.01)
    monkeypatch.setattr(account.pwd, "getpwnam", lambda _: time.sleep(30))
    monkeypatch.setenv("USER", "ana")
    assert account.numbers_of("ana") == (os.getuid(), os.getgid())
    assert account.numbers_of("bo") == (account.stand_in("bo"), -1)


def test_a_users_own_settings_file_is_found(serve, rc, tmp_path):
    rc(serve(Answers(b"+ n1\n"))).rename(tmp_path / ".ballastrc")
    home = {**os.environ, "HOME": str(tmp_path)}
    assert run("ballast", "-l", "login", env=home).stdout == "n1\n"
    assert run("ballast", "-lc", "/dev/null", "login", env=home).stdout == "login\n"
    need_root()
    os.chown(tmp_path / ".ballastrc", 12345, -1)
    assert "belongs to another user" in run("ballast", "-l", "n1", env=home).stderr


def drip(connection):
    while True:
        connection.sendall(b"n")
        time.sleep(0.05)


def flood(connection):
    while True:
        connection.sendall(b"n" * 4096)


BAD_SERVERS = {
    "dead": (None, "connection refused"),
    "silent": (silent, "timed out"),
    "slow": (drip, "timed out"),
    "endless": (flood, "no end"),
    "cut off": (Answers(b"n1.exam"), "hung up"),
    "busy": (Answers(b"! too many connections\n"), "too many connections"),
    "an option": (Answers(b"-oProxyCommand=x\n"), "not a host name"),
    "shell syntax": (Answers(b"+ n1;id\n"), "not a host name"),
    "binary": (Answers(b"\xff\x00\x1b[2J\n"), "not a host name"),
}


@pytest.mark.parametrize("kind", BAD_SERVERS)
def test_a_bad_server_costs_one_timeout_at_most(kind, serve, rc):
    handler, cause = BAD_SERVERS[kind]
    bad = serve(handler)
    started = time.monotonic()
    done = ask(rc(bad, serve(Answers(b"+ n1\n")), data_timeout=1), "login")
    assert (done.stdout, done.stderr) == ("n1\n", "")
    done = ask(rc(bad, data_timeout=0.2 if cause == "timed out" else 10), "login-last")
    assert (done.returncode, done.stdout) == (0, "spare\n")
    assert cause in done.stderr and "last host is unknown" in done.stderr and "\x1b" not in done.stderr
    assert time.monotonic() - started < 15


def test_a_huge_timeout_is_just_long(serve, rc):
    assert ask(rc(serve(Answers(b"+ n1\n")), data_timeout="5000w"), "login").stdout == "n1\n"


def test_verbose_names_the_server_passed_over(serve, rc):
    dead = serve(None)
    done = run("ballast", "-vlc", rc(dead, serve(Answers(b"n1\n"), "::1")), "login")
    assert done.stdout == "n1\n"
    assert done.stderr == f"ballast: passed over 127.0.0.1 port {dead.port}: connection refused\n"


def test_a_reply_may_arrive_byte_by_byte(serve, rc):
    def trickle(connection):
        connection.recv(100)
        for byte in b"+ n1\nmore":
            connection.sendall(bytes([byte]))
            time.sleep(0.01)

    assert ask(rc(serve(trickle)), "login").stdout == "n1\n"


@pytest.mark.parametrize("first", ["refuses", "drops"])
def test_every_address_of_a_name_is_tried(first, serve, monkeypatch):
    good, bad = serve(silent), serve(None, "::1")
    if first == "drops":
        black_hole(bad)
    real = network._socket.getaddrinfo
    addresses = [real(each.address, each.port, 0, 1)[0] for each in (bad, good)]
    monkeypatch.setattr(network._socket, "getaddrinfo", lambda *_: addresses)
    link = network.connect("both", good.port, time.monotonic() + 10)
    assert link.getpeername() == ("127.0.0.1", good.port)
    link.close()


def test_a_slow_lookup_counts_against_the_deadline(monkeypatch):
    monkeypatch.setattr(network._socket, "getaddrinfo", lambda *_: time.sleep(30))
    with pytest.raises(TimeoutError, match="name lookup"):
        network.connect("slow", 22, time.monotonic() + 0.2)


@given(st.sampled_from([b"", b"+ ", b"- ", b"! ", b"+ n1 ", b"! x (avoid: "]), st.binary(max_size=60))
def test_any_reply_gives_only_hosts_and_printable_text(start, rest):
    try:
        reply = parse_reply(start + rest)
        hosts, text = reply.hosts, reply.text
    except Unusable as error:
        hosts, text = [], str(error)
    assert all(map(is_host, hosts)) and text.isprintable()


@pytest.mark.parametrize("form", SAVED_FORMS)
def test_settings_as_people_save_them(form, serve, rc):
    config = rc(serve(Answers(b"+ n1\n")))
    config.write_bytes(SAVED_FORMS[form](config.read_text()))
    assert ask(config, "login").stdout == "n1\n"


@pytest.mark.parametrize(
    ("words", "status", "text"),
    [
        ([], 2, "NAME is missing"),
        (["-c"], 2, "-c needs a file"),
        (["--user"], 2, "--user needs an account's name"),
        (["--user=", "login"], 2, "--user needs an account's name"),
        (["--user", "a\nb", "login"], 2, "--user needs an account's name"),
        (["-x", "login"], 2, "unknown option -x"),
        (["-l", "--fdpass", "login"], 2, "cannot take --fdpass"),
        (["--config=/nonexistent/rc", "login"], 1, "/nonexistent/rc: cannot read it"),
        (["-c/dev/null", "-l", "--", "-oBad"], 1, "is not an alias, a host name or an address"),
        (["--help"], 0, "--fdpass"),
        (["--version"], 0, "ballast 3."),
    ],
)
def test_usage(words, status, text):
    done = run("ballast", *words)
    assert done.returncode == status
    assert text in (done.stderr if status else done.stdout)


def test_listing_imports_nothing_heavy(serve, rc):
    # An editable install loads much of this at start-up, so forget it first.
    script = """
import sys
heavy = set("re enum typing socket argparse dataclasses collections encodings.idna logging".split())
for name in heavy:
    sys.modules.pop(name, None)
from ballast.client.main import main
main()
print(sorted(heavy & set(sys.modules)))
"""
    config = rc(serve(Answers(b"+ n1\n")))
    assert subprocess.check_output([sys.executable, "-c", script, "-lc", config, "login"]) == b"n1\n[]\n"
