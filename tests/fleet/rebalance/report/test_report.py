import json
import re
from html.parser import HTMLParser
from xml.etree import ElementTree

import pytest
import yaml
from markdown_it import MarkdownIt

from ballast.fleet.rebalance.proxmox.runlog import LogFile
from ballast.fleet.rebalance.report import collect, graph, junit, markdown, write_html
from ballast.fleet.rebalance.result import Move
from tests.browser import PHONE, chromium, open_page  # noqa: F401
from tests.fleet.rebalance.command import rebalance
from tests.fleet.rebalance.proxmox.lab import open_lab
from tests.support import ROOT, SAVED_FORMS, reference

EXAMPLE = ROOT / "conf/rebalance/cluster.yaml"
ODD = '<img src=x onerror=alert(1)> | *a* [b](c) "&" _d_'
# As the first release wrote it. Every later one must read it.
VERSION_1 = """\
{"version":1,"time":"2026-03-01T02:00:00.000Z","run":"r1","event":"start","mode":"apply","url":"https://pve1:8006"}
{"version":1,"time":"2026-03-01T02:00:01.000Z","run":"r1","event":"plan","cluster":"lab","plan":{"status":"OPTIMAL",\
"placements":{"dns":"B"},"steps":[[{"guest":"dns","from":"A","to":"B"}]],"moves":1,"moved_gb":8.0,"loads":{"memory":\
{"A":{"before":25.0,"after":12.5},"B":{"before":0.0,"after":12.5}}},"spreads":{"memory":{"before":25.0,"after":0.0}},\
"cost":{"total":32,"balance":0,"migration":32,"soft_rules":0},"lower_bound":32,"gap":0.0,"conflicts":[],"notes":[]},\
"guests":{"dns":{"vmid":100,"type":"ct"}},"pinned":{},"warnings":[]}
{"version":1,"time":"2026-03-01T02:00:02.000Z","run":"r1","event":"migrating","step":1,"vmid":100,"guest":"dns",\
"from":"A","to":"B","task":null}
{"version":1,"time":"2026-03-01T02:00:32.000Z","run":"r1","event":"arrived","step":1,"vmid":100,"guest":"dns",\
"from":"A","to":"B","seconds":30.0}
{"version":1,"time":"2026-03-01T02:00:32.000Z","run":"r1","event":"end","outcome":"applied","message":"",\
"arrived":1,"failed":0}
"""


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.links, self.texts = [], [], []
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for name, value in attributes if name in ("href", "src")]

    def handle_data(self, data):
        self.texts.append(data.strip())


def read(*paths, last=500):
    told = []
    return collect(map(str, paths), 60, last, told.append), told


def saved(folder, text, name="runs.jsonl"):
    (folder / name).write_bytes(text if isinstance(text, bytes) else text.encode())
    return folder / name


@pytest.fixture(scope="module")
def log(tmp_path_factory):
    """A shadow run, and then one in which a migration fails."""
    folder = tmp_path_factory.mktemp("log")
    with open_lab(folder) as lab:
        lab.nodes("AB")
        lab.pve.add_guest(100, "A", 7, fails_with="the link went down")
        lab.pve.add_guest(101, "A", 8)
        lab.run(apply=False)
        lab.run()
    file = LogFile(str(folder / "runs.jsonl"))
    for record in lab.records:
        file.write(record)
    return folder / "runs.jsonl"


def test_the_command_writes_all_three_and_every_link_stays_inside(tmp_path, log):
    done = rebalance("report", EXAMPLE, log, "-o", tmp_path / "out")
    assert (done.returncode, done.stdout) == (0, "")
    pages = list((tmp_path / "out").rglob("*.html"))
    assert len(pages) == 4
    for path in pages:
        page = Page(path.read_text())
        assert "script" not in page.tags
        assert not re.search(r"@import|url\((?!#)", path.read_text())
        assert all(link.startswith("data:") or (path.parent / link).is_file() for link in page.links)
    suites = ElementTree.parse(tmp_path / "out/junit.xml").getroot()
    assert [suites.get(key) for key in ("tests", "failures", "errors")] == ["3", "1", "0"]
    assert suites.find(".//failure").get("message") == "Applied in part (1 arrived, 1 failed)"
    text = (tmp_path / "out/report.md").read_text()
    assert "| 1 | g100 | A | B | failed (migration aborted: the link went down) |" in text
    assert "| 1 | g101 | A | B | arrived (20 s) |" in text


