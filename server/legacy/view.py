"""The core, seen and edited as Ballast 2.5's keys and values."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence

from ballast.balancer.balancer import Balancer
from ballast.balancer.model import Host, LastHost
from ballast.balancer.pending import TERMS as PENDING_TERMS
from ballast.common.errors import BallastError
from ballast.common.report import MAX_TERMS, SESSION_FIELDS, Report
from ballast.policy import perl
from ballast.policy.catalogue import USER_FIGURES
from ballast.server.legacy.keys import Key, format_pairs, parse_key, parse_user, term_value
from ballast.server.legacy.sessions import PID_BITS
from ballast.server.store.changes import UnsavedChanges, epoch_offset

LONG_AGO = 1e9  # seconds: before any sticky window or host_timeout
SPARE = "added"  # the part of the database that holds keys which nothing reads
MAX_SPARE_KEYS = 10_000
MAX_HOST_TERMS = 3 * MAX_TERMS  # a report's own, their rates, and as many again
_NAMES = ("host", "fqdn")  # the terms that a host cannot be without
_TIME = USER_FIGURES.index("time")

# The key; "active" or "stale" for a host's, else its kind; and what gives its value, or None once it is gone
Entry = tuple[str, str, Callable[[], str | None]]


class View:
    def __init__(self, balancer: Balancer, now: float) -> None:
        self._balancer = balancer
        self._now = now
        self._journal = next(each for each in balancer.observers if isinstance(each, UnsavedChanges))
        self._spare = self._journal.extras.setdefault(SPARE, {})

    def entries(self) -> Iterator[Entry]:
        """Every key. The core may change between any two of them."""
        balancer, history = self._balancer, self._balancer.history
        for host in list(balancer.hosts.by_name.values()):
            if balancer.hosts.by_name.get(host.name) is host:
                yield from self._host_entries(host)
        for uid in history.user_rows.uids[1:]:
            yield f"uid_{uid}", "user", lambda uid=uid: self._user_text(uid)  # type: ignore[misc]
        for alias, uid, last_host in balancer.last_hosts:
            yield f"last_{alias}_{uid}", "last", last_host.host.__str__
        for key, value in list(self._spare.items()):
            yield key, "other", value.decode
        yield "users", "count", lambda: str(history.users) if history.users else None

    def _user_text(self, uid: int) -> str | None:
        if (totals := self._balancer.history.totals(uid)) is None:
            return None
        return format_pairs(USER_FIGURES, [*(total / totals[-1] for total in totals[:-1]), totals[-1]])

    def _host_entries(self, host: Host) -> Iterator[Entry]:
        kind = "stale" if self._now > host.arrived + self._balancer.rules.host_timeout else "active"
        terms, sessions = dict(self._balancer.table.host_terms(host.row)), self._sessions(host)
        if terms["fqdn"] == host.name:
            del terms["fqdn"]
        for term, value in terms.items():
            if term not in PENDING_TERMS:  # they follow the picks, and are never stored
                yield f"{host.name}:{term}", kind, perl.text(value).__str__
        for term, row in sessions.items():
            text = format_pairs((*SESSION_FIELDS[1:], "last"), (*row[1:], int(host.time)))
            yield f"{host.name}:{term}", kind, text.__str__

    def _sessions(self, host: Host) -> dict[str, Sequence[int]]:
        """By their keys, which in 2.5 hold the pid of the session's sshd."""
        uids = self._balancer.history.user_rows.uids
        found: dict[str, Sequence[int]] = {}
        for identifier, user, *figures, _, _ in self._balancer.table.sessions(host.row):
            term = f"sid_{identifier % (1 << PID_BITS)}"
            found[f"sid_{identifier}" if term in found else term] = [identifier, max(uids[user], 0), *figures]
        return found

    def put(self, text: str, value: str) -> bool:
        """Stores a checked entry. False if it is one that no policy will ever see."""
        key = parse_key(text)
        if key.kind == "user":
            self.put_user(key.uid, parse_user(value))
        elif key.kind == "last":
            self.put_last(key.owner, key.uid, value, self._now)
        elif key.kind == "term":
            self._put_term(key, value)
        elif key.kind == "other":
            if text not in self._spare and len(self._spare) >= MAX_SPARE_KEYS:
                hint = "remove some with: ballastd --purge REGEX"
                raise BallastError(f"there are already {MAX_SPARE_KEYS} keys that nothing reads", hint)
            self._spare[text] = value.encode()
            self._journal.put_extra(SPARE, text, self._spare[text])
        return key.kind in ("user", "last", "term")

    def put_user(self, uid: int, figures: Sequence[float]) -> None:
        *averages, sessions = figures
        averages[_TIME] = max(averages[_TIME], 1)  # policies divide by it
        if not self._balancer.set_user(uid, [*(average * sessions for average in averages), sessions]):
            hint = "raise max_users, and run this again"
            raise BallastError(f"max_users leaves no room for uid {uid} and those after it", hint)

    def put_last(self, alias: str, uid: int, host: str, since: float) -> None:
        name = self._balancer.hosts.name_for(host)
        self._balancer.set_last_host(alias, uid, LastHost(name, since, since, name))

    def _put_term(self, key: Key, text: str) -> None:
        hosts = self._balancer.hosts
        name = hosts.name_for(key.owner)
        if (host := hosts.by_name.get(name)) is None:
            host = hosts.add(name)
            host.arrived, host.texts = self._now - LONG_AGO, {"host": name, "fqdn": key.owner}
            host.numbers = dict(self._balancer.pending.settle(host.row, [], self._now))
        if len(host.numbers) + len(host.texts) >= MAX_HOST_TERMS:
            raise BallastError(f"{name} already has {MAX_HOST_TERMS} terms", "remove some with --purge")
        if key.term not in _NAMES:
            self._drop_term(host, key.term)
            if isinstance(value := term_value(key.term, text), str):
                host.texts[key.term] = value
            else:
                host.numbers[key.term] = value
        if key.term == "time":  # as in 2.5, it says how fresh the host is
            host.time = max(0.0, min(perl.number(text), 1e12))
            host.arrived = min(host.time - epoch_offset(), self._now)
        self._commit(host)

    def delete(self, text: str) -> bool:
        """False if the key is not there, or cannot go alone. `HOST:host` takes the whole host with it."""
        balancer, key = self._balancer, parse_key(text)
        if key.kind == "user":
            return balancer.history.totals(key.uid) is not None and balancer.set_user(key.uid, None)
        if key.kind == "last":
            balancer.set_last_host(key.owner, key.uid, None)
        elif key.kind == "count":
            return not balancer.history.users
        elif key.kind == "other":
            self._spare.pop(text, None)
            self._journal.put_extra(SPARE, text, None)
        elif (host := balancer.hosts.by_name.get(key.owner)) is not None:
            if key.term == "host":
                balancer.forget_host(host.name)
            elif key.term == "fqdn":
                return False
            else:
                self._drop_term(host, key.term)
                self._commit(host, without=key.term)
        return True

    def _drop_term(self, host: Host, term: str) -> None:
        host.numbers.pop(term, None)
        host.texts.pop(term, None)

    def _commit(self, host: Host, without: str = "") -> None:
        """Makes an edit of the host's terms count, until its next report. Other servers do not hear of it."""
        hosts, sessions = self._balancer.hosts, self._sessions(host)
        if sessions.pop(without, None):
            hosts.replace_sessions(host, list(sessions.values()))
        report = Report(host.name, host.texts.get("alias", "").split(), host.time, host.boot, host.uptime)
        report.devices, report.addresses, report.out = host.devices, host.addresses, host.out
        report.sessions, report.detached = list(sessions.values()), list(host.detached.items())
        hosts.update(host, report, host.numbers, host.texts, host.arrived)
        self._journal.reported(host, report)
