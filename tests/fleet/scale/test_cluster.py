"""Which pods count, what they request, and the forms that a saved cluster takes."""

import json

import pytest
import yaml

from ballast.common.errors import BallastError
from ballast.fleet.scale.dump import parse_cluster, read_cluster
from ballast.fleet.scale.offline import dump_warnings
from ballast.fleet.scale.survey import survey
from tests.fleet.scale.objects import cluster_of, container, daemon, groups, node, pod
from tests.support import SAVED_FORMS

MI = 2**20
STATIC = {"annotations": {"kubernetes.io/config.source": "file"}}
ITEMS = [node("a"), node("b", unschedulable=True), node("c", tainted=5), pod("250m", on="a"), pod(0.5)]
LIST = {"apiVersion": "v1", "items": ITEMS, "kind": "List"}


def sidecar(cpu):
    return container(cpu, restartPolicy="Always")


@pytest.mark.parametrize(
    ("spec", "cpu", "memory"),
    [
        ({"containers": [container("100m"), container("1", "2Mi"), {"name": "bare"}]}, 1100, 3),
        ({"initContainers": [container("50m", "9Mi"), container("700m")]}, 700, 9),
        ({"initContainers": [sidecar("100m"), container("200m")]}, 300, 2),
        ({"initContainers": [container("250m"), sidecar("100m")]}, 250, 2),
        ({"initContainers": [sidecar("100m"), sidecar("300m")]}, 500, 3),
        ({"resources": {"requests": {"cpu": "2"}}, "overhead": {"cpu": "10m", "memory": "1Mi"}}, 2010, 2),
        (
            {"containers": [{"resources": {"limits": {"cpu": 2, "memory": "3Mi"}, "requests": {"cpu": 0}}}]},
            0,
            3,
        ),
    ],
)
def test_effective_request(spec, cpu, memory):
    assert cluster_of([pod("100m", **spec)]).pods[0].request == (cpu, memory * MI)


def test_a_resize_counts_its_largest_amounts():
    item = pod("100m", "8Mi")
    held = {
        "allocatedResources": {"cpu": "300m"},
        "resources": {"requests": {"cpu": "200m", "memory": "9Mi"}},
    }
    item["status"]["containerStatuses"] = [{"name": "other", "allocatedResources": {"cpu": "9"}}]
    item["status"]["containerStatuses"].append({"name": "app", **held})
    assert cluster_of([item]).pods[0].request == (300, 9 * MI)


def requiring(*terms):
    terms = [{"matchExpressions": [{"key": "pool", "operator": op, "values": of}]} for op, of in terms]
    return {"nodeAffinity": {"requiredDuringSchedulingIgnoredDuringExecution": {"nodeSelectorTerms": terms}}}


@pytest.mark.parametrize(
    ("item", "owners"),
    [
        (pod("1"), ["batch"]),
        (pod("1", metadata={"deletionTimestamp": "2025-01-01T00:00:00Z"}), ["batch"]),
        (pod("1", phase="Succeeded"), []),
        (pod("1", phase="Failed"), []),
        (daemon("1", "a"), []),
        (pod("1", metadata=STATIC), ["batch"]),
        (pod("1", pool=None, metadata=STATIC), []),
        (pod("1", pool=None), ["default"]),
        (pod("1", pool=None, affinity={}, tolerations=[{"key": "pool"}]), ["default"]),
        (pod("1", pool=None, affinity={"podAntiAffinity": {}}), []),
        (pod("1", pool="general"), []),
        (pod("1", pool=None, affinity=requiring(("NotIn", ["batch"]))), []),
        (pod("1", pool=None, affinity=requiring(("In", ["x", "gpu"]), ("In", ["batch"]))), ["batch", "gpu"]),
        (pod("1", affinity=requiring(("In", ["batch"]))), ["batch"]),
    ],
)
def test_which_groups_count_a_pod(item, owners):
    three = groups({}, {"name": "gpu", "label_value": "gpu"}, {"name": "default", "label_value": "general"})
    assert [name for name, found in survey(three, cluster_of([item])).items() for _ in found.pods] == owners


def without_kind(kind):
    items = [{key: item[key] for key in item if key != "kind"} for item in ITEMS if item["kind"] == kind]
    return {"kind": f"{kind}List", "items": items}


