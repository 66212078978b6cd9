"""Which pods are demand, and which nodes have room."""

import pytest

from ballast.fleet.scale.decide import TRUST_TEMPLATE
from ballast.fleet.scale.machines import CloudGroup
from ballast.fleet.scale.memory import Memory
from ballast.fleet.scale.report import as_json, as_text
from tests.fleet.scale import placements
from tests.fleet.scale.objects import NOW, ago, daemon, load, names, node, nodes, plan, pod, warnings
from tests.fleet.scale.placements import GPU, TAINT, asking, requiring

HOSTNAME, ZONE = "kubernetes.io/hostname", "topology.kubernetes.io/zone"


def tainted(name, key, **more):
    return node(name, taints=[{"key": key, "effect": "NoSchedule"}], **more)


@pytest.mark.parametrize("name", placements.CASES)
def test_a_pod_that_no_node_could_run_adds_nothing_and_is_named(name):
    words = placements.CASES[name][1]
    planned = plan([*placements.cluster(), placements.pod_for(name)], scale_on_starve=True)
    assert (planned.delta, planned.load.cpu) == (0, 0 if words else 1)
    assert words in as_json(planned)["ignored_pods"].get(f"jobs/{name}", "")
    assert (f"ignored   jobs/{name}" in as_text(planned)) == bool(words)


@pytest.mark.parametrize("name", [name for name in placements.CASES if "name" not in name])
def test_an_empty_group_judges_pods_by_its_last_node(name):
    memory = plan(placements.cluster()).memory
    planned = plan([placements.pod_for(name)], memory=memory, min_nodes=0)
    assert planned.add == (0 if placements.CASES[name][1] else 1)


def test_an_empty_group_looks_again_in_the_end_since_its_machines_may_have_changed():
    large, memory = [pod("500")], plan([node("a")]).memory
    memory = plan(large, memory=memory, min_nodes=0).memory
    assert plan(large, memory=memory, now=NOW + TRUST_TEMPLATE, min_nodes=0).add == 0
    assert plan(large, memory=memory, now=NOW + TRUST_TEMPLATE + 1, min_nodes=0).add == 1


def test_a_new_node_has_time_to_show_its_devices():
    wants, bought = pod("1m", **asking({GPU: "1"})), {"enlarged_at": NOW - 200}
    assert plan([node("a", age=100), wants], memory=Memory(**bought), min_nodes=0).taint == []
    memory = plan([node("a", offers={GPU: "1"})]).memory
    for _ in range(2):
        planned = plan([node("b", age=100), wants], memory=memory)
        assert planned.ignored == []
        memory = planned.memory
    assert plan([node("b", age=601), wants], memory=memory).oversized


def test_a_pod_counts_if_any_kind_of_node_could_run_it():
    assert plan([node("a"), node("b", cpu="4", unschedulable=True), pod("3")]).load.cpu == 3000
    items = [node("a", labels={ZONE: "z1"}), pod("1", nodeSelector={ZONE: "z2"})]
    assert plan(items).load.cpu == 0
    assert plan(items, CloudGroup(0, 9, 1, 1, zones=("z1", "z2"))).load.cpu == 1000


def test_pods_that_want_one_node_count_only_as_far_as_it_has_room():
    pinned = [pod("600m", nodeSelector={HOSTNAME: "a"}) for _ in range(50)]
    planned = plan([node("a", labels={HOSTNAME: "a"}), *pinned], scale_on_starve=True)
    assert (planned.delta, planned.load.cpu, len(planned.ignored), planned.oversized) == (0, 600, 49, [])
    assert "waits for room on a" in planned.ignored[0][1]
    elsewhere = pod("800m", **requiring([(HOSTNAME, "NotIn", "a")]))
    assert plan([node("a", labels={HOSTNAME: "a"}), elsewhere]).delta == 1


def test_pods_that_will_never_run_again_add_nothing():
    deleted = {"deletionTimestamp": ago(5)}
    items = [node("a"), node("lost", ready="Unknown"), pod("500m", on="a", metadata=deleted)]
    assert plan([*items, pod("1", metadata=deleted), pod("1", on="lost", metadata=deleted)]).load.cpu == 500


@pytest.mark.parametrize(
    ("mark", "cpu"),
    [
        ({"conditions": [{"type": "PodResizePending", "reason": "Infeasible"}]}, 500),
        ({"resize": "Infeasible"}, 500),
        ({"conditions": [{"type": "PodResizePending", "reason": "Deferred"}]}, 64000),
    ],
)
def test_an_infeasible_resize_counts_what_the_pod_holds(mark, cpu):
    resized = pod("64", on="a", metadata={"name": "resized"})
    held = {"name": "app", "allocatedResources": {"cpu": "500m", "memory": "1Mi"}}
    resized["status"] |= {"containerStatuses": [held], **mark}
    planned = plan([node("a"), resized])
    assert (planned.load.cpu, "jobs/resized: its resize" in as_text(planned)) == (cpu, cpu == 500)


