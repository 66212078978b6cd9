import pytest

from tests.fleet.rebalance.proxmox.lab import open_lab


@pytest.fixture
def lab(tmp_path):
    with open_lab(tmp_path, over_http=False) as lab:
        yield lab
