import json
import re
import subprocess

import yaml

from ballast.server.web.metrics import REFUSAL_CAUSES
from tests.e2e.site import make_report, send_report, session
from tests.server.web.sites import BEARER, WebSite
from tests.support import ROOT, free_port, program, wait_for

CONF = ROOT / "conf" / "prometheus"
RULES = yaml.safe_load((CONF / "alerts.yml").read_text())["groups"][0]["rules"]
GRAFANA = json.loads((ROOT / "conf" / "grafana" / "ballast.json").read_text())
PANEL_QUERIES = [target["expr"] for panel in GRAFANA["panels"] for target in panel["targets"]]


def promtool(*args, **options):
    done = subprocess.run([program("promtool"), *args], capture_output=True, timeout=120, **options)
    assert done.returncode == 0, (done.stdout + done.stderr).decode()


def test_the_figures_follow_what_happened(site):
    assert site.reload(policy_broken="1 / (cpus - 4)", data_alias_broken="login", policy_empty="cpu")
    for line in ("login 1", "login 2", "login-last 1", "broken 1", "empty 1", "none 1"):
        site.ask(line)
    site.api("pick", {"alias": "login"})
    site.report(
        "fe2.example.org",
        sessions=[session(1, 5), session(2, 6)],
        out="no /home",
        ram_total=8 << 20,
        ram_available=2 << 20,
    )
    site.api("drain", {"host": "fe3"}, BEARER)
    send_report(site.address, make_report("fe1.example.org"), key=b"the wrong key")
    send_report(site.address, b"not a report")

    metrics = site.metrics()
    assert metrics["ballast_picks_total", "login", "fe1.example.org", "best"] == 3
    assert metrics["ballast_picks_total", "login", "fe1.example.org", "last"] == 1
    assert metrics["ballast_picks_total", "login", "", "no_host"] == 0
    assert metrics["ballast_picks_total", "empty", "", "cannot_answer"] == 1
    assert metrics["ballast_picks_total", "", "", "no_policy"] == 1
    assert sum(count for key, count in metrics.items() if key[0] == "ballast_picks_total") == 7
    assert metrics["ballast_pick_duration_seconds_count",] == 7
    assert metrics["ballast_pick_duration_seconds_sum",] > 0
    assert [metrics["ballast_policy_errors_total", alias] for alias in ("login", "broken")] == [0, 1]
    assert [metrics["ballast_hosts", "login", state] for state in ("up", "drained", "out", "stale")] == [
        1,
        1,
        1,
        0,
    ]
    assert metrics["ballast_hosts", "empty", "up"] == 0
    assert metrics["ballast_host_state", "fe3.example.org", "drained"] == 1
    assert metrics["ballast_host_sessions", "fe2.example.org"] == 2
    assert metrics["ballast_host_load1", "fe3.example.org"] == 3
    assert metrics["ballast_host_memory_size_bytes", "fe2.example.org"] == 8 << 30
    assert metrics["ballast_host_memory_used_bytes", "fe2.example.org"] == 6 << 30
    assert metrics["ballast_host_alias", "broken", "fe2.example.org"] == 1
    assert metrics["ballast_reports_total",] == 4
    assert [metrics["ballast_refused_reports_total", cause] for cause in ("seal", "malformed", "limit")] == [
        1,
        1,
        0,
    ]
    assert metrics["ballast_store_healthy",] == 1
    assert ("ballast_cluster_connected",) not in metrics
    promtool("check", "metrics", input=site.call("/metrics").body)


def test_a_silent_host_ages_and_goes_stale(tmp_path):
    with WebSite(tmp_path, host_timeout=0.5) as site:
        site.report("2001:db8::1", load_1=1)
        wait_for(lambda: ("ballast_host_state", "2001:db8::1", "stale") in site.metrics())
        assert site.metrics()["ballast_report_age_seconds", "2001:db8::1"] >= 0.5
        assert ("ballast_host_load1", "2001:db8::1") not in site.metrics()


def test_no_label_holds_what_a_user_wrote(site):
    site.ask("written 424242 written")
    site.ask("login 424242 written")
    site.api("pick", {"alias": "written"})
    site.call("/written")
    site.api("drain", {"host": "fe1", "reason": "written"}, BEARER)
    site.report("fe2.example.org", pools=["written"], out="written", written=1, note="written")
    assert not re.search(rb"written|[\"_]424242", site.call("/metrics").body)


def test_every_query_and_every_documented_metric_is_served(tmp_path):
    with WebSite(tmp_path, cluster_url=f"nats://127.0.0.1:{free_port()}") as site:
        site.report("fe1", cpus=4, cpu_percent=1, load_1=1, mem=1, ram_total=1, faults={"scan": "stuck"})
        site.api("pick", {"alias": "login", "uid": 1000})
        metrics = site.metrics()
    assert metrics["ballast_cluster_connected",] == 0
    assert metrics["ballast_cluster_backlog",] >= 0
    served = {name for name, *_ in metrics}
    queries = [*(rule["expr"] for rule in RULES), *PANEL_QUERIES, GRAFANA["templating"]["list"][1]["query"]]
    assert set(re.findall(r"ballast_\w+", " ".join(queries))) <= served
    documented = set(
        re.findall(r"`((?:ballast|process)_\w+)", (ROOT / "docs/reference/metrics.md").read_text())
    )
    assert {re.sub("_(bucket|count|sum)$", "", name) for name in served} == documented


