"""What users of ProxLB and ProxBalance bring with them."""

import json
import threading
from datetime import datetime
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

from ballast.common.errors import BallastError
from ballast.fleet.rebalance.proxmox import notify
from ballast.fleet.rebalance.proxmox.notify import Notifier
from ballast.fleet.rebalance.proxmox.site import NotifySettings, load_site
from tests.fleet.rebalance.command import rebalance
from tests.fleet.rebalance.proxmox.mock_server import SECRET, TOKEN
from tests.support import SAVED_FORMS

PROXLB = f"""\
proxmox_api:
  hosts: [pve1, "pve2:443", "2001:db8::1:8007", "[2001:db8::2]", "2001:db8::3", "not one"]
  user: ballast@pve
  token_id: rebalance
  token_secret: {SECRET}
  ssl_verification: False
  timeout: 10
proxmox_cluster:
  maintenance_nodes: [A]
  maintenance_nodes_schedule:
    duration: 3
    pre-migration: 10
    schedules:
      B: ["Monday, 0:05"]
  ignore_nodes: [C]
  overprovisioning: True
balancing:
  enable: True
  enforce_affinity: False
  parallel: False
  parallel_jobs: 4
  live: True
  with_local_disks: False
  with_conntrack_state: True
  max_node_inflow: 3
  balance_types: [vm]
  max_job_validation: 1800
  memory_threshold: 75
  balanciness: 5
  method: memory
  node_resource_reserve:
    defaults: {{memory: 4}}
    B: {{memory: 6}}
  pools:
    db: {{type: anti-affinity, pin: [A, B], strict: False}}
service:
  daemon: True
  schedule: {{interval: 30, format: minutes}}
  log_level: INFO
"""


def at(text):
    return datetime.fromisoformat(f"2026-{text}").timestamp()


def crowd(lab, nodes="AB", count=6, **more):
    lab.nodes(nodes)
    return lab.guests("A", range(100, 100 + count), **more)


def assert_is_the_example(site):
    assert site.warnings == ()
    assert site.urls == tuple(
        f"https://{address}"
        for address in (
            "pve1:8006",
            "pve2:443",
            "[2001:db8::1]:8007",
            "[2001:db8::2]:8006",
            "[2001:db8::3]:8006",
        )
    )
    assert site.balancing == {
        "method": "memory", "mode": "used", "tolerance": 5, "balanciness": 4, "memory_threshold": 75,
        "guest_types": ["vm"], "max_parallel_migrations": 1,
    }  # fmt: skip
    moves = site.migration
    assert (moves.local_disks, moves.conntrack_state, moves.timeout, moves.max_moves_per_node) == (
        False,
        True,
        1800,
        3,
    )
    nodes = {node.name.text(): node for node in site.nodes}
    assert (site.reserve, nodes["B"].reserve) == ({"memory_gb": 4}, {"memory_gb": 6})
    assert (nodes["A"].maintenance, nodes["C"].ignore) == (True, True)
    times = ("03-01T23:54", "03-01T23:55", "03-02T03:04", "03-02T03:05")  # Sunday, then Monday
    assert [nodes["B"].in_maintenance(at(time)) for time in times] == [False, True, True, False]
    assert [(pool.name.text(), pool.type, len(pool.pin)) for pool in site.pools] == [
        ("db", "anti_affinity", 2)
    ]


@pytest.mark.parametrize("form", SAVED_FORMS)
def test_proxlbs_file_is_read_as_it_is(tmp_path, form):
    (path := tmp_path / "proxlb.yaml").write_bytes(SAVED_FORMS[form](PROXLB))
    assert_is_the_example(site := load_site(str(path)))
    assert site.token.header == f"PVEAPIToken={TOKEN}"


def test_it_is_converted_without_its_secret_and_the_differences_are_told(tmp_path):
    (path := tmp_path / "proxlb.yaml").write_text(PROXLB)
    done = rebalance("convert", path)
    for text in (
        ":29: balancing.balanciness: balanciness is read as a tolerance of 5",
        "--interval 30m",
        "--ca-file",
    ):
        assert text in done.stderr
    assert SECRET not in done.stdout + done.stderr
    path.write_text(done.stdout)
    assert_is_the_example(site := load_site(str(path)))
    assert site.notes == ()
    path.write_text(PROXLB.replace("ignore_nodes", "ignored_nodes"))
    done = rebalance("convert", path)
    assert (done.returncode, done.stdout) == (1, "")


