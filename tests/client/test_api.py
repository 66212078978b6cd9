import os
import pickle
import pwd

import pytest

from ballast.client import NoHostError, pick
from ballast.common.errors import BallastError
from tests.client.mocks import Answers, silent

STRANGER = 3_999_999_999
OPTIONS = "avoid=1,login=0"
ROOT = "login 0:0:2,avoid=1,user=root,login=0\n"


@pytest.mark.parametrize(
    ("args", "options", "query"),
    [
        ([], {}, f"login {os.getuid()}:{os.getgid()}:2,{OPTIONS}\n"),
        (["gpu"], {"uid": 1001, "gid": 500, "last": True}, f"login-last 1001:500:2,{OPTIONS} gpu\n"),
        ([], {"uid": 1}, f"login 1:{pwd.getpwuid(1).pw_gid}:2,{OPTIONS}\n"),
        ([], {"uid": STRANGER}, f"login {STRANGER}:-1:2,{OPTIONS}\n"),
        ([], {"user": "root", "gid": 0}, ROOT),
        ([], {"uid": "root", "gid": 0}, ROOT),
        ([], {"user": "ana", "uid": 7, "gid": 8}, "login 7:8:2,avoid=1,user=ana,login=0\n"),
    ],
)
def test_pick_needs_no_settings_file(args, options, query, serve):
    server = Answers(b"+ n1\n")
    assert pick("login", *args, servers=[serve(None).endpoint, serve(server).endpoint], **options) == "n1"
    assert server.queries == [query]


def test_no_host_carries_the_reason(serve):
    with pytest.raises(NoHostError) as caught:
        pick("login", servers=serve(Answers(b"- new disks\n")).endpoint)
    copy = pickle.loads(pickle.dumps(caught.value))
    assert (copy.alias, copy.reason) == ("login", "new disks")
    assert str(copy) == "no host for alias login: new disks"


def test_without_a_server_it_falls_back_or_raises(serve, rc, caplog):
    config = rc(serve(silent))
    assert pick("login", config=config, timeout=0.1) == "spare"
    assert "no server answered" in caplog.text
    with pytest.raises(NoHostError, match="no server answered"):
        pick("other", config=config, timeout=0.1)


@pytest.mark.parametrize(
    "options",
    [
        {"alias": "a b"},
        {"uid": "0 x"},
        {"gid": -5},
        {"timeout": 0},
        {"servers": []},
        {"servers": "a/b"},
        {"user": ""},
        {"user": 5},
        {"uid": "a\n"},
    ],
)
def test_a_bad_argument_is_refused_before_asking(options, serve):
    server = Answers(b"+ n1\n")
    with pytest.raises(BallastError) as caught:
        pick(**{"alias": "login", "servers": serve(server).endpoint, **options})
    assert not isinstance(caught.value, NoHostError)
    assert server.queries == []
