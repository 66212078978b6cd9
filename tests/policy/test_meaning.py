import math
import os

import pytest

from ballast.policy import EvaluationError, compile_policy, failure_cause
from ballast.policy.perl import number
from ballast.policy.tree import descend
from tests.policy import generated
from tests.policy.walk import walk


@pytest.fixture(scope="module")
def perl():
    judge = generated.Perl()
    yield judge
    judge.close()


def outcome(compute, *arguments):
    try:
        return compute(*arguments)
    except EvaluationError:
        return "error"


CASES = int(os.environ.get("POLICY_CASES", 700))
WIDE = [*generated.NUMBERS, "0xffffffffffffffff", "0x8000000000000001", "1e30", "1e308", "63", "64"]


def test_the_evaluator_equals_the_tree_walk():
    for case in generated.cases(CASES, numbers=WIDE):
        policy = compile_policy(case[0])
        assert outcome(policy.evaluate, *case[1:]) == outcome(walk, policy.tree, *case[1:]), case


def within_promise(policy, terms, sessions):
    """Arithmetic is exact only to 2**53, and a NaN anywhere is a failure here though not in Perl."""
    for node in descend(policy.tree):
        for operand in node.operands if node.op not in ("&", "|", "^", "~") else []:
            for session in sessions or [{}]:
                try:
                    if abs(walk(operand, session | terms, sessions)) >= 2**53:
                        return False
                except EvaluationError as error:
                    if error.message == "not a number":
                        return False
    return True


def test_the_evaluator_equals_perl(perl):
    excused = 0
    for case in generated.cases(CASES):
        policy, expected = compile_policy(case[0]), perl.value(*case)
        if isinstance(expected, str):
            assert "Illegal" in expected or "Can't take" in expected, case
        fails = isinstance(expected, str) or math.isnan(expected)
        if outcome(policy.evaluate, *case[1:]) != (
            "error" if fails else pytest.approx(expected, rel=1e-15, abs=0)
        ):
            assert not within_promise(policy, *case[1:]), case
            excused += 1
    assert excused < CASES / 20


CORNERS = [
    "~0 >> 60",
    "~5 & 255",
    "(cpu ? ~5 : 3) & 255",
    "(~0 . q()) eq q(18446744073709551615)",
    "(~0 . q()) & 7",
    "0x8000000000000001 & 1",
    "-1 << 1 >> 62",
    "8 >> -1",
    "1 << 64",
    "(-1e30 | 0) >> 60",
    "1e20 % 7.6",
    "7.6 % 1e20",
    "-7 % 3",
    "0 ** -1",
    "(0 * -1) ** -1",
    "10 ** 15 eq q(1000000000000000)",
    "1e15 eq q(1e+15)",
    "2 ** 53 eq q(9.00719925474099e+15)",
    "-host eq q(-n1)",
    "- -host eq q(+n1)",
    "-q(+5) . 1",
    "-q(-5x) . 1",
    "q(infx) > 1e308",
    "9 ** 9 ** 9 eq q(Inf)",
    "1 .5",
    "0o17 + 1__0",
    "1 < 2 <=> 3",
    "1 == 1 != 0 == 0",
    r"q(a\\b\(c) eq q(a\b) . q(\() . q(c)",
    "qr(a)i eq q((?^i:a))",
    "q(N1) =~ qr(^n)i",
    "q(ab) =~ qr(a b)x",
    "q(é) =~ qr(^..$)",
    "q(b) =~ qr((?<=^)b(?!c))",
    r"q(abab) =~ qr(^(ab)\1$)",
    "0 ? 1 / 0 : 3",
    "not 0 + 1",
    "not(0) + 1",
    "not 1 || 1",
    "not 1 or 5",
    "2 * not 0 * 3",
    "1 && not not 7 ? 0 : 4",
    "1 ? not 0 : 5",
    "0 and 1 ? 2 : 3",
    "1 or 0 and 0",
    "(1 or 0) && 0",
    "absent // absent // 4",
    "0 // 1 || 2",
    "0 || absent // 2",
    "defined(absent) . 1",
    "max(q(4gb), 3) . 1 eq q(4gb1)",
    "max(q(1.0), 1, q(01)) . min(q(1.0), 1)",
    "int(-2.5) + int(q(7.9x))",
    "sum(sum(session_i_cpu) - session_i_cpu)",
]


