"""Each likely mistake draws one warning whose corrected text is clean, and what only looks like one draws none."""

import random

import pytest

from ballast.policy import compile_policy
from ballast.policy.named import NamedTerms
from ballast.policy.recommended import PARTS
from ballast.policy.tree import locate_in
from tests.policy import generated

# As written, what the caret is under, and as corrected.
SLIPS = """
mem / ram_total > .9 ? -1 : load_1 | mem / ram_total | mem / ram_total_bytes > .9 ? -1 : load_1
100 * mem / ram_total | 100 * mem / ram_total | 100 * mem / ram_total_bytes
ram_total / mem * 100 | ram_total / mem * 100 | ram_total_bytes / mem * 100
(mem / ram_total) ** 2 + load_1 / cpus | (mem / ram_total) | (mem / ram_total_bytes) ** 2 + load_1 / cpus
mem > .9 * ram_total | mem > .9 * ram_total | mem > .9 * ram_total_bytes
ram_available < 8G ? -1 : 1 | ram_available < 8G | ram_available_bytes < 8G ? -1 : 1
ram_available / 1G | ram_available / 1G | ram_available_bytes / 1G
user_ram > ram_free | user_ram > ram_free | user_ram_bytes > ram_free_bytes
ram + sum(user_i_ram) | ram + sum(user_i_ram) | ram + sum(user_i_ram) * 4
max(user_mem, swap) | max(user_mem, swap) | max(user_mem, swap_used_bytes)
(pending + 1) * 2G > ram_free | (pending + 1) * 2G > ram_free | (pending + 1) * 2G > ram_free_bytes
mem / 1M > ram_total | mem / 1M > ram_total | mem / 1M > ram_total / 1024
page_in + swap_in | page_in + swap_in | page_in + swap_in * 4
user_cpu > user_time | user_cpu > user_time | user_cpu > user_time * 100
cpu + io_time | cpu + io_time | cpu + io_time * 100
cpu + sum(user_i_cpu / user_i_time) | cpu + sum(user_i_cpu / user_i_time) | cpu + sum(user_i_cpu / user_i_time) * 60
user_gid ne q(staff) ? -1 : 1 | user_gid ne q(staff) | !member(q(staff)) ? -1 : 1
(q(staff) == user_gid) + 1 | (q(staff) == user_gid) | (member(q(staff))) + 1
user_uid == q(ana) | user_uid == q(ana) | user_name eq q(ana)
user_name == 1001 | user_name == 1001 | user_uid == 1001
weekday eq q(Sat) | weekday eq q(Sat) | weekday == 6
host == q(n1) | host == q(n1) | host eq q(n1)
arg0 != q(gpu) | arg0 != q(gpu) | arg0 ne q(gpu)
client_ip == q(10.0.0.1) | client_ip == q(10.0.0.1) | client_ip eq q(10.0.0.1)
sessions gt 9 | sessions gt 9 | sessions > 9
mem > q(8G) | q(8G) | mem > 8G
ram_free lt q(512 MiB) | q(512 MiB) | ram_free_bytes < 512M
uptime < q(10m) | q(10m) | uptime < 600
cpu_percent > q(90%) | q(90%) | cpu_percent > 90
hour >= q(09:00) | q(09:00) | hour >= 9
mem / q(1gb) | q(1gb) | mem / 1G
(load_1 / cpus) ^ 2 | ^ | (load_1 / cpus) ** 2
load_1 / cpus + pressure_io > 20 ? 100 : 0 | load_1 / cpus + pressure_io | load_1 / cpus + (pressure_io > 20 ? 100 : 0)
load_1 + sessions > 9 && hour < 8 ? 5 : 0 | load_1 + sessions | load_1 + (sessions > 9 && hour < 8 ? 5 : 0)
recommended + uptime < 600 ? 0 : cpu | recommended + uptime | recommended + (uptime < 600 ? 0 : cpu)
load_1 + host =~ qr(^spare) ? 1 : 0 | load_1 + host =~ qr(^spare) | load_1 + (host =~ qr(^spare) ? 1 : 0)
2 * cpu + sessions > 9 | 2 * cpu + sessions | 2 * cpu + (sessions > 9)
uptime < 600 ? 100 : 0 + load_1 | 0 + load_1 | (uptime < 600 ? 100 : 0) + load_1
load_1 / cpus // 4 | load_1 / cpus // 4 | load_1 / (cpus // 4)
weight // 1 * load_1 | 1 * load_1 | (weight // 1) * load_1
gpus // 0 > 2 ? 1 : -1 | 0 > 2 | (gpus // 0) > 2 ? 1 : -1
arg0 =~ qr(a) . host . qr(b) | arg0 =~ qr(a) . host . qr(b) | arg0 =~ (qr(a) . host . qr(b))
-ram_available_bytes | -ram_available_bytes | 1 / ram_available_bytes
-1 - load_1 / cpus | -1 - load_1 / cpus | -1 / (-1 - load_1 / cpus)
cpu_percent - 101 | cpu_percent - 101 | -1 / (cpu_percent - 101)
member(staff) | staff | member(q(staff))
host eq n1 | n1 | host eq q(n1)
user_i_ram_bytes | user_i_ram_bytes | sum(user_i_ram_bytes)
(ram_total - mem) / ram_total | (ram_total - mem) | (ram_total_bytes - mem) / ram_total_bytes
(ram + pending_ram) / ram_total | (ram + pending_ram) | (ram + pending_ram * 4) / ram_total
(mem - ram) / ram_total | (mem - ram) | (mem - ram * 1024) / ram_total / 1024
mem / ram_total * 1000 | mem / ram_total * 1000 | mem / ram_total * 1000 / 1024
(cpu ? ram_total : ram_free) < 2G | (cpu ? ram_total : ram_free) < 2G | (cpu ? ram_total_bytes : ram_free_bytes) < 2G
1G < ram_free < 8G | 1G < ram_free | 1G < ram_free_bytes < 8G
uptime < 10M | uptime < 10M | uptime < 600
user_gid ne staff ? -1 : 1 | staff | !member(q(staff)) ? -1 : 1
user_gid != admin | admin | !member(q(admin))
user_gid eq users | users | member(q(users))
user_gid =~ qr(staff) | user_gid =~ qr(staff) | member(q(staff))
weekday !~ qr(^(Sat|Sun)$) | weekday !~ qr(^(Sat|Sun)$) | !(weekday == 6 || weekday == 0)
weekday == sat | sat | weekday == 6
hour > q(6pm) | q(6pm) | hour > 18
sessions > q(2,000) | q(2,000) | sessions > 2000
load_1 > q(1,5) | q(1,5) | load_1 > 1.5
mem > q(8 gigs) | q(8 gigs) | mem > 8G
(ram_free // 0) > q(2G) | q(2G) | (ram_free_bytes // 0) > 2G
(scratch // 0) gt q(10G) | q(10G) | (scratch // 0) > 10G
uptime > q(2 days) | q(2 days) | uptime > 172800
uptime > q(1h30m) | q(1h30m) | uptime > 5400
user_cpu > q(5m) | q(5m) | user_cpu > 30000
load_1 / cpus > q(90%) | q(90%) | load_1 / cpus > 0.9
recommended + host eq q(n1) ? 1 : 0 | recommended + host | recommended + (host eq q(n1) ? 1 : 0)
cpu / cpus + ram / ram_total > .9 ? 9 : 0 | cpu / cpus + ram / ram_total | cpu / cpus + (ram / ram_total > .9 ? 9 : 0)
cpu + procs > 9 ? 5 : 0 + uptime < 9 ? 1 : 0 | 0 + uptime < 9 ? 1 : 0 | cpu + (procs > 9 ? 5 : 0) + (uptime < 9 ? 1 : 0)
uptime < 600 ? -1 : cpu + procs > 9 | cpu + procs | uptime < 600 ? -1 : cpu + (procs > 9)
-idle | -idle | 1 / idle
hour ? -1 : -ram_free | hour ? -1 : -ram_free | hour ? -1 : 1 / ram_free
user_host_sessions >= 3 ? -1 : cpu | user_host_sessions | user_host_sessions + user_host_pending >= 3 ? -1 : cpu
cpu + 9 * (2 < user_host_sessions) | user_host_sessions | cpu + 9 * (2 < user_host_sessions + user_host_pending)
user_host_sessions > 0 ? -1 : cpu | user_host_sessions | user_host_sessions + user_host_pending > 0 ? -1 : cpu
user_pool_sessions < 3 ? cpu : -1 | user_pool_sessions | user_pool_sessions + user_pool_pending < 3 ? cpu : -1
"""

