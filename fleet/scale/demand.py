"""Which of a group's pods count as demand: those for which a node of the group is of any use."""

from __future__ import annotations

from collections import defaultdict

from ballast.common.names import counted, some
from ballast.fleet.scale.cluster import TAINTED, UNTAINTED, Pod
from ballast.fleet.scale.needs import Needs
from ballast.fleet.scale.packing import unfit
from ballast.fleet.scale.plan import Plan
from ballast.fleet.scale.room import Stock
from ballast.fleet.scale.space import Space


def by_needs(pods: list[Pod]) -> dict[Needs, list[Pod]]:
    kinds = defaultdict(list)
    for pod in pods:
        kinds[pod.needs].append(pod)
    return kinds


def new_kinds(stock: Stock, pods: list[Pod]) -> list[Space]:
    """The kinds of new node, as far as these pods can tell them apart."""
    return stock.fresh({key for needs in by_needs(pods) for key in needs.label_keys()})


def sift(stock: Stock, plan: Plan) -> list[Pod]:
    """Returns the pods that count. The others go into the plan, each with its reason."""
    pods = stock.survey.pods
    lost = {node.name for node in stock.survey.nodes if node.ready == "unknown" or stock.cloud.is_gone(node)}
    for pod in pods:
        if pod.held:
            plan.ignored.append((pod, pod.held))
        elif pod.deleting and pod.node in lost:  # nothing will confirm its end, and its successor counts
            plan.ignored.append((pod, f"is being deleted from {pod.node}, which is lost"))
        elif pod.infeasible:
            plan.infeasible.append(pod)
    misfits = _misfits(stock, [pod for pod in pods if pod.waiting], plan)
    plan.ignored += misfits
    _warn(plan, misfits)
    left_out = {id(pod) for pod, _ in plan.ignored}
    return [pod for pod in pods if id(pod) not in left_out] if left_out else pods


def _misfits(stock: Stock, waiting: list[Pod], plan: Plan) -> list[tuple[Pod, str]]:
    """The pods that no new node could run, and that no present one has room for."""
    if not waiting or not (kinds := new_kinds(stock, waiting)):
        return []
    found = []
    free: dict[str, Space] = {}
    emptied: list[tuple[str, Space]] = []
    for needs, pods in by_needs(waiting).items():
        suitable = [space for space in kinds if not space.bars(needs)]
        if not (pods := unfit(pods, [space.room for space in suitable])):
            continue
        if not emptied:
            emptied = [(node.name, stock.emptied(node)) for node in stock.models]
            free = {
                node.name: stock.free(node)
                for node in stock.models
                if node.state in (UNTAINTED, TAINTED) and node.name not in stock.obstacles
            }
        hosts = [(name, space) for name, space in emptied if not space.bars(needs)]
        hopeless = set(map(id, unfit(pods, [space.room for _, space in hosts])))
        for pod in pods:
            if id(pod) in hopeless:
                plan.oversized.append(pod)
                found.append((pod, _why_not(pod, suitable or [space for _, space in hosts], kinds[0], plan)))
                continue
            names = [name for name, space in hosts if space.holds(pod)]
            if not any(name in free and free[name].take(pod) for name in names):
                found.append((pod, f"waits for room on {some(names)}, and could run on no new node"))
    return found


def _why_not(pod: Pod, suitable: list[Space], any_kind: Space, plan: Plan) -> str:
    if not suitable:
        return any_kind.bars(pod.needs)
    largest = max(suitable, key=lambda space: space.room)
    return largest.too_small(pod) + " after daemonsets" * (largest.slots > 0 and any(plan.memory.overhead))


def _warn(plan: Plan, misfits: list[tuple[Pod, str]]) -> None:
    if plan.oversized:
        first = plan.oversized[0]
        why = next(why for pod, why in misfits if pod is first)
        plan.note(
            "warning",
            f"{counted(len(plan.oversized), 'pending pod')} cannot fit on any node, even an empty one: "
            + some(plan.oversized),
            f"{first}: {why}; nothing is bought for such a pod, so change it or the group's nodes",
        )
    if plan.infeasible:
        plan.note(
            "warning",
            f"the resize of {some(plan.infeasible)} is Infeasible, so only what is held now counts",
            "ask for less, or replace the pod",
        )
