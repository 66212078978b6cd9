"""What a server refuses from an agent, it refuses from another server too."""

from ballast.common import wire
from ballast.common.keys import Holder, host_key
from tests.e2e.site import KEY, make_report, send_report
from tests.support import wait_for


def test_keys_are_judged_by_each_server(rig):
    rig.add_nats().start()
    lax, strict = rig.add_member(), rig.add_member(host_keys_only=1, revoked_keys="n2")
    rig.wait_in_step()
    for host, key in [("n1", KEY), *((name, host_key(KEY, Holder(name, 1))) for name in ("n2", "n3"))]:
        assert send_report(lax.address, make_report(host), key) == wire.ACCEPTED
    assert wait_for(strict.hosts).keys() == {"n3"}
    assert strict.cluster()["refused"] == {"shared": 1, "revoked": 1}
    assert strict.reload(revoked_keys="n3")
    wait_for(lambda: "n3" not in lax.hosts())
