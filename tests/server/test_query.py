import pytest

from ballast.balancer.model import Answer, Request
from ballast.server.query.line import parse_query
from ballast.server.query.protocol import format_refusal, format_reply


@pytest.mark.parametrize(
    ("line", "expected", "rich"),
    [
        (b"login 1001\n", Request("login", 1001), False),
        (b"login 1001:100 a  b,c\r\n", Request("login", 1001, 100, ["a", "b,c"]), False),
        (b"login-last 1001:100:2\n", Request("login", 1001, 100, last=True), True),
        (
            b"login_back 1:-1:2,n1,::1 x\n",
            Request("login", 1, -1, ["x"], last=True, failed=["n1", "::1"]),
            True,
        ),
        (b"login 1:2:undo,n1\n", Request("login", 1, 2, failed=["n1"], gives_up=True), True),
        (
            b" login\t1::2,later=1,user=a%20b,login=0,avoid=1 \xff\n",
            Request("login", 1, -1, ["\ufffd"], name="a b", expects_login=False, reads_avoid=True),
            True,
        ),
        (b"at-last 1:2:9\n", Request("at-last", 1, 2), False),
    ],
)
def test_queries(line, expected, rich):
    expected.args = list(expected.args)
    assert parse_query(line, "", {"login", "at-last"}, "_back") == (expected, rich)


@pytest.mark.parametrize(
    "line",
    [
        b"\n",
        b"login\n",
        b"login ana\n",
        b"lo;gin 1\n",
        b"login 4294967296\n",
        b"login 1x\n",
        b"login :1\n",
        b"login -2\n",
        b"login 1:1:2,user=\n",
    ],
)
def test_a_bad_uid_never_passes_for_root(line):
    assert parse_query(line, "", {"login"}, "-last") is None


def test_replies():
    assert format_reply(Answer("n1", "best", "note"), rich=False) == b"n1\n"
    assert format_reply(Answer(None, "no_host", "why"), rich=False) == b"\n"
    assert format_reply(Answer("n1", "best", "a\nb"), rich=True) == b"+ n1 a\\nb\n"
    assert format_reply(Answer(None, "no_host", "why"), rich=True) == b"- why\n"
    assert [format_refusal(line, "long") for line in (b"login 1 aaa", b"login 1:1:2 aaa")] == [
        b"\n",
        b"! long\n",
    ]
