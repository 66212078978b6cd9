import json

import pytest

from ballast.common.errors import BallastError
from ballast.server import commands
from ballast.server.pacing import encode_json_now
from tests.balancer.pool import Pool


def run(pool, command, **arguments):
    return json.loads(encode_json_now(commands.COMMANDS[command].run(pool.balancer, pool.now, **arguments)))


def test_drain_takes_a_short_name_and_refuses_an_unknown_or_doubtful_one():
    pool = Pool()
    for host in ("n1.a.org", "n2.a.org", "n2.b.org"):
        pool.report(host)
    assert run(pool, "drain", host="N1", reason="a\nb")["reason"] == "a b"
    with pytest.raises(BallastError, match="several hosts"):
        run(pool, "drain", host="n2")
    with pytest.raises(BallastError, match=r'did you mean "n1\.a\.org"'):
        run(pool, "drain", host="n1.a.orh")
    assert run(pool, "drain", host="n2.a.org")["emptied"] == []
    assert run(pool, "drain", host="n2.b.org")["emptied"] == ["login"]
