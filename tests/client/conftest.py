import pytest

from tests.client.mocks import Service


@pytest.fixture
def serve():
    started = []

    def start(*args, **options):
        started.append(Service(*args, **options))
        return started[-1]

    yield start
    for service in started:
        service.close()


@pytest.fixture
def rc(tmp_path):
    """Writes a settings file that names the given servers, and returns its path."""

    def write(*servers, **settings):
        settings = {"hosts_login": "spare", "data_timeout": 10, **settings}
        settings["data_host"] = " ".join(server.endpoint for server in servers)
        path = tmp_path / "ballastrc"
        path.write_text("".join(f"{key} {value}\n" for key, value in settings.items()))
        return path

    return write
