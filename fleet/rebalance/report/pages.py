"""The HTML report. Each page stands alone: it has no script, and fetches nothing."""

from __future__ import annotations

import base64
import os
import re
from collections.abc import Sequence
from importlib.resources import files
from pathlib import Path
from urllib.parse import quote

import jinja2
from markupsafe import Markup

from ballast.common.files import write_atomically
from ballast.common.names import counted, printable
from ballast.fleet.rebalance.report import graph
from ballast.fleet.rebalance.report.entry import Entry

_STATIC = Path(__file__).with_name("static")
_METRICS = {"cpu": "CPU", "vcpus": "vCPU", "cpu_psi": "CPU pressure", "io_psi": "I/O pressure"}


def _shown(value: object) -> object:
    return printable(" ".join(value.split())) if type(value) is str else value


def _metric(name: str) -> str:
    return _METRICS.get(name) or name.replace("_psi", " pressure").capitalize()


def _duration(seconds: float) -> str:
    return f"{seconds:.1f} s" if seconds < 120 else f"{seconds / 60:,.0f} min"


def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(_STATIC),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        finalize=_shown,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    shared = files("ballast.common") / "web" / "static"
    style = (shared / "ballast.css").read_text() + (_STATIC / "report.css").read_text()
    environment.globals |= {
        "style": Markup(re.sub(r"/\*.*?\*/", "", style, flags=re.DOTALL)),
        "logo": Markup(
            "data:image/svg+xml;base64," + base64.b64encode((shared / "ballast.svg").read_bytes()).decode()
        ),
        "graph": graph,
    }
    environment.filters |= {
        "counted": counted,
        "metric": _metric,
        "duration": _duration,
        "figure": lambda value: f"{value:,.1f}",
    }
    return environment


def _page_names(entries: Sequence[Entry]) -> list[str]:
    """A run keeps its name when the log grows, so links to it last."""
    names: dict[str, None] = {}
    for entry in entries:
        text = entry.name if entry.from_log else Path(entry.source).stem
        name = stem = "-".join(re.findall(r"[a-z0-9_]+", text.lower()))[:80] or "run"
        number = 1
        while name in names:
            number += 1
            name = f"{stem}-{number}"
        names[name] = None
    return [f"{name}.html" for name in names]


def write_html(entries: Sequence[Entry], path: str) -> str:
    """`path` is the index, or a folder for it. Returns the index."""
    index = Path(path) if path.lower().endswith((".html", ".htm")) else Path(path, "index.html")
    folder = index.with_name("runs" if index.stem == "index" else f"{index.stem}-runs")
    os.makedirs(folder, exist_ok=True)
    environment, names = _environment(), _page_names(entries)
    for entry, name in zip(entries, names, strict=True):
        page = environment.get_template("run.html").render(entry=entry, home=f"../{quote(index.name)}")
        (folder / name).write_text(page, encoding="utf-8")
    links = [(entry, f"{quote(folder.name)}/{name}") for entry, name in zip(entries, names, strict=True)]
    page = environment.get_template("index.html").render(entries=entries, links=links, home=quote(index.name))
    write_atomically(index, page.encode())
    return str(index)
