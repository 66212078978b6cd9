import re

import pytest

from ballast.common.errors import BallastError
from ballast.fleet.rank.rules import DEFAULT_METRIC, DEFAULT_TARGET, parse_rules, read_rules
from tests.fleet.rank.builders import metrics, order, ranked, service, sla, target
from tests.support import ROOT, SAVED_FORMS, reference

EXAMPLE = ROOT / "conf/rank/rules"
DROOLS = """package org.example;
rule "Mine" when $sla : Sla() then
  for (Target x : $sla.services.get(0).targets) {
    float weight = $sla.slaNormalizations.getByName(x.type);  // by type
    double cap = 2 + 3;
    $sla.rank += ((x.restrictions.userLimit < Double.POSITIVE_INFINITY ? x.restrictions.userLimit : 50)
      + 0.5f * x.restrictions.totalGuaranteed) * weight * cap;
  }
end
"""


@pytest.mark.parametrize("form", SAVED_FORMS)
def test_the_example_holds_the_defaults(form, tmp_path):
    (tmp_path / "rules").write_bytes(SAVED_FORMS[form](EXAMPLE.read_text()))
    rules = read_rules(str(tmp_path / "rules"))
    assert (rules.target.text, rules.metric.text, rules.all_services) == (
        DEFAULT_TARGET,
        DEFAULT_METRIC,
        False,
    )


def test_the_examples_in_its_comments():
    rules = "\n".join(re.findall(r"^#   (.*)", EXAMPLE.read_text(), re.MULTILINE))
    down = [metrics("a", ("general occi api availability", 0))]
    assert order(ranked(sla("a", target(user_guaranteed=4)), monitoring=down, rules=rules)) == [("a", -9996)]


@pytest.mark.parametrize(
    ("rules", "ranks"),
    [
        ("target total_unlimited + 10 * user_unlimited + infinity_value", [1010, 2022]),
        ("target (type eq q(num_cpus)) + 10 * (unit eq q(none))", [10, 21]),
        ("target (provider eq q(b)) + 10 * (customer eq q(lab))", [10, 22]),
        ("target service_type eq q(storage)", [0, 1]),
        ("target 7", [7, 14]),
        ("target 0\nmetric (name eq q(OCCI_CreateVM_Result)) * value * (provider eq q(b))", [0, 3]),
    ],
)
def test_every_term(rules, ranks):
    second = sla("b", services=[service(target("Num CPUs")), service(target(), kind="storage")])
    blocks = [metrics(name, ("occi createvm result", 3 * ("metric" in rules))) for name in "ab"]
    ranking = ranked(
        sla("a", target(total_limit=0)), second, monitoring=blocks, rules=f"services all\n{rules}"
    )
    assert sorted(order(ranking)) == list(zip("ab", ranks, strict=True))


def test_a_rule_that_fails_unranks_only_that_provider():
    ranking = ranked(
        sla("a", target()), sla("b", target(user_guaranteed=2)), rules="target 1 / user_guaranteed"
    )
    assert order(ranking) == [("b", 0.5), ("a", 'the target rule fails on "public_ip": division by zero')]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("\ntarget totl_limit", r'(?s)rules:2: target, column 8.*\^\^\^.*did you mean "total_limit"'),
        ("metric total_limit", "unknown term"),
        ("traget 1", 'did you mean "target"'),
        ("target 1\ntarget 2", "set twice"),
        ("metric", "has no value"),
        ("services some", "first or all"),
    ],
)
def test_bad_rules(text, words):
    with pytest.raises(BallastError) as caught:
        parse_rules(text, "rules")
    assert re.search(words, caught.value.render())


def suggested(drools):
    with pytest.raises(BallastError, match="Drools") as caught:
        parse_rules(drools, "rules.drl")
    lead, *rule, _ = caught.value.hint.split("\n")
    return lead, "\n".join(rule)


def test_a_drools_rule_is_translated():
    lead, rule = suggested(DROOLS)
    assert "instead" in lead
    slas = sla("a", target(total_guaranteed=4)), sla("b", target(user_limit=1))
    assert order(ranked(*slas, rules=rule)) == [("a", 260), ("b", 5)]


def test_the_default_drools_rule_translates_to_ours():
    text = reference("spec/provider-ranker.txt").read_text()
    lead, rule = suggested(text[text.index("package org") : text.index("\nend\n") + 5])
    assert ("instead" in lead, parse_rules(rule, "rules").target.text) == (True, DEFAULT_TARGET)


@pytest.mark.parametrize(
    "text",
    [DROOLS.replace("$sla.rank", "if (cap > 1) $sla.rank"), DROOLS.replace("* cap", "* Math.PI"), DROOLS * 2],
)
def test_other_drools_rules_get_the_default_to_adapt(text):
    lead, rule = suggested(text)
    assert ("to adapt" in lead, parse_rules(rule, "rules").target.text) == (True, DEFAULT_TARGET)
