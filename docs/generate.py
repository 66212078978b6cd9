"""Writes the reference pages from the code: `python docs/generate.py`. With --check it only compares.

settings.md and terms.md are made whole. In a man page, only what lies between two marker lines is made.
"""

from __future__ import annotations

import argparse
import re
import sys
import textwrap
from collections.abc import Iterator
from pathlib import Path

from ballast.admin.completion import Level, levels
from ballast.agent.main import build_parser as agent_parser
from ballast.client.main import HELP as CLIENT_HELP
from ballast.common import VERSION
from ballast.common.settings.catalogue import settings_by_part
from ballast.gate.main import build_parser as gate_parser
from ballast.policy.catalogue import TERMS
from ballast.server.main import build_parser as server_parser

DOCS = Path(__file__).resolve().parent
BEGIN, END = '.\\" Begin: made by docs/generate.py\n', '.\\" End\n'
NOTICE = "<!-- Made by `python docs/generate.py`. Edit the code that it reads, not this file. -->"
PARTS = {
    "shared": "Several commands",
    "client": "The client",
    "gate": "The gate",
    "agent": "The agent",
    "server": "The server",
    "balancer": "The choice",
    "policy": "Policies",
    "audit": "The record",
    "listeners": "DNS and HAProxy",
    "cluster": "Several servers",
    "web": "HTTP",
}
NOT_THE_SERVERS = [PARTS[part] for part in ("client", "gate", "agent")]

SETTINGS_HEAD = """\
One file, `/etc/ballastrc`, serves the client, the agent and the server; `-c FILE` names another. Each command reads
only its own settings. `ballastctl check` reads them all.

The column "Change" says whether `ballastctl reload` gives the server a new value, or it needs a restart. A reload takes
all of the file or none of it. The client reads the file at each login.

- A line is a key, white space, and the value. `key = value` means the same.
- `#` starts a comment anywhere. A line that ends in `\\` continues on the next that is not blank or a comment.
- The last setting of a key wins, and a key with no value is unset.
- Seconds can also be written as a duration: `90s`, `15m`, `1h30m`, `2d`.
- In a key that ends in `_X`, X stands for a name of yours, as in `policy_login`.
- A BOM, CRLF, UTF-16 and Latin-1 are all read.
"""

TERMS_HEAD = """\
A [policy](language.md) computes each host's value from these terms, and from any that a [hook](../agent.md#hooks) adds.

- A term with no value is 1: a missing argument, a user with no history, a figure that the host does not report.
- A rate ("a minute") is scaled to 60 seconds, however often the agent reports. On a host's first report, and after
  a reboot, it is the average since boot.
- A jiffy is 1/100 of a second, so one busy CPU gives a `cpu` of 6000. A kB is 1024 bytes.
- A user's averages are over the sessions that have ended.
"""


def ordered_parts():
    found = settings_by_part()
    for part in dict.fromkeys([*PARTS, *found]):
        if found.get(part):
            yield PARTS.get(part, part.capitalize()), found[part]


def example_of(setting) -> str:
    return "" if setting.example in (setting.default, "VALUE") else setting.example


def markdown_table(title: str, headings: list[str], rows: list[list[str]]) -> str:
    lines = ["| " + " | ".join(cell.replace("|", "\\|") for cell in row) + " |" for row in [headings, *rows]]
    return "\n".join([f"## {title}", "", lines[0], "|" + "---|" * len(headings), *lines[1:], ""])


def settings_page() -> str:
    def row(setting, is_the_servers: bool) -> list[str]:
        example = f" Example: `{example_of(setting)}`" if example_of(setting) else ""
        default = "none" if setting.default is None else f"`{setting.default}`"
        change = ["restart" if setting.needs_restart else "reload"] * is_the_servers
        return [f"`{setting.name}`", default, *change, setting.meaning + example]

    tables = []
    for title, settings in ordered_parts():
        is_the_servers = title not in NOT_THE_SERVERS
        headings = ["Key", "Default", *["Change"] * is_the_servers, "Meaning"]
        tables.append(markdown_table(title, headings, [row(each, is_the_servers) for each in settings]))
    return "\n".join(["# Settings\n", NOTICE + "\n", SETTINGS_HEAD, *tables])


def terms_page() -> str:
    groups: dict[str, list[list[str]]] = {}
    for term in TERMS.values():
        groups.setdefault(term.group, []).append([f"`{term.name}`", term.unit, term.meaning])
    tables = [markdown_table(group, ["Term", "Unit", "Meaning"], rows) for group, rows in groups.items()]
    return "\n".join(["# Terms\n", NOTICE + "\n", TERMS_HEAD, *tables])


def escaped(text: str) -> str:
    text = text.replace("\\", "\\e").replace("-", "\\-").replace("'", "\\(aq")
    text = re.sub(r"[^\0-\x7f]", lambda char: f"\\[u{ord(char[0]):04X}]", text)
    return re.sub(r"`([^`]*)`", r"\\fB\1\\fR", text)


def prose(text: str) -> Iterator[str]:
    for line in textwrap.wrap(
        " ".join(escaped(text).split()), 76, break_long_words=False, break_on_hyphens=False
    ):
        yield "\\&" + line if line.startswith(".") else line