CLEAN = """
mem / 1024 / ram_total + mem / ram_total / 1024 + mem / (ram_total * 1K) + mem / 1000 / ram_total
ram_used_bytes / ram_total_bytes + ram / ram_total + 4 * user_ram / ram_total
mem / 2 ** 30 + ram_free / 2 ** 20 + mem / 1G + ram_total / 1M
ram_available < ram_total / 4 || user_ram * 4096 > mem || mem / 1024 > ram_total * .02
ram_available < 1000000 || sessions * 512M > ram_available_bytes
(scratch // 0) + mem > ram_total_bytes ? -1 : cpu
mem + cpu + load_1 + uptime
user_cpu / user_time / 100 + pending_load + (user_cpu / 100 > user_time)
cpu + 60 * sum(user_i_cpu / user_i_time)
cpu > 1 ? mem : ram_free
sessions + pending >= 50 ? -1 : sessions + pending
sessions + pending >= 50 ? -1 : 0
load_1 + pending > cpus ? 1 : 0
load_1 / cpus + pressure_io / 100 > 1 ? -1 : load_1
(load_1 / cpus + pressure_io) > 20 ? 100 : 0
cpu + (user_host_detached + user_host_sessions > 0 ? 0 : 100)
time - boot_time < 600 ? 100 : 0
sessions + 1 > cpus ? 1 : 0
user_gid eq q(100) || user_gid == q(100) || arg0 > 3 || host lt q(n5) || arg0 eq q()
(host eq q(a)) ^ (arg0 eq q(b))
load_1 / (weight // share // 1) + (defined(gpus) ? gpus : 0)
limit // 4 * 1024
-sessions
30 - sessions
load_1 > 9 ? -1 : 0
user_host_sessions > 0 ? 0 : -1
user_host_sessions >= 1 ? 0 : 100
user_uid =~ qr(^10) || sessions > 1K || user_gid == (team_gid // 0)
load_1 / cpus + ram / ram_total > 1.5 ? -1 : 0
"""


