import pytest

from ballast.policy import compile_policy
from ballast.policy.legacy_notes import notes_for
from tests.e2e.site import Site


@pytest.mark.parametrize(
    "policy, marked, words",
    [
        ("sum(session_i_cpu + session_i_time)", "session_i_cpu", "were 1"),
        ("cpu * mem", "mem", "was 1"),
        ("1 + abs(cpu - 5)", "abs(cpu - 5)", "was 0"),
        ("sum(arg0 eq q(x))", "q(x)", "broke"),
        ("cpu / ram_free", "ram_free", "last resort"),
        ("cpu % (cpus * swap)", "(cpus * swap)", "last resort"),
        ("user_cpu_rank / users", "user_cpu_rank", "one higher"),
        ("io_read_time", "io_read_time", "milliseconds"),
        ("d_io_ops", "d_io_ops", "partitions"),
        ("net_bytes", "net_bytes", "loopback"),
        ("cpu / user_time", "user_time", "negative"),
        ("sum(user_i_ram)", "user_i_ram", "peak"),
        ("arg0 | q(a)", "arg0 | q(a)", "as a number"),
    ],
)
def test_each_difference_is_noted_once_where_it_is(policy, marked, words):
    (note,) = notes_for(compile_policy(policy))
    assert note.severity == "note" and words in note.message
    assert policy[note.place.column - 1 :][: note.place.width].strip("()") == marked.strip("()")


@pytest.mark.parametrize(
    "policy",
    [
        "cpu + sum(user_i_cpu)",
        "load_1 / cpus",
        "cpu / 2",
        "cpu / (sessions + 1)",
        "cpu / (swap || 1)",
        "abs(-1)",
        "host eq q(a)",
        "net_hook_term",
        "cpu / (" + " * ".join(["cpus"] * 450) + ")",
    ],
)
def test_a_policy_that_means_the_same_draws_none(policy):
    assert notes_for(compile_policy(policy)) == []


def test_check_takes_a_whole_file_of_2_5_and_notes_what_differs(tmp_path):
    settings = """data_host_any 1, data_alias_login login, hosts_login n1 n2, alias_last -last, alias_text down,
        relay_path /bin/cat, relay_port 22, relay_buffer 1048576, data_cipher XXTEA_PP, run_user root,
        run_group root, load_hook /bin/true, root_hook /bin/true, random_wait 30, user_load 1, use_ip_address 0,
        use_fqdn 0, host_timeout 180, log_file Sys::Syslog, log_level 2, syslog_facility local3,
        syslog_ident ballast, syslog_logopt pid, run_setsid 1, run_fork_min 5, run_fork_max 50, tcp_allow 127.*,
        tcp_deny 10.*, user_sum cpu mem, policy_login cpu * mem"""
    site = Site(tmp_path, **dict(setting.split(None, 1) for setting in settings.split(",")))
    found = site.json("check")
    assert found["ok"]
    noted = sorted(each["message"].split()[0] for each in found["diagnostics"] if each["severity"] == "note")
    assert noted == ["mem", "run_fork_max", "run_fork_min", "user_sum"]
    assert not [each for each in found["diagnostics"] if "unknown" in each["message"]]