@pytest.mark.parametrize(
    ("old", "new", "line"),
    [
        ("0:05", "5 past", 14),
        ("[vm]", "[kvm]", 26),
        ("memory: 6", "memory: 6G", 33),
        ("anti-affinity", "apart", 35),
    ],
)
def test_a_fault_in_it_is_reported_with_its_line(tmp_path, old, new, line):
    (path := tmp_path / "proxlb.yaml").write_text(PROXLB.replace(old, new))
    with pytest.raises(BallastError) as caught:
        load_site(str(path))
    assert caught.value.place.line == line


@pytest.mark.parametrize(
    ("balancing", "guest", "moves"),
    [
        ({}, {}, 3),
        ({"enable": False}, {}, 0),
        ({"live": False}, {}, 0),
        ({"balance_types": ["vm"]}, {"type": "lxc"}, 0),
        ({"with_local_disks": False}, {"config": {"scsi0": "local-lvm:disk,size=1G"}}, 0),
        ({"balanciness": 75}, {}, 0),
        ({"memory_threshold": 80}, {}, 0),
        ({"memory_threshold": 70}, {"used_gb": 4}, 0),
        ({"max_node_inflow": 2}, {}, 2),
        ({"mode": "psi"}, {"history": lambda age: {"pressurememorysome": 9}}, 1),
    ],
)
def test_each_of_proxlbs_limits_on_moves_is_honoured(lab, balancing, guest, moves):
    crowd(lab, **{"used_gb": 8, **guest})
    lab.run(proxmox_api={}, balancing=balancing)
    assert len(lab.moved()) == moves


@pytest.mark.parametrize(
    ("rule", "nodes"),
    [
        ({"type": "anti-affinity"}, "ABC"),
        ({"type": "affinity", "pin": ["C"]}, "CCC"),
        ({"ignore": True}, "AAA"),
    ],
)
def test_rules_by_pool(lab, rule, nodes):
    crowd(lab, "ABC", 3, row={"pool": "db"})
    lab.guests("B", [200], 40)
    lab.run(pools={"db": rule})
    assert "".join(sorted(lab.pve.placement[vmid] for vmid in range(100, 103))) == nodes


NIGHTS = {"days": ["Friday", "sat"], "start_time": "22:00", "end_time": "06:00", "timezone": "Europe/Berlin"}


@pytest.mark.parametrize(
    ("time", "is_open"),
    [
        ("03-27T21:59+01:00", False),
        ("03-27T22:00+01:00", True),
        ("03-28T05:59+01:00", True),
        ("03-28T23:30+01:00", False),  # the blackout wins
        ("03-29T05:59+02:00", True),  # summer time has begun
        ("03-29T06:00+02:00", False),
        ("03-29T23:00+02:00", False),
    ],
)
def test_windows_and_blackouts(lab, time, is_open):
    blackouts = [
        {"days": "saturday", "start_time": "22:00", "duration": "1h", "timezone": "UTC"},
        {"enabled": False},
    ]
    assert (
        lab.site(migration={"windows": [NIGHTS], "blackouts": blackouts}).migration.closed(at(time)) == ""
    ) == is_open


@pytest.mark.parametrize(
    "window", [{"start_time": "25:00"}, {"start_time": "1:00"}, {"days": "mondai"}, {"timezone": "../x"}]
)
def test_a_bad_window_is_refused(lab, window):
    with pytest.raises(BallastError, match=r"site\.yaml:\d: migration\.windows"):
        lab.site(migration={"windows": [window]})


def test_no_move_starts_outside_a_window_and_the_pause_ends_when_one_opens(lab):
    crowd(lab, seconds=40)
    lab.time = at("03-27T20:00+01:00")
    runner = lab.runner(migration={"windows": [NIGHTS | {"end_time": "22:01"}]})
    assert (runner.round(), lab.moved()) == ("deferred", [])
    lab.sleep(runner.until_next_round(12 * 3600))
    assert (runner.round(), len(lab.moved())) == ("applied", 2)
    assert lab.records[-1]["message"] == "no window for moves is open"


def test_scheduled_maintenance_empties_a_node_on_time_and_lets_it_fill_again(lab):
    crowd(lab, count=2)
    lab.time = at("03-27T20:00+01:00")
    runner = lab.runner(nodes={"B": {"maintenance": [NIGHTS]}})
    for homes in ("AB", "AA", "AB"):
        runner.round()
        assert "".join(sorted(lab.pve.placement.values())) == homes
        lab.sleep(runner.until_next_round(12 * 3600))


