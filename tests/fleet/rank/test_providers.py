"""ballastctl rank providers, as it is installed."""

import json
import subprocess
import sys

from tests.fleet.rank.builders import prefer, sla, target
from tests.support import ROOT, run

REQUEST = ROOT / "conf/rank/request.json"


def providers(*args, **options):
    return run("ballastctl", "rank", "providers", *args, **options)


def test_the_manual_shows_what_the_example_prints():
    done = providers(ROOT / "conf/rank/services.json")
    assert (done.returncode, done.stderr) == (0, "")
    assert "south-nova" in done.stdout
    assert "\n".join(map(str.rstrip, done.stdout.split("\n"))) in (ROOT / "docs/planners/rank.md").read_text()


def test_the_older_example():
    done = providers(REQUEST)
    assert (done.stdout.split("\n")[1].split(), done.stderr) == (["north", "3061.62"], "")


def test_either_form_can_be_forced():
    done = providers(ROOT / "conf/rank/services.json", "--form", "providers", "--json")
    assert ("name" in json.loads(done.stdout)[0], "by service has no effect" in done.stderr) == (True, True)
    done = providers(REQUEST, "--form", "services", "--json")
    assert json.loads(done.stdout)[0]["service_id"] == "south-compute"
    assert "metrics outside a service have no effect on services, for: north, west" in done.stderr


def test_detail_can_be_limited():
    shown = providers(REQUEST, "--detail", "1").stdout
    assert ("public_ip" in shown, "south" in shown, "num_cpus" in shown) == (True, True, False)


def test_json_with_every_file(tmp_path):
    (tmp_path / "request").write_text(REQUEST.read_text(), encoding="utf-16")
    (tmp_path / "sla").write_text('{"num_cpus": 10}')
    (tmp_path / "metric").write_text('{"OCCI_Create_VM_availability": "100"}')
    (tmp_path / "rules").write_text("target total_guaranteed * factor")
    flags = ["--sla-priority", "sla", "--metric-normalization", "metric", "--rules-file", "rules"]
    done = providers("request", *flags, "--json", cwd=tmp_path)
    ranks = [(entry["name"], entry["rank"], entry["ranked"]) for entry in json.loads(done.stdout)]
    assert ranks == [("south", 640, True), ("north", 110.82, True), ("west", 0, False)]


def test_names_stay_text_in_the_table():
    name = "[red]\x1b[2J"
    done = providers(
        "-", input=json.dumps({"sla": [sla(name)], "preferences": [prefer((f"sla-{name}", 0.5))]})
    )
    assert done.stdout.split("\n")[1].split() == ["[red]\\x1b[2J", "1", "0.5", "sla-[red]\\x1b[2J"]


def test_warnings_and_errors_go_to_standard_error():
    done = providers("-", "--json", input=json.dumps({"sla": [sla("a", target("gpu"))]}))
    assert (json.loads(done.stdout)[0]["rank"], '"gpu" has no factor' in done.stderr) == (0, True)
    done = providers("-", input="{}")
    assert (done.returncode, done.stdout) == (1, "")
    assert done.stderr.startswith("error: standard input: sla: is missing\n")


def test_it_needs_no_extra():
    code = "import sys; sys.modules.update(aiohttp=None, yaml=None)\n"
    code += "from ballast.admin.main import main; sys.exit(main())"
    done = subprocess.run([sys.executable, "-c", code, "rank", "providers", REQUEST], capture_output=True)
    assert (done.returncode, done.stderr) == (0, b"")
