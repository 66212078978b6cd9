import time

import pytest

from ballast.common.errors import BallastError
from ballast.fleet.scale import lease
from ballast.fleet.scale.cluster import TAINT
from ballast.fleet.scale.kube import ATTEMPTS, connect
from ballast.fleet.scale.plan import Memory
from tests.fleet.scale.api_server import refusal
from tests.fleet.scale.objects import NOW, nodes, pod


@pytest.fixture
def waits():
    return []


@pytest.fixture
def kube(api, tmp_path, waits):
    api.add(*nodes(4), *(pod("100m") for _ in range(8)), pod("1", phase="Failed"))
    made = connect(str(tmp_path / "kubeconfig"), None)
    made._sleep = waits.append
    return made


def on_later_pod_pages(api, answer, times=10**6):
    budget = iter(range(times))

    def interfere(method, path, query):
        if path == "/api/v1/pods" and "continue" in query and next(budget, None) is not None:
            return answer

    api.interfere = interfere


def test_every_page_is_read_with_the_same_query(api, kube):
    cluster = kube.snapshot()
    assert (len(cluster.nodes), cluster.pods_listed) == (4, 8)
    queries = [(q["limit"], q["fieldSelector"]) for _, path, q in api.requests if path.endswith("pods")]
    assert queries == [("500", "status.phase!=Succeeded,status.phase!=Failed")] * 3


def test_an_empty_page_is_not_the_end(api, kube):
    def interfere(method, path, query):
        if query.get("continue") == "1+/3==":
            return 200, {"metadata": {"continue": "1+/3="}, "items": []}

    api.interfere = interfere
    assert len(kube.snapshot().pods) == 8


def test_an_expired_list_starts_again(api, kube):
    on_later_pod_pages(api, refusal(410), times=2)
    assert len(kube.snapshot().pods) == 8


def test_retry_after_is_obeyed(api, kube, waits):
    on_later_pod_pages(api, refusal(429), times=2)
    assert len(kube.snapshot().pods) == 8
    assert waits == [7, 7]


PASSING = [refusal(503), (None, None), (200, b'{"items": [')]


@pytest.mark.parametrize("answer", PASSING)
def test_passing_faults_are_retried(api, kube, answer):
    on_later_pod_pages(api, answer, times=ATTEMPTS - 1)
    assert len(kube.snapshot().pods) == 8


@pytest.mark.parametrize(
    "answer",
    [
        *PASSING,
        *map(refusal, (403, 404, 410, 429)),
        (200, {"kind": "Status"}),
        (200, []),
        (200, {"items": [], "metadata": {"continue": "again"}}),
    ],
)
def test_a_partial_list_is_never_returned(api, kube, answer):
    on_later_pod_pages(api, answer)
    with pytest.raises(BallastError, match="cannot list pods"):
        kube.snapshot()


def test_a_server_that_hangs_up_is_described_in_plain_words(api, kube):
    on_later_pod_pages(api, (None, None))
    with pytest.raises(BallastError, match="cannot list pods: Remote end closed connection"):
        kube.snapshot()


def test_a_conflict_is_read_again_and_foreign_taints_stay(api, kube):
    foreign = {"key": "gpu", "effect": "NoSchedule"}

    def interfere(method, path, query):
        if method == "PATCH" and not api.taints():
            api.touch(api.nodes["n0"])["spec"]["taints"] = [foreign]

    target = kube.snapshot().nodes["n0"]
    api.interfere = interfere
    assert kube.taint(target, "NoExecute", NOW + 0.9)
    assert api.taints() == {"n0": [foreign, {"key": TAINT, "value": str(NOW), "effect": "NoExecute"}]}
    assert not kube.taint(target, "NoExecute", NOW + 50)  # the grace period does not start again
    assert kube.untaint(target)
    assert api.taints() == {"n0": [foreign]}


def test_a_node_that_has_gone_is_no_fault(api, kube):
    target = kube.snapshot().nodes["n0"]
    del api.nodes["n0"]
    assert not kube.taint(target, "NoSchedule", NOW)
    assert not kube.still_removable(target)
    kube.delete_node(target)


@pytest.mark.parametrize("text", ["", "a: [", "current-context: x", "[1]"])
def test_a_bad_kubeconfig(tmp_path, text):
    (tmp_path / "kubeconfig").write_text(text)
    with pytest.raises(BallastError, match="kubeconfig: cannot use it"):
        connect(str(tmp_path / "kubeconfig"), None)


def test_one_controller_leads_and_hands_its_state_on(kube, monkeypatch):
    first, second = (lease.LeaseStore(kube, "kube-system", "scale", name, 600) for name in "ab")
    assert first.claim() and not second.claim()
    first.save({"batch": Memory(enlarged_at=NOW)})
    first.close()
    assert second.claim() and not first.claim()
    assert second.load() == {"batch": Memory(enlarged_at=NOW)}

    later = time.time() + 601
    monkeypatch.setattr(lease.time, "time", lambda: later)
    assert first.claim()
    with pytest.raises(BallastError, match="409"):
        second.save({})
    assert not second.claim()
