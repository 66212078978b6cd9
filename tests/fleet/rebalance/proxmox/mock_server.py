"""The Proxmox VE API over a MockCluster, on loopback: its paths, its strict parameters and its errors."""

import json
import re
import ssl
import sys
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, unquote, urlsplit

from tests.fleet.rebalance.proxmox.mock_cluster import GIB, Fault

SECRET = "5f0c1d7e-0000-4000-8000-123456789abc"
TOKEN = f"ballast@pve!rebalance={SECRET}"
HANG_UP = object()
GUEST = r"/nodes/([^/]+)/(qemu|lxc)/(\d+)"
FORMS = {
    "qemu": {"target", "online", "with-local-disks", "targetstorage", "bwlimit"},
    "lxc": {"target", "restart", "timeout", "target-storage", "bwlimit", "online"},
}
ROUTES = []


def route(pattern, *parameters, method="GET"):
    def register(handler):
        ROUTES.append((method, re.compile(pattern), parameters, handler))
        return handler

    return register


def verify(fields, known):
    why = "property is not defined in schema and the schema does not allow additional properties"
    if errors := {name: why for name in fields if name not in known}:
        raise Fault(400, "Parameter verification failed.", errors)


def only_on_9(pve):
    if pve.version < 9:
        raise Fault(501, "Method not implemented")


route("/cluster/ha/resources")(lambda pve, _: pve.ha_resources)
route("/cluster/ha/rules")(lambda pve, _: only_on_9(pve) or pve.ha_rules)
route("/cluster/replication")(lambda pve, _: pve.replication)
route("/cluster/options")(lambda pve, _: pve.options)
route("/access/permissions", "path")(lambda pve, query: {query["path"]: dict.fromkeys(pve.rights, 1)})
route(r"/nodes/([^/]+)/version")(
    lambda pve, _, node: {"version": f"{pve.reach(node).version or pve.version}.2.1"}
)
route(r"/nodes/([^/]+)/(qemu)/(\d+)/config", "current")(lambda pve, _, *which: pve.config(pve.find(*which)))
route(r"/nodes/([^/]+)/(lxc)/(\d+)/config", "snapshot")(
    lambda pve, query, *which: (
        pve.config(guest := pve.find(*which)) | guest.snapshots.get(query.get("snapshot"), {})
    )
)

route("/cluster/sdn/vnets", "running")(lambda pve, _: pve.vnets)
route("/cluster/sdn/zones", "running")(lambda pve, _: pve.zones)
route(r"/nodes/([^/]+)/status")(lambda pve, _, node: {"cpuinfo": pve.reach(node).processor})
route(r"/nodes/([^/]+)/replication")(lambda pve, *_: pve.replication_states)
route(r"/nodes/([^/]+)/capabilities/qemu/machines")(
    lambda pve, _, node: [{"id": f"pc-q35-{version}"} for version in ("8.0", pve.reach(node).machine)]
)
route(GUEST + "/snapshot")(
    lambda pve, _, *which: [{"name": name} for name in (*pve.find(*which).snapshots, "current")]
)


@route(r"/nodes/([^/]+)/network", "type")
def network(pve, _, node):
    usual = {"type": "bridge", "active": 1, "bridge_ports": "eno1"}
    return [{"iface": name, **usual, **fields} for name, fields in pve.reach(node).bridges.items()]


@route(GUEST + "/status/current")
def guest_status(pve, _, *which):
    guest = pve.find(*which)
    answer = {"status": "stopped" if guest.status == "stopped" else "running"}
    machine = f"pc-q35-{pve.nodes[guest.node].machine}+pve0"
    return answer | ({"qmpstatus": guest.status, "running-machine": machine} if guest.type == "qemu" else {})


@route("/cluster/status")
def status(pve, _):
    pve.require("Sys.Audit")
    nodes = [{"type": "node", "name": name} for name in pve.nodes]
    return [{"type": "cluster", "name": "lab", "quorate": int(pve.quorate)}] * (len(nodes) > 1) + nodes


@route("/cluster/resources", "type")
def resources(pve, query):
    kinds = {"vm": ("qemu", "lxc")}.get(query.get("type"))
    return [row for row in pve.resources() if kinds is None or row["type"] in kinds]


@route("/cluster/ha/groups")
def groups(pve, _):
    if pve.version > 8 and not pve.ha_groups:
        raise Fault(500, "cannot index groups: ha groups have been migrated to rules")
    return pve.ha_groups


@route(r"/nodes/([^/]+)/rrddata", "timeframe", "cf")
def node_history(pve, query, name):
    node = pve.reach(name)
    usual = {
        "cpu": node.cpu,
        "iowait": 0.01,
        "memtotal": node.memory_gb * GIB,
        "memused": pve.node_row(node)["mem"],
    }
    return list(pve.points(node.history, query["timeframe"], usual))


@route(GUEST + "/rrddata", "timeframe", "cf")
def guest_history(pve, query, *which):
    guest = pve.find(*which)
    return list(pve.points(guest.history, query["timeframe"], {"cpu": guest.cpu}))


