import pytest

from ballast.common.errors import BallastError
from ballast.fleet.scale.controller import Controller
from ballast.fleet.scale.kube import ATTEMPTS, connect
from ballast.fleet.scale.metrics import Metrics
from ballast.fleet.scale.state import FileStore
from tests.fleet.scale.api_server import refusal
from tests.fleet.scale.objects import groups, nodes, pod
from tests.fleet.scale.site import script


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


def test_a_partial_list_changes_nothing(api, kube, tmp_path):
    on_later_pod_pages(api, refusal(410))
    controller = Controller(
        groups(), kube, script(tmp_path, "exit 1"), FileStore(str(tmp_path / "kept")), Metrics(), True
    )
    outcome = controller.scan()
    controller.store.close()
    assert "cannot list pods" in str(*outcome.errors)
    assert (outcome.plans, api.writes()) == ([], [])


@pytest.mark.parametrize("text", ["", "a: [", "current-context: x", "[1]"])
def test_a_bad_kubeconfig(tmp_path, text):
    (tmp_path / "kubeconfig").write_text(text)
    with pytest.raises(BallastError, match="kubeconfig: cannot use it"):
        connect(str(tmp_path / "kubeconfig"), None)
