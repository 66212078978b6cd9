"""The manual states the limits that the code has, and cites tests that exist."""

import re

from ballast.agent import hooks
from ballast.balancer import accounts, last_hosts, misses, pending
from ballast.balancer.model import MAX_REASON
from ballast.client import failover
from ballast.client import query as client_query
from ballast.common import names, report
from ballast.common.settings import server as settings
from ballast.policy import hostnames, patterns, perl, tree
from ballast.server import directory, log
from ballast.server.legacy import storable
from ballast.server.query import connection as conversation
from ballast.server.query import line, listener
from ballast.server.query import protocol as query
from tests.support import ROOT

MANUAL = (ROOT / "docs/reference/limits.md").read_text()
LIMITS = {
    "A query line": query.MAX_LINE,
    "Failed hosts in a query": line.MAX_FAILED,
    "A report": report.MAX_REPORT_BYTES,
    "Terms in a report": report.MAX_TERMS,
    "Sessions in a report": report.MAX_SESSIONS,
    "Devices in a report": report.MAX_DEVICES,
    "Pools of a host": report.MAX_POOLS,
    "Addresses of a host": report.MAX_ADDRESSES,
    "A term's text": report.MAX_TEXT,
    "A host's name": names.MAX_HOST,
    "A 2.5 agent's line": conversation.MAX_LEGACY_LINE,
    "Entries in a 2.5 report": storable.MAX_ENTRIES,
    "Hosts": settings.MAX_HOSTS.default,
    "Users with history": settings.MAX_USERS.default,
    "Last hosts of uids that no agent has seen": last_hosts.MAX_UNCONFIRMED,
    "Last hosts of other users": last_hosts.MAX_LAST_HOSTS,
    "Remembered pending picks": pending.MAX_REMEMBERED,
    "Remembered pending picks of one host": pending.MAX_ON_A_HOST,
    "Remembered picks that became no session": misses.MAX_MISSES,
    "Account names": accounts.MAX_ACCOUNTS,
    "Wait for the directory": directory.WAIT_SECONDS,
    "Look-ups in the directory at once": directory.MAX_LOOKUPS,
    "A policy's length": tree.MAX_LENGTH,
    "A policy's tokens": tree.MAX_TOKENS,
    "A policy's depth": tree.MAX_DEPTH,
    "A pattern's length": patterns.MAX_PATTERN,
    "Steps of one match": patterns.MAX_STEPS,
    "Steps of a pattern from a request": patterns.USER_STEPS,
    "Text that such a pattern is tried on": patterns.USER_SUBJECT,
    "Steps to search an argument's list of hosts": hostnames.MAX_STEPS,
    "Memory of one match": patterns.MAX_MATCH_KIB << 10,
    "Slow matches in one pick": patterns.SLOW_SECONDS_PER_REQUEST * 1000,
    "Text that a policy joins": perl.MAX_TEXT,
    "Connections": settings.MAX_CONNECTIONS.default,
    "Connections of one address": settings.MAX_PEER_CONNECTIONS.default,
    "Time to finish a message": settings.IDLE_TIMEOUT.default,
    "Unfinished messages, in all": listener.MAX_HELD,
    "Replies that a peer has not read": listener.MAX_UNREAD,
    "Picks and reports in the log": settings.LOG_RATE.default,
    "Lines for one kind of fault": log.FAULT_BURST,
    "Lines waiting for the log": log.MAX_QUEUED,
    "A drain's reason": MAX_REASON,
    "A hook's output": hooks.MAX_OUTPUT,
    "A server's reply to the client": client_query.MAX_REPLY,
    "Hosts tried in one login": failover.MAX_ATTEMPTS,
}


def test_the_stated_limits_are_the_real_ones():
    stated = {
        what: int(number.replace(",", "")) << {"KiB": 10, "MiB": 20, "": 0}[unit]
        for what, number, unit in re.findall(r"(?m)^\| ([^|]+) \| (\d[\d,]*) ?([KM]iB)?", MANUAL)
    }
    assert {what: stated.get(what) for what in LIMITS} == {what: int(real) for what, real in LIMITS.items()}


def test_every_cited_test_exists():
    cited = re.findall(r"`(tests/\S+)`", (ROOT / "docs/dev/faults.md").read_text())
    assert cited and [path for path in cited if not (ROOT / path).exists()] == []
