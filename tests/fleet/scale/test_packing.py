from hypothesis import given
from hypothesis import strategies as st

from ballast.fleet.scale.cluster import Pod
from ballast.fleet.scale.packing import Room, pack, unfit

amounts = st.integers(0, 12)
pods = st.lists(st.tuples(amounts, amounts), max_size=20).map(
    lambda sizes: [Pod("", str(n), "", *size, (), True, False, False, True) for n, size in enumerate(sizes)]
)
rooms = st.lists(st.builds(Room, amounts, amounts, st.integers(0, 4)), max_size=6)


def holds(room, pod):
    return room.slots > 0 and room.cpu >= pod.cpu and room.memory >= pod.memory


@given(pods, rooms)
def test_unfit_agrees_with_trying_every_room(pods, rooms):
    expected = {pod.name for pod in pods if not any(holds(room, pod) for room in rooms)}
    assert {pod.name for pod in unfit(pods, rooms)} == expected


@given(pods, rooms)
def test_packing_agrees_with_a_plain_best_fit(pods, rooms):
    by_cpu = sum(pod.cpu for pod in pods) >= sum(pod.memory for pod in pods)
    free, expected = list(rooms), []
    for pod in sorted(pods, key=lambda pod: pod.request[:: 1 if by_cpu else -1], reverse=True):
        if fitting := [room for room in free if holds(room, pod)]:
            best = min(fitting, key=lambda room: (*room[:2][:: -1 if by_cpu else 1], room.slots))
            free[free.index(best)] = Room(best.cpu - pod.cpu, best.memory - pod.memory, best.slots - 1)
        else:
            expected.append(pod)
    left, more = pack(pods, rooms, Room(12, 12, 9))
    assert left == expected
    assert sum(pod.cpu for pod in left) / 12 <= more <= len(left)
