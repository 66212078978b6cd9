"""The table's and the policies' property tests, with the extension built under AddressSanitizer and UBSan."""

import pytest

from tests.fuzz import sanitized

TESTS = [
    "tests/policy/test_program.py::test_values_follow_the_table_as_it_changes",
    "tests/policy/test_program.py::test_across_blocks_moves_and_compaction",
    "tests/policy/test_meaning.py::test_the_evaluator_equals_the_tree_walk",
    "tests/policy/test_meaning.py::test_a_failure_names_its_cause",
    "tests/balancer/test_choice.py::test_ties_are_broken_uniformly_across_blocks",
    "tests/balancer/test_choice.py::test_ended_sessions_make_averages_with_peak_memory_and_ranks",
]


@pytest.fixture(scope="module")
def build(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sanitized")
    sanitized.build(folder)
    return folder


def test_the_property_tests_are_clean(build):
    options = ["-qs", "-p", "no:cacheprovider"]  # a sanitizer's last words must not be captured
    code = f"import pytest; sys.exit(pytest.main({options + TESTS}))"
    done = sanitized.run(build, code, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-4000:] + done.stdout[-4000:]


def test_a_write_past_a_column_is_caught(build):
    # The table trusts its columns to be as long as it made them.
    code = """
from array import array
from ballast.ext.evaluator import Table
table = Table()
table.add_rows(100)
table.host_column("cpu")[:] = array("d", [0] * 50)
table.set_terms(60, {"cpu": 1.0}, True)
"""
    done = sanitized.run(build, code, capture_output=True, text=True)
    assert done.returncode and "AddressSanitizer: heap-buffer-overflow" in done.stderr, done.stderr


def test_an_overflow_is_caught(build):
    code = "from ballast.ext.evaluator import Table; t = Table(); t.add_rows(1); t.add_rows(2**31 - 1)"
    done = sanitized.run(build, code, capture_output=True, text=True)
    assert done.returncode and "runtime error: signed integer overflow" in done.stderr, done.stderr
