"""Reads YAML into values that remember their line, and are typed only when the caller says what it wants.

YAML guesses types: `010` is 8 and `no` is false. Here a scalar stays as written until `text`, `number`,
`whole` or `flag` is called, so any scalar can be a name, and a wrong one is reported with its line.
"""

from __future__ import annotations

import math
import re
from collections.abc import Collection, Iterator, Mapping
from typing import Any

import yaml

from ballast.common.errors import BallastError, Diagnostic, Place, did_you_mean
from ballast.common.text import MIB, read_text

MAX_BYTES = 32 * MIB  # 5,000 guests take under 2 MiB
MAX_DEPTH = 64  # Kubernetes objects, the deepest that we read, stay under 20
MAX_VALUES = 2_000_000
MAX_ALIASED = 1_000_000  # values reached through aliases, which can multiply at each level

_Loader = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
_NUMBER = re.compile(r"[-+]?(?:[0-9][0-9_]*\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
# Read as Latin-1, a Windows file's curly quotes and dashes become control characters, which YAML forbids.
_WINDOWS_PUNCTUATION = {code: bytes([code]).decode("cp1252", "replace") for code in range(0x80, 0xA0)}
_NULLS = frozenset(["", "~", "null", "Null", "NULL"])
_FLAGS = dict.fromkeys(["true", "yes", "on", "1"], True) | dict.fromkeys(["false", "no", "off", "0"], False)
_TAGS = {
    "!",
    *(f"tag:yaml.org,2002:{name}" for name in ("str", "int", "float", "bool", "null", "map", "seq")),
}


class Value:
    """A scalar, a list or a mapping. Each accessor raises BallastError if it is not what was asked for."""

    __slots__ = ("data", "depth", "file", "key", "line", "parent", "quoted", "size")

    def __init__(self, data: str | list[Value] | dict[str, Value], file: str, line: int = 0) -> None:
        self.data = data
        self.file = file
        self.line = line  # in a mapping, the line of its key
        self.quoted = False
        self.key = ""
        self.parent: Value | None = None
        self.size = 1  # with all that it holds, aliases expanded
        self.depth = 1

    @property
    def path(self) -> str:
        """Such as `nodes.pve1.cpu_total` or `rules[2]`."""
        if self.parent is None:
            return ""
        above = self.parent.path
        return f"{above}[{self.key}]" if self.parent.is_list else f"{above}.{self.key}".removeprefix(".")

    @property
    def place(self) -> Place:
        return Place(self.file, self.line, self.path)

    @property
    def is_null(self) -> bool:
        return isinstance(self.data, str) and not self.quoted and self.data in _NULLS

    @property
    def is_list(self) -> bool:
        return isinstance(self.data, list)

    @property
    def is_mapping(self) -> bool:
        return isinstance(self.data, dict)

    def error(self, message: str, hint: str = "") -> BallastError:
        return BallastError(message, hint, self.place)

    def warning(self, message: str, hint: str = "") -> Diagnostic:
        return Diagnostic("warning", message, hint, self.place)

    def expected(self, what: str, hint: str = "") -> BallastError:
        if isinstance(self.data, str):
            found = f'"{self.data[:60]}"' if self.data else "nothing"
        else:
            found = "a list" if self.is_list else "a mapping"
        return self.error(f"expected {what}, not {found}", hint)

    def text(self) -> str:
        """The scalar as written."""
        if not isinstance(self.data, str):
            raise self.expected("text")
        return self.data

    def number(self, low: float = -math.inf, high: float = math.inf) -> float:
        """A finite decimal number. A leading zero does not make it octal."""
        text = self.data.strip() if isinstance(self.data, str) else ""
        if not _NUMBER.fullmatch(text) or not math.isfinite(value := float(text.replace("_", ""))):
            raise self.expected("a number", "write digits alone, with a point for decimals and no unit")
        if not low <= value <= high:
            span = f"of at least {low:.15g}" if high == math.inf else f"from {low:.15g} to {high:.15g}"
            raise self.expected(f"a number {span}")
        return value

    def whole(self, low: float = -math.inf, high: float = math.inf) -> int:
        if not (value := self.number(low, high)).is_integer():
            raise self.expected("a whole number")
        return int(value)

    def flag(self) -> bool:
        if not isinstance(self.data, str) or self.data.lower() not in _FLAGS:
            raise self.expected("true or false")
        return _FLAGS[self.data.lower()]

    def choice(self, known: Collection[str]) -> str:
        """One of `known`, in any letter case."""
        text = self.text()
        for word in known:
            if word.lower() == text.strip().lower():
                return word
        raise self.error(
            f'unknown value "{text}"', did_you_mean(text, known, f"use one of: {', '.join(known)}")
        )

    def items(self) -> list[Value]:
        """The members of a list. Nothing at all counts as an empty one."""
        if isinstance(self.data, list):
            return self.data
        if self.is_null:
            return []
        raise self.expected("a list", "write it as [a, b]")

    def one_or_many(self) -> list[Value]:
        """The members of a list, or a lone scalar as a list of one."""
        return self.items() if self.is_list or self.is_mapping or self.is_null else [self]

    def entries(self) -> dict[str, Value]:
        """A mapping, with its keys as written. Nothing at all counts as an empty one."""
        if isinstance(self.data, dict):
            return self.data
        if self.is_null:
            return {}
        raise self.expected("a mapping", 'write "key: value", with a space after the colon')

    def fields(self, known: Collection[str], warnings: list[Diagnostic]) -> dict[str, Value]:
        """The known keys that have a value. Each other key adds a warning, unless it starts with `x-`."""
        found = {}
        for key, value in self.entries().items():
            if key in known:
                if not value.is_null:
                    found[key] = value
            elif key.isdigit() and value.is_null:  # {size: 1,5} would otherwise read as 1
                raise value.error(f'"{key}" stands alone after a comma', "write decimals with a point")
            elif not key.startswith("x-"):
                hint = did_you_mean(key, known, f"the keys here are: {', '.join(known)}")
                warnings.append(value.warning(f'unknown key "{key}" has no effect', hint))
        return found

    def require(self, key: str) -> Value:
        entries = self.entries()
        if key not in entries or entries[key].is_null:
            near = did_you_mean(key, entries.keys() - {key}).removeprefix("did you mean ").rstrip("?")
            raise self.error(
                f'"{key}" is missing', f"is {near} meant to be it?" if near else f"add {key}: VALUE"
            )
        return entries[key]

    def plain(self) -> Any:
        """As JSON would hold it. Only true, false, null and numbers without a leading zero are typed."""
        if isinstance(self.data, list):
            return [item.plain() for item in self.data]
        if isinstance(self.data, dict):
            return {key: value.plain() for key, value in self.data.items()}
        if self.is_null:
            return None
        if not self.quoted and self.data.lower() in ("true", "false"):
            return self.flag()
        if self.quoted or not _NUMBER.fullmatch(self.data) or re.match(r"[-+]?0[0-9_]|.{100}", self.data):
            return self.data
        return int(self.data.replace("_", "")) if self.data.strip("+-0123456789_") == "" else self.number()

    def _adopt(self, key: str, child: Value) -> None:
        if child.parent is None:
            child.key, child.parent = key, self
        self.size += child.size
        self.depth = max(self.depth, child.depth + 1)


def read_yaml(path: str, limit: int = MAX_BYTES) -> Value:
    """The one document in a file, or on standard input for "-"."""
    return parse_yaml(read_text(path, limit), "standard input" if path == "-" else path)


def parse_yaml(text: str, file: str = "") -> Value:
    documents = parse_documents(text, file)
    if len(documents) > 1:
        raise documents[1].error("a second YAML document starts here", 'remove the "---" above it')
    return documents[0] if documents else Value("", file)


def parse_documents(text: str, file: str = "") -> list[Value]:
    """Every document that is not empty."""
    text = text if text.isascii() else text.translate(_WINDOWS_PUNCTUATION)
    try:
        return [document for document in _Builder(text, file).documents() if not document.is_null]
    except yaml.YAMLError as error:
        raise _syntax_error(error, text, file) from None


def from_plain(data: object, file: str = "", depth: int = 1) -> Value:
    """Wraps data that is already parsed, such as JSON, so that the same code can check it.

    A `Value` in it keeps its place, so a file can be rearranged and still be blamed by line.
    """
    if isinstance(data, Value):
        return data
    if depth > MAX_DEPTH:
        raise _too_deep(Place(file))
    if isinstance(data, Mapping):
        entries = {str(key): from_plain(item, file, depth + 1) for key, item in data.items()}
        value = Value(entries, file)
        for key, child in entries.items():
            value._adopt(key, child)
    elif isinstance(data, list | tuple):
        value = Value([from_plain(item, file, depth + 1) for item in data], file)
        for index, child in enumerate(value.items(), start=1):
            value._adopt(str(index), child)
    else:
        value = Value(
            "" if data is None else str(data).lower() if isinstance(data, bool) else str(data), file
        )
        value.quoted = isinstance(data, str)
    return value


class _Builder:
    def __init__(self, text: str, file: str) -> None:
        self.events = yaml.parse(text, Loader=_Loader)
        self.file = file
        self.anchors: dict[str, Value] = {}
        self.count = 0
        self.aliased = 0

    def documents(self) -> Iterator[Value]:
        for event in self.events:
            if isinstance(event, yaml.DocumentStartEvent):
                yield self.value(next(self.events), 1)

    def value(self, event: Any, depth: int) -> Value:
        value = Value("", self.file, event.start_mark.line + 1)
        self.count += 1
        if self.count > MAX_VALUES:
            raise value.error(f"holds more than {MAX_VALUES:,} values", "check that this is the right file")
        if isinstance(event, yaml.AliasEvent):
            self.fill_alias(value, str(event.anchor))
        elif event.tag is not None and event.tag not in _TAGS:
            raise value.error(
                f'the tag "{event.tag}" is not supported', 'put text that starts with "!" in quotes'
            )
        if depth + value.depth - 1 > MAX_DEPTH:
            raise _too_deep(value.place)
        if isinstance(event, yaml.ScalarEvent):
            value.data = event.value
            value.quoted = bool(event.style) or event.tag == "tag:yaml.org,2002:str"
        elif isinstance(event, yaml.SequenceStartEvent):
            value.data = items = []
            while not isinstance(inner := next(self.events), yaml.SequenceEndEvent):
                items.append(self.value(inner, depth + 1))
                value._adopt(str(len(items)), items[-1])
        elif isinstance(event, yaml.MappingStartEvent):
            self.fill_mapping(value, depth)
        if event.anchor:
            self.anchors[event.anchor] = value
        return value

    def fill_alias(self, value: Value, anchor: str) -> None:
        if (target := self.anchors.get(anchor)) is None:
            raise value.error(f'"*{anchor}" refers to no finished anchor', f'define "&{anchor}" above it')
        self.aliased += target.size
        if self.aliased > MAX_ALIASED:
            raise value.error(f"aliases expand to more than {MAX_ALIASED:,} values", "nest fewer aliases")
        value.data, value.quoted, value.size, value.depth = (
            target.data,
            target.quoted,
            target.size,
            target.depth,
        )

    def fill_mapping(self, mapping: Value, depth: int) -> None:
        entries: dict[str, Value] = {}
        merged: dict[str, Value] = {}
        while not isinstance(event := next(self.events), yaml.MappingEndEvent):
            key = self.value(event, depth + 1)
            name, value = key.text(), self.value(next(self.events), depth + 1)
            if name in entries:
                first = entries[name].line
                raise key.error(f'the key "{name}" is repeated', f"it is also on line {first}; keep one")
            value.line = key.line
            mapping._adopt(name, value)
            if name == "<<" and not key.quoted:
                for source in value.items() if value.is_list else [value]:
                    merged = source.entries() | merged
            else:
                entries[name] = value
        mapping.data = merged | entries if merged else entries


def _too_deep(place: Place) -> BallastError:
    return BallastError(
        f"nested more than {MAX_DEPTH} levels deep", "check that this is the right file", place
    )


def _syntax_error(error: yaml.YAMLError, text: str, file: str) -> BallastError:
    mark = getattr(error, "problem_mark", None)
    if mark is None:  # a character that YAML forbids
        found = yaml.reader.Reader.NON_PRINTABLE.search(text)
        place = Place(file, text.count("\n", 0, found.start()) + 1 if found else 0)
        return BallastError("holds a control character", "remove it, or save the file as UTF-8", place)
    lines = text.split("\n")
    excerpt = lines[mark.line] if mark.line < len(lines) else ""
    place = Place(file, mark.line + 1, column=mark.column + 1, excerpt=excerpt)
    for number in (mark.line, mark.line - 1):
        line = lines[number] if 0 <= number < len(lines) else ""
        indent = line[: len(line) - len(line.lstrip())]
        if "\t" in indent or "\xa0" in indent:
            what = "a tab" if "\t" in indent else "a no-break space"
            place = Place(file, number + 1)
            return BallastError(f"indented with {what}, which YAML forbids", "indent with spaces", place)
        if ":\xa0" in line:
            return BallastError(
                "a no-break space follows the colon", "use a plain space", Place(file, number + 1)
            )
        if line.startswith("```"):
            return BallastError(
                "this is a Markdown fence, not YAML", "remove the line", Place(file, number + 1)
            )
    hint = "check the indentation, brackets and quotes"
    if (start := getattr(error, "context_mark", None)) and start.line != mark.line:
        hint += f" from line {start.line + 1} on"
    return BallastError(f"not valid YAML: {getattr(error, 'problem', error)}", hint, place)
