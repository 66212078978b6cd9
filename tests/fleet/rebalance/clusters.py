"""Small clusters for tests: written briefly, or drawn at random."""

import random

from ballast.fleet.rebalance.loader import cluster_from_mapping
from ballast.fleet.rebalance.model import METHODS, MODES


def node(memory_gb=64, cores=64, **more):
    return {"cpu_total": cores, "memory_total_gb": memory_gb, **more}


def vm(on, memory_gb=4, cpu=1, **more):
    return {"node": on, "cpu": cpu, "memory_gb": memory_gb, **more}


def pins(**nodes):
    """Nodes have one-letter names, so `a="BC"` pins guest a to B or C."""
    return [{"vm": name, "nodes": list(allowed)} for name, allowed in nodes.items()]


def cluster(nodes, vms, evacuate_node=None, **keys):
    """Further keywords go under `constraints` or `balancing`, whichever has that key."""
    constraints = {
        key: keys.pop(key) for key in ("affinity", "anti_affinity", "pin", "ignore") if key in keys
    }
    data = {"nodes": nodes, "vms": vms, "constraints": constraints, "evacuate_node": evacuate_node}
    built = cluster_from_mapping({**data, "balancing": {"balanciness": 5, **keys}})
    assert not built.warnings
    return built


def moves(plan):
    return [[(move.guest, move.target) for move in step] for step in plan.steps]


def random_cluster(seed, node_count=3, guest_count=5, measured=False):
    """Tight, with every feature now and then. The start may break any limit or rule.

    With `measured`, it also has real use, overcommit and `exclude_` tags.
    """
    rng = random.Random(seed)
    room = guest_count / node_count
    nodes = {
        f"n{index}": node(
            round(rng.choice([8, 10, 14, 20]) * room),
            max(2, round(rng.choice([2, 3, 6]) * room)),
            maintenance=rng.random() < 0.08,
            reserve={"memory_gb": rng.choice([0, 0, 2]), "cpu": rng.choice([0, 0, 1])},
            storage_free={"local": rng.choice([10, 40]) * room} if rng.random() < 0.85 else {},
        )
        for index in range(node_count)
    }
    vms = {
        f"g{index}": vm(
            rng.choice(list(nodes)),
            rng.choice([0.5, 2, 4, 4, 8, 12]),
            rng.choice([1, 1, 2, 4]),
            **(
                {"priority": rng.randint(1, 3), "cpu_usage": rng.randint(0, 200) / 100}
                | {f"{kind}_pressure": rng.choice([0, 3, 20]) for kind in ("cpu", "memory", "io")}
                | {"disks": {"local": rng.choice([0, 5, 12])}}
                if rng.random() < 0.5
                else {}
            ),
        )
        for index in range(guest_count)
    }

    for guest in vms.values() if measured else ():
        guest["memory_used_gb"] = guest["memory_gb"] * rng.choice([0.25, 0.5, 1])
        guest["tags"] = rng.choice([[], ["exclude_a"], ["exclude_a"], ["exclude_b"]])
    for host in nodes.values() if measured else ():
        host["memory_used_gb"] = host["memory_total_gb"] * rng.choice([0.1, 0.5, 0.9])
        host["cpu_used"] = host["cpu_total"] * rng.choice([0, 0.2, 0.8])

    def several(most):
        return range(rng.choice([0, rng.randint(0, most * (1 + guest_count // 20))]))

    def rule():
        kind = rng.choice([{"hard": False}, {"origin": "pve"}, {}])
        return {"vms": rng.sample(list(vms), rng.choice([2, 2, 3])), **kind}

    return cluster(
        nodes,
        vms,
        evacuate_node=rng.choice(list(nodes)) if rng.random() < 0.08 else None,
        affinity=[rule() for _ in several(2)],
        anti_affinity=[rule() for _ in several(2)],
        pin=[
            {"vm": rng.choice(list(vms)), "nodes": rng.sample(list(nodes), rng.randint(1, 2))}
            for _ in several(3)
        ],
        ignore=[rng.choice(list(vms)) for _ in several(1)],
        method=rng.choice(["memory"] * 5 + list(METHODS)),
        mode=rng.choice(["used"] * 3 + list(MODES)),
        balanciness=rng.randint(1, 5),
        w_stickiness=rng.choice([None, None, 0]),
        memory_threshold=rng.choice([None, None, None, 70]),
        max_parallel_migrations=rng.choice([0, 1, 2]),
        max_node_inflow=rng.choice([0, 1, 2]),
        memory_overcommit=1.5 if measured else 1,
    )


def drifted_cluster(seed, node_count, fill=(0.3, 0.95), down=0, **keys):
    """Valid but uneven: each node is filled to a share drawn from `fill`. The first `down` must be emptied."""
    rng = random.Random(seed)
    nodes, vms = {}, {}
    for index in range(node_count):
        name, size = f"n{index:03}", rng.choice([256, 256, 384, 512])
        nodes[name] = node(size, size // 4, maintenance=index < down, storage_free={"local": 4000})
        room = size * rng.uniform(*fill)
        while sizes := [gib for gib in (1, 2, 4, 4, 8, 8, 16, 32) if gib <= room]:
            room -= (gib := rng.choice(sizes))
            disks = {"local": rng.choice([20, 100])} if rng.random() < 0.1 else {}
            vcpus = 1 + gib // 4
            vms[f"g{len(vms)}"] = vm(
                name, gib, vcpus, cpu_usage=round(vcpus * rng.random() ** 3, 2), disks=disks
            )
    pairs = [rng.sample(list(vms), 2) for _ in range(node_count)]
    apart = [{"vms": [a, b], "origin": "pve"} for a, b in pairs if vms[a]["node"] != vms[b]["node"]]
    return cluster(nodes, vms, anti_affinity=apart, **keys)
