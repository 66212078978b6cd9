"""A user who names processes to confuse the agent cannot stall its scan, and so take the host out."""

import pytest

from ballast.agent.sources.processes import ProcessTable
from tests.agent.trees import Tree

DEPTH = 200


@pytest.mark.parametrize(("names", "sessions"), [(["sshd"], 1), (["systemd", "tmux"], 0)])
def test_a_long_chain_of_processes_is_walked_once(tmp_path, monkeypatch, names, sessions):
    tree = Tree(tmp_path)
    for number in range(DEPTH):
        tree.process(100 + number, 99 + number, 1007, names[number % len(names)])
    table, walked = ProcessTable(str(tree.proc)), []
    family, children = table.family, table.children
    monkeypatch.setattr(table, "family", lambda head: walked.extend(found := family(head)) or found)
    monkeypatch.setattr(table, "children", lambda parent: walked.append(parent) or children(parent))
    assert len(table.divide(1000).sessions) == sessions
    assert 0 < len(walked) <= DEPTH