@route(GUEST + "/migrate", "target")
def precondition(pve, _, node, kind, vmid):
    if kind == "lxc":
        only_on_9(pve)
    return pve.precondition(pve.find(node, kind, vmid))


@route(GUEST + "/migrate", *FORMS["qemu"], *FORMS["lxc"], "with-conntrack-state", method="POST")
def migrate(pve, form, node, kind, vmid):
    pve.posts.append((int(vmid), form))
    recent = kind == "qemu" and (pve.nodes[node].version or pve.version) > 8
    verify(form, FORMS[kind] | ({"with-conntrack-state"} if recent else set()))
    return pve.migrate(pve.find(node, kind, vmid), form)


@route(r"/nodes/([^/]+)/tasks", "vmid", "typefilter", "source", "since", "limit")
def tasks(pve, query, node):
    pve.reach(node)
    rows = [
        task
        for task in reversed(pve.tasks)
        if (task["node"], task["id"], task["type"])
        == (node, query.get("vmid", task["id"]), query.get("typefilter", task["type"]))
        and task["starttime"] >= int(query.get("since", 0))
        and query.get("source", "archive") in ("all", "archive" if "endtime" in task else "active")
    ]
    return rows[: int(query.get("limit", 50))]


@route(r"/nodes/([^/]+)/tasks/([^/:!@]+)/(status|log)", "limit")
def task(pve, _, node, upid, part):
    pve.reach(node)
    found = next((task for task in pve.tasks if (task["node"], task["upid"]) == (node, unquote(upid))), None)
    if found is None:
        raise Fault(400, "Parameter verification failed.", {"upid": "no such task"})
    if part == "log":
        return [
            {"n": 1, "t": "starting migration"},
            {"n": 2, "t": f"2026-01-01 00:00:00 ERROR: {found['fault']}"},
        ]
    return (
        {"status": "stopped", "exitstatus": found["status"]} if "endtime" in found else {"status": "running"}
    )


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def log_message(self, *_):
        pass

    def date_time_string(self, timestamp=None):
        return super().date_time_string(self.server.pve.now())

    def do_GET(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0))).decode()
        if answer := self.server.respond(self.command, self.path, body, self.headers):
            self.reply(*answer)
        else:
            self.close_connection = True

    do_POST = do_GET

    def reply(self, status, reason, content):
        self.send_response(status, reason)
        self.send_header("Content-Length", str(len(content)))
        self.send_header("Location", "/elsewhere")
        self.end_headers()
        self.wfile.write(content)


class MockServer(ThreadingHTTPServer):
    def __init__(self, pve, certificate=None):
        super().__init__(("127.0.0.1", 0), Handler)
        self.pve, self.lock, self.calls, self.hooks = pve, threading.Lock(), [], []
        self.url = f"{'https' if certificate else 'http'}://127.0.0.1:{self.server_port}"
        if certificate:
            context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            context.load_cert_chain(*certificate)
            self.socket = context.wrap_socket(self.socket, server_side=True, do_handshake_on_connect=False)

    def __enter__(self):
        threading.Thread(target=self.serve_forever, args=[0.01], daemon=True).start()
        return self

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()

    def handle_error(self, request, address):
        if not isinstance(sys.exception(), OSError):  # a client may hang up, or distrust us
            super().handle_error(request, address)

    def on(self, call, action, times=1_000_000):
        """For calls that match, such as "POST .*/migrate", `action(proceed)` answers in the route's place."""
        self.hooks.append([re.compile(call), action, times])

    def fail(self, call, *fault, times=1_000_000):
        def refuse(_):
            raise Fault(*fault)

        self.on(call, refuse, times)

    def respond(self, method, url, body, headers):
        """The status, reason and content, or None to hang up."""
        address = urlsplit(url)
        path, fields = address.path.removeprefix("/api2/json"), dict(parse_qsl(body or address.query))
        try:
            with self.lock:
                data = self.answer(method, path, fields, headers.get("Authorization"))
                if data is HANG_UP:
                    return None
                return 200, "OK", data if isinstance(data, bytes) else json.dumps({"data": data}).encode()
        except Fault as fault:
            # Only recent releases repeat the reason phrase in the body.
            extra = {"errors": fault.errors, "message": self.pve.version > 8 and fault.message + "\n"}
            content = json.dumps({"data": None, **{key: value for key, value in extra.items() if value}})
            return fault.status, fault.message, content.encode()

    def answer(self, method, path, fields, authorization):
        self.calls.append(f"{method} {path}")
        if authorization != f"PVEAPIToken={TOKEN}":
            raise Fault(401, "authentication failure")
        self.pve.advance()
        for hook in self.hooks:
            if hook[2] and hook[0].fullmatch(self.calls[-1]):
                hook[2] -= 1
                return hook[1](lambda: self.dispatch(method, path, fields))
        return self.dispatch(method, path, fields)

    def dispatch(self, method, path, fields):
        for verb, pattern, parameters, handler in ROUTES:
            if verb == method and (match := pattern.fullmatch(path)):
                verify(fields, parameters)
                return handler(self.pve, fields, *match.groups())
        raise Fault(501, f"Method '{method} {path}' not implemented")
