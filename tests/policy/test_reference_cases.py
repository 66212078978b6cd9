import json

import pytest

from ballast.policy import EvaluationError, compile_policy
from tests.policy.walk import walk
from tests.support import reference


@pytest.mark.parametrize("route", ["evaluator", "walk"])
def test_every_case_has_the_value_that_perl_gives(route):
    cases = [json.loads(line) for line in reference("login/policy-cases.jsonl").read_text().splitlines()]
    wrong = []
    for case in cases:
        policy = compile_policy(case["policy"])
        try:
            if route == "walk":
                got = walk(policy.tree, case["terms"], case.get("sessions", []))
            else:
                got = policy.evaluate(case["terms"], case.get("sessions"))
        except EvaluationError as error:
            got = "Illegal " + error.message
        if got != (case.get("error") or pytest.approx(case["value"], rel=1e-14, abs=0)):
            wrong.append((case, got))
    assert len(cases) > 1000
    assert wrong == []