def test_every_cause_of_refusal_starts_at_zero():
    sources = "".join(
        path.read_text()
        for folder in ("balancer", "common", "server")
        for path in (ROOT / folder).rglob("*.py")
    )
    assert set(re.findall(r'ReportError\(\s*"([\w -]+)"', sources)) == set(REFUSAL_CAUSES)


def test_the_shipped_configuration_is_sound():
    promtool("check", "config", CONF / "prometheus.yml")


def test_every_grafana_panel_finds_something_in_a_real_scrape(site, tmp_path):
    site.report("fe1.example.org", cpus=4, load_1=1, mem=1, ram_total=1, faults={"scan": "stuck"})
    site.ask("login 1000")
    lines = [
        line.rsplit(" ", 1) for line in site.call("/metrics").body.decode().splitlines() if line[0] != "#"
    ]
    series = [{"series": name, "values": f"{value}+{value}x9"} for name, value in lines]
    queries = [each.replace("$alias", "login").replace("$__rate_interval", "5m") for each in PANEL_QUERIES]
    found = [{"labels": "{}", "value": 1}]
    checks = [
        {"expr": f"count({each}) > bool 0", "eval_time": "9m", "exp_samples": found} for each in queries
    ]
    suite = {"tests": [{"interval": "1m", "input_series": series, "promql_expr_test": checks}]}
    (tmp_path / "suite.yml").write_text(yaml.safe_dump(suite))
    promtool("test", "rules", tmp_path / "suite.yml")


BUCKET = "ballast_pick_duration_seconds_bucket"
# For each alert: series, with their values while all is well and while it is not.
CASES = {
    "BallastAllServersDown": [
        ('up{job="ballast",instance="a"}', 1, 0),
        ('up{job="ballast",instance="b"}', 0, 0),
    ],
    "BallastServerDown": [('up{job="ballast"}', 1, 0), ('up{job="other"}', 0, 0)],
    "BallastNoHostUp": [('ballast_hosts{state="up"}', 1, 0), ('ballast_hosts{state="out"}', 0, 0)],
    "BallastPicksWithoutHost": [
        ('ballast_picks_total{outcome="no_host"}', 3, "0+1"),
        ('ballast_picks_total{outcome="best"}', "0+9", "0+9"),
    ],
    "BallastHalfOfHostsDown": [
        ('ballast_hosts{state="up"}', 3, 2),
        ('ballast_hosts{state="stale"}', 1, 1),
        ('ballast_hosts{state="out"}', 0, 1),
        ('ballast_hosts{state="drained"}', 9, 9),
    ],
    "BallastHostSilent": [
        ('ballast_host_state{state="stale"}', "_", 1),
        ('ballast_host_state{state="up"}', 1, "_"),
    ],
    "BallastHostOut": [
        ('ballast_host_state{state="out"}', "_", 1),
        ('ballast_host_state{state="drained"}', 1, 1),
    ],
    "BallastHostDegraded": [
        ('ballast_host_fault{host="a",cause="scan"}', 1, 1),
        ('ballast_host_fault{host="a",cause="path /home"}', 1, "_"),
        ('ballast_host_state{host="a",state="degraded"}', "_", 1),
        ('ballast_host_state{host="a",state="drained"}', 1, "_"),
    ],
    "BallastHostOverloaded": [
        ('ballast_host_load1{host="a"}', 60, 96),
        ('ballast_host_cpus{host="a"}', 64, 64),
        ('ballast_host_load1{host="b"}', 9, 9),
        ('ballast_host_cpus{host="b"}', 4, 4),
        ('ballast_host_state{host="b",state="drained"}', 1, 1),
    ],
    "BallastHostMemoryFull": [
        ("ballast_host_memory_used_bytes", 90, 96),
        ("ballast_host_memory_size_bytes", 100, 100),
    ],
    "BallastRecordFailing": [("ballast_record_healthy", 1, 0)],
    "BallastTaskFailing": [("ballast_task_restarts_total", 2, "0+1")],
    "BallastReportsRefused": [
        ('ballast_refused_reports_total{cause="key"}', 5, "0+1"),
        ('ballast_refused_reports_total{cause="outdated"}', "0+1", "0+1"),
    ],
    "BallastPolicyErrors": [("ballast_policy_errors_total", 5, "0+1")],
    "BallastSlowPicks": [
        (BUCKET + '{le="0.01"}', "0+100", "0+90"),
        (BUCKET + '{le="0.025"}', "0+100", "0+100"),
        (BUCKET + '{le="+Inf"}', "0+100", "0+100"),
    ],
    "BallastStoreFailing": [("ballast_store_healthy", 1, 0)],
    "BallastReloadFailed": [("ballast_reload_successful", 1, 0)],
    "BallastClusterFault": [("ballast_cluster_connected", 1, 0), ("ballast_cluster_healthy", 1, 0)],
    "BallastClusterBacklog": [("ballast_cluster_backlog", 10, 5000)],
}


def test_each_alert_fires_when_it_should_and_only_then(tmp_path):
    def case(alert, firing):
        series = [{"series": name, "values": f"{values[firing]}x30"} for name, *values in CASES[alert]]
        count = f'count(ALERTS{{alertname="{alert}",alertstate="firing"}}) or vector(0)'
        check = {"expr": count, "eval_time": "25m", "exp_samples": [{"labels": "{}", "value": firing}]}
        return {"interval": "1m", "input_series": series, "promql_expr_test": [check]}

    tests = [case(rule["alert"], firing) for rule in RULES for firing in (0, 1)]
    (tmp_path / "suite.yml").write_text(
        yaml.safe_dump({"rule_files": [str(CONF / "alerts.yml")], "tests": tests})
    )
    promtool("test", "rules", tmp_path / "suite.yml")
