"""Start-up, a reload and `ballastctl check` read the settings alike."""

import asyncio
import contextlib
import json
import os
import random
import re
import socket

import pytest

from ballast.admin.check import check
from ballast.common import values
from ballast.common.config import Config
from ballast.common.reader import Reader
from ballast.common.settings.catalogue import all_settings, key_faults
from ballast.server import registry, reload
from ballast.server.control import ControlSocket
from ballast.server.log import Log
from ballast.server.net.peers import peer_filter
from ballast.server.reload import Reloader
from ballast.server.service import Service
from ballast.server.settings import read
from tests.e2e.site import Site, make_report
from tests.support import free_port, wait_for


@contextlib.asynccontextmanager
async def running(site):
    """The server in this process, with its parts and its administration socket."""
    settings = read(Config.load(str(site.rc)), registry.READERS).settings
    parts = {name: registry.PARTS[name].load()(options, []) for name, options in settings.parts.items()}
    service = Service(settings, Log(True), parts)
    reloader = Reloader(service, registry.READERS)
    service.commands |= reloader.commands()
    await service.start_parts()
    await (control := ControlSocket(settings.database, service.command)).start()
    try:
        yield service, reloader
    finally:
        await control.close()
        for part in parts.values():
            await part.stop()
        await service.tasks.stop()


def marks(number):
    """A value for each holder of settings, by which to tell which file it has."""
    return {
        "policy_mark": str(number),
        "max_connections": 100 + number,
        "log_level": number % 5,
        "dns_rate": 100 + number,
        "http_max_connections": 100 + number,
        "haproxy_ready": number % 2,
    }


def marks_in_force(service):
    return {
        "policy_mark": service.balancer.rules.aliases["mark"].policy.text,
        "max_connections": service.intake.access.max_connections,
        "log_level": service.log.level,
        "dns_rate": service.parts["dns"].options.rate,
        "http_max_connections": service.parts["http"].options.max_connections,
        "haproxy_ready": service.parts["haproxy"].options.ready,
    }


def edits(folder):
    rng = random.Random(1)
    for setting in all_settings():
        key = setting.name.replace("_X", "_login")
        example = f"127.0.0.1:{free_port()}" if setting.parse is values.listener else setting.example
        yield key, {key: re.sub(r"(?<!\S)/\S+/", f"{folder}/", example)}
        yield key, {key: rng.choice(["/no/such/(", "/no/such/é *?+", "/no/such/[1"])}
        yield key, {key: None, key[0] + key[2:]: "1"} if rng.random() < 0.5 else {key: None}


async def test_after_any_edit_all_the_new_values_are_in_force_or_all_the_old_and_check_agrees(tmp_path):
    ports = {name: free_port() for name in ("dns_port", "http_port", "haproxy_port")}
    site = Site(tmp_path, policy_login="cpu", dns_zone="lb.test", dns_ns="ns.test", **ports, **marks(0))
    base, in_force, verdicts = dict(site.settings), 0, []
    async with running(site) as (service, reloader):
        for number, (key, edit) in enumerate(edits(tmp_path), 1):
            site.settings = dict(base)
            site.configure(**marks(number) | edit)
            config, before = Config.load(str(site.rc)), (service.settings, marks_in_force(service))
            found = await asyncio.to_thread(list, check(config))
            taken = not (await reloader.reload(force=True)).errors
            verdicts.append(taken)
            assert taken == (service.reload_fault is None), edit
            if key != "data_db":  # by which check finds the server
                assert taken == all(each.severity != "error" for each in found), edit
            if not taken:
                assert (service.settings, marks_in_force(service)) == before, edit
                continue
            in_force = number
            assert service.settings.config.text == config.text
            assert read(config, registry.READERS).settings, f"a restart would refuse {edit}"
            left = service.needs_restart  # a part that is turned off goes on as it was
            for name, value in marks(in_force).items():
                if name != key and not any(each.startswith(name.partition("_")[0]) for each in left):
                    assert marks_in_force(service)[name] == value, edit
    assert min(verdicts.count(True), verdicts.count(False)) > 50


