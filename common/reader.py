"""One pass over a settings file, which gathers every fault and keeps the secrets that it cannot read again."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping
from typing import Any, TypeVar

from ballast.common.config import Config
from ballast.common.errors import BallastError, Diagnostic, Place

T = TypeVar("T")


class Reader:
    def __init__(self, config: Config, earlier_secrets: Mapping[object, Any] | None = None) -> None:
        self.config = config
        self.found: list[Diagnostic] = []
        self.fatal: list[BallastError] = []
        self.secrets: dict[object, Any] = {}
        self._earlier = earlier_secrets or {}

    def attempt(self, read: Callable[[], T]) -> T | None:
        """Notes an error instead of raising it, so that the pass goes on to find the others."""
        try:
            return read()
        except BallastError as error:
            self.fatal.append(error)
            return None

    def warn(self, message: str, hint: str, place: Place) -> None:
        self.found.append(Diagnostic("warning", message, hint, place))

    def secret(self, what: str, paths: Hashable, load: Callable[[], T]) -> T:
        """A server that has given up root may be unable to read a secret again. It keeps what the same paths held."""
        try:
            value = load()
        except BallastError as error:
            if not self.holds(what, paths):
                raise
            value = self._earlier[what, paths]
            self.warn(f"{error.message}; keeping the {what}", error.hint, error.place)
        self.secrets[what, paths] = value
        return value

    def holds(self, what: str, paths: Hashable) -> bool:
        return self._earlier.get((what, paths)) is not None
