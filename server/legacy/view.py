"""The balancer, seen and edited as Ballast 2.5's keys and values."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence

from ballast.balancer.balancer import Balancer
from ballast.balancer.model import Host, LastHost
from ballast.balancer.pending import TERMS as PENDING_TERMS
from ballast.common.errors import BallastError
from ballast.common.report import MAX_TERMS, SESSION_FIELDS, Report
from ballast.common.sessions import PID_BITS
from ballast.policy import perl
from ballast.policy.catalogue import USER_FIGURES
from ballast.server.legacy.keys import Key, format_pairs, parse_key, parse_user, term_value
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
        self._unsaved = next(each for each in balancer.observers if isinstance(each, UnsavedChanges))
        self._spare = self._unsaved.extras.setdefault(SPARE, {})

    def entries(self) -> Iterator[Entry]:
        """Every key. The balancer may change between any two of them."""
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
        found: dict[str, Sequence[int]] = {}
        for row in self._balancer.hosts.as_report(host).sessions or ():
            term = f"sid_{row[0] % (1 << PID_BITS)}"
            found[f"sid_{row[0]}" if term in found else term] = row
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
            self._unsaved.put_extra(SPARE, text, self._spare[text])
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
        host = hosts.by_name.get(name)
        report = hosts.as_report(host) if host else Report(key.owner, [], 0.0)
        terms = self._balancer.table.host_terms(host.row) if host else {"host": name, "fqdn": key.owner}
        arrived = host.arrived if host else self._now - LONG_AGO
        if len(terms) >= MAX_HOST_TERMS:
            raise BallastError(f"{name} already has {MAX_HOST_TERMS} terms", "remove some with --purge")
        if key.term not in _NAMES:
            terms = {**terms, key.term: term_value(key.term, text)}
        if key.term == "time":  # as in 2.5, it says how fresh the host is
            report.time = max(0.0, min(perl.number(text), 1e12))
            arrived = min(report.time - epoch_offset(), self._now)
        self._commit(host or name, report, terms, arrived)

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
            self._unsaved.put_extra(SPARE, text, None)
        elif (host := balancer.hosts.by_name.get(key.owner)) is not None:
            if key.term == "host":
                balancer.forget_host(host.name)
            elif key.term == "fqdn":
                return False
            else:
                report, terms = balancer.hosts.as_report(host), dict(balancer.table.host_terms(host.row))
                terms.pop(key.term, None)
                report.sessions = [row for term, row in self._sessions(host).items() if term != key.term]
                self._commit(host, report, terms, host.arrived)
        return True

    def _commit(
        self, host: Host | str, report: Report, terms: Mapping[str, float | str], arrived: float
    ) -> None:
        """Makes an edit of the host's terms count, until its next report. Other servers do not hear of it."""
        texts = {term: value for term, value in terms.items() if isinstance(value, str)}
        numbers = {term: value for term, value in terms.items() if not isinstance(value, str)}
        report.pools = texts.get("alias", "").split()
        self._balancer.edit_host(host, report, numbers, texts, arrived)
