import os
import subprocess
import sys
import time

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ballast.client import network
from ballast.client.query import MAX_QUERY, Query, Unusable, parse_reply
from ballast.common.names import is_host
from tests.client.mocks import Answers, black_hole, silent
from tests.support import SAVED_FORMS, run

CALLER = f"{os.getuid()}:{os.getgid()}:2"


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
    query = Query("login", False, 1, 2, ["x" * (MAX_QUERY - 20)])
    assert query.line(["first", "second"]).startswith(b"login 1:2:2,second x")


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


def test_one_of_an_old_servers_hosts_is_taken_at_random(serve, rc):
    config = rc(serve(Answers(b"n1 n2\r\n")))
    assert {ask(config, "login").stdout for _ in range(25)} == {"n1\n", "n2\n"}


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
    done = ask(rc(bad, data_timeout=1), "login-last")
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


@given(st.sampled_from([b"", b"+ ", b"- ", b"! ", b"+ n1 "]), st.binary(max_size=60))
def test_any_reply_gives_only_hosts_and_printable_text(start, rest):
    try:
        hosts, text = parse_reply(start + rest)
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
