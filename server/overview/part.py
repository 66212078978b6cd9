"""The commands that look over a running site. Each gives way to picks between hosts."""

from __future__ import annotations

import asyncio
import heapq
import time
from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any

from ballast.balancer import status
from ballast.balancer.advice import advise
from ballast.balancer.balancer import Balancer
from ballast.balancer.model import Host
from ballast.balancer.problems import Problem, ProblemFinder, of_advice
from ballast.balancer.status import Json
from ballast.common.names import counted
from ballast.common.reader import Reader
from ballast.common.settings import KEY_FILE
from ballast.server import people
from ballast.server.commands import Command
from ballast.server.overview.explain import explain
from ballast.server.overview.problems import digest, key_problems, server_problems
from ballast.server.pacing import Pacer, gather_slowly, run_steps
from ballast.server.part import Context, Part
from ballast.server.store.changes import epoch_offset

# People can log in to a drained host by name, and its agent may have died. So a report proves a host empty only if
# it came during the wait, or this shortly before.
FRESH_SECONDS = 15.0


class Overview(Part[bool]):
    @staticmethod
    def read(reader: Reader) -> bool:
        return True

    async def start(self, context: Context) -> None:
        self._context = context

    def commands(self) -> dict[str, Command]:
        functions: dict[str, Any] = {
            "status": self._status,
            "survey": self._survey,
            "who": self._who,
            "explain": partial(explain, self._context.directory),
            "accounts": self._accounts,
            "occupants": _occupants,
            "in_step": lambda balancer, now: self._is_in_step(),
        }
        return {name: Command(run, offline=False) for name, run in functions.items()}

    async def _status(self, balancer: Balancer, now: float) -> Json:
        problems, describe_key = await self._problems(balancer, now), self._context.intake.describe_key
        return {"problems": problems, **status.pool_status(balancer, time.monotonic(), describe_key)}

    async def _survey(self, balancer: Balancer, now: float) -> Json:
        """What `doctor` needs beyond the status."""
        settings = self._context.settings
        key = settings.access.keys.get(settings.config.get(KEY_FILE))
        return {
            "settings": digest(settings.config.text.encode(errors="replace")),
            "key": key and digest(key),
            "addresses": ((host.name, host.addresses) for host in status.hosts_in_order(balancer)),
        }

    async def _problems(self, balancer: Balancer, now: float) -> list[Problem]:
        """The worst first."""
        finder = ProblemFinder(balancer, now, epoch_offset())
        await gather_slowly(map(finder.add, status.hosts_in_order(balancer)))
        context = self._context
        keys = await gather_slowly(
            (context.intake.describe_key(key), names) for key, names in finder.by_key.items()
        )
        advice = await run_steps(advise(balancer, balancer.rules, time.monotonic()))
        found = [
            *server_problems(context.health()),
            *await gather_slowly(finder.problems()),
            *map(of_advice, advice.warnings),
            *key_problems(keys, context.settings.access.host_keys_only),
        ]
        return sorted(found, key=lambda problem: problem["severity"] != "error")

    async def _accounts(self, balancer: Balancer, now: float, users: list[str]) -> list[Json]:
        wanted = [people.name_or_uid(user) for user in users[: people.MAX_LOOKUPS]]
        return list(
            map(people.account_view, await asyncio.gather(*map(self._context.directory.account, wanted)))
        )

    async def _who(
        self,
        balancer: Balancer,
        now: float,
        user: str | None = None,
        host: str | None = None,
        limit: int | None = None,
    ) -> Json:
        """With a limit, the busiest come first. Without, sorting them all is left to the caller."""
        uid = None if user is None else await people.uid_of(self._context.directory, user)
        unknown, hosts, host_count, pacer = {}, [], 0, Pacer()
        for each in status.named_or_all(balancer, host):
            host_count += 1
            if reason := status.why_users_are_unknown(balancer, each, now):
                unknown[each.name] = reason
            if _has_users(balancer, each, uid):  # the encoder can pause only where there is a row
                hosts.append(each)
            await pacer.pause()
        users = _users(balancer, hosts, uid)
        behind = "this server is out of step with the others, so it may lack reports"
        return {
            "users": users if limit is None else await _busiest(users, limit),
            "unknown": unknown,
            "lacking": [] if self._is_in_step() else [behind],
            "host_count": host_count,
        }

    def _is_in_step(self) -> bool:
        cluster = self._context.health()["parts"].get("cluster")
        return cluster is None or bool(cluster["connected"] and cluster["caught_up"])


def _has_users(balancer: Balancer, host: Host, uid: int | None) -> bool:
    if uid is None:
        return bool(host.detached or host.numbers.get("sessions", 1))
    return uid in balancer.usage.on_host(host)


def _users(balancer: Balancer, hosts: Iterable[Host], uid: int | None) -> Iterator[Json]:
    for host in hosts:
        if balancer.hosts.by_name.get(host.name) is host:
            state = balancer.hosts.state(host, time.monotonic())[0]
            yield from ({**user, "state": state} for user in status.users_on(balancer, host, uid))


async def _busiest(users: Iterable[Json], limit: int) -> list[Json]:
    best: list[tuple[Any, Json]] = []
    pacer = Pacer()
    for user in users:
        await pacer.pause()
        best.append((status.busiest_first(user), user))
        if len(best) > limit + 500:
            best = heapq.nsmallest(limit, best)
    return [user for _, user in heapq.nsmallest(limit, best)]


def _occupants(balancer: Balancer, now: float, hosts: list[str], waited: float) -> Json:
    """For `drain --wait`. A host is empty only if it has no "users", and nothing is "unknown"."""
    oldest = now - waited - FRESH_SECONDS
    return {"hosts": (_occupancy(balancer, name, time.monotonic(), oldest) for name in hosts)}


def _occupancy(balancer: Balancer, name: str, now: float, oldest: float) -> Json:
    drain = balancer.hosts.drain_of(name)
    answer = {"host": name, "drained": drain is not None and (drain.until is None or now < drain.until)}
    if (host := balancer.hosts.by_name.get(name)) is None:
        return {**answer, "users": [], "unknown": "the server has no report of it"}
    users, unknown = list(status.users_on(balancer, host)), status.why_users_are_unknown(balancer, host, now)
    if not (users or unknown):
        if sessions := int(host.numbers.get("sessions", 0)):
            unknown = f"it reports {counted(sessions, 'session')}, but not whose"
        elif pending := int(host.numbers.get("pending", 0)):
            unknown = f"{counted(pending, 'login')} went there too lately to show in its report"
        elif host.arrived < oldest:
            unknown = "its last report showed nobody, but is too old to rely on, so this waits for the next"
    return {**answer, "users": users, "unknown": unknown}
