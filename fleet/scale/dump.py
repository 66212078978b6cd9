"""Reads what `kubectl get nodes,pods -A` printed, as JSON or YAML."""

from __future__ import annotations

import contextlib
import gc
import itertools
import json
import re
from collections.abc import Iterator
from typing import Any

import yaml

from ballast.common.errors import BallastError, Place
from ballast.common.text import MIB, read_text
from ballast.fleet.scale.cluster import Cluster
from ballast.fleet.scale.faults import DUMP_HINT
from ballast.fleet.scale.jsonstream import JsonStream
from ballast.fleet.yamlfile import MAX_DEPTH, Value, parse_documents

MAX_BYTES = 4096 * MIB  # 150,000 pods, the most that Kubernetes supports, at over 25 KiB each


def read_cluster(path: str) -> Cluster:
    name = "standard input" if path == "-" else path
    try:
        return parse_cluster(read_text(path, MAX_BYTES), name)
    except MemoryError:
        hint = "allow about three times its size (see ulimit -v), and prefer JSON to YAML"
        raise BallastError("there is not enough memory to read it", hint, Place(name)) from None


def parse_cluster(text: str, file: str = "") -> Cluster:
    """Takes a List, a NodeList, a PodList or one object, or several of these one after another."""
    cluster = Cluster(file)
    if re.match(r"\s*NAME(SPACE)? {2}", text):
        raise BallastError("this is kubectl's table, which leaves out the requests", DUMP_HINT, Place(file))
    if not text or text.isspace():
        raise BallastError("it is empty", DUMP_HINT, Place(file))
    is_json = re.match(r'\s*(\[|\{\s*["}])', text)
    with collector_paused():
        for document in _json_documents(text, cluster) if is_json else _yaml_documents(text, file):
            _add_document(cluster, document)
    return cluster


@contextlib.contextmanager
def collector_paused() -> Iterator[None]:
    """Parsed objects hold no cycles, and searching millions of them for some would triple the time."""
    was_running = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_running:
            gc.enable()


def _add_document(cluster: Cluster, document: Any) -> None:
    place = Place(cluster.source)
    if isinstance(document, list):
        document = {"items": document}
    kind = str(document.get("kind")) if isinstance(document, dict) else None
    if kind in ("Node", "Pod"):
        cluster.add([document])
    elif kind is None or "items" not in document or not isinstance(document["items"] or [], list):
        raise BallastError("expected a list of nodes and pods", DUMP_HINT, place)
    elif isinstance(metadata := document.get("metadata"), dict) and metadata.get("continue"):
        raise BallastError(
            "this is one page of a longer list, and would look like low load", DUMP_HINT, place
        )
    else:
        cluster.add(document["items"] or [], _item_kind(document))


def _item_kind(document: dict[str, Any]) -> str:
    kind = str(document.get("kind"))
    return kind.removesuffix("List") if kind.endswith("List") else ""


def _json_documents(text: str, cluster: Cluster) -> Iterator[Any]:
    """Items go to `cluster` as they are parsed, except those that wait to learn their kind from the list."""

    def consume(items: Iterator[Any], before: dict[str, Any]) -> list[Any]:
        first = list(itertools.islice(items, 1))
        if "kind" not in before and first and isinstance(first[0], dict) and "kind" not in first[0]:
            return [*first, *items]
        cluster.add(itertools.chain(first, items), _item_kind(before))
        return []

    try:
        yield from JsonStream(text).documents(consume)
    except json.JSONDecodeError as error:
        cut = error.pos >= len(text.rstrip()) or error.msg.startswith("Unterminated")
        cause = "it ends too soon" if cut else error.msg
        place = Place(cluster.source, error.lineno, column=error.colno)
        raise BallastError(f"not valid JSON: {cause}", DUMP_HINT, place) from None
    except (RecursionError, ValueError):
        cause = "nested too deeply, or holds a huge number"
        raise BallastError(cause, DUMP_HINT, Place(cluster.source)) from None


def _yaml_documents(text: str, file: str) -> list[Any]:
    try:
        documents = _plain_yaml(text)
    except yaml.YAMLError:
        documents = [_as_text(value) for value in parse_documents(text, file)]
    for document in documents:
        # YAML that is cut short is still YAML, but kubectl writes `kind` after the items.
        if isinstance(document, dict) and list(document) == ["apiVersion", "items"]:
            raise BallastError('it is cut short: the closing "kind: List" is missing', DUMP_HINT, Place(file))
    return documents


def _plain_yaml(text: str) -> list[Any]:
    """The YAML that kubectl writes, at any size. Scalars stay text. Anything fancier raises YAMLError."""
    members: list[Any] = []
    outer: list[list[Any]] = []
    event: Any
    for event in yaml.parse(text, Loader=getattr(yaml, "CSafeLoader", yaml.SafeLoader)):
        kind = type(event)
        if kind is yaml.ScalarEvent:
            is_null = not event.style and event.value in ("", "~", "null")
            members.append(None if is_null else event.value)
        elif kind is yaml.MappingStartEvent or kind is yaml.SequenceStartEvent:
            outer.append(members)
            members = []
            if len(outer) > MAX_DEPTH:
                raise yaml.YAMLError
        elif kind is yaml.MappingEndEvent or kind is yaml.SequenceEndEvent:
            finished = members if kind is yaml.SequenceEndEvent else _pair_up(members)
            members = outer.pop()
            members.append(finished)
        elif kind is yaml.AliasEvent:
            raise yaml.YAMLError
    return [document for document in members if document is not None]


def _pair_up(members: list[Any]) -> dict[Any, Any]:
    try:
        mapping = dict(zip(members[::2], members[1::2], strict=True))
    except TypeError:
        raise yaml.YAMLError from None
    if 2 * len(mapping) != len(members):  # a repeated key, as when two dumps are joined without "---"
        raise yaml.YAMLError
    return mapping


def _as_text(value: Value) -> Any:
    if value.is_list:
        return [_as_text(item) for item in value.items()]
    if value.is_mapping:
        return {key: _as_text(item) for key, item in value.entries().items()}
    return None if value.is_null else value.text()