@pytest.mark.parametrize("text", CORNERS)
def test_corners_equal_perl(perl, text):
    terms, sessions = {"cpu": 2, "host": "n1"}, [{"session_i_cpu": 3}, {"session_i_cpu": 4}]
    assert compile_policy(text).evaluate(terms, sessions) == perl.value(text, terms, sessions)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1 / 0", "division by zero"),
        ("(1 / 0 > 3) . q(x) ? 1 : 2", "division by zero"),
        ("(1 / 0) ** 0", "division by zero"),
        ("~(1 % 0)", "modulus zero"),
        ("max(1, 1 % 0)", "modulus zero"),
        ("sqrt(-1)", "the square root of a negative number"),
        ("log(0)", "the logarithm of a number that is not positive"),
        ("(-8) ** .5", "not a number"),
        ("q(nan) > 1", "not a number"),
        ("host =~ arg1", "a pattern is not valid"),
        ("arg0 =~ arg2", "a pattern went past its limit"),
        ("(arg3 . arg3) eq 1", "text is longer than 131072 characters"),
    ],
)
def test_a_failure_names_its_cause(text, cause):
    terms = {"arg0": "a" * 60 + "!", "arg1": "a)(b", "arg2": r"^(a|aa)+\1$", "arg3": "x" * 100_000}
    with pytest.raises(EvaluationError) as caught:
        compile_policy(text).evaluate(terms)
    assert caught.value.message == cause


@pytest.mark.parametrize("pattern", ["(?{ 1 })", "(*LIMIT_MATCH=99999999)a", "a" * 20_000])
def test_an_argument_cannot_run_code_or_lift_the_limit(pattern):
    with pytest.raises(EvaluationError, match="not valid"):
        compile_policy("host =~ arg0").evaluate({"host": "a", "arg0": pattern})


@pytest.mark.parametrize("pattern", [r"\Qa.b", "(?x) a . b # comment", ""])
def test_a_pattern_may_end_inside_a_quote_or_a_comment(pattern):
    assert compile_policy("host =~ arg0").evaluate({"host": "a.b", "arg0": pattern}) == 1


def test_a_term_with_no_value_is_one():
    assert compile_policy("never + arg7 + user_cpu + users + sum(user_i_cpu)").evaluate({}, [{}]) == 5


def test_given_terms_override_all_others():
    policy = compile_policy("random + round_robin + sessions + sum(session_i_cpu)")
    terms = {"random": 1000, "round_robin": 200, "sessions": 30, "session_i_cpu": 4}
    assert policy.evaluate(terms, [{"session_i_cpu": 9}]) == 1234


def test_random_is_drawn_for_each_host_from_1_to_100():
    assert set(compile_policy("random").evaluate_columns({}, 5000)) == set(range(1, 101))


def test_columns_of_numbers_text_and_single_values():
    policy = compile_policy("kind eq q(a) ? weight / size : size", terms=["kind", "size", "weight"])
    values = policy.evaluate_columns(
        {"kind": ["a", "b", "a"] * 200, "size": [2, "7x", 0] * 200, "weight": 3}, 600
    )
    assert values[597:599] == [1.5, 7]
    assert failure_cause(values[599]) == "division by zero"


def test_text_counts_for_the_number_it_begins_with():
    assert [number(text) for text in (" 12 ", "4gb", "0x10", "+.5e1x", "1e", "1_0", "٣")] == [
        12,
        4,
        0,
        5,
        1,
        1,
        0,
    ]