async def test_a_file_that_cannot_be_read_in_time_is_refused_and_the_next_is_taken(tmp_path, monkeypatch):
    site = Site(tmp_path, policy_login="cpu")
    async with running(site) as (service, reloader):
        site.rc.unlink()
        os.mkfifo(site.rc)
        held = os.open(site.rc, os.O_RDWR)
        with monkeypatch.context() as patch:
            patch.setattr(reload, "READ_SECONDS", 0.05)
            assert (await reloader.reload(force=True)).errors
        site.rc.unlink()
        site.configure(policy_login="load_1")
        assert not (await reloader.reload(force=True)).errors
        os.close(held)
        assert service.balancer.rules.aliases["login"].policy.text == "load_1"


async def test_the_live_hosts_add_warnings_and_only_force_takes_a_policy_that_rules_out_all(tmp_path):
    site = Site(tmp_path, policy_login="load_1")
    async with running(site) as (service, _):
        for number in (1, 2):
            service.intake.take(make_report(f"n{number}", load_1=number, hooked_term=0), "127.0.0.1")

        async def checked():
            found = await asyncio.to_thread(list, check(Config.load(str(site.rc))))
            return {(each.severity, each.message.partition(" for ")[0]) for each in found}

        site.configure(policy_login="load_1 + hooked_term + unhooked_term")
        assert await checked() == {("warning", 'no host reports "unhooked_term"')}
        site.configure(policy_login="load_1 > 0 ? -1 : load_1")
        assert ("warning", "this would rule out every live host") in await checked()
        for force, policy in ((False, "load_1"), (True, "load_1 > 0 ? -1 : load_1")):
            await service.command("reload", force=force)
            assert service.balancer.rules.aliases["login"].policy.text == policy


@pytest.mark.parametrize("setting", ["data_port", "http_port", "haproxy_port"])
async def test_a_port_that_the_next_start_could_not_bind_is_refused(tmp_path, setting):
    site = Site(tmp_path, policy_login="cpu")
    async with running(site) as (service, reloader):
        with socket.create_server(("127.0.0.1", free_port())) as other:
            site.configure(**{setting: f"127.0.0.1:{other.getsockname()[1]}"})
            assert (await reloader.reload(force=True)).errors and "cannot listen" in service.reload_fault
        assert not (await reloader.reload(force=True)).errors and service.needs_restart == [setting]


def test_every_fault_is_found_in_one_pass(tmp_path):
    faults = {"policy_a": "cpu +", "policy_b": "(", "tcp_deny": "(", "log_level": 9, "haproxy_port": "x"}
    site = Site(tmp_path, **faults)
    reading = read(Config.load(str(site.rc)), registry.READERS)
    lines = site.rc.read_text().split("\n")
    errors = [
        lines[each.place.line - 1].split()[0] for each in reading.diagnostics if each.severity == "error"
    ]
    assert (reading.settings, errors) == (None, list(faults))


@pytest.mark.parametrize(
    "slip",
    [
        {"polcy_gpu": "cpu"},
        {"relay_port": "ssh!"},
        {"dns_ttl": "soon"},
        {"sticky_gpu": "long"},
        {"syslog_facility": "nowhere"},
        {"user_load": 2},
        {"data_host": None},
    ],
    ids=str,
)
def test_an_error_in_what_the_server_does_not_need_still_gives_settings(tmp_path, slip):
    reading = read(Config.load(str(Site(tmp_path, policy_login="users", **slip).rc)), registry.READERS)
    assert reading.settings and [each.severity for each in reading.diagnostics].count("error") == 1


