"""The intake of Ballast 2.5's reports. The part is always on, since a reload can set legacy_agents."""

from __future__ import annotations

import contextlib
import importlib

from ballast.common.errors import BallastError
from ballast.common.reader import Reader
from ballast.common.settings.server import DATA_CIPHER
from ballast.server.legacy.backlog import Backlog
from ballast.server.legacy.intake import LegacyIntake
from ballast.server.part import Context, Part

with contextlib.suppress(ImportError):  # now, because run_user may be unable to read the installation
    importlib.import_module("xxtea")


class LegacyAgents(Part[str]):
    _backlog: Backlog | None = None  # made for the first 2.5 report, so that other sites pay for no observer

    @staticmethod
    def read(reader: Reader) -> str:
        if (cipher := reader.config.get(DATA_CIPHER)).removeprefix("Crypt::") != "XXTEA_PP":
            raise BallastError(
                f"data_cipher {cipher} is not supported",
                "set data_cipher XXTEA_PP here and on each 2.5 agent; or upgrade the agents, and remove data_cipher",
                reader.config.place(DATA_CIPHER),
            )
        return cipher

    async def start(self, context: Context) -> None:
        self._context = context
        context.intake.legacy_reader = self._offer

    def _offer(self, line: bytes, peer: str) -> None:
        context, intake = self._context, self._context.intake
        if self._backlog is None:
            self._backlog = Backlog(
                LegacyIntake(context.balancer, context.unsaved), intake.take, intake.refuse
            )
        self._backlog.offer(line, list(intake.access.keys.values()), peer)