def item(tag: str, text: str) -> list[str]:
    return [".TP", tag, *prose(text)]


def sentence(text: str) -> str:
    # A word such as "run_user" or "-last" is a name, and keeps its case.
    start = text[0].upper() if re.match(r"[a-z']+(?![\w.-])", text) else text[:1]
    return start + text[1:] + ("" if text.endswith(".") else ".")


def placeholder(action: argparse.Action) -> str:
    choices = action.choices and "{" + ",".join(map(str, action.choices)) + "}"
    name = action.metavar or choices or (action.dest.upper() if action.option_strings else action.dest)
    words = " ".join(name) if isinstance(name, tuple) else name
    if not action.option_strings:
        return words
    return {0: "", "?": f"[{words}]", "*": f"[{words} ...]", "+": f"{words} ..."}.get(action.nargs, words)


def options(level: Level, common: tuple[str, ...] = ()) -> Iterator[str]:
    for action in level.arguments:
        if set(action.option_strings) & set(common):
            continue
        value = placeholder(action)
        flags = ", ".join(f"\\fB{escaped(flag)}\\fR" for flag in action.option_strings)
        tag = " ".join(filter(None, [flags, value and f"\\fI{escaped(value)}\\fR"]))
        text = level.help_of(action)
        is_plain_value = type(action.default) in (str, int, float) and action.nargs != 0
        if is_plain_value and action.default not in ("", argparse.SUPPRESS) and "default" not in text:
            text += f" (default: {action.default})"
        yield from item(tag, sentence(text.strip() or action.dest))


def client_options() -> Iterator[str]:
    """The client parses its flags by hand, so they come from its help."""
    for flags, text in re.findall(r"(?m)^  (-\S.*?)  +(.*(?:\n {8,}.*)*)", CLIENT_HELP):
        tag = re.sub(r"\\-[\w\\-]+", lambda flag: f"\\fB{flag[0]}\\fR", escaped(flags))
        yield from item(re.sub(r" ([A-Z]+)$", r" \\fI\1\\fR", tag), sentence(text))


def subcommands() -> Iterator[str]:
    summaries = {}
    for level in levels():
        summaries.update({(*level.path, name): level.summary_of(name) for name in level.children})
        if not level.path:
            continue
        yield f".SS {escaped(' '.join(level.path))}"
        level.parser.formatter_class = lambda prog: argparse.HelpFormatter(prog, width=10_000)
        usage = re.sub(r"\x1b\[[\d;]*m", "", level.parser.format_usage())
        yield from [".ad l", *prose(re.sub(r"^usage: | \[-h\]| \[--version\]", "", usage)), ".ad", ".PP"]
        yield from prose(sentence(level.parser.description or summaries[level.path]))
        yield from options(level, common=("-h", "--version"))
        for paragraph in filter(str.strip, (level.parser.epilog or "").split("\n\n")):
            yield ".PP"
            if "\n " in paragraph:  # laid out by hand, such as examples
                yield from [
                    ".nf",
                    *("\\&" + escaped(line.rstrip()) for line in paragraph.strip().split("\n")),
                    ".fi",
                ]
            else:
                yield from prose(paragraph)


def settings_section() -> Iterator[str]:
    for title, settings in ordered_parts():
        yield f".SS {title}"
        if title not in NOT_THE_SERVERS:
            yield from prose(
                "`ballastctl reload` gives the server a new value, except where it says otherwise."
            )
        for setting in settings:
            default = "No default." if setting.default is None else f"Default: `{setting.default}`."
            example = f" Example: `{example_of(setting)}`" if example_of(setting) else ""
            restart = " A change needs a restart." * setting.needs_restart
            yield from item(f".B {setting.name}", f"{setting.meaning}{restart} {default}{example}")


def man_page(name: str, lines: Iterator[str]) -> str:
    head, _, rest = (DOCS / "man" / name).read_text().partition(BEGIN)
    head = re.sub(r'"Ballast [\d.]+\w*"', f'"Ballast {VERSION}"', head, count=1)
    return head + BEGIN + "".join(f"{line}\n" for line in lines) + rest[rest.index(END) :]


def pages() -> dict[Path, str]:
    sections = {
        "ballast.1": client_options(),
        "ballastrc.5": settings_section(),
        "ballastd.8": options(Level((), server_parser())),
        "ballast-agent.8": options(Level((), agent_parser())),
        "ballast-gate.8": options(Level((), gate_parser())),
        "ballastctl.8": subcommands(),
    }
    made = {DOCS / "man" / name: man_page(name, lines) for name, lines in sections.items()}
    return {
        DOCS / "reference/settings.md": settings_page(),
        DOCS / "reference/terms.md": terms_page(),
        **made,
    }


def main() -> int:
    parser = argparse.ArgumentParser(description="Write the reference pages from the code.")
    parser.add_argument("--check", action="store_true", help="change nothing; fail if a page is out of date")
    check = parser.parse_args().check
    stale = {path: text for path, text in pages().items() if not path.exists() or path.read_text() != text}
    for path, text in stale.items():
        if not check:
            path.write_text(text)
        print(
            f"docs/{path.relative_to(DOCS)}",
            "is out of date; run: python docs/generate.py" if check else "written",
        )
    return 1 if check and stale else 0


if __name__ == "__main__":
    sys.exit(main())
