"""Typed access to ballastrc. A command reads only its own settings, so another's mistake cannot stop it."""

from __future__ import annotations

from ballast.common.errors import BallastError, Place
from ballast.common.rcfile import Entry, parse_rc
from ballast.common.text import read_text

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any, Generic, TypeVar

    T = TypeVar("T")
else:  # so that the class below needs no `typing` at run time
    T = None
    Generic = {T: object}

DEFAULT_PATH = "/etc/ballastrc"


class Setting(Generic[T]):
    """A key of ballastrc. A name that ends in `_X` stands for a family, with one key for each alias or host.

    `parse` raises ValueError, whose text says what it expected. `default` is written as in the file.
    A reload of the server takes a new value unless `needs_restart` is set.
    """

    __slots__ = ("default", "example", "meaning", "name", "needs_restart", "parse")

    def __init__(
        self,
        name: str,
        parse: Callable[[str], T],
        default: str | None,
        meaning: str,
        example: str = "",
        needs_restart: bool = False,
    ) -> None:
        self.name = name
        self.parse = parse
        self.default = default
        self.meaning = meaning
        self.example = example or default or "VALUE"
        self.needs_restart = needs_restart

    def key(self, member: str = "") -> str:
        return self.name[:-1] + member if member else self.name


class Config:
    """The entries of one file. The last setting of a key wins, and a key with no value counts as unset."""

    def __init__(self, path: str, text: str) -> None:
        self.path, self.text = path, text
        self.written = parse_rc(text, path)
        self.entries = {entry.key: entry for entry in self.written}

    @classmethod
    def load(cls, path: str | None = None) -> Config:
        try:
            return cls(path or DEFAULT_PATH, read_text(path or DEFAULT_PATH))
        except BallastError as error:
            if path or error.place.line:
                raise
            raise BallastError(
                error.message, "create it, or name another with -c FILE", error.place
            ) from None

    def entry(self, setting: Setting[Any], member: str = "") -> Entry | None:
        entry = self.entries.get(setting.key(member))
        return entry if entry is not None and entry.value else None

    def place(self, setting: Setting[Any], member: str = "") -> Place:
        entry = self.entries.get(setting.key(member))
        return entry.place if entry else Place(self.path)

    def find(self, setting: Setting[T], member: str = "") -> T | None:
        """The value, or the default, or None."""
        entry = self.entry(setting, member)
        if entry is None:
            return None if setting.default is None else setting.parse(setting.default)
        try:
            return setting.parse(entry.value)
        except ValueError as error:
            raise BallastError(
                str(error), f"for example: {entry.key} {setting.example}", entry.locate(0, len(entry.value))
            ) from None

    def get(self, setting: Setting[T], member: str = "") -> T:
        """The value or the default. Without either, an error."""
        value = self.find(setting, member)
        if value is None:
            key = setting.key(member)
            fault = "has no value" if key in self.entries else "is not set"
            hint = f"write a line such as: {key} {setting.example}"
            raise BallastError(f"{key} {fault}", hint, self.place(setting, member))
        return value

    def get_or_default(self, setting: Setting[T]) -> T:
        """For a setting that has a default, and whose bad value is no reason to stop."""
        try:
            return self.get(setting)
        except BallastError:
            return setting.parse(setting.default or "")

    def members(self, family: Setting[Any]) -> list[str]:
        """Each X for which a key such as `policy_X` is written."""
        prefix = family.name[:-1]
        return [key[len(prefix) :] for key in self.entries if key.startswith(prefix) and key != prefix]