def test_a_slip_starts_the_server_with_a_warning_and_ballastctl_reload_gives_the_verdict(tmp_path):
    with Site(tmp_path, policy_login="cpu", host_timout=60) as site:
        wait_for(lambda: re.search('warning: .*"host_timout".*a reload would refuse', site.log()))
        refused = site.ctl("reload")
        assert (refused.returncode, 'did you mean "host_timeout"?' in refused.stderr) == (1, True)
        assert "refused, so the old settings stay in force" in refused.stdout
        site.configure(host_timout=None, policy_login="load_1", pid_file=tmp_path / "other")
        taken = site.ctl("reload", "--json")
        assert (taken.returncode, json.loads(taken.stdout)["needs_restart"]) == (0, ["pid_file"])
        status = site.json("status")
        assert (status["aliases"]["login"]["policy"], status["server"]["reload_fault"]) == ("load_1", None)
        assert status["server"]["tasks"]["saving"] == {"restarts": 0, "fault": None}
    assert "is not running" in site.ctl("reload").stderr


def admitted(text, *peers):
    admits = peer_filter(reader := Reader(Config("rc", text)))
    assert not reader.found
    return [peer for peer in peers if admits(peer)]


@pytest.mark.parametrize(
    "words",
    [
        "10.0.0.0/8",
        "10.1.2.3/8",
        "10.0.0.0/255.0.0.0",
        r"10\.0\.0\.0/8",
        r"10\..*",
        "9.0.0.0/8,10.0.0.0/8",
        "10.9.0.1",
    ],
)
def test_peers_can_be_written_as_networks_addresses_or_patterns(words):
    peers = ["10.9.0.1", "110.9.0.1", "2001:db8::1", "2001:db9::1"]
    assert admitted(f"tcp_allow {words} 2001:DB8:0::/32", *peers) == peers[::2]
    assert admitted(f"tcp_deny {words} 2001:db8:0::1", *peers) == peers[1::2]
    assert admitted(f"tcp_allow 0.0.0.0/0\ntcp_deny {words}", *peers) == ["110.9.0.1"]


@pytest.mark.parametrize(
    ("word", "severity"),
    [
        ("10.0.0.0/33", "error"),
        ("10/8", "error"),
        ("10.*/8", "error"),
        ("10.9.", "warning"),
        ("a.example.org", "warning"),
    ],
)
def test_a_word_that_can_match_no_peer_is_pointed_out_but_stops_no_start(tmp_path, word, severity):
    site = Site(tmp_path, policy_login="1", tcp_deny=f"::2 {word}")
    reading = read(Config.load(str(site.rc)), registry.READERS)
    assert reading.settings
    assert [(each.severity, each.place.column) for each in reading.diagnostics] == [(severity, 14)]


@pytest.mark.parametrize(
    ("text", "line"),
    [
        ("hosts_login n1 \\\n#  n2\n\nsticky_login 10m", 4),
        ("hosts_login n1 \\\n  n2 \\ # n3\ndata_db /db", 3),
        ("hosts_login \\\n# n1\nalias_last = -last", 3),
        ("hosts_login n1 \\\n# n2\nn3 n4", None),
        ("policy_login cpu + \\\n# why\nhosts_up * 2", None),
        ("load_hook echo \\\n  log_level 3", None),
    ],
)
def test_a_setting_that_a_backslash_swallows_is_an_error(text, line):
    lines = [each.place.line for each in key_faults(Config("rc", text)) if each.severity == "error"]
    assert lines == ([line] if line else [])


@pytest.mark.parametrize(
    "sign", [{}, {"legacy_agents": 0}, {"legacy_agents": 1}, {"user_sum": "cpu"}, "database"], ids=str
)
def test_only_a_site_with_signs_of_2_5_is_told_about_it(tmp_path, sign):
    site = Site(tmp_path, policy_login="user_cpu / user_time", **(sign if sign != "database" else {}))
    if sign == "database":
        site.database.write_bytes(bytes(12) + b"\x61\x15\x06\0" + bytes(99))
    notes = [
        each for each in check(Config.load(str(site.rc))) if each.severity == "note" and "2.5" in each.message
    ]
    assert bool(notes) == (sign not in ({}, {"legacy_agents": 0}))
