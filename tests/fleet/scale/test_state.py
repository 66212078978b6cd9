import json

import pytest

from ballast.common.errors import BallastError
from ballast.fleet.scale import state
from ballast.fleet.scale.memory import Memory
from ballast.fleet.scale.quantity import Resources
from ballast.fleet.scale.state import FileStore
from tests.fleet.scale.objects import NOW, node, plan, pod

RELEASED = {"node_size": [1000, 4294967296], "overhead": [100, 5], "enlarged_at": 1749000000.5, "unmet": 2}


def test_the_state_of_3_0_0_is_read_and_what_we_write_suits_it():
    memories = state.decode(json.dumps({"format": 1, "groups": {"batch": RELEASED}}), "kept")
    assert memories == {"batch": Memory(Resources(1000, 2**32), Resources(100, 5), 1749000000.5, 2)}
    written = json.loads(state.encode(memories))
    assert (written["format"], written["groups"]["batch"].items() >= RELEASED.items()) == (1, True)
    # It has no labels, so only the size can rule a pod out.
    planned = plan(
        [pod("900m", nodeSelector={"disk": "ssd"}), pod("1")], memory=memories["batch"], min_nodes=0
    )
    assert (planned.add, len(planned.oversized)) == (2, 1)


def test_all_of_a_memory_is_kept():
    taints = [{"key": "a", "effect": "NoSchedule"}]
    items = [node("a", offers={"example.org/gpu": "2"}, taints=taints), pod("2", on="a")]
    memory = plan(items).memory_if_enlarged
    assert (memory.order.at, memory.template.extras) == (NOW, (("example.org/gpu", 2),))
    assert state.decode(state.encode({"batch": memory}), "kept") == {"batch": memory}


@pytest.mark.parametrize(
    "key", [*RELEASED, "template", "emptied_at", "order", "awaited", "first_enlarged_at"]
)
@pytest.mark.parametrize("wrong", ["x", -1, [[-1, "x"]], [1, 2, 3, 4, 5]])
def test_damaged_state_is_refused(key, wrong):
    with pytest.raises(BallastError, match="not the state"):
        state.decode(json.dumps({"format": 1, "groups": {"batch": RELEASED | {key: wrong}}}), "kept")


def test_two_controllers_cannot_share_a_state_file(tmp_path):
    first, second = FileStore(str(tmp_path / "kept")), FileStore(str(tmp_path / "kept"))
    first.claim()
    with pytest.raises(BallastError, match="another controller"):
        second.claim()
    first.close()
