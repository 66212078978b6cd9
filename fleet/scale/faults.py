"""Finds the field at fault in an object that could not be read. Sound objects never pay for this check."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from ballast.common.errors import BallastError, Place
from ballast.fleet.scale.quantity import Amounts
from ballast.fleet.scale.times import parse_time

DUMP_HINT = "save the output of: kubectl get nodes,pods -A -o json"

# A shape is a mapping (a key that ends in "!" is required, and "*" is any key), a list of one shape,
# `str`, or a function that raises ValueError.
_AMOUNTS = {"cpu": lambda value: Amounts(1000)[str(value)], "memory": lambda value: Amounts(1)[str(value)]}
_AMOUNTS["*"] = _AMOUNTS["memory"]
_RESOURCES = {"resources": {"requests": _AMOUNTS, "limits": _AMOUNTS}}
_STATUSES = [{**_RESOURCES, "allocatedResources": _AMOUNTS}]
_EXPRESSIONS = [{"key!": str, "values": [str]}]
_TERMS = {"nodeSelectorTerms": [{"matchExpressions": _EXPRESSIONS, "matchFields": _EXPRESSIONS}]}
_SHAPES: dict[str, Any] = {
    "Pod": {
        "metadata": {"ownerReferences": [{}], "annotations": {}},
        "spec!": {
            "containers!": [_RESOURCES],
            "initContainers": [_RESOURCES],
            "overhead": _AMOUNTS,
            "nodeName": str,
            "schedulingGates": [{"name!": str}],
            "tolerations": [dict.fromkeys(["key", "operator", "value", "effect"], str)],
            "nodeSelector": {"*": str},
            "affinity": {"nodeAffinity": {"requiredDuringSchedulingIgnoredDuringExecution": _TERMS}},
            **_RESOURCES,
        },
        "status": {"containerStatuses": _STATUSES, "initContainerStatuses": _STATUSES},
    },
    "Node": {
        "metadata!": {
            "name!": str,
            "labels": {},
            "annotations": {},
            "creationTimestamp": lambda value: parse_time(str(value)),
        },
        "spec": {"taints": [{"key!": str}], "providerID": str},
        "status": {
            "allocatable": _AMOUNTS,
            "conditions": [{"lastTransitionTime": lambda value: parse_time(str(value))}],
        },
    },
}


def explain(item: Any, kind: object, number: int, source: str) -> BallastError:
    """The error for the `number`th item of a list."""
    shape = _SHAPES.get(str(kind), {"kind!": str})
    path, cause = next(_faults(item, shape, ""), ("", "holds a value of the wrong type"))
    label = f"item {number}"
    metadata = item.get("metadata") if isinstance(item, dict) else None
    if str(kind) in _SHAPES and isinstance(metadata, dict) and isinstance(metadata.get("name"), str):
        namespace = f"{metadata['namespace']}/" if metadata.get("namespace") else ""
        label = f"{str(kind).lower()} {namespace}{metadata['name']}"
    hint = DUMP_HINT
    if cause.startswith("expected a quantity"):
        hint = "the suffixes are m, k, M, G, T and Ki, Mi, Gi, Ti, in that case and with no space"
    return BallastError(cause, hint, Place(source, label=f"{label}, {path[1:]}" if path else label))


def _faults(value: Any, shape: Any, path: str) -> Iterator[tuple[str, str]]:
    kind: Any = str if shape is str else type(shape)
    if kind not in (dict, list, str):
        try:
            shape(value)
        except ValueError as error:
            yield path, str(error)
    elif not isinstance(value, kind):
        wanted = {dict: "a mapping", list: "a list", str: "text"}[kind]
        yield path, f"expected {wanted}, not {str(value)[:40]}"
    elif kind is list:
        for index, member in enumerate(value):
            yield from _faults(member, shape[0], f"{path}[{index}]")
    elif kind is dict:
        for written, inner in shape.items():
            for key in value if written == "*" else [written.rstrip("!")]:
                if value.get(key) is not None:
                    yield from _faults(value[key], inner, f"{path}.{key}")
                elif written.endswith("!"):
                    yield path, f'"{key}" is missing'
                elif key in value and (written == "*" or shape is _AMOUNTS):
                    yield f"{path}.{key}", "has no value"