def test_cpu_is_beside_memory_with_each_nodes_state_and_one_spread(tmp_path):
    calm = (
        EXAMPLE.read_text()
        .replace("balanciness: 3", "tolerance: 90")
        .replace("pve3:", "off: {online: false}\n  pve3:", 1)
    )
    entries, _ = read(saved(tmp_path, calm, "calm.yaml"))
    text = markdown(entries)
    assert "| Node | State | memory before | memory after | cpu before | cpu after |" in text
    assert "| pve4 | maintenance | 26.6% | 0.0% | 6.9% | 0.0% |" in text
    assert "| off | offline |" in text
    assert "- Stays: backup: it is tagged plb_ignore_backup" in text
    assert re.findall(r"(?:memory|starts at|from) (\d+\.\d) ", text) == ["84.6"] * 3
    write_html(entries, str(tmp_path))
    assert {"Memory, %", "CPU, %", "maintenance", "offline"} <= set(
        Page((tmp_path / "runs/calm.html").read_text()).texts
    )


def test_a_missed_expectation_or_a_bad_file_fails_the_command_but_not_the_report(tmp_path):
    saved(tmp_path, EXAMPLE.read_text() + "  max_migrations: 1\n", "strict.yaml")
    saved(tmp_path, "nodes:\n  a: {cpu_total: many}\n", "wrong.yml")
    done = rebalance("report", tmp_path, "--junit", "-")
    suites = ElementTree.fromstring(done.stdout)
    assert (done.returncode, suites.get("failures"), suites.get("errors")) == (1, "1", "1")
    assert "strict.yaml: max_migrations:" in done.stderr
    assert "wrong.yml:2" in suites.find(".//error").text


def test_a_report_does_not_replace_its_log(tmp_path):
    path = saved(tmp_path, VERSION_1)
    done = rebalance("report", tmp_path, "--markdown", path)
    assert (done.returncode, path.read_text()) == (1, VERSION_1)


def test_the_reference_scenarios(tmp_path):
    entries, _ = read(reference("rebalance/scenarios"))
    write_html(entries, str(tmp_path / "all.html"))
    assert len(list((tmp_path / "all-runs").iterdir())) == len(entries) == 65
    assert [entry.source for entry in entries if entry.problem] == []


def test_names_stay_text_in_every_format(tmp_path):
    nodes = dict.fromkeys([ODD, "b"], None)
    scenario = {
        "name": ODD,
        "description": "# one\n\x1b[2J two \ufffe",
        "nodes": {name: {"cpu_total": 8, "memory_total_gb": 8, "maintenance": name == ODD} for name in nodes},
        "vms": {ODD: {"node": ODD, "cpu": 1, "memory_gb": 1}},
    }
    entries, _ = read(saved(tmp_path, yaml.safe_dump(scenario), "odd.yaml"))
    write_html(entries, str(tmp_path))
    rendered = MarkdownIt().enable("table").render(markdown(entries))
    for html, images in [((tmp_path / "runs/odd.html").read_text(), 1), (rendered, 0)]:
        page = Page(html)
        assert page.texts.count(ODD) >= 3
        assert (page.tags.count("img"), page.tags.count("h1"), page.tags.count("em")) == (images, 1, 0)
    assert ElementTree.fromstring(junit(entries)).find(".//testcase").get("name") == ODD


@pytest.mark.parametrize("form", [form for form in SAVED_FORMS if "comment" not in form])
def test_a_version_1_log_however_it_was_saved_or_named(tmp_path, form):
    [entry], told = read(saved(tmp_path, SAVED_FORMS[form](VERSION_1), "rebalance.log.1"))
    assert (entry.name, entry.verdict, entry.seconds, told) == ("2026-03-01 02:00:00 UTC", "Applied", 32, [])
    assert "| 1 | dns | A | B | restarts; arrived (30 s) |" in markdown([entry])