def flapped():
    item = node("x", age=300, ready=False)
    item["status"]["conditions"][0]["lastTransitionTime"] = ago(10)
    return item


@pytest.mark.parametrize(
    "unable",
    [
        node("x", ready=False),
        node("x", age=5, ready="Unknown"),
        flapped(),
        tainted("x", "node.kubernetes.io/disk-pressure", age=5),
        tainted("x", "node.cilium.io/agent-not-ready"),
        tainted("x", "maintenance", age=5),
    ],
)
def test_a_node_that_cannot_take_pods_has_no_room(unable):
    planned = plan([node("a"), unable, load(1400)])
    assert (planned.shares[0], planned.add, list(planned.without_room)) == (140, 1, ["x"])
    assert "1 untainted node cannot take pods: x" in warnings(planned)
    waiting = [node("a"), unable, pod("400m", on="a"), pod("700m")]
    assert plan(waiting, scale_on_starve=True, scale_up_threshold_percent=200).add == 1
    assert plan([node("a"), unable], min_nodes=2).add == (0 if "maintenance" in str(unable) else 1)


def test_a_starting_node_is_not_bought_twice():
    busy = [node("a"), pod("700m", on="a"), pod("700m")]
    for starting in (node("x", age=30, ready=False), tainted("x", "node.cilium.io/agent-not-ready", age=30)):
        assert plan([*busy, starting], scale_on_starve=True).delta == 0
    assert (
        plan([*busy, tainted("x", "no-driver-yet", age=30)], memory=Memory(enlarged_at=NOW - 200)).delta == 0
    )


def test_a_taint_leaves_room_for_pods_that_tolerate_it():
    items = [
        node("a"),
        node("b", taints=[TAINT]),
        pod("900m", on="a"),
        pod("100m", on="b", tolerations=[TAINT]),
    ]
    assert plan(items).shares[0] == 50
    assert plan([*items, pod("200m", tolerations=[TAINT])], scale_on_starve=True).delta == 0
    assert plan([*items, pod("200m")], scale_on_starve=True).delta == 1


def test_a_taint_that_came_later_is_not_expected_on_a_new_node():
    items = [tainted("a", "maintenance"), pod("600m")]
    assert plan(items).add == 0
    assert plan(items, memory=plan([node("a")]).memory).add == 1


@pytest.mark.parametrize("other", [daemon("500m", "a"), pod("500m", on="a", pool="other")])
def test_room_is_less_whatever_runs_on_the_node(other):
    assert plan([node("a"), other, pod("100m", on="a"), pod("450m")], scale_on_starve=True).delta == 1


def test_devices_in_use_leave_no_room():
    def on_gpu(**where):
        return pod("1m", **where, **asking({GPU: "1", "cpu": "100m"}))

    items = [node("a", offers={GPU: "2"}), on_gpu(on="a")]
    assert plan([*items, on_gpu()], scale_on_starve=True).delta == 0
    planned = plan([*items, on_gpu(on="a"), *(on_gpu() for _ in range(5))], scale_on_starve=True)
    assert (planned.delta, len(planned.unplaced), planned.more_to_pack) == (1, 3, 2)


def test_only_a_node_with_room_is_untainted():
    planned = plan(
        [node("a"), node("dead", tainted=5, ready=False, age=700), node("t", tainted=5), load(2100)]
    )
    assert (names(planned.untaint), planned.add) == (["t"], 1)


def with_our_taint_and(*keys):
    item = node("x", tainted=5, age=700)
    item["spec"]["taints"] += [{"key": key, "effect": "NoExecute"} for key in keys]
    return item


def test_a_node_with_somebody_elses_taint_comes_back_last_and_is_then_made_up_for():
    items = [node("a"), node("t", tainted=5), with_our_taint_and("other")]
    assert names(plan([*items, load(1400)]).untaint) == ["t"]
    planned = plan([*items, load(2800)])
    assert (names(planned.untaint), planned.add, round(planned.shares_after[0])) == (["t", "x"], 1, 93)
    assert "another taint keeps pods off x" in warnings(planned)
    assert plan([*nodes(3), tainted("x", "other"), load(2800)]).add == 1


def test_a_node_with_a_conditions_taint_does_not_come_back():
    planned = plan([node("a"), with_our_taint_and("other", "node.kubernetes.io/out-of-service"), load(1400)])
    assert (planned.untaint, planned.add) == ([], 1)


def test_shrinking_takes_dead_nodes_first_and_keeps_a_minimum_that_works():
    planned = plan([*nodes(2), node("dead", ready=False)])
    assert names(planned.taint) == ["dead", "n0"]