@pytest.mark.parametrize(
    "text",
    [
        json.dumps(LIST),
        json.dumps(ITEMS),
        json.dumps(without_kind("Node")) + "\n" + json.dumps(without_kind("Pod")),
        "".join(json.dumps(without_kind(kind), sort_keys=True, indent=1) for kind in ("Node", "Pod")),
        "\n".join(map(json.dumps, ITEMS)),
        yaml.safe_dump(LIST),
        yaml.safe_dump(LIST, default_flow_style=True),
        yaml.safe_dump_all(ITEMS),
        yaml.safe_dump(LIST).replace("'", "").replace("pool: batch", "pool: *p").replace("*p", "&p batch", 1),
    ],
    ids=[
        "json",
        "array",
        "two lists",
        "kind last",
        "lines",
        "yaml",
        "flow",
        "documents",
        "unquoted, with aliases",
    ],
)
def test_forms_of_a_dump(text):
    read, expected = parse_cluster(text), cluster_of(ITEMS)
    assert (read.nodes, read.pods) == (expected.nodes, expected.pods)


@pytest.mark.parametrize("form", SAVED_FORMS)
@pytest.mark.parametrize(
    "write", [yaml.safe_dump, lambda data: json.dumps(data, indent=4)], ids=["yaml", "json"]
)
def test_saved_forms(form, write, tmp_path):
    if "comment" in form:
        write = yaml.safe_dump
    (tmp_path / "dump").write_bytes(SAVED_FORMS[form](write(LIST)))
    assert read_cluster(str(tmp_path / "dump")).pods == cluster_of(ITEMS).pods


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", "it is empty"),
        ("NAME     STATUS   ROLES\nnode/a   Ready    none\n", "kubectl's table"),
        (json.dumps(LIST)[:-40], "ends too soon"),
        (yaml.safe_dump(LIST).rpartition("- kind: Pod")[0], "cut short"),
        (yaml.safe_dump(LIST) * 2, "is repeated"),
        (json.dumps({**LIST, "metadata": {"continue": "x"}}), "one page of a longer list"),
        ("node_groups: []", "expected a list of nodes and pods"),
        ("items: [\n", "not valid YAML"),
        ("[" * 100_000, "nested too deeply"),
        ("a: " + "[" * 100_000, "nest"),
        ("[3]", "item 1: expected a mapping"),
        ("[{}]", '"kind" is missing'),
        (json.dumps([node("a"), node("a")]), "node a is listed twice"),
        (json.dumps([node("a", memory="4GB")]), "node a, status.allocatable.memory: expected a quantity"),
        (json.dumps([pod("-1")]), 'spec.containers[0].resources.requests.cpu: "-1" is negative'),
        (json.dumps([pod(None)]), "requests.cpu: has no value"),
        (json.dumps([pod("1", containers=None)]), '"containers" is missing'),
        (json.dumps([pod("1", pool=["a"])]), "spec.nodeSelector.pool: expected text"),
    ],
    ids=lambda value: value[:24],
)
def test_bad_dumps(text, words):
    with pytest.raises(BallastError) as caught:
        parse_cluster(text, "dump")
    assert words in str(caught.value)
    assert str(caught.value).startswith("dump")


def paths(value, path=()):
    yield path
    if isinstance(value, dict | list):
        for key in value if isinstance(value, dict) else range(len(value)):
            yield from paths(value[key], (*path, key))


@pytest.mark.parametrize("wrong", [None, 7, "x", [], [7], {"x": []}, True])
def test_no_value_anywhere_causes_a_crash(wrong):
    rich = pod("1", on="a", affinity=requiring(("In", ["x"])), initContainers=[sidecar("1")], metadata=STATIC)
    sound = [node("a", tainted=5, ready=False), rich, daemon("1", "a")]
    refused = 0
    for *above, key in list(paths(sound))[1:]:
        items = holder = json.loads(json.dumps(sound))
        for step in above:
            holder = holder[step]
        holder[key] = wrong
        try:
            survey(groups(), parse_cluster(json.dumps(items)))
        except BallastError:
            refused += 1
    assert refused


def test_doubts():
    assert '"100mb" is read as "100M"' in str(
        *dump_warnings(cluster_of([pod("1", "100mb"), pod("1", "100mb")]))
    )
    assert "lists no pods" in str(*dump_warnings(cluster_of([node("a")])))
    assert "lists no nodes" in str(*dump_warnings(cluster_of([pod("1", on="a")])))
    assert "are ignored: Service" in str(*dump_warnings(cluster_of([*ITEMS, {"kind": "Service"}])))
    assert dump_warnings(cluster_of(ITEMS)) == []


def test_json_with_a_character_missing_is_refused_whenever_the_standard_parser_refuses_it():
    text = json.dumps({"a": {}, "items": [node("a"), node("b")], "kind": "List"}, indent=1)
    for index in range(4, len(text)):  # a first key with no quotes would make it YAML
        for damaged in (text[:index], text[:index] + text[index + 1 :]):
            try:
                json.loads(damaged)
            except ValueError:
                with pytest.raises(BallastError):
                    parse_cluster(damaged)
