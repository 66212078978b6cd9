"""A real ballastd with its HTTP port open."""

import http.client
import json
import socket
from dataclasses import dataclass

from prometheus_client.parser import text_string_to_metric_families

from tests.e2e.site import Site
from tests.support import free_port

TOKEN = "a-token-for-the-tests"
BEARER = {"Authorization": f"Bearer {TOKEN}"}


@dataclass
class Reply:
    status: int
    headers: http.client.HTTPMessage
    body: bytes

    @property
    def json(self):
        return json.loads(self.body)

    @property
    def message(self):
        return self.json["error"]["message"]


class WebSite(Site):
    def __init__(self, folder, **settings):
        self.http_port, self.token_file, self.trust = free_port(), folder / "token", None
        defaults = {"http_port": self.http_port, "http_token_file": self.token_file}
        super().__init__(folder, **defaults | {"policy_login": "load_1"} | settings)
        self.token_file.write_text(TOKEN + "\n")
        self.token_file.chmod(0o600)
        self.url = f"http://127.0.0.1:{self.http_port}/"

    def call(self, path, body=None, headers=()):
        """A GET, or a POST if there is a body."""
        where = "127.0.0.1", self.http_port
        if self.trust:
            connection = http.client.HTTPSConnection(*where, timeout=60, context=self.trust)
        else:
            connection = http.client.HTTPConnection(*where, timeout=60)
        try:
            method, data = ("GET", None) if body is None else ("POST", json.dumps(body))
            connection.request(method, path, data, {"Content-Type": "application/json", **dict(headers)})
            response = connection.getresponse()
            return Reply(response.status, response.headers, response.read())
        finally:
            connection.close()

    def api(self, name, body=None, headers=()):
        return self.call(f"/api/v1/{name}", body, headers)

    def metrics(self):
        """The samples, by name and then label values in order of label name."""
        families = text_string_to_metric_families(self.call("/metrics").body.decode())
        samples = [sample for family in families for sample in family.samples]
        return {
            (each.name, *(each.labels[key] for key in sorted(each.labels))): each.value for each in samples
        }

    def report_three(self):
        for number in (1, 2, 3):
            self.report(f"fe{number}.example.org", load_1=number, cpus=4)
        return self


class WideSite(WebSite):
    """Is handed a socket on 0.0.0.0, as by systemd. The socket is tied to the loopback device all the same."""

    def start(self):
        script = 'LISTEN_PID=$$ LISTEN_FDS=1 LISTEN_FDNAMES=http exec "$@" 3<&0 </dev/null'
        with socket.socket() as wide:
            wide.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, b"lo")
            wide.bind(("0.0.0.0", self.http_port))
            wide.listen()
            return super().start(["sh", "-c", script, "sh"], stdin=wide)
