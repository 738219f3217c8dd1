import time

import pytest

from tenure.store.fleet.clock import FleetClock


async def test_a_node_whose_clock_is_an_hour_out_follows_redis(stores, monkeypatch):
    true_time = time.time
    with monkeypatch.context() as patch:
        patch.setattr(time, "time", lambda: true_time() + 3600)
        skewed = await stores.open()

    assert skewed.clock.now() == pytest.approx(stores.first.clock.now(), abs=5)


def test_a_slow_round_trip_does_not_move_a_clock_that_it_agrees_with():
    clock = FleetClock()
    offset = clock.now() - time.monotonic()

    clock.adjust(100 + offset, sent=99.9, received=160)

    assert clock.now() - time.monotonic() == pytest.approx(offset, abs=1)