def named(**texts):
    return NamedTerms({name: (text, locate_in(text, f"term_{name}")) for name, text in texts.items()})


@pytest.mark.parametrize("line", SLIPS.strip().split("\n"))
def test_a_slip_has_a_caret_and_a_correction(line):
    text, marked, corrected = line.split(" | ")
    [warning] = compile_policy(text).warnings
    assert text[warning.place.column - 1 :][: warning.place.width] == marked
    assert warning.hint.partition("write: ")[2] == corrected
    assert compile_policy(corrected).warnings == []


@pytest.mark.parametrize("text", [*CLEAN.strip().split("\n"), *(text for _, _, text in PARTS.values())])
def test_no_warning(text):
    assert [str(warning) for warning in compile_policy(text).warnings] == []


def test_the_words_of_a_warning():
    [warning] = compile_policy("mem / ram_total > .9 ? -1 : load_1", "policy_login").warnings
    assert warning.render() == (
        "warning: policy_login, column 1: mixed units: mem is in bytes, and ram_total is in kB\n"
        "    mem / ram_total > .9 ? -1 : load_1\n"
        "    ^^^^^^^^^^^^^^^\n"
        "hint: write: mem / ram_total_bytes > .9 ? -1 : load_1"
    )


@pytest.mark.parametrize("text", ["hour < q(17:30)", "mem > q(8 blocks)", "uptime > 1K", "cpu > 2 ? -1 : -2"])
def test_no_correction_is_offered_where_the_meaning_is_not_clear(text):
    [warning] = compile_policy(text).warnings
    assert warning.hint and "write:" not in warning.hint


def test_of_a_long_policy_only_the_part_is_rewritten():
    [warning] = compile_policy("cpu + " * 40 + "(mem > ram_total)").warnings
    assert warning.hint == "write this part as: (mem > ram_total_bytes)"


def test_units_pass_through_named_terms_and_a_definition_warns_once():
    terms = named(half="ram_total / 3", full="mem / ram_total", team="q(staff)")
    assert [warning.place.label for warning in terms.warnings] == ["term_full"]
    assert compile_policy("full + full * 2 + member(team)", named=terms).warnings == []
    [warning] = compile_policy("mem > half", named=terms).warnings
    assert warning.hint == "write: mem > half * 1024"


def test_every_correction_of_a_random_policy_compiles():
    rng, corrections = random.Random(1), 0
    names = ["mem", "ram_total", "user_ram", "user_cpu", "uptime", "host", "user_gid", "load_1", "rack"]
    for _ in range(700):
        text = generated.write_policy(
            rng, rng.randint(1, 3), names, [*generated.NUMBERS, "8G", "1K", "1e999"]
        )
        for warning in compile_policy(text).warnings:
            if corrected := warning.hint.partition("write: ")[2]:
                corrections += bool(compile_policy(corrected))
    assert corrections > 100
