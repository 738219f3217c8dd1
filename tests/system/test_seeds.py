"""About a minute of the whole-system test. `python -m tests.system` runs fresh seeds for longer."""

import pytest

from tests.system.plan import NODE_EVENTS, STORE_EVENTS, draw
from tests.system.run import run_seed

SEEDS = (4104, 2708, 4546, 2977, 4572)


@pytest.mark.timeout(300)
@pytest.mark.parametrize("seed", SEEDS)
def test_every_response_agrees_with_the_model(seed):
    report = run_seed(seed)

    if report.failures:
        pytest.fail(str(report), pytrace=False)
    assert report.counts["hits"]
    assert report.counts["response: POST 204"]


def test_the_seeds_cover_every_topology_and_event():
    """A change to the plan changes what a seed draws. If this fails, choose other seeds."""
    setups = [draw(seed).setup for seed in SEEDS]

    assert {setup.topology for setup in setups} == set(STORE_EVENTS)
    events = {event for setup in setups for event in setup.events}
    assert events >= set(NODE_EVENTS).union(*STORE_EVENTS.values())
    assert any(each.topology == "sentinel" and "planned_failover" in each.events for each in setups)
    assert any(each.origin_scheme == "https" and not each.origin_keeps_alive for each in setups)
