"""Starts `ballastctl rebalance serve` on a free port."""

import contextlib
import subprocess

from tests.support import BIN

PAGE_TOKEN = "0123456789abcdef-page"
CLUSTER = """\
name: lab
nodes:
  busy: {cpu_total: 16, memory_total_gb: 64, cpu_percent: 95}
  calm-now: {cpu_total: 16, memory_total_gb: 64, iowait_percent: {current: 0, day: 12, week: 12}}
  calm-before: {cpu_total: 16, memory_total_gb: 64, iowait_percent: {current: 11, day: 0, week: 0}}
  down: {online: false}
vms:
  "<b>web</b>": {node: busy, cpu: 6, memory_gb: 8}
  db: {node: calm-before, cpu: 1, memory_gb: 2}
"""


@contextlib.contextmanager
def serving(*args, **options):
    """Yields the page's address."""
    command = [BIN / "ballastctl", "rebalance", "serve", "--listen", "0", *args]
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, **options
    ) as process:
        try:
            line = process.stdout.readline()
            assert line.startswith("Serving on "), process.stderr.read()
            yield line.split()[-1]
        finally:
            process.terminate()
        assert process.wait(60) == 0
        assert "fault" not in process.stderr.read()
