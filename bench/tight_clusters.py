"""Nearly full clusters in which RAM and vCPUs both bind, with one node to empty.

Each is built backwards from a valid placement, by moves that are safe in both directions, so a safe plan exists.
"""

import random

HOSTS = [(24, 192), (32, 256), (40, 256), (32, 384), (64, 512)]  # CPUs, GiB
OVERCOMMIT = 2
LEAN = [(1, 1), (2, 2), (4, 4), (4, 8), (8, 12), (12, 16), (16, 24)]  # vCPUs, GiB
HEAVY = [(1, 6), (2, 12), (2, 24), (4, 24), (6, 48), (8, 64)]


def tight_cluster(node_count: int, fill: float, seed: int, balanciness: int = 3) -> dict:
    """As a cluster file would hold it. `fill` is the share of each resource in use once `down` is empty."""
    rng = random.Random(seed)
    hosts = {name: rng.choice(HOSTS) for name in ["down", *(f"up{n}" for n in range(1, node_count))]}
    size: dict[str, tuple[int, int]] = {}
    where: dict[str, str] = {}
    rivals: dict[str, list[str]] = {}

    def shares(node: str, extra: tuple[int, int] = (0, 0)) -> tuple[float, float]:
        cpus, memory = map(sum, zip(extra, *(size[g] for g in where if where[g] == node), strict=True))
        return cpus / (OVERCOMMIT * hosts[node][0]), memory / hosts[node][1]

    def try_move(guest: str, node: str, most: float) -> None:
        if max(shares(node, size[guest])) <= most and all(where[g] != node for g in rivals.get(guest, [])):
            where[guest] = node

    up = list(hosts)[1:]
    for node in up:
        goal = min(1, rng.gauss(fill + 0.01, 0.02))
        for _ in range(80):
            cpus, memory = shares(node)
            shape = rng.choice(LEAN if cpus < memory else HEAVY)  # keeps the two shares level
            if max(shares(node, shape)) <= goal:
                size[name := f"g{len(size)}"], where[name] = shape, node
    groups = []
    for _ in range(len(size) // 9):
        free = [[g for g in size if where[g] == node and g not in rivals] for node in rng.sample(up, 3)]
        groups.append(group := [rng.choice(guests) for guests in free if guests])
        rivals |= dict.fromkeys(group, group)
    for guest in rng.sample(list(size), len(size)):
        try_move(guest, "down", fill)
    for guest in rng.sample(list(size), len(size)):
        if where[guest] != "down":
            try_move(guest, rng.choice(up), 1)
    return {
        "balancing": {"balanciness": balanciness, "cpu_overcommit": OVERCOMMIT},
        "nodes": {
            name: {"cpu_total": cpus, "memory_total_gb": memory, "maintenance": name == "down"}
            for name, (cpus, memory) in hosts.items()
        },
        "vms": {
            name: {"node": where[name], "cpu": cpus, "memory_gb": gb} for name, (cpus, gb) in size.items()
        },
        "constraints": {"anti_affinity": [{"vms": group} for group in groups]},
    }
