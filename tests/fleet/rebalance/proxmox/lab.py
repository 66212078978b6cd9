"""Ballast joined to a mock cluster. Both go by one clock that only sleeping moves, so an hour takes no time."""

import contextlib
import io
from email.utils import formatdate

import urllib3
import yaml

from ballast.fleet.rebalance.proxmox.access import Token, tls_context
from ballast.fleet.rebalance.proxmox.api import Api
from ballast.fleet.rebalance.proxmox.migration import Clock
from ballast.fleet.rebalance.proxmox.runner import Runner
from ballast.fleet.rebalance.proxmox.site import load_site
from ballast.fleet.rebalance.proxmox.snapshot import build_snapshot
from ballast.fleet.rebalance.proxmox.survey import take_survey
from tests.fleet.rebalance.proxmox.mock_cluster import MockCluster
from tests.fleet.rebalance.proxmox.mock_server import TOKEN, MockServer

TLS = tls_context(None)


def api_for(*urls, token=TOKEN, tls=TLS, **options):
    return Api(urls, Token(*token.split("=")), tls, **options)


class Shortcut:
    """Stands in for the connections to the mock, which would take most of each test's time."""

    def __init__(self, server):
        self.server = server

    def urlopen(self, method, url, body, headers, **_):
        if not (answer := self.server.respond(method, url, body, headers)):
            raise urllib3.exceptions.ProtocolError("hung up")
        date = {"Date": formatdate(self.server.pve.now(), usegmt=True)}
        return urllib3.HTTPResponse(
            io.BytesIO(answer[2]), date, answer[0], reason=answer[1], preload_content=False
        )

    def clear(self):
        pass


class Lab:
    def __init__(self, folder):
        self.folder, self.time, self.records = folder, 1_700_000_000.0, []
        self.pve = MockCluster(now=lambda: self.time)
        self.server = MockServer(self.pve)
        self.api = api_for(self.server.url)

    def sleep(self, seconds):
        self.time += seconds

    def nodes(self, names, memory_gb=64, **more):
        return [self.pve.add_node(name, memory_gb, **more) for name in names]

    def guests(self, node, vmids, memory_gb=8, **more):
        return [self.pve.add_guest(vmid, node, memory_gb, **more) for vmid in vmids]

    def site(self, **keys):
        (path := self.folder / "site.yaml").write_text(yaml.safe_dump(keys))
        return load_site(str(path))

    def snapshot(self, **keys):
        return build_snapshot(take_survey(self.api), self.site(**keys))

    def runner(self, apply=True, balancing=(), **keys):
        site = self.site(balancing={"balanciness": 5, **dict(balancing)}, **keys)
        return Runner(self.api, site, self.records.append, apply, 60, Clock(lambda: self.time, self.sleep))

    def run(self, **keys):
        return self.runner(**keys).round()

    def moved(self):
        return [(vmid, form["target"]) for vmid, form in self.pve.posts]

    def events(self, kind):
        return [record for record in self.records if record["event"] == kind]


@contextlib.contextmanager
def open_lab(folder, over_http=True):
    lab = Lab(folder)
    if not over_http:
        lab.api._pool = Shortcut(lab.server)
    with lab.server if over_http else lab.server.socket, contextlib.closing(lab.api):
        yield lab
