"""The manual's links, the pages that the product names, and the messages that the manual quotes."""

import ast
import functools
import re
from collections import Counter
from urllib.parse import unquote

import pytest
from markdown_it import MarkdownIt

from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
PRODUCT = ["admin", "agent", "balancer", "client", "common", "fleet", "gate", "policy", "server", "simulator"]
PLACEHOLDER = re.compile(r"\b(?:ALIAS|FILE|HOST|NAME|PORT|N)\b|\.\.\.")


@functools.cache
def tokens(page):
    return MarkdownIt("commonmark").enable("table").parse(page.read_text())


def anchors(page):
    """As GitHub makes them from the headings."""
    found, seen = set(), Counter()
    for opening, heading in zip(tokens(page), tokens(page)[1:], strict=False):
        if opening.type == "heading_open":
            text = "".join(part.content for part in heading.children)
            slug = re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-")
            found.add(f"{slug}-{seen[slug]}" if seen[slug] else slug)
            seen[slug] += 1
    return found


def links(page):
    parts = [part for token in tokens(page) for part in token.children or ()]
    targets = [part.attrs.get("href") or part.attrs.get("src") for part in parts]
    return [unquote(target) for target in targets if target and not re.match(r"[a-z]+:", target)]


def resolves(path, anchor):
    return path.exists() and (not anchor or (path.suffix == ".md" and anchor in anchors(path)))


def broken_links(page):
    split = {link: link.partition("#") for link in links(page)}
    return [
        link
        for link, (path, _, anchor) in split.items()
        if not resolves((page.parent / path).resolve() if path else page, anchor)
    ]


def test_the_link_check_finds_what_is_broken(tmp_path):
    page = tmp_path / "a.md"
    page.write_text(
        "# The `a_b` agent's log\n## X\n## X\n```\n# Code\n[no](link.md)\n```\n"
        "[1](#the-a_b-agents-log) [2](a.md#x-1) [3](https://example.org/#z) [4](#code) ![5](b.png)\n\n"
        "| A |\n|---|\n| [6](a.md#x-2) |\n"
    )
    assert broken_links(page) == ["#code", "b.png", "a.md#x-2"]


def test_every_link_and_anchor_resolves():
    assert [f"{page.relative_to(ROOT)}: {link}" for page in PAGES for link in broken_links(page)] == []


def test_every_page_can_be_reached_from_the_readme():
    reached = [ROOT / "README.md"]
    for page in reached:
        targets = {(page.parent / link.partition("#")[0]).resolve() for link in links(page)}
        reached += [target for target in PAGES if target in targets and target not in reached]
    assert [str(page.relative_to(ROOT)) for page in PAGES if page not in reached] == []


def test_every_page_that_is_named_by_its_path_exists():
    folders = [*PRODUCT, "bench", "conf", "docs", "ext", "packaging", ".ci"]
    files = [ROOT / name for name in ("README.md", "Makefile", "pyproject.toml", "setup.py")]
    files += [path for folder in folders for path in (ROOT / folder).rglob("*") if path.is_file()]
    named = {
        (str(file.relative_to(ROOT)), path, anchor)
        for file in files
        if file.suffix not in (".pyc", ".so", ".png", ".c")
        for path, anchor in re.findall(
            r"\b(docs/[\w/.-]+\.md)(?:#([\w-]+))?", file.read_text(errors="replace").replace("\\-", "-")
        )
    }
    assert len(named) > 10
    assert sorted(each for each in named if not resolves(ROOT / each[1], each[2])) == []


@functools.cache
def wording():
    """Each string in the product but the docstrings, one to a line, with a NUL for what is filled in."""
    found = []
    for path in (path for folder in PRODUCT for path in (ROOT / folder).rglob("*.py")):
        nodes = list(ast.walk(ast.parse(path.read_text())))
        docstrings = {node.value for node in nodes if isinstance(node, ast.Expr)}
        for node in nodes:
            if isinstance(node, ast.JoinedStr):
                found.append(
                    "".join(part.value if isinstance(part, ast.Constant) else "\0" for part in node.values)
                )
            elif isinstance(node, ast.Constant) and isinstance(node.value, str) and node not in docstrings:
                found.append(re.sub(r"%[sdgr]", "\0", node.value))
    return "\n".join(found)


def is_printed(message):
    return "\0".join(PLACEHOLDER.split(message)) in wording()


@pytest.mark.parametrize(
    ("message", "printed"),
    [
        ("all hosts for alias ALIAS are ...", True),
        ("all hosts for pool ALIAS are", False),
        ("NAME are all", False),
    ],
)
def test_the_message_check_tells_wording_apart(message, printed):
    assert is_printed(message) == printed


def test_every_message_in_troubleshooting_is_in_the_source():
    rows = re.findall(r"(?m)^\| (?!Message )(.*?) \|", (ROOT / "docs/troubleshooting.md").read_text())
    assert len(rows) > 20 and all(re.fullmatch("`[^`]+`", row) for row in rows)
    assert [row for row in rows if not is_printed(row.strip("`"))] == []
