import pytest

from ballast.balancer.rules import read_alias
from ballast.common.config import Config
from ballast.policy import PolicyError, compile_policy
from ballast.policy.catalogue import TERMS, Scope
from ballast.policy.tree import MAX_DEPTH, MAX_LENGTH, MAX_TOKENS
from tests.support import reference


def error_of(text, **options):
    with pytest.raises(PolicyError) as caught:
        compile_policy(text, **options)
    return caught.value


def test_an_unknown_term_is_a_warning():
    [warning] = compile_policy("cpu * rma + users", "policy_login").warnings
    assert warning.render() == (
        'warning: policy_login, column 7: unknown term "rma"\n'
        "    cpu * rma + users\n"
        "          ^^^\n"
        'hint: did you mean "ram"? If a hook reports "rma", nothing needs to change.'
    )


def test_an_error_names_the_line_of_the_file_that_holds_it():
    config = Config("rc", "# pools\npolicy_login cpu + \\\n\n  # why\n\t2 * user_i_cpu  # oops\n")
    with pytest.raises(PolicyError) as caught:
        read_alias(config, "login")
    assert caught.value.render() == (
        'error: rc:5: policy_login, column 6: "user_i_cpu" can be used only inside sum() or product()\n'
        "     2 * user_i_cpu  # oops\n"
        "         ^^^^^^^^^^\n"
        "hint: it has a value for each session, so write for example: sum(user_i_cpu)"
    )


def test_a_long_line_is_cut_around_the_fault():
    lines = error_of("cpu + " * 40 + "$x" + " + cpu" * 40).render().split("\n")
    assert len(lines[1]) <= 80
    assert lines[1][lines[2].index("^") :].startswith("$x")


@pytest.mark.parametrize(
    ("text", "column", "message", "hint"),
    [
        ("", 1, "the policy is empty", "such as"),
        ("cpu +", 6, "the policy ends too soon", "add a value"),
        ("cpu ? 1", 8, "the policy ends too soon", '": value"'),
        ("2 * (cpu + 1", 5, 'this "(" is never closed', 'add ")"'),
        ("cpu)", 4, 'unexpected ")"', "closes nothing"),
        ("cpu ram", 5, 'unexpected "ram"', "operator is missing"),
        ("cpu * * 2", 7, 'unexpected "*"', "value is missing"),
        ("$cpu", 1, 'unexpected "$cpu"', "bare name"),
        ('host eq "n1"', 9, 'unexpected """', "q(text)"),
        ("host =~ /n1/", 9, 'unexpected "/"', "qr(pattern)"),
        ("host eq q|n1|", 9, 'unexpected "q"', "parentheses only"),
        ("host eq q(n1", 9, "this quote is never closed", "close it"),
        ("cpu = 1", 5, 'unexpected "="', "=="),
        ("defined weight", 9, 'unexpected "weight"', "write defined(weight)"),
        ("mem > 8gb", 8, 'unexpected "gb"', "write a size as 8G"),
        ("uptime > 10m", 12, 'unexpected "m"', "write a size as 10M, or a time in seconds, as 600"),
        ("uptime > 1h30m", 11, 'unexpected "h30m"', "write a time in seconds, as 5400"),
        ("cpu_percent > 90% ? 1 : 0", 19, 'unexpected "?"', "write a percentage as a plain number"),
        ("mem > 512 MiB", 11, 'unexpected "MiB"', "write a size as 512M"),
        ("max()", 1, "max() needs a value", "max(expression)"),
        ("int(1,5)", 7, "int() takes one value", "decimal point"),
        ("max(1 + not 0, 2)", 5, '"and", "or" and "not" bind more loosely than a comma', "(1 + not 0)"),
        ("1--1", 2, 'unexpected "--"', "space"),
        ("1 <=> 2 <=> 3", 9, 'unexpected "<=>"', "parentheses"),
        ("09", 1, '"09" is not a number', "octal"),
        ("client_ip eq 10.0.0.1", 14, "a number has at most one point", "q(10.0.0.1)"),
        ("summ(1)", 1, 'unknown function "summ"', '"sum"'),
        ("system(q(id))", 1, 'unknown function "system"', "abs()"),
        ("`id`", 1, 'unexpected "`"', "no statements"),
        ("1; 2", 2, 'unexpected ";"', "no statements"),
        ("abs + 1", 1, "abs is a function", "abs(expression)"),
        ("host =~ qr((?{ system 1 }))", 9, "a pattern cannot run code", "load_hook"),
        ("host =~ qr([a)", 9, "bad pattern: missing terminating ] for character class", "special character"),
    ],
)
def test_errors_point_at_the_fault_and_say_what_to_do(text, column, message, hint):
    error = error_of(text)
    assert (error.place.column, error.message) == (column, message)
    assert hint in error.hint


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("host == q(n1)", "== compares numbers, and a word counts as 0"),
        ("arg0 =~ qr(^|,) . host", "the match is made before the text is joined"),
    ],
)
def test_likely_slips_draw_a_warning(text, message):
    assert [warning.message for warning in compile_policy(text).warnings] == [message]


def test_a_caller_with_terms_of_its_own_gets_errors_for_others():
    assert error_of("wieght * 2", terms=["weight"]).hint == 'did you mean "weight"?'
    assert "login sessions" in error_of("sum(1)", terms=["weight"]).message


def test_limits():
    assert "longer than" in error_of("q(" + "x" * MAX_LENGTH + ")").message
    assert "tokens" in error_of("(" * MAX_TOKENS + "1" + ")" * MAX_TOKENS).message
    assert "nests" in error_of("- " * MAX_DEPTH + "1").message


@pytest.mark.parametrize(
    ("opening", "closing", "value"),
    [
        ("host eq q(x) ? 2 : ", "", 1),
        ("0 || (", ")", 1),
        ("sum(", ")", 1),
        ("0 < (", ") < 2", 1),
        ("~ ~ ", "", 1),
    ],
)
def test_the_deepest_policies_compile_and_run_in_linear_time(opening, closing, value):
    depth = MAX_DEPTH // 2 - 2
    assert compile_policy(opening * depth + "cpu" + closing * depth).evaluate({"host": "n1"}, [{}]) == value


def test_every_term_compiles_without_a_warning():
    for term in TERMS.values():
        policy = compile_policy(f"sum({term.name})" if term.scope is Scope.SESSION else term.name)
        assert policy.warnings == []


def test_the_catalogue_has_every_term_of_the_specification():
    text = reference("spec/ballast-policies.txt").read_text()
    section = text[text.index("3. Terms\n") : text.index("4. Conditional Policies")]
    names = {line.strip() for line in section.splitlines() if line.strip().isidentifier() and line[12] != " "}
    names = {name for name in names if f"\n            {name}\n" in section}
    assert len(names) == 120
    assert names - set(TERMS) == set()
