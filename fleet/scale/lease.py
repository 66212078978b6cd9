"""Elects one of several controllers with a Kubernetes Lease, which also carries the state to the next.

It follows the rules of client-go's election, so Escalator's replicas and ours can stand for the same Lease.
"""

from __future__ import annotations

import contextlib
import math
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import UTC, datetime

from ballast.common.errors import BallastError
from ballast.fleet.scale import state
from ballast.fleet.scale.kube import ApiError, Kube
from ballast.fleet.scale.memory import Memory
from ballast.fleet.scale.requests import Json
from ballast.fleet.scale.times import parse_time

ANNOTATION = "ballast/scale-state"
MAX_STATE = 200_000  # characters; all of an object's annotations may take 256 KiB
ESCALATORS, FORMER = "escalator-leader-elect", "ballast-scale"  # the second was the default in 3.0.0


@dataclass(frozen=True)
class Timings:
    duration: float  # others wait this long after the last renewal that they saw
    deadline: float  # the holder stops acting this long after its last renewal
    retry: float


class LeaseStore:
    """Every write names the version that it replaces, so a controller that lost the lease cannot save.

    With no `name` it takes Escalator's Lease, and that of 3.0.0 too if there is one, so as never to act beside
    either. If the account may read only one of the two, that is enough.
    """

    def __init__(
        self,
        kube: Kube,
        namespace: str,
        name: str | None,
        identity: str,
        timings: Timings,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self.kube = kube
        self.namespace = namespace
        self.name = name
        self.identity = identity
        self.timings = timings
        self._clock = clock
        self._lock = threading.RLock()
        self._stopping = threading.Event()
        self._thread: threading.Thread | None = None
        self._held: list[Json] = []
        self._renewed = -math.inf
        self._seen: dict[str, tuple[Json, float]] = {}  # each Lease's spec, and when we first saw it so
        self._term = self._loaded_term = 0
        self.trusts_clocks = False  # for a single scan, which has no time to watch a Lease

    def claim(self) -> bool:
        if self._thread is None:
            self._thread = threading.Thread(target=self._keep_trying, name="lease", daemon=True)
            self._thread.start()
        return self._is_fresh() or self.attempt()

    def holds(self) -> bool:
        return self._is_fresh() and self._term == self._loaded_term

    def is_newly_ours(self) -> bool:
        return self._is_fresh() and self._term != self._loaded_term

    def attempt(self) -> bool:
        """Takes or renews the lease, if the rules allow."""
        with self._lock:
            try:
                return self._attempt()
            except ApiError as error:
                if error.status != 409:  # another wrote between our read and our write
                    raise
                return self._is_fresh()

    def load(self) -> dict[str, Memory]:
        with self._lock:
            self._loaded_term = self._term
            leases = self._held or self._read()
        for lease in reversed(leases):  # 3.0.0 writes only its own, which may thus be the later
            if encoded := (lease["metadata"].get("annotations") or {}).get(ANNOTATION):
                return state.decode(encoded, f"lease {self.namespace}/{lease['metadata']['name']}")
        return {}

    def save(self, memories: dict[str, Memory]) -> None:
        if len(encoded := state.encode(memories)) > MAX_STATE:
            encoded = state.encode({name: replace(entry, template=None) for name, entry in memories.items()})
        with self._lock:
            if not (self._attempt(encoded) and self.holds()):
                raise BallastError("this controller no longer holds the lease", "the next scan tries for it")

    def close(self) -> None:
        self._stopping.set()
        with self._lock:
            for lease in self._held:
                with contextlib.suppress(BallastError):  # then it expires instead
                    self._write(lease, "")
            self._held, self._renewed = [], -math.inf

    def _is_fresh(self) -> bool:
        return self._clock() - self._renewed < self.timings.deadline

    def _keep_trying(self) -> None:
        while not self._stopping.wait(self.timings.retry):
            with self._lock, contextlib.suppress(BallastError):  # `claim` reports a fault that lasts
                if not self._stopping.is_set():
                    self.attempt()

    def _attempt(self, encoded: str | None = None) -> bool:
        started = self._clock()
        leases = self._read()
        unbroken = bool(self._held) and all(_holder(lease) == self.identity for lease in leases)
        if not unbroken:
            self._held, self._renewed = [], -math.inf
            if encoded is not None:
                return False
        # In order, and each as soon as it is free: waiting for all would let an Escalator take the first.
        taken = []
        for lease, is_free in [(lease, self._is_free(lease)) for lease in leases]:
            if not is_free:
                return False
            if encoded is not None:
                metadata = lease["metadata"]
                metadata["annotations"] = (metadata.get("annotations") or {}) | {ANNOTATION: encoded}
            taken.append(self._write(lease, self.identity))
        self._term += not unbroken
        self._held, self._renewed = taken, started
        return True

    def _is_free(self, lease: Json) -> bool:
        if _holder(lease) in ("", self.identity):
            return True
        name, spec = lease["metadata"]["name"], lease["spec"]
        if name not in self._seen or self._seen[name][0] != spec:
            self._seen[name] = spec, self._clock()
        duration: float = spec.get("leaseDurationSeconds") or 0
        if self.trusts_clocks:
            return time.time() > parse_time(spec.get("renewTime")) + duration
        return self._clock() - self._seen[name][1] > duration

    def _read(self) -> list[Json]:
        found: dict[str, Json | None] = {}
        refusal = None
        for name in [self.name] if self.name else [ESCALATORS, FORMER]:
            try:
                found[name] = self.kube.read_lease(self.namespace, name, self.timings.deadline / 2)
            except ApiError as error:
                if error.status != 403:
                    raise
                refusal = refusal or error
        if refusal and not found:
            raise refusal
        first, *others = found
        return [found[first] or {"metadata": {"name": first}}, *filter(None, map(found.get, others))]

    def _write(self, lease: Json, holder: str) -> Json:
        now = datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%S.%fZ")
        before = lease.get("spec") or {}
        duration = math.ceil(self.timings.duration)
        spec = before | {"holderIdentity": holder, "leaseDurationSeconds": duration, "renewTime": now}
        if holder and holder != _holder(lease):
            spec |= {"acquireTime": now, "leaseTransitions": before.get("leaseTransitions", -1) + 1}
        return self.kube.write_lease(self.namespace, lease | {"spec": spec}, self.timings.deadline / 2)


def _holder(lease: Json) -> str:
    return (lease.get("spec") or {}).get("holderIdentity") or ""
