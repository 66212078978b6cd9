from types import SimpleNamespace

import pytest

from tests.fleet.rebalance.web.serving import CLUSTER, PAGE_TOKEN, serving


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    folder = tmp_path_factory.mktemp("serve")
    cluster, weights, token = (folder / name for name in ("cluster.yaml", "weights.yaml", "token"))
    cluster.write_text(CLUSTER)
    token.write_text(PAGE_TOKEN)
    with serving(cluster, "--weights", weights, "--page-token-file", token) as url:
        yield SimpleNamespace(url=url, cluster=cluster, weights=weights)


@pytest.fixture
def site(server):
    server.weights.unlink(missing_ok=True)
    return server
