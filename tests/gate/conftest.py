from tests.client.conftest import rc, serve

__all__ = ["rc", "serve"]
