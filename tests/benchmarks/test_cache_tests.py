import pytest

from benchmarks.cache_tests import Outcome, install_suite, run_suite, score, suite_origin
from tests.support.programs import require


@pytest.fixture(scope="module")
def suite():
    require("node")
    require("npm")
    return install_suite()


def test_tenure_passes_http_cache_tests_on_default_settings(suite):
    outcomes = run_suite(suite, "tenure")
    required, optimal = score(outcomes, "required"), score(outcomes, "optimal")
    assert (required.total, optimal.total) == (119, 86)
    assert len(required.failures) <= 2, required.failures
    assert optimal.passed >= 0.9 * optimal.total, optimal.failures


def test_the_suites_server_listens_on_loopback_only(suite):
    with suite_origin(suite) as origin:
        origin.wait_for_output("Listening")
        assert f"Listening on http://127.0.0.1:{origin.port}/" in origin.output()


def test_a_test_fails_with_what_it_depends_on_and_excluded_ones_do_not_count():
    outcomes = [
        Outcome("base", "check", [], ["Assertion", "no"]),
        Outcome("built-on-it", "required", ["base"], True),
        Outcome("alone", "required", [], True),
        Outcome("age-parse-float", "required", [], ["Assertion", "no"]),
    ]
    required = score({outcome.id: outcome for outcome in outcomes}, "required")
    assert (required.total, required.failures) == (2, {"built-on-it": "depends on base"})
