"""Parses a large JSON list an item at a time. Held whole, it would take five times the memory of its text."""

from __future__ import annotations

import json
import re
from collections.abc import Callable, Iterator
from typing import Any

_MARK = re.compile(r"\s*(.?)\s*", re.DOTALL)


class JsonStream:
    """Raises json.JSONDecodeError, as json.loads does."""

    def __init__(self, text: str) -> None:
        self.text = text
        self.position = 0
        self._decode = json.JSONDecoder().raw_decode

    def documents(self, consume: Callable[[Iterator[Any], dict[str, Any]], list[Any]]) -> Iterator[Any]:
        """Each top-level value. An object's "items" are offered to `consume`, along with the keys before
        them, and the list that it returns stands in their place."""
        while not self._take(""):
            if not self._take("{"):
                yield self._value()
                continue
            document: dict[str, Any] = {}
            for key in self._members("}"):
                if not (isinstance(key, str) and self._take(":")):
                    raise self._fault("Expecting a name in double quotes, and ':'")
                streams = key == "items" and self._take("[")
                document[key] = consume(self._members("]"), document) if streams else self._value()
            yield document

    def _members(self, closing: str) -> Iterator[Any]:
        if self._take(closing):
            return
        text, decode = self.text, self._decode
        while True:
            value, self.position = decode(text, self.position)
            yield value
            if not self._take(","):
                if self._take(closing):
                    return
                raise self._fault("Expecting ',' delimiter")

    def _value(self) -> Any:
        value, self.position = self._decode(self.text, self.position)
        return value

    def _take(self, mark: str) -> bool:
        """Steps over white space, and over `mark` and more white space if `mark` comes next. "" is the end."""
        match = _MARK.match(self.text, self.position)
        assert match is not None
        found = match[1] == mark
        self.position = match.end() if found else match.start(1)
        return found

    def _fault(self, cause: str) -> json.JSONDecodeError:
        return json.JSONDecodeError(cause, self.text, self.position)
