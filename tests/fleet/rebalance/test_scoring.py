import pytest

from ballast.common.errors import BallastError
from ballast.fleet.rebalance.recommend import recommend
from ballast.fleet.rebalance.scoring import Scorer, score
from ballast.fleet.rebalance.weights import Weights, load_weights, save_weights, weights_from_mapping
from tests.fleet.rebalance.clusters import cluster, node, pins, vm
from tests.support import ROOT, SAVED_FORMS


def measured(cpu=0, memory=0, iowait=0, **more):
    return node(100, 100, cpu_percent=cpu, memory_percent=memory, iowait_percent=iowait, **more)


def fillers(**counts):
    return {f"{on}-{index}": vm(on, 1) for on, count in counts.items() for index in range(count)}


def ranking(read, guest="x", weights=None):
    return [(entry.node, entry.penalty, entry.suitability) for entry in score(read, guest, weights)]


def listed(read, weights=None):
    return [
        (entry.guest, entry.target.node, entry.reason) for entry in recommend(read, weights).recommendations
    ]


def test_worked_example_simple_load_balancing():
    read = cluster(
        {"A": measured(85, 70), "B": measured(40), "C": measured(60)}, {"x": vm("A"), **fillers(B=12, C=8)}
    )
    assert ranking(read) == [("C", 40, 100), ("B", 60, 0)]


def test_worked_example_iowait():
    nodes = {"A": measured(), "B": measured(50, iowait=15), "C": measured(65, iowait=3)}
    assert ranking(cluster(nodes, {"x": vm("A"), **fillers(B=10, C=9)})) == [("C", 45, 100), ("B", 350, 0)]


def test_worked_example_anti_affinity():
    walls = {name: vm(on, tags=["exclude_firewall"]) for name, on in (("x", "A"), ("y", "B"))}
    read = cluster({"A": measured(), "B": measured(40), "C": measured(60)}, walls | fillers(B=9, C=12))
    assert ranking(read) == [("C", 60, 100), ("B", 1050, 0)]


def test_worked_example_maintenance():
    nodes = {"A": measured(maintenance=True), "B": measured(75, 80, 8), "C": measured(85, 90, 12)}
    read = cluster(nodes, {name: vm("A", 8, 8) for name in "xyz"})
    assert ranking(read) == [("B", 310, 100), ("C", 590, 0)]
    assert {name: n for name, n in score(read, "x")[0].parts.items() if n} == {
        "cpu": 50,
        "memory": 100,
        "iowait": 160,
    }
    assert [target for _, target, _ in listed(read)] == ["B", "B", "C"]


def test_maintenance_storage_and_source_penalties():
    pool = {"storage_free": {"zfs": 50}, "shared_storage": ["nfs"]}
    nodes = {
        "A": node(**pool),
        "B": node(maintenance=True, **pool),
        "no-pool": node(shared_storage=["nfs"]),
        "no-share": node(storage_free={"zfs": 50}),
        "small": node(storage_free={"zfs": 5}, shared_storage=["nfs"]),
        "fine": node(**pool),
        "off": {"online": False},
    }
    read = cluster(nodes, {"x": vm("A", disks={"zfs": 40}, shared_storage=["nfs"])})
    lacking = [(name, 5000, 50) for name in ("no-pool", "no-share", "small")]
    assert ranking(read) == [("fine", 0, 100), *lacking, ("B", 10000, 0)]
    assert sum(Scorer(read, Weights()).parts(read.guests["x"], ["A"])[0].values()) == 999_999 + 5


def test_thresholds_are_strict_and_equal_penalties_are_all_100():
    read = cluster({"A": measured(), "B": measured(70, 70, 5), "C": measured()}, {"x": vm("A")})
    for preset in ("balanced", "short-term", "historical"):
        assert ranking(read, weights=Weights().with_preset(preset)) == [("B", 0, 100), ("C", 0, 100)]


@pytest.mark.parametrize(("preset", "penalty"), [("balanced", 170), ("short-term", 220), ("historical", 80)])
def test_time_periods(preset, penalty):
    read = cluster(
        {
            "A": measured(),
            "B": measured({"current": 100, "day": 80, "week": 60 + 5 * (preset == "balanced")}),
        },
        {"x": vm("A")},
    )
    assert ranking(read, weights=Weights().with_preset(preset)) == [("B", penalty, 100)]


def test_figures_are_derived_from_the_guests():
    read = cluster(
        {"A": node(), "B": node(10, 10)}, {"x": vm("A", vmid=101), "y": vm("B", 9, 4, cpu_usage=8)}
    )
    assert ranking(read, "101") == [("B", 100 + 200 + 5, 100)]


