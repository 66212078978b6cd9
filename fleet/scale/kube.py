"""Talks to the API server through the official client. A list is either whole or an error."""

from __future__ import annotations

import json
import os
import time
from collections.abc import Callable
from typing import Any

import urllib3
from kubernetes import client, config

from ballast.common.errors import BallastError, Place
from ballast.fleet.scale.cluster import CORDONED, TAINT, TAINTED, UNTAINTED, Cluster, Node
from ballast.fleet.scale.requests import Json

PAGE = 500
MAX_PAGES = 10_000  # over thirty times what the largest supported cluster needs
ATTEMPTS = 5
LONGEST_WAIT = 30.0  # seconds, whatever Retry-After asks for
TIMEOUT = (10, 60)  # seconds to connect, and between bytes
UNFINISHED = "status.phase!=Succeeded,status.phase!=Failed"
_PASSING = (0, 429, 500, 502, 503, 504)
_ANONYMOUS = (
    "the server saw no credentials, so more rights will not help; check that the kubeconfig's user has a token "
    "or certificate, and that the Python package kubernetes is not at 36.0.0, which sends no token"
)
_HINTS = {
    0: "check the server's address and certificate in the kubeconfig",
    401: "check the credentials in the kubeconfig",
    403: "grant the rights in conf/scale/rbac.yaml",
}


class ApiError(BallastError):
    """`status` is the HTTP status, or 0 where there was no usable answer."""

    def __init__(self, server: str, purpose: str, status: int, cause: str) -> None:
        hint = _HINTS.get(status, "the next scan tries again")
        if status == 403 and '"system:anonymous"' in cause:
            hint = _ANONYMOUS
        elif status == 403 and 'User "' not in cause:  # RBAC always names the user
            hint = "an admission policy, a webhook or a proxy refused it"
        super().__init__(f"cannot {purpose}: {cause}", hint, Place(server))
        self.status = status


def connect(kubeconfig: str | None, context: str | None) -> Kube:
    """Uses the named file, else $KUBECONFIG, else the pod's service account, else ~/.kube/config."""
    settings = client.Configuration()
    path = kubeconfig or os.environ.get("KUBECONFIG")
    in_pod = not path and not context and "KUBERNETES_SERVICE_HOST" in os.environ
    path = path or os.path.expanduser("~/.kube/config")
    loaders: Any = config  # some releases of the client ship type hints, but not for these
    try:
        if in_pod:
            loaders.load_incluster_config(settings)
        else:
            loaders.load_kube_config(path, context, settings, persist_config=False)
    except Exception as error:  # the loader passes on whatever its YAML, base64 and plug-in steps raise
        place = Place("the pod's service account" if in_pod else path)
        cause = " ".join(str(error).split())
        raise BallastError(f"cannot use it: {cause}", "name a kubeconfig with --kubeconfig", place) from None
    return Kube(settings)


