"""Picks on the query port with a dashboard open and metrics being scraped, against the same server without."""

import contextlib
import json
import multiprocessing
import time
import urllib.request
from statistics import median

from bench import Result, rig
from tests.support import free_port

SECONDS = 24
SCRAPE_SECONDS = 2  # far more often than Prometheus would


def watch(port, answered):
    """The requests of an open dashboard (see docs/reference/http.md), and the scrapes."""
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    rows = json.dumps({"hosts": [rig.host_name(number) for number in range(50)]}).encode()
    requests = [("/ui/snapshot?alias=p0", None), ("/ui/history", rows), ("/metrics", None)]
    for _ in range(100):
        for path, body in requests:
            request = urllib.request.Request(
                f"http://127.0.0.1:{port}{path}", body, {"Content-Type": "application/json"}
            )
            with opener.open(request) as response:
                response.read()
        answered.value += 1
        time.sleep(SCRAPE_SECONDS)


@contextlib.contextmanager
def watched(port):
    context = multiprocessing.get_context("fork")
    answered = context.Value("q", 0, lock=False)
    watcher = context.Process(target=watch, args=(port, answered), daemon=True)
    watcher.start()
    try:
        yield
        assert watcher.is_alive() and answered.value > 1, "the dashboard's requests were not answered"
    finally:
        watcher.kill()
        watcher.join()


def run():
    port, fleet = free_port(), rig.Fleet(1000, 50)
    policies = [rig.PREDICTIVE]
    with rig.server(policies, http_port=port) as watched_site, rig.server(policies) as plain_site:
        for site in (watched_site, plain_site):
            fleet.populate(site.address)
        ours, base = [], []
        with fleet.reporting(watched_site.address), fleet.reporting(plain_site.address), watched(port):
            deadline = time.monotonic() + SECONDS
            while time.monotonic() < deadline:
                times = rig.interleaved(watched_site.address, plain_site.address, "p0", 500)
                ours += times[0]
                base += times[1]
    name = "1,000 x 50, watched over no HTTP"
    yield Result(
        f"median pick, {name}",
        median(ours) / median(base),
        at_most=1.05,
        detail=rig.micros(median(ours), median(base)),
    )
    slow, base_slow = rig.percentile(ours, 99), rig.percentile(base, 99)
    yield Result(f"99th percentile, {name}", slow / base_slow, detail=rig.micros(slow, base_slow))
