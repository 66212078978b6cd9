import os
import signal

import psutil
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ballast.agent.hook_terms import apply_hook
from ballast.common.report import MAX_TERMS, Report, decode_report, encode_report
from tests.support import SAVED_FORMS, need_root, wait_for


def hooked(output):
    report = Report("n1", ["login"], 5, numbers={"cpus": 2})
    warnings = apply_hook(report, output, "load_hook")
    return decode_report(encode_report(report)), warnings


@pytest.mark.parametrize("text", ["7", "-3", "0.25", "1e+20", "0"])
def test_a_plain_number_is_a_number(text):
    assert hooked(f"x {text}")[0].numbers["x"] == float(text)


@pytest.mark.parametrize(
    "text", ["007", "1.50", "+1", "-0", "nan", "inf", "1e+99", "1_0", "٣", "9" * 25, "a  b # c"]
)
def test_any_other_value_is_kept_as_printed(text):
    report, _ = hooked(f"\tcpus\t{text} ")
    assert (report.numbers, report.texts) == ({}, {"cpus": text})


@pytest.mark.parametrize(
    "line",
    ["host -oBad", "host a b", "alias a/b", "time nan", "9lives 1", "a-b 1", "lonely", "x " + "y" * 2000],
)
def test_a_bad_line_costs_only_itself(line):
    report, [warning] = hooked(f"# comment\n{line}\ngood 1")
    assert report == Report("n1", ["login"], 5, numbers={"cpus": 2, "good": 1}, hooked=["good"])
    assert warning.place.line == 2


def test_terms_past_the_limit_are_left_out():
    report, warnings = hooked("".join(f"t{n} 1\n" for n in range(2000)) + "cpus 8")
    assert (len(report.numbers), report.numbers["cpus"], len(warnings)) == (MAX_TERMS, 8, 5)


@given(st.lists(st.tuples(st.sampled_from(["host", "alias", "time", "x", ""]), st.text() | st.floats())))
def test_no_output_gets_a_report_refused(lines):
    assert hooked("\n".join(f"{term} {value}" for term, value in lines))[0].numbers["cpus"] == 2


def test_load_hook_runs_last_and_overrides_anything(tree):
    report = tree.sample(
        root_hook=tree.script("echo a 1; echo b 1"),
        load_hook=r"printf 'b two\nhost n9\nalias x y\ntime 77\nuptime 3\nd_net_bytes 5\n'",
    )
    assert (report["host"], report["pools"], report["time"], report["uptime"]) == (
        "n9",
        ["x", "y"],
        77,
        1000.25,
    )
    assert [report["numbers"].get(term) for term in ("a", "b", "uptime", "d_net_bytes")] == [1, None, 3, 5]
    assert (report["texts"], report["stderr"]) == ({"b": "two"}, "")
    assert "d_net_bytes" not in report["devices"]["net:eth0"] and "d_net_ops" in report["devices"]["net:eth0"]


@pytest.mark.parametrize("form", SAVED_FORMS)
def test_output_in_any_saved_form(form, tree):
    (tree.root / "terms").write_bytes(SAVED_FORMS[form]("gpus 4\nroom\tcafé\n"))
    report = tree.agent(load_hook=f"cat {tree.root}/terms").sample()
    assert (report.numbers["gpus"], report.texts, report.faults) == (4, {"room": "café"}, {})


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        ("echo disk gone >&2; exit 3", "status 3 (disk gone)"),
        ("kill -9 $$", "signal 9"),
        ("yes x 1", "more than 64 KiB"),
        ("yes >&2", "more than 0.3 s"),
        ("exec >&- 2>&-; sleep 60", "more than 0.3 s"),
        (r"printf 'a\0b'", "NUL"),
    ],
)
def test_a_broken_hook_is_a_fault_and_costs_only_its_own_terms(body, cause, tree):
    hook = tree.script(f"echo lost 1; {body}")
    report = tree.agent(root_hook=hook, hook_timeout=0.3 if "0.3" in cause else 60).sample()
    assert "cpus" in report.numbers and "lost" not in report.numbers
    assert list(report.faults) == ["root_hook"] and cause in report.faults["root_hook"]


def test_a_stuck_hook_is_killed_with_its_children(tree):
    hook = f"sleep 60 & echo $! > {tree.root}/pid; wait"
    assert "load_hook" in tree.agent(load_hook=hook, hook_timeout=1).sample().faults
    pid = int((tree.root / "pid").read_text())

    def gone():
        try:
            return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    wait_for(gone)


def test_a_background_child_does_not_hold_up_a_finished_hook(tree):
    report = tree.sample(load_hook="sleep 60 & echo child $!", hook_timeout=30)
    os.kill(report["numbers"]["child"], signal.SIGKILL)
    assert report["stderr"] == ""


def test_a_hook_that_cannot_start_says_why(tree):
    hook = tree.script("echo a 1")
    hook.write_text("echo a 1\n")
    agent = tree.agent(load_hook=hook)
    assert agent.sample().numbers["a"] == 1
    hook.write_bytes(b"#!/bin/sh\r\necho a 1\r\n")
    assert "interpreter" in agent.sample().faults["load_hook"] and "Unix line ends" in agent.warnings[0].hint
    hook.chmod(0o600)
    assert "Permission denied" in agent.sample().faults["load_hook"]
    hook.unlink()
    assert "not found" in agent.sample().faults["load_hook"]


def test_an_exposed_root_hook_draws_a_warning(tree):
    hook = tree.script("echo a 1")
    hook.chmod(0o777)
    assert "others can write this root hook" in tree.sample(root_hook=hook)["stderr"]


def test_only_root_hook_runs_as_root(tree):
    need_root()
    report = tree.sample(
        proc_root="/proc",
        run_user="nobody",
        root_hook="echo first $(id -u)",
        load_hook="echo last $(id -un) $(id -G)",
    )
    assert report["numbers"]["first"] == 0
    name, *groups = report["texts"]["last"].split()
    assert name == "nobody" and "0" not in groups
