"""About a minute of the whole-system test. `python -m tests.system` runs fresh seeds for longer."""

import pytest

from tests.system.codings import CODINGS
from tests.system.plan import NODE_EVENTS, STORE_EVENTS, draw
from tests.system.run import run_seed

SEEDS = (4104, 2708, 4546, 2977, 4572)


@pytest.mark.timeout(300)
@pytest.mark.parametrize("seed", SEEDS)
def test_every_response_agrees_with_the_model(seed):
    report = run_seed(seed)

    if report.failures:
        pytest.fail(str(report), pytrace=False)
    setup = report.plan.setup
    expected = {
        "hits": True,
        "response: POST 204": True,
        "stream: fast": setup.http2,
        "response: assembled": setup.esi,
        "coding: Tenure's gzip": setup.compress,
        "hits with a tracker": setup.cleaning,
    }
    assert [name for name in expected if expected[name] and not report.counts[name]] == []


def test_the_seeds_cover_every_topology_and_event():
    """A change to the plan changes what a seed draws. If this fails, choose other seeds."""
    setups = [draw(seed).setup for seed in SEEDS]

    assert {setup.topology for setup in setups} == set(STORE_EVENTS)
    events = {event for setup in setups for event in setup.events}
    assert events >= set(NODE_EVENTS).union(*STORE_EVENTS.values())
    assert any(each.topology == "sentinel" and "planned_failover" in each.events for each in setups)
    assert any(each.origin_scheme == "https" and not each.origin_keeps_alive for each in setups)


def test_the_seeds_cover_every_feature():
    plans = [draw(seed) for seed in SEEDS]
    setups = [plan.setup for plan in plans]
    resources = [resource for plan in plans for resource in plan.edited]

    assert {each.origin_scheme for each in setups} == {"http", "https", "unix"}
    assert {each.cleaning for each in setups} == {None, "drop", "keep"}
    assert {each.compress for each in setups if each.esi} == {None, "public", "all"}
    assert {"http", "https"} == {s for each in setups if each.http2 for s in each.client_schemes}
    assert any(each.http2 and each.access_log and "restart" in each.events for each in setups)
    assert any(each.renews_certificates and each.workers > 1 for each in setups)
    assert {each.coding for each in resources if each.death_rate} >= set(CODINGS)
    assert any(each.always_coded for each in resources)
    assert any(each.includes and each.coding for each in resources)
    assert any(each.policy == "no-transform" for each in resources)
