import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ballast.fleet.scale.cluster import FORCE_TAINT, NO_DELETE, TAINT
from ballast.fleet.scale.groups import parse_groups
from ballast.fleet.scale.machines import CloudGroup
from ballast.fleet.scale.memory import Memory
from ballast.fleet.scale.offline import plan_cluster
from ballast.fleet.scale.quantity import Resources
from ballast.fleet.scale.report import as_json
from ballast.fleet.yamlfile import from_plain
from tests.fleet.scale.objects import (
    NOW,
    ago,
    cluster_of,
    container,
    daemon,
    load,
    names,
    node,
    nodes,
    plan,
    pod,
    warnings,
)
from tests.support import reference

SIZE = Resources(1000, 2**32)
FORCED = [{"key": FORCE_TAINT, "effect": "NoSchedule"}]
HEALTH = {"unhealthy_node_grace_period": "5m", "health_check_newest_nodes_percent": 50}


def test_reference_vectors():
    vectors = json.loads(reference("scale/vectors.json").read_text())
    assert vectors
    for vector in vectors:
        groups, _ = parse_groups(from_plain(vector["config"]))
        for planned in plan_cluster(groups, cluster_of(vector["cluster"]["items"]), NOW):
            expected = vector["expect"][planned.name]
            assert {key: as_json(planned)[key] for key in expected} == pytest.approx(expected), vector["name"]


def test_the_specifications_example():
    planned = plan([*nodes(2, memory="4000mb"), *(pod("500m", "100mb") for _ in range(10))])
    assert (planned.delta, planned.shares, planned.shares_after) == (6, (250, 12.5), (62.5, 3.125))
    assert planned.steps == ["cpu at 250% is above 70%: add ceil(2 * (250 - 70) / 70) = 6"]


@pytest.mark.parametrize(
    ("millicores", "delta"), [(999, -5), (1000, -2), (3999, -2), (4000, 0), (7000, 0), (7001, 1), (7700, 1)]
)
def test_thresholds_are_strict(millicores, delta):
    assert plan([*nodes(10), load(millicores)]).delta == delta


def test_boundaries_that_floating_point_misses():
    assert plan([*nodes(6), load(4900)]).delta == 1
    assert plan([load(2100)], memory=Memory(SIZE), min_nodes=0).delta == 3
    assert plan([node("a"), load(550)], scale_up_threshold_percent=55).delta == 0
    assert plan([node("a"), load(290)], taint_upper_capacity_threshold_percent=29, min_nodes=0).delta == 0


@given(st.integers(1, 12), st.integers(41, 150), st.integers(1, 10**5), st.integers(1, 10**5))
def test_growth_is_the_least_that_reaches_the_threshold(count, up, cpu, memory):
    items = [*nodes(count, memory="1000"), pod(f"{cpu}m", memory, on="elsewhere")]
    delta = plan(items, scale_up_threshold_percent=up, max_nodes=10**6).delta
    least = next(size for size in range(count, 10**6) if 100 * max(cpu, memory) <= up * 1000 * size)
    assert max(delta, 0) == least - count


def test_from_zero():
    assert plan([pod("900m"), pod("900m")], min_nodes=0).delta == 1
    assert plan([pod("900m"), pod("900m")], memory=Memory(SIZE), min_nodes=0).delta == 3
    cordoned = plan([node("a", unschedulable=True), pod("900m"), pod("900m")], min_nodes=0)
    assert (cordoned.add, cordoned.untaint, cordoned.shares) == (3, [], None)
    assert cordoned.memory.node_size == SIZE
    assert plan([node("a", tainted=0)], min_nodes=0).delta == 0


def test_an_empty_group_is_left_alone():
    assert plan([], min_nodes=2).delta == 0
    assert "no node or pod has the label pool=batch" in warnings(plan([], min_nodes=2))


def test_the_minimum_is_restored_even_in_a_cool_down_but_asked_for_once():
    items, cooling = [node("a"), node("b", tainted=5), load(9000)], Memory(enlarged_at=NOW - 1)
    first = plan(items, memory=cooling, min_nodes=5)
    assert (names(first.untaint), first.add) == (["b"], 3)
    assert plan(items, CloudGroup(0, 30, 5, 2), cooling, min_nodes=5).add == 0


def test_a_cool_down_stops_everything_else():
    items = [*nodes(4), node("old", tainted=9999), node("forced", taints=FORCED)]
    locked = plan(items, memory=Memory(enlarged_at=NOW - 119))
    assert (locked.locked, locked.delta, locked.delete) == (True, 0, [])
    for then in (NOW - 120, NOW + 10**6):
        assert plan(items, memory=Memory(enlarged_at=then)).delta == -3


