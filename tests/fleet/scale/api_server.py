"""Lists nodes and pods on loopback, with the documented errors that a real API server will not give on demand."""

import copy
import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, urlsplit

TOKEN = "made-up-token"


def refusal(code, message="refused"):
    return code, {"kind": "Status", "status": "Failure", "code": code, "message": message}


class ApiServer:
    """`interfere(method, path, query)` may return a (status, body) of its own."""

    def __init__(self):
        self.nodes, self.pods, self.requests = [], [], []
        self.page_size = 3
        self.interfere = lambda method, path, query: None
        self._snapshots = []
        self._http = ThreadingHTTPServer(("127.0.0.1", 0), _Handler)
        self._http.api = self
        self.url = f"http://127.0.0.1:{self._http.server_port}"
        threading.Thread(target=self._http.serve_forever, args=(0.01,), daemon=True).start()

    def close(self):
        self._http.shutdown()
        self._http.server_close()

    def kubeconfig(self):
        return json.dumps(
            {
                "current-context": "test",
                "contexts": [{"name": "test", "context": {"cluster": "test", "user": "test"}}],
                "clusters": [{"name": "test", "cluster": {"server": self.url}}],
                "users": [{"name": "test", "user": {"token": TOKEN}}],
            }
        )

    def add(self, *items):
        for item in items:
            (self.nodes if item["kind"] == "Node" else self.pods).append(item)

    def writes(self):
        return [(method, path) for method, path, _ in self.requests if method != "GET"]

    def answer(self, method, path, query):
        self.requests.append((method, path, query))
        if forced := self.interfere(method, path, query):
            return forced
        if path == "/api/v1/nodes":
            return self._page("NodeList", self.nodes, query)
        if path == "/api/v1/pods":
            selector = query.get("fieldSelector", "").split(",")
            wanted = [pod for pod in self.pods if f"status.phase!={pod['status']['phase']}" not in selector]
            return self._page("PodList", wanted, query)
        return refusal(405)

    def _page(self, kind, items, query):
        if "continue" in query:
            snapshot, start = map(int, query["continue"].rstrip("=").split("+/"))
        else:
            bare = [{key: value for key, value in item.items() if key != "kind"} for item in items]
            self._snapshots.append(copy.deepcopy(bare))
            snapshot, start = len(self._snapshots) - 1, 0
        end = start + min(self.page_size, int(query["limit"]))
        more = {"continue": f"{snapshot}+/{end}=="} if end < len(self._snapshots[snapshot]) else {}
        return 200, {"kind": kind, "metadata": more, "items": self._snapshots[snapshot][start:end]}


class _Handler(BaseHTTPRequestHandler):
    def serve(self):
        url = urlsplit(self.path)
        self.rfile.read(int(self.headers.get("Content-Length", 0)))
        if self.headers.get("Authorization") != f"Bearer {TOKEN}":
            status, body = refusal(401, "Unauthorized")
        else:
            query = dict(parse_qsl(url.query))
            status, body = self.server.api.answer(self.command, url.path, query)
        if status is None:  # hang up
            return
        data = body if isinstance(body, bytes) else json.dumps(body).encode()
        self.send_response(status)
        self.send_header("Content-Type", "application/json")
        self.send_header("Content-Length", str(len(data)))
        if status == 429:
            self.send_header("Retry-After", "7")
        self.end_headers()
        self.wfile.write(data)

    do_GET = do_PATCH = do_DELETE = do_POST = do_PUT = serve

    def log_message(self, *args):
        pass
