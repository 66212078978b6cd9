"""Each limit at a real server: what is within it is served, and what is past it gets a clear refusal."""

import contextlib
import math
import os
import socket
import subprocess
import sys
import time

import msgpack
import pytest

from ballast.common import report, wire
from ballast.common.settings import KEY_FILE
from ballast.policy import compile_policy, tree
from ballast.policy.program import Program
from ballast.policy.table import Table
from ballast.server.query.protocol import MAX_LINE
from tests.e2e.site import make_report, send_report, session
from tests.faults import floods
from tests.faults.rig import Patient, namespace
from tests.support import ROOT, program, wait_for


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    with Patient(
        tmp_path_factory.mktemp("limits"),
        policy_match="arg1 =~ arg0 ? cpu : 9 - cpu",
        data_alias_match="login",
    ) as site:
        site.report("n1", cpu=1)
        site.report("n2", cpu=2)
        yield site


def is_closed(connection):
    connection.setblocking(False)
    try:
        return connection.recv(1) == b""
    except BlockingIOError:
        return False
    except ConnectionError:
        return True
    finally:
        connection.settimeout(60)


def test_the_length_of_a_line(shared):
    assert shared.ask("login 1:1:2 ".ljust(MAX_LINE, "x")) == "+ n1"
    assert shared.ask("login 1:1:2 ".ljust(MAX_LINE + 1, "x")) == "! a query is longer than 16384 bytes"


def test_a_report_is_refused_by_its_announced_size(shared):
    with socket.create_connection(shared.address, 60) as connection, connection.makefile("rb") as stream:
        connection.sendall(wire.HELLO + (report.MAX_REPORT_BYTES + 1).to_bytes(4))
        assert stream.readlines()[1] == b"- the report is 2097153 bytes; the limit is 2097152\n"


@pytest.mark.parametrize(
    ("limit", "fields"),
    [
        (report.MAX_TERMS, lambda count: {"numbers": {f"t{n}": n for n in range(count)}}),
        (report.MAX_SESSIONS, lambda count: {"sessions": [[n, 5, *[2**64 - 1] * 10] for n in range(count)]}),
        (report.MAX_SESSIONS, lambda count: {"detached": [[n, 1] for n in range(count)]}),
        (report.MAX_DEVICES, lambda count: {"devices": {f"d{n}": {"d_io_ops": n} for n in range(count)}}),
        (report.MAX_POOLS, lambda count: {"pools": [f"p{n}" for n in range(count)]}),
        (report.MAX_ADDRESSES, lambda count: {"addresses": [f"10.0.0.{n}" for n in range(count)]}),
        (report.MAX_TEXT, lambda count: {"rack": "x" * count}),
    ],
    ids=["terms", "sessions", "detached", "devices", "pools", "addresses", "text"],
)
def test_the_parts_of_a_report(shared, limit, fields):
    within, past = (
        make_report("big", **{"pools": ["other"], **fields(count)}) for count in (limit, limit + 1)
    )
    assert send_report(shared.address, within) == wire.ACCEPTED
    verdict = send_report(shared.address, past)
    assert verdict.startswith(b"- ") and str(limit).encode() in verdict


POISON = [
    *({"numbers": {"cpu": value}} for value in (math.nan, math.inf, -math.inf, 1e308, "0", None, True, [0])),
    *(
        {"host": name}
        for name in ("-oProxyCommand=x", "a b", "a;id", "$(id)", "n1\nn2", "", "é", 5, "a" * 254)
    ),
    {"time": math.nan},
    {"sessions": [[1, 7, *[math.nan] * 10]]},
    {"sessions": [[1, 7, *[-1] * 10]]},
    {"pools": "login"},
    {"addresses": ["-x"]},
]


def test_no_bad_value_or_name_enters_a_pool(shared):
    for change in POISON:
        payload = msgpack.packb(report.report_fields(make_report("n2", cpu=0)) | change)
        assert send_report(shared.address, payload).startswith(b"- the report is malformed"), change
        assert shared.ask("login 1") == "n1"


def test_text_cannot_bring_in_what_numbers_may_not(tmp_path):
    with Patient(tmp_path, policy_login="cpu + rack") as site:
        site.report("n1", cpu=5, rack=0)
        site.report("n2", texts={"cpu": "nan", "rack": "nan", "host": "-x", "fqdn": "-x"})
        site.report("n3", texts={"cpu": "-inf", "rack": "inf"})
        assert {site.ask("login 1") for _ in range(20)} == {"n1"}
        assert [host["host"] for host in site.json("status")["hosts"]] == ["n1", "n2", "n3"]


def test_the_largest_whole_numbers_are_taken_and_saved(tmp_path):
    most, least = 2**64 - 1, -(2**63)
    with Patient(tmp_path) as site:
        for first, second in ((most, least), (least, most)):
            site.report("n1", ram=first, d_cpu=first, d_idle=second, uptime=1)
            site.report("n2", ram_total=first, ram_available=second)
        site.restart()
        assert [host["host"] for host in site.command("status")["hosts"]] == ["n1", "n2"]


def test_hosts_and_users(tmp_path):
    with Patient(tmp_path, max_hosts=2, max_users=3) as site:
        site.report("n1", cpu=1, sessions=[session(uid, uid) for uid in range(1, 6)])
        site.report("n2", cpu=2)
        assert b"already holds 2 hosts (hint: raise max_hosts" in send_report(site.address, make_report("n3"))
        site.report("n1", cpu=1)
        assert site.history() == {1: 1, 2: 1, 3: 1}
        assert site.ask("login 5") == "n1"
        site.wait_for_log("max_users is reached")


