import os
import urllib.request

import pytest

from tests.fleet.scale.api_server import ApiServer


@pytest.fixture(autouse=True)
def no_real_cloud(monkeypatch, tmp_path):
    """Nothing here may find real credentials, a real cluster or the metadata service."""
    for name in list(os.environ):
        if name.startswith(("AWS_", "KUBE", "BOTO")) or name.lower().endswith("_proxy"):
            monkeypatch.delenv(name)
    monkeypatch.delenv("STATE_DIRECTORY", raising=False)
    for name, value in {
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_ACCESS_KEY_ID": "made-up",
        "AWS_SECRET_ACCESS_KEY": "made-up",
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_CONFIG_FILE": os.devnull,
        "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
        "AWS_ENDPOINT_URL": "http://127.0.0.1:0",  # which nothing can listen on; `moto` replaces it
        "KUBECONFIG": str(tmp_path / "kubeconfig"),
        "XDG_STATE_HOME": str(tmp_path / "state"),
    }.items():
        monkeypatch.setenv(name, value)


@pytest.fixture
def api(tmp_path):
    server = ApiServer()
    (tmp_path / "kubeconfig").write_text(server.kubeconfig())
    yield server
    server.close()


@pytest.fixture(scope="package")
def moto_url():
    from moto.server import ThreadedMotoServer

    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    yield f"http://127.0.0.1:{server.get_host_and_port()[1]}"
    server.stop()


@pytest.fixture
def moto(moto_url, no_real_cloud, monkeypatch):
    monkeypatch.setenv("AWS_ENDPOINT_URL", moto_url)
    monkeypatch.setenv("MOTO_EC2_LOAD_DEFAULT_AMIS", "false")
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    opener.open(f"{moto_url}/moto-api/reset", b"").close()
    return moto_url
