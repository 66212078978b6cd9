"""What requests and factor files share: JSON, and numbers that may be written as text."""

from __future__ import annotations

import json
import math
import re
from typing import Any

from ballast.common.errors import BallastError, Place

Json = dict[str, Any]
_NUMBER = re.compile(r"\s*[-+]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?\s*")


def parse_object(text: str, file: str, example: str) -> Json:
    try:
        document = json.loads(text)
    except json.JSONDecodeError as error:
        if not text.strip():
            raise BallastError("expected JSON, but it is empty", f"such as {example}", Place(file)) from None
        excerpt = text.split("\n", error.lineno)[error.lineno - 1]
        place = Place(file, error.lineno, column=error.colno, excerpt=excerpt)
        hint = "check the commas, quotes and brackets; JSON allows no comments and no comma at the end"
        raise BallastError(f"not valid JSON: {error.msg}", hint, place) from None
    except (RecursionError, ValueError):
        cause = "nested too deeply, or holds a number of thousands of digits"
        raise BallastError(cause, f"expected JSON such as {example}", Place(file)) from None
    if not isinstance(document, dict):
        raise BallastError(f"expected an object, not {describe(document)}", f"such as {example}", Place(file))
    return document


def describe(value: object) -> str:
    if isinstance(value, dict | list):
        return "a list" if isinstance(value, list) else "an object"
    text = json.dumps(value, ensure_ascii=False)
    return text if len(text) <= 40 else text[:37] + "..."


def number(value: Any) -> float:
    """A finite number, from a number or from text such as "0.001". Raises ValueError."""
    if type(value) in (int, float) or (type(value) is str and _NUMBER.fullmatch(value)):
        try:
            if math.isfinite(found := float(value)):
                return found
        except OverflowError:
            pass
        raise ValueError(f"expected a finite number, not {describe(value)}")
    raise ValueError(f"expected a number, not {describe(value)}")
