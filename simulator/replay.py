"""A site's own hosts and logins, from its record, as cases to simulate."""

from __future__ import annotations

import contextlib
import grp
import os
import pwd
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

from ballast.common.errors import BallastError, Diagnostic, Place
from ballast.common.order import natural_key
from ballast.simulator import recorded
from ballast.simulator.model import GIB, Contender, Machine, Outage, Pool, Session, Workload
from ballast.simulator.study import Case

Json = Mapping[str, Any]

SOURCE = "the record"
ACCOUNT_TERMS = frozenset(("user_gid", "user_groups"))
TAKES_LOGINS = ("up", "degraded")


def replay_cases(
    record: Json, contenders: Sequence[Contender], shapes: Sequence[Pool]
) -> tuple[list[Case], list[Diagnostic]]:
    """One case for each set of hosts that the policies choose from, with the sessions that ran on those hosts.

    With `shapes`, the sessions play on those instead.
    """
    notes = [Diagnostic("warning", sentence, "") for sentence in record["lacking"]]
    sized = {host["host"]: host for host in record["hosts"] if host["cpus"] and host["memory"]}
    if unsized := {each["host"] for each in record["sessions"]} - sized.keys():
        message = f"left out {', '.join(sorted(unsized, key=natural_key)[:5])}, of unknown size"
        notes.append(Diagnostic("warning", message, "a host must report cpus and ram_total"))
    rivals: dict[frozenset[str], list[str]] = {}
    for each in contenders:
        if each.pools:
            names = frozenset(
                name for name, host in sized.items() if not each.pools.isdisjoint(host["pools"])
            )
            if not names and sized:
                message = f"no host was in the pools of {each.name}, so it chooses among all hosts"
                notes.append(Diagnostic("note", message, f"name its pools with data_alias_{each.name}"))
            rivals.setdefault(names or frozenset(sized), []).append(each.name)
    wants_accounts = any(not ACCOUNT_TERMS.isdisjoint(each.policy.terms) for each in contenders)

    cases = []
    for names, own in (rivals or {frozenset(sized): []}).items():
        sessions = [each for each in record["sessions"] if each["host"] in names]
        if not sessions:
            notes.append(Diagnostic("note", f"no session ran on the hosts of {', '.join(own)}", ""))
            continue
        pool, workload = _pool(sized[name] for name in names), _workload(sessions)
        if wants_accounts:
            workload = _with_accounts(workload)
        if not shapes:
            workload = replace(workload, drains=list(_outages(record["states"], pool, workload)))
        absent = frozenset(each.name for each in contenders if each.pools and each.name not in own)
        title = "replay" if len(rivals) < 2 else f"replay of {', '.join(own)}"
        cases += [Case.of(title, shape, workload, absent) for shape in shapes or [pool]]
    if not cases:
        hint = "try a longer period; ballastctl sessions lists what it holds"
        raise BallastError("the record holds no session of that period to replay", hint)
    return cases, notes


def _pool(hosts: Iterable[Json]) -> Pool:
    ordered = sorted(hosts, key=lambda host: natural_key(host["host"]))
    machines = [Machine(host["host"], max(round(host["cpus"]), 1), int(host["memory"])) for host in ordered]
    shapes = [f"{machine.cpus}:{machine.memory / GIB:.0f}G" for machine in machines]
    return Pool(
        ",".join(f"{shapes.count(shape)}x{shape}" for shape in dict.fromkeys(shapes)), tuple(machines)
    )


def _workload(rows: Sequence[Json]) -> Workload:
    if len(rows) > recorded.MAX_ROWS:
        raise recorded.too_many(Place(SOURCE))
    began = min(row["start"] for row in rows)
    sessions = [
        Session(
            row["start"] - began,
            row["uid"],
            max(row["duration"], 1.0),
            ((0.0, row["cpu"] or 0.0),),
            int(row["memory"] or 0),
            ran_on=row["host"],
        )
        for row in rows
    ]
    end = max(session.start + session.duration for session in sessions)
    names = {row["uid"]: row["user"] for row in rows if row["user"]}
    return Workload(sessions, 0.0, end, began=began, names=names)


def _with_accounts(workload: Workload) -> Workload:
    """The record holds no groups, so these are today's, as this machine knows them."""
    gids, groups = {}, {}
    for uid in {session.uid for session in workload.sessions}:
        with contextlib.suppress(KeyError, OverflowError):
            account = pwd.getpwuid(uid)
            gids[uid] = account.pw_gid
            groups[uid] = frozenset(_group_names(os.getgrouplist(account.pw_name, account.pw_gid)))
    return replace(workload, gids=gids, groups=groups)


def _group_names(gids: Iterable[int]) -> Iterator[str]:
    for gid in gids:
        with contextlib.suppress(KeyError):
            yield grp.getgrgid(gid).gr_name


def _outages(changes: Sequence[Json], pool: Pool, workload: Workload) -> Iterator[Outage]:
    """The times in which a host was drained, out or silent, so that no policy can use it then."""
    positions = {machine.name: position for position, machine in enumerate(pool.machines)}
    away: dict[int, float] = {}
    for change in changes:
        position, when = positions.get(change["host"]), max(change["time"] - workload.began, 0.0)
        if position is None:
            continue
        if change["state"] not in TAKES_LOGINS:
            away.setdefault(position, when)
        elif (since := away.pop(position, when)) < when:
            yield Outage(position, since, when)
    yield from (Outage(position, since, workload.end) for position, since in away.items())