def test_no_capacity_is_an_error():
    planned = plan([node("a", cpu="0"), node("old", tainted=9999), load(5)])
    assert (planned.failed, planned.delta, planned.delete) == (True, 0, [])


def test_the_oldest_are_tainted_and_the_newest_untainted():
    same_age = [node(name, age=99) for name in "cab"]
    assert names(plan([*same_age, node("z", age=100), load(1000)]).taint) == ["z", "a"]
    assert names(plan([node("a"), *nodes(3, tainted=5), load(2000)]).untaint) == ["n2", "n1"]


def test_limits_of_both_sides_apply():
    busy = [*nodes(4), node("c", unschedulable=True), load(90000)]
    assert plan(busy, CloudGroup(0, 100, 5, 5), max_nodes=8).add == 3
    assert plan(busy, CloudGroup(0, 7, 5, 5), max_nodes=8).add == 2
    assert plan(busy, CloudGroup(0, 9, 5, 5), min_nodes=0, max_nodes=0).add == 4
    assert plan(nodes(6), CloudGroup(4, 9, 6, 6)).delta == -2
    assert plan(nodes(6), CloudGroup(3, 9, 6, 6), min_nodes=0, max_nodes=0).delta == -3
    assert plan([*nodes(6), load(9000)], max_nodes=4).delta == -2


def test_a_removal_that_will_be_undone_draws_a_warning():
    assert "leaves the rest at 110%" in warnings(plan([*nodes(3), load(1100)]))


def test_node_age():
    options = {"max_node_age": "1h", "min_nodes": 2}
    assert plan([node("a", age=3601), node("b", age=5)], **options).delta == 1
    assert plan([node("a", age=3600), node("b", age=5)], **options).delta == 0
    assert plan([*nodes(2), node("t", tainted=5)], **options).delta == 0
    assert plan([*nodes(3), load(1500)], **options).delta == 0


def test_deletion():
    protected = node("protected", tainted=9999)
    protected["metadata"]["annotations"] = {NO_DELETE: "keep"}
    static = {"annotations": {"kubernetes.io/config.source": "file"}}
    items = [
        *(node("up"), node("soft", tainted=61), node("early", tainted=60), node("busy", tainted=600)),
        *(node("hard", tainted=601), node("foreign", tainted=61), protected),
        node("unreadable", taints=[{"key": TAINT, "value": "soon"}]),
        node("cordoned", tainted=9999, unschedulable=True),
        *(node("forced", taints=FORCED), node("forced-busy", taints=FORCED)),
        *(daemon("1", "soft"), pod("1", on="soft", pool=None, metadata=static)),
        pod("1", on="soft", phase="Succeeded"),
        *(pod("150m", on=name) for name in ("busy", "hard", "forced-busy")),
        pod("1", on="foreign", pool="other"),
    ]
    planned = plan(items)
    assert names(planned.delete) == ["forced", "hard", "soft"]
    assert "unreadable holds no readable time" in warnings(planned)
    assert names(plan([*items, load(300)]).delete) == ["forced"]  # growing
    assert names(plan(items, CloudGroup(10, 30, 11, 11)).delete) == ["forced"]


def test_unhealthy_nodes_are_tainted_and_never_untainted():
    sick = [node("sick", age=10**5, ready=False), node("was", age=10**5, ready=False, tainted=5)]
    planned = plan([*nodes(4), *sick, node("booting", age=299, ready=False), load(4000)], **HEALTH)
    assert (names(planned.unhealthy), planned.untaint, planned.add) == (["sick"], [], 1)
    assert plan([*nodes(4), *sick], min_nodes=5).unhealthy == []


def test_a_brief_lapse_is_not_unhealthy():
    flapping = node("a", ready=False)
    flapping["status"]["conditions"][0]["lastTransitionTime"] = ago(10)
    assert plan([flapping], **HEALTH).unhealthy == []


def test_too_many_unhealthy_new_nodes_pause_scaling():
    items = [
        *nodes(2),
        node("old", age=10**5, tainted=999),
        node("sick", ready=False, tainted=999),
        load(9000),
    ]
    planned = plan(items, **HEALTH, max_unhealthy_nodes_percent=49)
    assert (planned.frozen, planned.delta, names(planned.delete)) == (True, 0, ["sick"])
    assert plan(items, **HEALTH, max_unhealthy_nodes_percent=50).delta > 0


def test_starvation_tests_cpu_and_memory_on_one_node():
    items = [*nodes(2), pod("900m", on="n0"), pod("1m", "3900Mi", on="n1"), pod("200m", "500Mi")]
    assert plan(items, scale_on_starve=True).delta == 1
    assert plan(items, scale_on_starve=True, max_nodes=2).delta == 0