def test_a_killed_run_and_a_torn_line(tmp_path):
    [entry], told = read(saved(tmp_path, VERSION_1[: VERSION_1.index('"event":"arrived"')]))
    assert (entry.verdict, [warning.place.line for warning in told]) == ("Unfinished", [4])
    assert "under way" in markdown([entry])


def test_a_later_release_may_add_events_but_a_newer_version_is_refused(tmp_path):
    [entry], told = read(saved(tmp_path, VERSION_1.replace('"migrating"', '"copying"')))
    assert (entry.verdict, told) == ("Applied", [])
    [entry], told = read(saved(tmp_path, VERSION_1.replace('"version":1', '"version":2')))
    assert (entry.verdict, told[0].hint) == ("Unreadable", "upgrade Ballast")


def test_only_the_newest_runs_are_kept(tmp_path):
    days = (VERSION_1.replace('"r1"', f'"r{day}"').replace("03-01", f"03-0{day}") for day in range(1, 6))
    entries, _ = read(saved(tmp_path, "".join(days)), last=2)
    assert [entry.name[:10] for entry in entries] == ["2026-03-05", "2026-03-04"]


def damaged(value):
    """Copies of a JSON value, each with one part replaced by something of another type."""
    yield from (None, [[]], "\ud800")
    if isinstance(value, dict):
        yield from ({**value, key: part} for key in value for part in damaged(value[key]))
    elif isinstance(value, list) and value:
        yield from ([part, *value[1:]] for part in damaged(value[0]))


def test_no_damage_to_a_record_stops_the_report(tmp_path):
    records, lines = [json.loads(line) for line in VERSION_1.splitlines()], []
    variants = [(index, other) for index, record in enumerate(records) for other in damaged(record)]
    for number, (index, other) in enumerate(variants):
        run_lines = map(json.dumps, [*records[:index], other, *records[index + 1 :]])
        lines += [line.replace('"r1"', f'"r{number}"') for line in run_lines]
    entries, told = read(saved(tmp_path, "\n".join(lines)))
    assert len(entries) >= len(variants)
    assert "more lines are left out" in told[-1].message
    write_html(entries, str(tmp_path))
    assert markdown(entries).encode()
    assert len(ElementTree.fromstring(junit(entries)).findall(".//testcase")) == len(entries)


def test_dependencies_of_a_swap_with_parking():
    steps = [
        (Move("a", "A", "C", parking=True), Move("alone", "D", "E")),
        (Move("b", "B", "A", after=("a",)), Move("c", "B", "A", follows="b", after=("a",))),
        (Move("a", "C", "B", after=("b",)),),
    ]
    [drawing] = graph.drawings(steps)
    arrows = [
        (a.start.step, a.start.move.guest, a.kind, a.end.step, a.end.move.guest) for a in drawing.arrows
    ]
    assert sorted(arrows) == [
        (1, "a", "makes way", 2, "b"),
        (1, "a", "moves on", 3, "a"),
        (2, "b", "makes way", 3, "a"),
        (2, "b", "takes along", 2, "c"),
    ]
    assert len({(box.x, box.y) for box in drawing.boxes}) == 4
    assert all(arrow.start.y < arrow.end.y for arrow in drawing.arrows)


@pytest.mark.parametrize("device", [{"color_scheme": "dark"}, PHONE])
def test_the_pages_in_chromium(tmp_path, log, open_page, device):  # noqa: F811
    write_html(read(EXAMPLE, log)[0], str(tmp_path))
    page = open_page((tmp_path / "index.html").as_uri(), **device)
    assert page.locator(".stat.bad strong").inner_text() == "1"
    for link in ("example", "UTC"):
        assert page.evaluate("document.documentElement.scrollWidth") == page.viewport_size["width"]
        page.get_by_role("link", name=link).first.click()
        page.wait_for_selector(".loads")
        before, after = (bar.bounding_box()["width"] for bar in page.locator(".loads .bar > span").all()[:2])
        assert before > after > 0
        assert page.locator("path.arrow.along").count() == (link == "example")
        assert page.evaluate("document.documentElement.scrollWidth") == page.viewport_size["width"]
        page.get_by_role("link", name="Index").click()
        page.wait_for_url("**/index.html")
