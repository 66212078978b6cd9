import pytest

from ballast.common.errors import BallastError
from ballast.fleet.rebalance.loader import cluster_from_mapping, load_cluster
from ballast.fleet.rebalance.model import History, Pin, Rule
from tests.fleet.rebalance.clusters import cluster, node, vm
from tests.support import ROOT, SAVED_FORMS

EXAMPLE = ROOT / "conf/rebalance/cluster.yaml"
BASE = """\
nodes:
  A: {cpu_total: 8, memory_total_gb: 32}
  B: {cpu_total: 8, memory_total_gb: 32}
vms:
  web: {node: A, cpu: 2, memory_gb: 4}
  db: {node: B, cpu: 2, memory_gb: 4}
"""


@pytest.fixture
def load(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def load(text):
        (tmp_path / "c.yaml").write_bytes(text if isinstance(text, bytes) else text.encode())
        return load_cluster("c.yaml")

    return load


@pytest.mark.parametrize("form", SAVED_FORMS)
def test_saved_forms_read_like_the_clean_file(load, form):
    assert load(SAVED_FORMS[form](EXAMPLE.read_text())) == load_cluster(str(EXAMPLE))


def test_defaults(load):
    read = load(BASE)
    settings, guest = read.balancing, read.guests["web"]
    assert (read.name, read.warnings, guest.cpu_usage, guest.priority, guest.type) == ("c", (), 2, 2, "vm")
    assert (settings.method, settings.balanciness, settings.cpu_overcommit) == ("memory", 3, 2)
    assert (settings.max_parallel_migrations, settings.max_node_inflow) == (2, 1)


def test_numbers_and_yaml_words_are_names_as_written(load):
    read = load("""\
nodes: {01: {cpu_total: 8, memory_total_gb: 32}, no: {cpu_total: 8, memory_total_gb: 32}}
vms: {100: {node: 01, cpu: 1, memory_gb: 1}, 1.10: {node: no, cpu: 1, memory_gb: 1}}
constraints: {anti_affinity: [{name: 7, vms: [100, "1.10"]}], pin: [{vm: 100, nodes: [01]}], ignore: [1.10]}
""")
    assert read.placement == {"100": "01", "1.10": "no"}
    assert (read.rules, read.pins) == ((Rule("7", ("100", "1.10"), together=False),), (Pin("100", ("01",)),))
    assert read.guests["1.10"].hold and not read.warnings


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            BASE + "balancing: {method: memroy}",
            'c.yaml:7: balancing.method: unknown value "memroy" (hint: did you mean "memory"?)',
        ),
        (
            BASE + "balancing: {balanciness: 6}",
            "c.yaml:7: balancing.balanciness: expected a number from 1 to 5",
        ),
        (BASE + "evacuate_node: C", 'c.yaml:7: evacuate_node: unknown node "C"'),
        (
            BASE + "  x: {node: a, cpu: 1, memory_gb: 1}",
            'c.yaml:7: vms.x.node: unknown node "a" (hint: did you mean "A"?)',
        ),
        (
            BASE + "  x: {node: A, cpu: 1, memory_GB: 1}",
            'c.yaml:7: vms.x: "memory_gb" is missing (hint: is "memory_GB" meant',
        ),
        (BASE + "  x: {node: A, cpu: 1.5, memory_gb: 1}", "c.yaml:7: vms.x.cpu: expected a whole number"),
        (
            BASE + "  x: {node: A, cpu: 1, memory_gb: -1}",
            "c.yaml:7: vms.x.memory_gb: expected a number from 0",
        ),
        (BASE + "  x: {node: A, cpu: 1, memory_gb: 4294967296}", "expected a number from 0 to 10000000"),
        (BASE + "  x: {node: A, cpu: 1, memory_gb: 1,5}", "decimals with a point"),
        (BASE + "  x: {node: A, cpu: 1, memory_gb: 1, blocked: false}", "expected a reason"),
        (BASE + "  web: {node: A, cpu: 1, memory_gb: 1}", 'c.yaml:7: the key "web" is repeated'),
        (BASE + "constraints: {pin: [{vm: web, nodes: [C]}]}", "the pin names no node that exists"),
        (BASE + "version: 2", "c.yaml:7: version: this is version 2 of the format"),
        ("nodes: [A, B]", "expected nodes keyed by name"),
        ("", '"nodes" is missing'),
        ("just some words", "expected a mapping"),
    ],
    ids=range(16),
)
def test_faults_are_named_with_their_line(load, text, message):
    with pytest.raises(BallastError) as caught:
        load(text)
    assert message in str(caught.value)


def test_doubts_are_warnings_with_their_line(load):
    read = load(
        BASE
        + "  x: {node: A, cpu: 1, memory_gb: 1, priorty: 3, tags: [plb_pin_c]}\n"
        + "constraints:\n  affinity:\n    - vms:\n      - db\n      - wbe\n  ignore: [gone]\n"
    )
    assert [(warning.place.line, warning.message, warning.hint) for warning in read.warnings] == [
        (7, 'unknown key "priorty" has no effect', 'did you mean "priority"?'),
        (7, "the tag plb_pin_c names no node, and is left out", ""),
        (12, 'unknown guest "wbe" is left out', 'did you mean "web"?'),
        (13, 'unknown guest "gone" is left out', ""),
    ]
    assert read.rules == ()


def test_tags_become_rules_pins_and_holds():
    read = cluster(
        {"Pve-A": node(), "B": node(), "C": node()},
        {
            "a": vm("B", tags="plb_affinity_x;exclude_fw, plb_pin_pve-a plb_pin_b"),
            "b": vm("B", tags=["plb_affinity_x", "exclude_fw", "plb_anti_affinity_alone", "plb_ignore"]),
            "c": vm("B", tags=["ignore"]),
            "d": vm("B", tags=["no-auto-migrate"]),
        },
    )
    assert read.rules == (
        Rule("plb_affinity_x", ("a", "b"), True),
        Rule("exclude_fw", ("a", "b"), False, False, joinable=False),
    )
    assert read.pinned_to == {"a": {"Pve-A", "B"}}
    assert [guest.hold and guest.hold.evacuate for guest in read.guests.values()] == [
        None,
        False,
        True,
        False,
    ]


def test_opting_in():
    read = cluster({"A": node()}, {"a": vm("A", tags=["auto-migrate-ok"]), "b": vm("A")}, require_opt_in=True)
    assert [read.stays(guest) for guest in read.guests.values()] == [False, True]


def test_missing_averages_fall_back_to_the_shorter_period():
    read = cluster({"A": node(cpu_percent={"current": 10, "day": 20}, memory_percent=5)}, {}).nodes["A"]
    assert (read.cpu_percent, read.memory_percent) == (History(10, 20, 20), History(5, 5, 5))


def test_an_offline_node_and_its_guests_need_no_sizes():
    read = cluster_from_mapping({"nodes": {"A": node(), "B": {"online": False}}, "vms": {100: {"node": "B"}}})
    assert (list(read.online().nodes), read.online().guests, read.placement) == (["A"], {}, {"100": "B"})
