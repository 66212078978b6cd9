import pytest

from ballast.policy import compile_policy
from ballast.policy.named import NamedTerms
from ballast.policy.tree import locate_in
from ballast.server.web.breakdown import parts_of

RECOMMENDED = [f"recommended_{part}" for part in ("cpu", "memory", "sessions", "pending", "misses", "user")]


def parts(text, **named):
    terms = NamedTerms({name: (each, locate_in(each, name)) for name, each in named.items()})
    found = [part.as_json() for part in parts_of(compile_policy(text, named=terms))]
    return [[part["label"] for part in found if part["adds"] == adds] for adds in (True, False)]


@pytest.mark.parametrize(
    ("policy", "addends", "others"),
    [
        ("recommended", RECOMMENDED, []),
        ("recommended + (host =~ qr(^spare) ? 1 : 0)", [*RECOMMENDED, "(host =~ qr(^spare) ? 1 : 0)"], []),
        ("busy + sessions /  100", ["busy", "sessions / 100"], []),
        ("full ? -1 : busy + crowd", ["busy", "crowd"], ["full"]),
        ("crowd", ["sessions", "pending"], []),
        ("busy * 2", [], ["busy"]),
        ("load_1 / cpus", [], ["load_1", "cpus"]),
        ("cpus * secret_of_a_hook * pending_cpu * user_cpu * sum(session_i_cpu)", [], ["cpus"]),
        ("load_1", [], []),
    ],
)
def test_what_is_shown_of_a_policy(policy, addends, others):
    named = {"busy": "load_1 / cpus", "crowd": "sessions + pending", "full": "ram_available_bytes < 1G"}
    assert parts(policy, **named) == [addends, others]


def test_terms_that_double_at_each_step_are_not_written_out():
    named = {"t0": "load_1 + 1"} | {f"t{n}": f"t{n - 1} + t{n - 1} + 1" for n in range(1, 40)}
    assert parts("t39 + 1", **named)[0] == ["t39", "1"]
