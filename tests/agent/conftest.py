import pytest

from tests.agent.trees import Tree
from tests.client.conftest import serve

__all__ = ["serve"]


@pytest.fixture
def tree(tmp_path):
    return Tree(tmp_path)
