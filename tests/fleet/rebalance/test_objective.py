import pytest

from ballast.fleet.rebalance.objective import Cost, Objective, move_cost, objective_for
from tests.fleet.rebalance.clusters import cluster, node, vm

NODES = {name: node(110, 11, reserve={"memory_gb": 10, "cpu": 1}, storage_free={"p": 100}) for name in "AB"}
BUSY = vm(
    "A", 10, 2, cpu_usage=0.3, disks={"p": 4}, cpu_pressure=5, memory_pressure=6, io_pressure=7, priority=1
)


@pytest.mark.parametrize(
    ("memory", "disk", "cost"), [(0.1, 0, 1), (0.5, 0, 2), (1.2, 0.2, 4), (4, 100, 1616)]
)
def test_move_cost(memory, disk, cost):
    assert move_cost(cluster(NODES, {"a": vm("A", memory, disks={"p": disk})}).guests["a"]) == cost


@pytest.mark.parametrize(
    ("settings", "points"),
    [
        ({"method": "memory"}, 10),
        ({"method": "cpu"}, 3),
        ({"method": "cpu", "mode": "assigned"}, 20),
        ({"method": "disk"}, 4),
        ({"method": "cpu_psi"}, 5),
        ({"method": "memory_psi"}, 6),
        ({"method": "io_psi"}, 7),
        ({"method": "cpu", "mode": "psi"}, 5),
        ({"method": "memory", "mode": "psi"}, 6),
        ({"method": "disk", "mode": "psi"}, 7),
        ({"method": "cpu_smart", "w_cpu_usage": 2, "w_cpu_psi": 3}, 2 * 3 + 3 * 5),
        ({"method": "memory_smart", "w_mem_usage": 2, "w_mem_psi": 0}, 2 * 10),
        ({"method": "io_smart", "w_io_psi": 10}, 4 + 10 * 7),
        ({"method": "global_smart", "w_global_cpu": 2}, 10 * (10 + 6) + 2 * (3 + 5) + (4 + 7)),
    ],
)
def test_methods_modes_and_weights(settings, points):
    read = cluster(NODES, {"a": BUSY}, **settings)
    assert Objective(1, 0).cost(read, read.placement).balance == 100 * points


def test_priority_migration_and_soft_rules():
    soft = [{"vms": ["a", "b", "c"], "hard": False}]
    read = cluster(
        NODES,
        {"a": vm("A", 10, priority=3), "b": vm("A", 1), "c": vm("A", 1)},
        affinity=soft,
        anti_affinity=soft,
    )
    assert Objective(10, 5).cost(read, {"a": "A", "b": "B", "c": "B"}) == Cost(
        10 * 2600, 5 * 8, (4 + 1) * 10**6
    )


@pytest.mark.parametrize(
    ("memory", "settings", "w_balance"),
    [
        (7.5, {"balanciness": 3}, 10),
        (7.25, {"balanciness": 3}, 0),
        (7.25, {"balanciness": 3, "w_balance": 99}, 0),
        (12.5, {"balanciness": 2}, 1),
        (2.5, {"balanciness": 4}, 50),
        (90, {"balanciness": 1}, 0),
        (55, {"memory_threshold": 50}, 0),
        (56, {"memory_threshold": 50}, 100),
        (55, {"memory_threshold": 50, "cpu_threshold": 5}, 100),
        (55, {"disk_threshold": 0}, 0),
    ],
)
def test_gates(memory, settings, w_balance):
    objective = objective_for(cluster(NODES, {"a": vm("A", memory)}, **settings))
    assert (objective.w_balance, bool(objective.gate)) == (w_balance, not w_balance)