class Kube:
    def __init__(self, settings: client.Configuration, sleep: Callable[[float], object] = time.sleep) -> None:
        settings.retries = False  # `_call` retries, and knows when a list must start again
        self.server: str = settings.host
        self._sleep = sleep
        session = client.ApiClient(settings)
        self._core = client.CoreV1Api(session)
        self._leases = client.CoordinationV1Api(session)

    def snapshot(self) -> Cluster:
        attempt = 1
        while True:
            cluster = Cluster(self.server)
            try:
                self._list(cluster, "Node", self._core.list_node)
                self._list(cluster, "Pod", self._core.list_pod_for_all_namespaces, field_selector=UNFINISHED)
                return cluster
            except ApiError as error:
                if error.status != 410 or attempt == ATTEMPTS:  # 410: the pages so far have expired
                    raise
            attempt += 1

    def taint(self, node: Node, effect: str, now: float) -> str:
        """Like `untaint`, returns the state that it found, and changes nothing if that has changed."""
        return self._retaint(node, UNTAINTED, [{"key": TAINT, "value": str(int(now)), "effect": effect}])

    def untaint(self, node: Node) -> str:
        return self._retaint(node, TAINTED, [])

    def still_removable(self, node: Node) -> bool:
        """Whether the node is as it was: not replaced, untainted, cordoned or protected in the meantime."""
        if (item := self._read_node(node)) is None:
            return False
        fresh = self._as_node(item)
        same = all(
            getattr(fresh, key) == getattr(node, key) for key in ("state", "tainted_at", "provider_id")
        )
        return same and fresh.state != CORDONED and not fresh.protected

    def workloads_on(self, node: Node) -> int:
        """How many pods deleting the node would now interrupt."""
        cluster, selector = Cluster(self.server), f"spec.nodeName={node.name},{UNFINISHED}"
        self._list(cluster, "Pod", self._core.list_pod_for_all_namespaces, field_selector=selector)
        return sum(pod.node == node.name and not (pod.daemon or pod.static) for pod in cluster.pods)

    def delete_node(self, node: Node) -> None:
        self._unless_absent(f"delete node {node.name}", self._core.delete_node, node.name)

    def read_lease(self, namespace: str, name: str, within: float) -> Json | None:
        method = self._leases.read_namespaced_lease
        return self._unless_absent("read the lease", method, name, namespace, within=within)

    def write_lease(self, namespace: str, lease: Json, within: float) -> Json:
        if "resourceVersion" not in lease["metadata"]:
            create = self._leases.create_namespaced_lease
            return self._call("create the lease", create, namespace, lease, within=within)
        name, method = lease["metadata"]["name"], self._leases.replace_namespaced_lease
        return self._call("renew the lease", method, name, namespace, lease, within=within)

    def _list(self, cluster: Cluster, kind: str, method: Callable[..., Any], **query: str) -> None:
        purpose = f"list {kind.lower()}s"
        for _ in range(MAX_PAGES):
            page = self._call(purpose, method, within=None, limit=PAGE, **query)
            metadata = page.get("metadata") or {}
            if not isinstance(page.get("items", ""), list | None) or not isinstance(metadata, dict):
                raise ApiError(self.server, purpose, 0, "the answer is not a list")
            cluster.add(page["items"] or [], kind)
            if not (token := metadata.get("continue")):
                return
            if token == query.get("_continue"):
                break
            query["_continue"] = str(token)
        raise ApiError(self.server, purpose, 0, "the list does not end")

    def _read_node(self, node: Node) -> Json | None:
        return self._unless_absent(f"read node {node.name}", self._core.read_node, node.name)

    def _as_node(self, item: Json) -> Node:
        cluster = Cluster(self.server)
        cluster.add([item | {"kind": "Node"}])
        return next(iter(cluster.nodes.values()))

    def _retaint(self, node: Node, expected: str, ours: list[Json]) -> str:
        """A patch replaces the whole list, so it carries others' taints and the version they were read at."""
        attempt = 1
        while item := self._read_node(node):
            if (found := self._as_node(item).state) != expected:
                return found
            others = [
                taint for taint in (item.get("spec") or {}).get("taints") or () if taint["key"] != TAINT
            ]
            version = item["metadata"].get("resourceVersion")
            patch = {"metadata": {"resourceVersion": version}, "spec": {"taints": others + ours}}
            try:
                changed = self._unless_absent(f"change {node.name}", self._core.patch_node, node.name, patch)
                return found if changed else ""
            except ApiError as error:
                if error.status != 409 or attempt == ATTEMPTS:
                    raise
            attempt += 1
        return ""

    def _unless_absent(
        self, purpose: str, method: Callable[..., Any], *args: object, within: float | None = None
    ) -> Json | None:
        try:
            return self._call(purpose, method, *args, within=within)
        except ApiError as error:
            if error.status == 404:
                return None
            raise

    def _call(
        self,
        purpose: str,
        method: Callable[..., Any],
        *args: object,
        within: float | None = None,
        **query: object,
    ) -> Json:
        """The answer as plain JSON: the client's own models would take far longer to build.

        A call that must end `within` some seconds is tried only once."""
        attempts, timeout = (ATTEMPTS, TIMEOUT) if within is None else (1, (within / 2, within))
        for attempt in range(1, attempts + 1):
            status, wait = 0, 0.25 * 2**attempt
            try:
                answer = json.loads(
                    method(*args, _preload_content=False, _request_timeout=timeout, **query).data
                )
                if isinstance(answer, dict):
                    return answer
                cause = "the answer is not an object"
            except client.ApiException as error:
                status, cause = error.status or 0, _cause(error)
                if (asked := (error.headers or {}).get("Retry-After", "")).isdecimal():
                    wait = min(float(asked), LONGEST_WAIT)
            except (urllib3.exceptions.HTTPError, config.ConfigException, OSError) as error:
                cause = str(_origin(error))
            except (ValueError, RecursionError):
                cause = "the answer is not JSON, or is cut short"
            if status not in _PASSING or attempt == attempts:
                break
            self._sleep(wait)
        raise ApiError(self.server, purpose, status, cause)


def _origin(error: BaseException) -> BaseException:
    """The fault inside urllib3's wrappers, such as "Connection refused"."""
    inner = error.__cause__ or next((part for part in error.args if isinstance(part, BaseException)), None)
    return _origin(inner) if inner else error


def _cause(error: client.ApiException) -> str:
    try:
        message = json.loads(error.body or "")["message"]
    except (ValueError, KeyError, TypeError):
        message = " ".join(str(error.reason).split())
    return f"{error.status} {message}" if error.status else str(message)