@pytest.mark.parametrize(
    ("policy", "message"),
    [
        (f"q({'x' * tree.MAX_LENGTH})", "longer than 65536 characters"),
        ("(" * tree.MAX_TOKENS + "1" + ")" * tree.MAX_TOKENS, "more than 5000 tokens"),
        ("- " * tree.MAX_DEPTH + "1", "nests more than 500 deep"),
    ],
    ids=["length", "tokens", "depth"],
)
def test_a_policy_past_a_limit_leaves_the_old_one_in_force(shared, policy, message):
    assert not shared.reload(policy_login=policy)
    assert message in shared.log()
    assert shared.ask("login 1") == "n1"


def test_the_deepest_sum_is_served(tmp_path):
    depth = tree.MAX_DEPTH // 2 - 1  # done naively, this would take 1000 ** 249 steps
    policy = (
        "sum(session_i_cpu * user_uid + " + "sum(session_i_mem * " * (depth - 1) + "user_uid" + ")" * depth
    )
    with Patient(tmp_path, policy_login=policy) as site:
        for host, cpu in (("n1", 2), ("n2", 1)):
            site.report(host, sessions=[session(n, 7, cpu=cpu) for n in range(1000)])
        assert site.ask("login 5") == "n2"


@pytest.mark.parametrize(("depth", "sessions"), [(1, 10), (2, 10), (3, 700), (40, 700)])
def test_a_nested_sum_visits_each_session_once(monkeypatch, depth, sessions):
    """Counts the calls of a text operator at each level. Spare slots, an eighth at most, are visited too."""
    calls = []
    monkeypatch.setattr("ballast.policy.perl.compare_text", lambda *operands: calls.append(0) or 0.0)
    policy = compile_policy("sum((session_i_cpu cmp arg0) + " * depth + "0" + ")" * depth)
    table = Table()
    users = {7: table.add_user()}
    for _ in range(3):
        table.set_sessions(table.add_host(), [session(n, 7) for n in range(sessions)], users)
    compiled = Program(policy.tree, table)
    compiled.begin(["x"], 0)
    assert list(compiled.values()) == [0, 0, 0]
    assert 3 * sessions * depth <= len(calls) <= table.slots * depth < 3 * (sessions * 1.2 + 2) * depth


def test_an_argument_that_is_a_runaway_pattern(shared):
    assert shared.ask("match 1 ^a aa") == "n1"
    for pattern in (r"^(a|aa)+\1$", "(*LIMIT_MATCH=4000000000)^(a|aa)+$", "(?{exit})", "((?1))"):
        assert shared.ask(f"match 1 {pattern} {'a' * 1000}!") in ("n1", "n2")
    shared.wait_for_log("a pattern went past its limit")
    assert shared.command("status")["server"]["policy_errors"] == {"match": 4}


def test_connections_for_a_peer_and_in_all(tmp_path):
    with Patient(tmp_path, max_peer_connections=3, max_connections=6) as site, contextlib.ExitStack() as held:
        site.report("n1")

        def served(peer):
            connection = held.enter_context(floods.connect(site.address, peer))
            for _ in range(2):  # room is made just after the first answer
                connection.sendall(b"login 1\n")
                assert connection.recv(99) == b"n1\n"
            return connection

        other, *crowd = served(3), *(served(2) for _ in range(5))
        assert [is_closed(each) for each in (other, *crowd)] == [False, True, True, False, False, False]
        site.wait_for_log("closed a connection from 127.0.0.2: max_peer_connections is reached")
        late = [served(peer) for peer in (4, 5, 6)]
        assert [is_closed(each) for each in (other, *crowd[2:], *late)] == [True] + [False] * 6
        site.wait_for_log("closed a connection from 127.0.0.3: max_connections is reached")


def test_idle_time_is_not_renewed_by_a_drip(tmp_path):
    with Patient(tmp_path, idle_timeout=1) as site, floods.connect(site.address) as connection:
        started = time.monotonic()

        def drip():
            with contextlib.suppress(ConnectionError):
                connection.send(b"x")
            return is_closed(connection)

        wait_for(drip)
        assert time.monotonic() - started > 0.5
        site.wait_for_log("idle_timeout has passed")


REPORT_FROM = """
import sys
from tests.e2e.site import make_report, send_report
for source in sys.argv[2:]:
    print(send_report((source, int(sys.argv[1])), make_report("n1"), None, (source, 0)).decode(), end="")
"""


@pytest.mark.skipif(os.path.exists(KEY_FILE.default), reason="this machine has a key in the default place")
def test_with_no_key_only_loopback_may_report_unless_allowed(tmp_path):
    with namespace("net") as (_, prefix):
        for change in ("link set lo up", "address add 192.0.2.1/32 dev lo"):
            subprocess.run([*prefix, program("ip"), *change.split()], check=True)
        site = Patient(tmp_path, prefix, key_file=None)
        site.configure(data_port=site.port)
        site._answers = lambda: "is listening" in site.log()

        def verdicts():
            command = [*prefix, sys.executable, "-c", REPORT_FROM, str(site.port), "127.0.0.1", "192.0.2.1"]
            return subprocess.check_output(command, cwd=ROOT, text=True).splitlines()

        with site:
            near, far = verdicts()
            assert near == "+ok"
            assert (
                far.startswith("- with no key file, only loopback may report") and "allow_unsealed 1" in far
            )
            site.wait_for_log("refused a report from 192.0.2.1")
            assert site.reload(allow_unsealed=1)
            assert verdicts() == ["+ok", "+ok"]
            site.wait_for_log("anyone can forge a report")