def test_a_site_adds_and_replaces_penalties():
    own = {
        "weights": {"far": 7},
        "penalties": {"rack": "node eq q(B) ? far * guest_memory_gb : 0", "guests": 0},
    }
    read = cluster({name: node() for name in "ABC"}, {"x": vm("A", 3), "y": vm("C")})
    assert ranking(read, weights=weights_from_mapping(own)) == [("C", 0, 100), ("B", 21, 0)]
    with pytest.raises(BallastError, match=r"penalties\.bad: cannot be computed for x on B: .*zero"):
        score(read, "x", weights_from_mapping({"penalties": {"bad": "1 / guests"}}))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            "\nperiods: {current: 0.5, day: 0.3, week: 0.3}",
            "w.yaml:2: periods: current, day and week sum to 1.1",
        ),
        ("periods: historic", 'did you mean "historical"'),
        ("\npenalties:\n  own: memroy * 2", r'w.yaml:3: penalties.own.*did you mean "memory"'),
        ("weights: {cpu: 1}", "is a term"),
        ("presets: {balanced: {current: 1}}", "a built-in preset"),
        ("min_suitability: 101", "from 0 to 100"),
        ("version: 2", "upgrade Ballast"),
    ],
)
def test_bad_weights(tmp_path, text, message):
    (tmp_path / "w.yaml").write_text(text)
    with pytest.raises(BallastError, match=message):
        load_weights(str(tmp_path / "w.yaml"))


def test_a_misspelt_weight_draws_a_warning():
    (warning,) = weights_from_mapping({"weights": {"cpu_wieght": 1}}).warnings
    assert warning.hint == 'did you mean "cpu_weight"?'


@pytest.mark.parametrize("form", SAVED_FORMS)
def test_weights_survive_saving(tmp_path, form):
    path = tmp_path / "w.yaml"
    path.write_bytes(SAVED_FORMS[form]((ROOT / "conf/rebalance/weights.yaml").read_text()))
    weights = load_weights(str(path))
    save_weights(str(path), weights)
    assert load_weights(str(path)) == weights
    assert (weights.periods.day, weights.weights["iowait_weight"], weights.warnings) == (0.6, 30, ())


@pytest.mark.parametrize("text", ["version: 2\n", "nodes: {}\n"])
def test_saving_spares_a_newer_file_and_a_cluster_file(tmp_path, text):
    (path := tmp_path / "w.yaml").write_text(text)
    with pytest.raises(BallastError):
        save_weights(str(path), Weights())
    assert path.read_text() == text


def test_recommendations_come_in_priority_order():
    nodes = {
        "warm": measured(75),
        "hot": measured(85),
        "pair": measured(),
        "down": measured(maintenance=True),
    }
    rivals = {name: vm("pair", size, tags=["exclude_x"]) for name, size in (("r1", 8), ("r2", 2))}
    vms = {"w": vm("warm", cpu=10), "h": vm("hot", cpu=20), **rivals, "d": vm("down")}
    found = listed(cluster({**nodes, "idle": measured()}, vms))
    assert [(guest, reason) for guest, _, reason in found] == [
        ("d", "maintenance"), ("r2", "anti-affinity"), ("h", "overload"), ("w", "balance"),
    ]  # fmt: skip


def test_a_calm_cluster_needs_nothing_and_relief_stops_when_done():
    assert listed(cluster({"A": measured(60), "B": measured()}, fillers(A=20))) == []
    read = cluster({"A": measured(90), "B": measured()}, {f"g{n}": vm("A", cpu=10) for n in range(9)})
    assert [reason for _, _, reason in listed(read)] == ["overload", "balance"]


def test_an_overload_is_not_just_moved_elsewhere():
    advice = recommend(cluster({"A": measured(90), "B": measured(75)}, {"x": vm("A", cpu=20)}))
    assert advice.recommendations == ()
    assert advice.notes[0].startswith("A stays overloaded, at 90% cpu")


def test_the_minimum_suitability_applies_when_the_best_target_is_barred():
    nodes = {"A": measured(95), "B": measured(), "C": measured(), "D": measured()}
    read = cluster(nodes, {"x": vm("A", cpu=30), **fillers(C=2, D=5)}, pin=pins(x="ACD"))
    assert listed(read) == []
    assert listed(read, weights_from_mapping({"min_suitability": "aggressive"})) == [("x", "C", "overload")]


def test_evacuation_prefers_room_and_says_when_there_is_none():
    nodes = {"A": node(128, maintenance=True), "B": node(64, reserve={"memory_gb": 5})}
    entries = recommend(cluster(nodes, {name: vm("A", 24) for name in "xyz"})).recommendations
    assert [entry.warnings for entry in entries] == [(), (), ("B has no room for 24 GiB of RAM",)]
    nodes["C"] = node(32, iowait_percent=50)
    assert [to for _, to, _ in listed(cluster(nodes, {name: vm("A", 24) for name in "xyz"}))] == [
        "B",
        "B",
        "C",
    ]


def test_holds_widths_and_groups_bind_recommendations():
    vms = {
        "held": vm("A", tags=["plb_ignore"]),
        "lax": vm("A", 2, tags=["ignore"]),
        "wide": vm("A", 8, 8),
        "mate": vm("A", 1),
    }
    nodes = {"A": node(maintenance=True), "B": node(cores=4), "C": node(iowait_percent=50)}
    read = cluster(nodes, vms, affinity=[{"vms": ["wide", "mate"]}])
    assert [(guest, to) for guest, to, _ in listed(read)] == [("wide", "C"), ("mate", "C"), ("lax", "B")]
    assert recommend(read).notes == (
        "held stays on A, which must be emptied; held is held: it is tagged plb_ignore",
    )
