"""Plans from a saved cluster, with no cloud to ask."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

from ballast.common.errors import Diagnostic, Place
from ballast.common.names import some
from ballast.fleet.scale.cluster import Cluster
from ballast.fleet.scale.decide import assumed_cloud, decide
from ballast.fleet.scale.faults import DUMP_HINT
from ballast.fleet.scale.groups import NodeGroup
from ballast.fleet.scale.memory import Memory
from ballast.fleet.scale.plan import Plan
from ballast.fleet.scale.quantity import Resources
from ballast.fleet.scale.survey import survey


def plan_cluster(
    groups: list[NodeGroup],
    cluster: Cluster,
    now: float,
    memories: Mapping[str, Memory] | None = None,
    node_size: Resources | None = None,
) -> list[Plan]:
    surveys = survey(groups, cluster)
    plans = []
    for group in groups:
        memory = (memories or {}).get(group.name, Memory())
        if node_size and node_size != memory.node_size:
            memory = replace(memory, node_size=node_size, template=None, emptied_at=None)
        plan = decide(group, surveys[group.name], assumed_cloud(group, surveys[group.name]), memory, now)
        if not group.max_nodes:
            hint = "scale run asks the cloud for them; to plan within limits, set min_nodes and max_nodes"
            plan.note("warning", "the limits are the cloud group's, so this plan has none", hint)
        plans.append(plan)
    return plans


def dump_warnings(cluster: Cluster) -> list[Diagnostic]:
    """Signs that the file does not hold the whole cluster."""
    found = cluster.warnings()
    if cluster.other_kinds:
        message = f"items of other kinds than Node and Pod are ignored: {some(sorted(cluster.other_kinds))}"
        found.append(Diagnostic("warning", message, DUMP_HINT, Place(cluster.source)))
    if cluster.nodes and not cluster.pods_listed:
        message = "it lists no pods, so every group looks idle"
    elif not cluster.nodes and any(pod.node for pod in cluster.pods):
        message = "it lists no nodes, so every group looks empty"
    else:
        return found
    return [*found, Diagnostic("warning", message, DUMP_HINT, Place(cluster.source))]
