"""Elects one of several controllers with a Kubernetes Lease, which also carries the state to the next."""

from __future__ import annotations

import contextlib
import math
import time
from datetime import UTC, datetime

from ballast.common.errors import BallastError
from ballast.fleet.scale import state
from ballast.fleet.scale.kube import ApiError, Kube
from ballast.fleet.scale.plan import Memory
from ballast.fleet.scale.requests import Json
from ballast.fleet.scale.times import parse_time

ANNOTATION = "ballast/scale-state"
RENEW_AFTER = 5.0  # seconds; `claim` comes before every change, and need not reach the server each time


class LeaseStore:
    """Every write names the version that it replaces, so a controller that lost the lease cannot save."""

    def __init__(self, kube: Kube, namespace: str, name: str, identity: str, duration: float) -> None:
        self.kube = kube
        self.namespace = namespace
        self.name = name
        self.identity = identity
        self.duration = math.ceil(duration)
        self._held: Json | None = None
        self._renewed = 0.0

    def claim(self) -> bool:
        if self._held and time.monotonic() - self._renewed < RENEW_AFTER:
            return True
        self._held = None
        lease = self._read()
        spec = lease.get("spec") or {}
        if spec.get("holderIdentity") not in (None, "", self.identity):
            expires = parse_time(spec.get("renewTime")) + (spec.get("leaseDurationSeconds") or 0)
            if time.time() < expires:
                return False
        try:
            self._write(lease, self.identity)
        except ApiError as error:
            if error.status != 409:
                raise
        return self._held is not None

    def load(self) -> dict[str, Memory]:
        text = ((self._held or self._read())["metadata"].get("annotations") or {}).get(ANNOTATION)
        return state.decode(text, f"lease {self.namespace}/{self.name}") if text else {}

    def save(self, memories: dict[str, Memory]) -> None:
        if (lease := self._held) is None:
            raise BallastError("this controller no longer holds the lease", "the next scan tries for it")
        annotations = lease["metadata"].get("annotations") or {}
        lease["metadata"]["annotations"] = annotations | {ANNOTATION: state.encode(memories)}
        self._write(lease, self.identity)

    def close(self) -> None:
        if self._held:
            with contextlib.suppress(BallastError):  # then it expires instead
                self._write(self._held, "")
        self._held = None

    def _read(self) -> Json:
        return self.kube.read_lease(self.namespace, self.name) or {"metadata": {"name": self.name}}

    def _write(self, lease: Json, holder: str) -> None:
        self._held, started = None, time.monotonic()
        renewed = datetime.fromtimestamp(time.time(), UTC).strftime("%Y-%m-%dT%H:%M:%S.%fZ")
        spec = {"holderIdentity": holder, "leaseDurationSeconds": self.duration, "renewTime": renewed}
        self._held = self.kube.write_lease(self.namespace, lease | {"spec": spec})
        self._renewed = started
