"""What the page shows and saves. Call it from one thread at a time."""

from __future__ import annotations

import hashlib
import os
import time
from collections.abc import Callable, Mapping
from dataclasses import asdict
from typing import Any

from ballast.common.errors import BallastError
from ballast.common.text import MIB, read_bytes
from ballast.common.web import Refusal
from ballast.fleet.rebalance import weights as tuning
from ballast.fleet.rebalance.model import Cluster
from ballast.fleet.rebalance.recommend import Advice, recommend
from ballast.fleet.rebalance.scoring import Scorer, score

FRESH_SECONDS = 30  # tuning asks at each keystroke, and Proxmox should not feel that
SOONEST_REFRESH = 1
_FIGURES = ("cpu", "memory", "iowait")


class Desk:
    def __init__(
        self, read: Callable[[], Cluster], weights_file: str | None, now: Callable[[], float] = time.monotonic
    ) -> None:
        """Raises BallastError if the cluster or the weights cannot be read."""
        self.read, self.weights_file, self.now = read, weights_file, now
        self.settings()
        self.cluster = read()
        self.read_at, self.tried_at = time.time(), now()
        self.stale = ""  # why the last reading failed

    def settings(self) -> dict[str, Any]:
        """The file is read each time, because it may be edited by hand too."""
        revision = self.revision()
        saved = tuning.load_weights(self.weights_file) if self.weights_file and revision else tuning.Weights()
        return {
            "file": self.weights_file,
            "revision": revision,
            "weights": saved.as_json(),
            "defaults": tuning.Weights().as_json(),
            "presets": {name: asdict(periods) for name, periods in tuning.PRESETS.items()},
            "suitability_presets": dict(tuning.SUITABILITY_PRESETS),
            "terms": tuning.TERMS,
        }

    def revision(self) -> str:
        if not self.weights_file or not os.path.exists(self.weights_file):
            return ""
        return hashlib.sha256(read_bytes(self.weights_file, MIB)).hexdigest()[:16]

    def save(self, data: Mapping[str, object], revision: object) -> dict[str, Any]:
        if not self.weights_file:
            raise Refusal(409, "there is no file to save to", "start the server with --weights FILE")
        if revision != self.revision():
            raise Refusal(409, "the file has changed since this page read it", "press Revert to load it")
        weights = tuning.weights_from_mapping(data)
        recommend(self.cluster, weights)  # a penalty that fails on this cluster is not worth keeping
        tuning.save_weights(self.weights_file, weights)
        return self.settings()

    def preview(self, data: Mapping[str, object], guest: str, refresh: bool) -> dict[str, Any]:
        weights = tuning.weights_from_mapping(data)
        self.freshen(SOONEST_REFRESH if refresh else FRESH_SECONDS)
        cluster = self.cluster
        advice = recommend(cluster, weights)
        movable = cluster.online().guests
        if guest not in movable:
            guest = next((entry.guest for entry in advice.recommendations), next(iter(movable), ""))
        return {
            "name": cluster.name,
            "read_at": self.read_at,
            "stale": self.stale,
            "nodes": _nodes(cluster, weights, advice),
            "guests": {name: {"node": each.node, "type": each.type} for name, each in movable.items()},
            "recommendations": [entry.as_json() for entry in advice.recommendations],
            "notes": advice.notes,
            "warnings": [str(warning) for warning in (*weights.warnings, *cluster.warnings)][:20],
            "guest": guest,
            "scores": [entry.as_json() for entry in score(cluster, guest, weights)] if guest else [],
        }

    def freshen(self, max_age: float) -> None:
        if self.now() - self.tried_at < max_age:
            return
        try:
            self.cluster = self.read()
            self.read_at, self.stale = time.time(), ""
        except BallastError as error:
            self.stale = str(error)
        self.tried_at = self.now()


def _nodes(cluster: Cluster, weights: tuning.Weights, advice: Advice) -> list[dict[str, Any]]:
    """Each node's blended figures, now and once the recommendations are followed."""
    scorer = Scorer(cluster, weights)

    def figures() -> dict[str, dict[str, float]]:
        return {
            node: {"guests": len(guests), **{figure: scorer.figure(figure, node) for figure in _FIGURES}}
            for node, guests in scorer.residents.items()
        }

    before = figures()
    for entry in advice.recommendations:
        scorer.move(cluster.guests[entry.guest], entry.target.node)
    after = figures()
    return [
        {
            "name": name,
            "state": "offline"
            if not node.online
            else "maintenance"
            if cluster.must_empty(name)
            else "online",
            "before": before.get(name),
            "after": after.get(name),
        }
        for name, node in cluster.nodes.items()
    ]
