import pytest

from tests.server.web.sites import WebSite


@pytest.fixture
def site(tmp_path):
    """fe1, fe2 and fe3, with those loads, under the policy `load_1`."""
    with WebSite(tmp_path) as site:
        yield site.report_three()
