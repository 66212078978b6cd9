"""The factors by which SLA targets and metrics are multiplied."""

from __future__ import annotations

import re
from collections.abc import Mapping

from ballast.common.errors import BallastError, Diagnostic, Place, did_you_mean
from ballast.common.text import MIB, read_text
from ballast.fleet.rank.document import Json, number, parse_object

MAX_BYTES = MIB
MAX_FACTORS = 1000
MAX_NAME = 200
INFINITY = "infinity_value"
FORMAT_KEY = "ballast_format"  # in a file of posted factors
FORMAT = 1
EXAMPLE = '{"public_ip": 2}'


def fold(name: str) -> str:
    """One key for the spellings of a name: with spaces, with underscores, in any case."""
    return name.lower().replace("_", "").replace(" ", "")


class Factors:
    """Never changes. A factor keeps the spelling that first named it."""

    def __init__(self, values: Mapping[str, float]) -> None:
        self.values = dict(values)
        self._spellings = {fold(name): name for name in values}

    def spelling(self, name: str) -> str:
        return self._spellings.get(fold(name), name)

    def find(self, name: str) -> float | None:
        return self.values.get(self.spelling(name))

    def merged(self, changes: Mapping[str, float]) -> Factors:
        return Factors(self.values | {self.spelling(name): value for name, value in changes.items()})


SLA_DEFAULTS = Factors(
    {
        "computing_time": 0.0166,
        **dict.fromkeys(["num_cpus", "mem_size", "disk_size", "public_ip"], 1),
        **dict.fromkeys(["upload_bandwidth", "download_bandwidth"], 1),
        **dict.fromkeys(["upload_aggregated", "download_aggregated"], 1),
        INFINITY: 1000,
    }
)
METRIC_DEFAULTS = Factors(
    {
        "OCCI_Create_VM_availability": 1,
        "OCCI_CreateVM_Response_Time": 0.001,
        "OCCI_CreateVM_Result": 1,
        "OCCI_Delete_VM_Availability": 1,
        "OCCI_DeleteVM_Response_Time": 0.001,
        "OCCI_DeleteVM_Result": 1,
        "General_OCCI_API_Availability": 1,
        "General_OCCI_API_Response_Time": 0.001,
        "General_OCCI_API_Result": 1,
        "OCCI_Inspect_VM_availability": 1,
        "OCCI_InspectVM_Response_Time": 0.001,
        "OCCI_InspectVM_Result": 1,
    }
)


def original_name(name: str) -> str:
    """How the original ranker's GET routes spell a factor. It has no name for a site's own."""
    if name not in SLA_DEFAULTS.values and name not in METRIC_DEFAULTS.values:
        return name
    words = re.sub("inspect_?vm", "inspect_vm", name.lower().replace("e_vm", "evm")).split("_")
    return words[0] + "".join(map(str.capitalize, words[1:]))


def check_factors(document: Json, file: str = "") -> dict[str, float]:
    if len(document) > MAX_FACTORS:
        raise BallastError(f"more than {MAX_FACTORS} factors", "remove some", Place(file))
    checked: dict[str, float] = {}
    seen: dict[str, str] = {}
    for name, value in document.items():
        try:
            if not fold(name) or len(name) > MAX_NAME or not name.isprintable() or name == FORMAT_KEY:
                raise ValueError(f"this cannot name a factor; use 1 to {MAX_NAME} printable characters")
            if (other := seen.setdefault(fold(name), name)) != name:
                raise ValueError(f'this is the same factor as "{other}"')
            checked[name] = number(value)
        except ValueError as error:
            hint = f"write each factor once, as in {EXAMPLE}"
            raise BallastError(f"{name[:MAX_NAME]}: {error}", hint, Place(file)) from None
    return checked


def read_factor_file(path: str) -> dict[str, float]:
    document = parse_object(read_text(path, MAX_BYTES), path, EXAMPLE)
    if (found := document.pop(FORMAT_KEY, FORMAT)) != FORMAT:
        message = f"a later release wrote this file (format {found}; this one reads {FORMAT})"
        raise BallastError(message, "upgrade Ballast, or move the file away", Place(path))
    return check_factors(document, path)


def read_factors(path: str | None, defaults: Factors) -> tuple[Factors, list[Diagnostic]]:
    """The built-in factors with the file's laid over them, and any warnings."""
    if path is None:
        return defaults, []
    given = read_factor_file(path)
    other = METRIC_DEFAULTS if defaults is SLA_DEFAULTS else SLA_DEFAULTS
    new = [name for name in given if defaults.find(name) is None]
    if new and all(other.find(name) is not None for name in given):
        kind = "metric" if defaults is SLA_DEFAULTS else "SLA"
        raise BallastError(f"these are {kind} factors", "swap the two factor files", Place(path))
    # A new name is allowed, so it is suspect only beside a built-in one that the file leaves out.
    absent = defaults.values.keys() - set(map(defaults.spelling, given))
    by_lower = {name.lower(): name for name in absent}
    warnings = [
        Diagnostic("warning", f'"{name}" adds a new factor', hint, Place(path))
        for name in new
        if (hint := did_you_mean(name, by_lower))
    ]
    return defaults.merged(given), warnings