@pytest.mark.parametrize(
    "idle",
    [pod("600m", on="n0", phase="Pending"), pod("1001m"), pod("600m", schedulingGates=[{"name": "x"}])],
)
def test_pods_that_a_new_node_would_not_help_are_not_starved(idle):
    items = [*nodes(2), pod("450m", on="n0"), pod("450m", on="n1"), idle]
    assert plan(items, scale_on_starve=True, scale_up_threshold_percent=99).delta == 0


def test_a_pod_larger_than_any_node_is_named():
    large = pod("950m", metadata={"name": "large"})
    assert plan([node("a"), large]).oversized == []
    planned = plan([node("a"), daemon("100m", "a"), large])
    assert "1 pending pod cannot fit on any node, even an empty one: jobs/large" in warnings(planned)
    assert "a node has 900m cpu" in warnings(planned)


def test_added_nodes_that_cannot_hold_the_pods_once_packed():
    planned = plan([node("a"), pod("510m", on="a"), *(pod("510m") for _ in range(9))])
    assert (planned.delta, len(planned.unplaced), planned.more_to_pack) == (7, 2, 2)
    assert "even the added nodes cannot hold 2 pending pods" in warnings(planned)
    assert plan([node("a"), *(pod("500m") for _ in range(10))]).diagnostics == []


def test_packing_heeds_the_limit_on_pods():
    small = node("a")
    small["status"]["allocatable"]["pods"] = "3"
    assert len(plan([small, *(pod("100m") for _ in range(5))]).unplaced) == 2


def test_broken_assumptions_draw_warnings():
    assert "differ in size" in warnings(plan([node("a"), node("b", cpu="2"), load(1500)]))
    assert warnings(plan([node("a"), node("b", memory="4090Mi"), load(1000)])) == ""
    assert "no cpu or no memory is requested by 1 pod" in warnings(plan([node("a"), pod("0")]))


class TestFaultsReportedAgainstEscalator:
    def test_the_delta_is_a_ratio_and_not_a_difference(self):
        assert plan([*nodes(100), load(80000)], max_nodes=200).delta == 15

    def test_utilisation_is_not_truncated(self):
        assert plan([*nodes(2), load(1401)]).delta == 1

    def test_the_maximum_does_not_cap_untainting(self):
        planned = plan([*nodes(4), *nodes(5, "t", tainted=5), load(4500)], max_nodes=10)
        assert (len(planned.untaint), planned.add) == (3, 0)

    def test_growth_past_the_maximum_is_cut_and_not_refused(self):
        planned = plan([*nodes(80), load(91000)], max_nodes=100)
        assert (planned.wanted, planned.delta) == (50, 20)

    def test_lagging_instances_do_not_reduce_growth(self):
        planned = plan([*nodes(3), load(4900)], CloudGroup(0, 30, 5, 3))
        assert (planned.add, planned.target) == (2, 7)

    def test_a_starved_pod_gets_a_node(self):
        items = [*nodes(5), *(pod("850m", on=f"n{index}") for index in range(5)), pod("200m")]
        planned = plan(items, scale_up_threshold_percent=90, scale_on_starve=True)
        assert (planned.shares[0], planned.delta) == (89, 1)
        assert "set scale_on_starve" in warnings(plan(items, scale_up_threshold_percent=90))

    def test_large_daemonsets_can_be_counted(self):
        items = [*nodes(2), pod("400m"), daemon("500m", "n0"), daemon("500m", "n1")]
        items += [pod("400m", on="n0"), pod("400m", on="n1")]
        assert plan(items).delta == 0
        assert "--count-daemonsets" in warnings(plan(items))
        counted = plan(items, count_daemonsets=True)
        assert (counted.shares[0], counted.delta, counted.shares_after[0], counted.unplaced) == (
            120,
            2,
            60,
            [],
        )
        assert plan([pod("400m")], memory=counted.memory, count_daemonsets=True, min_nodes=0).delta == 2

    def test_a_cloud_that_does_not_deliver_is_asked_for_no_more(self):
        items, behind = [*nodes(2), node("t", tainted=5), load(9000)], CloudGroup(0, 99, 9, 3)
        assert plan(items, behind, Memory(unmet=2)).add > 0
        blocked = plan(items, behind, Memory(unmet=3))
        assert (blocked.add, names(blocked.untaint), blocked.blocked) == (0, ["t"], True)
        assert plan(items, behind, Memory(unmet=3), scale_up_failure_threshold=0).add > 0
        assert plan(items, CloudGroup(0, 99, 9, 9), Memory(unmet=3)).add > 0

    def test_a_large_init_container_counts(self):
        assert plan([node("a", cpu="8"), pod("1", initContainers=[container("7")])]).shares[0] == 87.5
