import pytest

from ballast.common.errors import BallastError
from ballast.fleet.scale.groups import AwsOptions, HealthCheck, parse_groups, read_groups
from ballast.fleet.yamlfile import parse_yaml
from tests.fleet.scale.objects import groups, groups_text
from tests.support import ROOT, SAVED_FORMS

EXAMPLE = ROOT / "conf/scale/nodegroups.yaml"


def test_every_key_is_read():
    aws = {
        "launch_template_id": "lt-1",
        "launch_template_version": 1,
        "lifecycle": "spot",
        "fleet_instance_ready_timeout": "90s",
        "instance_type_overrides": ["t3.large"],
        "resource_tagging": True,
    }
    changes = {
        "aws": aws,
        "scale_up_cool_down_timeout": "10m",
        "taint_effect": "NoExecute",
        "dry_mode": True,
        "max_node_age": "24h",
        "scale_up_threshold_percent": 150,
        "unhealthy_node_grace_period": "5m",
        "health_check_newest_nodes_percent": 50,
    }
    [group], warnings = parse_groups(parse_yaml(groups_text(changes)))
    assert warnings == []
    assert group.aws == AwsOptions("lt-1", "1", "spot", 90, ("t3.large",), True)
    assert group.health == HealthCheck(300, 50, 0)
    assert (group.taint_effect, group.dry_mode, group.max_node_age) == ("NoExecute", True, 86400)


def test_empty_values_are_unset():
    [group] = groups({"max_node_age": "", "taint_effect": "", "min_nodes": None, "max_nodes": None})
    assert (group.max_node_age, group.taint_effect, group.max_nodes) == (0, "NoSchedule", 0)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"name": ""}, '"name" is missing'),
        ({"min_nodes": 30}, "max_nodes must be above min_nodes, which is 30"),
        ({"max_nodes": 0}, "max_nodes must be above min_nodes"),
        ({"taint_lower_capacity_threshold_percent": 0}, "from 1"),
        ({"taint_upper_capacity_threshold_percent": 10}, "must be above taint_lower"),
        ({"scale_up_threshold_percent": 40}, "must be above taint_upper"),
        ({"scale_up_threshold_percent": 70.5}, "whole number"),
        ({"slow_node_removal_rate": -1}, "from 0"),
        ({"slow_node_removal_rate": 6}, "at least slow_node_removal_rate"),
        ({"scale_up_cool_down_period": "0"}, "above zero"),
        ({"scale_up_cool_down_period": 120}, "expected a duration"),
        ({"soft_delete_grace_period": "10m"}, "must be above soft"),
        ({"taint_effect": "NoShedule"}, 'did you mean "NoSchedule"'),
        ({"unhealthy_node_grace_period": "5m"}, "health_check_newest_nodes_percent"),
        ({"aws": {"lifecycle": "cheap"}}, "aws.lifecycle"),
        ({"aws": "yes"}, "expected a mapping"),
    ],
)
def test_one_fault_gives_one_error_with_its_line(change, words):
    with pytest.raises(BallastError) as caught:
        groups(change)
    assert words in caught.value.render()
    assert caught.value.render().count("error: ") == 1
    assert caught.value.place.line


def test_all_faults_are_listed():
    with pytest.raises(BallastError) as caught:
        groups({"label_key": None, "max_node_age": "1d"}, {})
    assert caught.value.render().count("error: ") == 3
    assert 'the name "batch" is taken' in caught.value.render()


def test_an_unknown_key_draws_a_warning():
    _, [warning] = parse_groups(parse_yaml(groups_text({"scale_on_strave": True})))
    assert 'did you mean "scale_on_starve"' in str(warning)


@pytest.mark.parametrize("form", SAVED_FORMS)
def test_saved_forms(form, tmp_path):
    (tmp_path / "groups").write_bytes(SAVED_FORMS[form](EXAMPLE.read_text()))
    assert read_groups(str(tmp_path / "groups")) == read_groups(str(EXAMPLE))
