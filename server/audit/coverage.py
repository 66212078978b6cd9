"""Puts a question to every server's record, and says which servers the answer lacks.

Servers in a cluster are asked through it. One is missed if it does not answer, if it was heard during the period
in question but is not now, or if data_host names more servers than can be accounted for.
"""

from __future__ import annotations

import asyncio
import contextlib
import socket
from collections.abc import Callable
from functools import partial
from typing import Any

from ballast.balancer.status import Json
from ballast.common.errors import BallastError
from ballast.server.pacing import in_thread
from ballast.server.part import Context

LOOKUP_SECONDS = 1.0

Endpoint = tuple[str, int]


class Coverage:
    def __init__(
        self, context: Context, listener: tuple[str | None, int], data_hosts: list[Endpoint]
    ) -> None:
        self._context, self._listener = context, listener
        self._name = f"{socket.gethostname()}:{listener[1]}"
        self._data_hosts: list[Endpoint] = []
        self._own: asyncio.Future[list[str]] | None = None
        self.configure(data_hosts)

    def configure(self, data_hosts: list[Endpoint]) -> None:
        if data_hosts != self._data_hosts:
            self._data_hosts, self._own = data_hosts, None

    async def peers(self) -> list[str]:
        """The other servers of the cluster that are heard now."""
        try:
            return list(await self._context.command("peers"))
        except BallastError:  # there is no cluster
            return []

    async def own_entries(self) -> list[str]:
        """Those of data_host that mean this server."""
        if len(self._data_hosts) < 2:
            return list(map(_label, self._data_hosts))
        if self._own is None:
            self._own = in_thread(partial(_own_entries, self._data_hosts, *self._listener))
        with contextlib.suppress(TimeoutError):
            return await asyncio.wait_for(asyncio.shield(self._own), LOOKUP_SECONDS)
        return []

    async def gather(self, search: Callable[[Any], Json], after: Json | None) -> tuple[Json, list[str]]:
        """Each server's page, and what is lacking. `search` gives the fields for a server's place in `after`."""
        servers = [self._name, *await self.peers()] if after is None else list(after)
        outcomes = await asyncio.gather(
            *(self._ask(name, search((after or {}).get(name))) for name in servers)
        )
        pages = {
            name: outcome
            for name, outcome in zip(servers, outcomes, strict=True)
            if isinstance(outcome, dict)
        }
        missed = {
            name: each for name, each in zip(servers, outcomes, strict=True) if not isinstance(each, dict)
        }
        if not pages and after is None:
            raise missed[self._name]
        causes = {name: error.message for name, error in missed.items()}
        if after is None:
            heard = {name for page in pages.values() for name in page["servers"]}
            causes |= dict.fromkeys(sorted(heard.difference(servers)), "it is stopped, or cut off")
            if len(self._data_hosts) > len(pages) + len(causes):
                covered = {entry for page in pages.values() for entry in page["known_as"]}
                for entry in map(_label, self._data_hosts):
                    if entry not in covered:
                        causes.setdefault(entry, "data_host names it, but no cluster joins it to this one")
        lacking = [f"this lacks the record of {name}: {cause}" for name, cause in causes.items()]
        alone = len(servers) == 1 and self._name in pages
        lacking += [
            gap if alone else f"{name}: {gap}" for name, page in pages.items() for gap in page["gaps"]
        ]
        return pages, lacking

    async def _ask(self, server: str, fields: Json) -> Json | BallastError:
        try:
            if server == self._name:
                page: Json = await self._context.command("record_page", **fields)
            else:
                page = await self._context.command(
                    "ask_peer", peer=server, command="record_page", arguments=fields
                )
        except BallastError as error:
            return error
        return page


def _label(endpoint: Endpoint) -> str:
    return f"[{endpoint[0]}]:{endpoint[1]}" if ":" in endpoint[0] else f"{endpoint[0]}:{endpoint[1]}"


def _own_entries(data_hosts: list[Endpoint], address: str | None, port: int) -> list[str]:
    return [_label(entry) for entry in data_hosts if entry[1] == port and _is_this_machine(entry[0], address)]


def _is_this_machine(name: str, listening_on: str | None) -> bool:
    with contextlib.suppress(OSError, UnicodeError):
        for family, kind, _, _, address in socket.getaddrinfo(name.encode(), 0, type=socket.SOCK_DGRAM):
            if listening_on in (None, "0.0.0.0", "::", name, address[0]):
                with contextlib.suppress(OSError), socket.socket(family, kind) as probe:
                    probe.bind(address)  # only an address of our own can be bound
                    return True
    return False
