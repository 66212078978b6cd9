"""Makes every test independent of the shell and the machine that it is run from."""

import errno
import os
import time

import pytest
from hypothesis import HealthCheck, settings

from tests.support import has_ipv6

pytest_plugins = ["tests.schedule"]
# These have make targets of their own, and run only when they are named.
collect_ignore = ["packages"]

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")

# A contributor's terminal, service manager, agent and cloud accounts must not reach the commands under test.
INHERITED = (
    *("LC_", "LANG", "COLUMNS", "LINES", "FORCE_COLOR", "NO_COLOR", "TTY_", "XDG_CONFIG_", "SSH_"),
    *("NOTIFY_SOCKET", "WATCHDOG_", "LISTEN_", "JOURNAL_STREAM", "AWS_", "KUBE"),
)
for name in [name for name in os.environ if name.startswith(INHERITED)]:
    del os.environ[name]
os.environ.update(LANG="C.UTF-8", TZ="UTC", AWS_EC2_METADATA_DISABLED="true")
for name in ("no_proxy", "NO_PROXY"):
    os.environ[name] = ",".join(filter(None, [os.environ.get(name), "127.0.0.1,localhost,::1"]))
time.tzset()
os.umask(0o022)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    """Many containers have no IPv6, even on loopback."""
    try:
        return (yield)
    except OSError as error:
        if error.errno in (errno.EADDRNOTAVAIL, errno.EAFNOSUPPORT, errno.ENETUNREACH) and not has_ipv6():
            pytest.skip("this machine has no IPv6")
        raise
