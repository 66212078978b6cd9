"""Notes each change to the balancer as the database rows that it makes."""

from __future__ import annotations

import time
from collections.abc import Sequence

import msgspec

from ballast.balancer.balancer import Balancer
from ballast.balancer.model import Account, Drain, Host, LastHost, Observer
from ballast.common.report import Report, encode_report
from ballast.server.store import schema
from ballast.server.store.restore import ACCOUNTS, ACCOUNTS_VERSION, Extras, little_endian, load
from ballast.server.store.schema import Row

# With the disk dead, a flood of made-up uids would leave a deletion for each. Past this many they are dropped,
# and a row that outlives its entry is displaced again at the next start.
MAX_WAITING_LAST_HOSTS = 250_000


def epoch_offset() -> float:
    """What to add to the steady clock for seconds since the epoch."""
    return time.time() - time.monotonic()


class UnsavedChanges(Observer):
    """The rows that wait to be written. It keeps only the latest of each, so a dead disk cannot make it grow."""

    def __init__(self, balancer: Balancer) -> None:
        self._balancer = balancer
        self._offset = epoch_offset()
        self._pack = msgspec.msgpack.Encoder().encode
        self._changes: dict[str, dict[Row, Row | None]] = {table: {} for table in schema.TABLES}
        # What other parts of the server stored, by part and key. Each part takes its own when it starts.
        self.extras: Extras = {}

    def restore(self, path: str, now: float) -> None:
        """Loads the database into the empty balancer, and then begins to follow it."""
        for alias, uid in load(path, self._balancer, self.extras, now, self._offset):
            self.last_host_changed(alias, uid, None)
        self._balancer.observers.append(self)
        self._balancer.follow_use_fqdn()

    def take(self) -> dict[str, dict[Row, Row | None]]:
        changes, self._changes = self._changes, {table: {} for table in schema.TABLES}
        self._offset = epoch_offset()
        return changes

    def put_back(self, changes: dict[str, dict[Row, Row | None]]) -> None:
        """Returns rows that could not be written. Later changes win."""
        for table, rows in changes.items():
            rows.update(self._changes[table])
        self._changes = changes

    def put_extra(self, part: str, key: str, value: bytes | None) -> None:
        """Stores a value of a part's own, in the same transaction as the changes around it."""
        self._changes["extras"][part, key] = None if value is None else (value,)

    def reported(self, host: Host, report: Report) -> None:
        hosts = self._balancer.hosts
        if host.faults or host.out != report.out:  # then some of what we hold is from earlier reports
            held = hosts.as_report(host)
            held.accounts, held.usage, held.credits = report.accounts, report.usage, report.credits
            report = held
        state = {
            "sessions_known": host.sessions_known,
            "key": host.key,
            "former_names": host.former_names,
            "same_as": hosts.links.linked(host.name),
            "report": report.payload or encode_report(report),
            "numbers": host.numbers,
            "texts": host.texts,
            "peaks": little_endian(self._balancer.table.peaks(host.row)).tobytes(),
        }
        self._changes["hosts"][host.name,] = (host.arrived + self._offset, self._pack(state))

    def host_forgotten(self, name: str) -> None:
        self._changes["hosts"][name,] = None

    def account_learned(self, account: Account) -> None:
        self.put_extra(ACCOUNTS, account.name, self._pack([ACCOUNTS_VERSION, account.uid, account.gid]))

    def user_changed(self, uid: int, totals: Sequence[float] | None) -> None:
        self._changes["users"][uid,] = tuple(totals) if totals else None

    def last_host_changed(self, alias: str, uid: int, last_host: LastHost | None) -> None:
        rows = self._changes["landings"]
        if last_host is not None:
            if last_host.is_news:
                rows[alias, uid] = (last_host.host, last_host.since + self._offset)
        elif len(rows) < MAX_WAITING_LAST_HOSTS:
            rows[alias, uid] = None
        else:
            rows.pop((alias, uid), None)

    def drain_changed(self, host: str, drain: Drain | None) -> None:
        until = drain.until + self._offset if drain and drain.until is not None else None
        self._changes["drains"][host,] = (drain.reason, drain.since + self._offset, until) if drain else None