def test_a_cap_holds_across_a_rounds_plans_and_an_evacuation_cut_short_says_so(lab):
    crowd(lab)[1].fails_with = "no"
    lab.pve.nodes["A"].hastate = "maintenance"
    assert (lab.run(migration={"max_moves": 3}), len(lab.events("arrived"))) == ("partial", 3)
    lab.pve.guests[101].fails_with = None
    assert (lab.run(migration={"max_moves": 2}), len(lab.records[-1]["left"])) == ("partial", 1)
    assert lab.run(migration={"max_moves": 2}) == "applied"


def test_a_cap_never_parts_an_affinity_group(lab):
    crowd(lab, count=2, tags="plb_affinity_x;plb_pin_b")
    assert (lab.run(migration={"max_moves": 1}), lab.moved()) == ("deferred", [])
    assert "too low for those that must move together" in lab.records[-1]["message"]


def test_a_cooldown_outlives_the_process_but_gives_way_to_a_rule(lab):
    first, second = crowd(lab, count=2)
    second.tags = "plb_ignore"
    assert lab.run(migration={"cooldown": "30m"}) == "applied"
    lab.pve.add_guest(200, "B", 40, tags="plb_ignore")
    assert lab.run(migration={"cooldown": "30m"}) == "nothing_to_do"
    lab.sleep(1800)
    assert lab.run(migration={"cooldown": "30m"}) == "applied"
    first.tags = "plb_pin_b"
    assert lab.run(migration={"cooldown": "30m"}) == "applied"


def test_a_cooldown_holds_while_the_node_that_the_guest_left_is_backed_up(lab):
    crowd(lab, count=2)[1].tags = "plb_ignore"
    assert lab.run() == "applied"
    lab.pve.add_node("spare")
    lab.pve.add_guest(200, "B", 40, tags="plb_ignore")
    lab.pve.start_backup("A")
    assert lab.run(migration={"cooldown": "30m"}) == "nothing_to_do"


def test_a_reload_stops_new_moves_and_bad_settings_pause_the_run(lab):
    crowd(lab)
    runner, errors, seen = lab.runner(), [], []
    lab.pve.later(5, lambda _: runner.interrupts.ask_for_reload())

    def reload():
        seen.append(len(lab.moved()))
        if len(seen) == 1:
            raise BallastError("bad settings")
        runner.interrupts.requested = True
        return lab.api, lab.site(nodes={"B": {"ignore": True}}), lab.records.append

    runner.repeat(900, errors.append, reload)
    assert (seen, len(errors), len(lab.moved())) == ([1, 1], 1, 1)
    assert [record["outcome"] for record in lab.events("end")] == ["applied", "nothing_to_do"]


@pytest.fixture
def webhook():
    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            server.told.append(json.loads(self.rfile.read(int(self.headers["Content-Length"]))))
            self.send_response_only(server.status)
            self.end_headers()

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.told, server.status, server.url = [], 204, f"http://127.0.0.1:{server.server_port}/s3cret"
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield server
        server.shutdown()


def test_a_webhook_hears_of_moves_and_once_of_trouble_that_lasts(lab, webhook):
    crowd(lab, count=2)
    lab.run(), lab.run()
    lab.guests("A", [200], 900)
    lab.run(), lab.run()
    notifier = Notifier(lab.site(notify={"webhook": webhook.url}).notify, pytest.fail)
    for record in lab.records:
        notifier.see(record)
    assert [(told["outcome"], len(told["moves"])) for told in webhook.told] == [
        ("applied", 1),
        ("no_plan", 0),
    ]
    assert webhook.told[0]["text"] == "lab: Applied (1 arrived)"


def test_a_receiver_that_fails_or_hangs_draws_a_warning_and_is_tried_again(webhook, monkeypatch):
    webhook.status, warnings = 500, []
    end = {"event": "end", "outcome": "error", "message": "x", "arrived": 0, "failed": 0}
    notifier = Notifier(NotifySettings(webhook.url, ("false",)), warnings.append)
    notifier.see(end), notifier.see(end)
    Notifier(NotifySettings(command=("/no/such/program",)), warnings.append).see(end)
    monkeypatch.setattr(notify, "SECONDS", 0.05)
    Notifier(NotifySettings(command=("sleep", "600")), warnings.append).see(end)
    assert [warning.message.partition("failed: ")[2] for warning in warnings] == [
        *["it answered 500", "its exit status was 1"] * 2,
        "cannot run /no/such/program: No such file or directory",
        "it had not ended after 0.05 s",
    ]
