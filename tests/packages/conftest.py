import pytest

from tests.packages.sites import write_next_release, write_virtualenv


def pytest_collection_modifyitems(items):
    for item in items:
        item.add_marker(pytest.mark.timeout(3600))  # the first run makes the roots


@pytest.fixture(scope="session")
def work(tmp_path_factory):
    """What the machines see as /work: next/ has the packages to upgrade to, and ballast/ release 3.0.0."""
    folder = tmp_path_factory.mktemp("work")
    write_next_release(folder / "next")
    write_virtualenv(folder)
    return folder
