"""The controller as the proxy drives it: records as bytes, hits in batches, ticks by the clock."""

import math
from collections import defaultdict
from itertools import groupby, islice
from statistics import mean

import msgspec
import pytest

from tenure.control.controller import Controller
from tenure.control.observations import Observations, Occupancy
from tenure.simulation.workloads import Workload
from tests.support.control import engine, plan, tracked_object, traffic

EPOCH = 1.8e9


class Fleet:
    """Two workers and a leader that share nothing but bytes."""

    def __init__(self, chosen):
        self.plan = chosen
        self.workers = [Controller(chosen), Controller(chosen)]
        self.state = None
        self.records, self.deadlines = {}, {}

    def load(self, key):
        return tracked_object(
            key, deadline=self.deadlines.get(key, 0.0), history=self.records.get(key)
        )

    def record_requests(self, key, *arguments):
        loaded = self.load(key)
        self.workers[int(key) % 2].record_requests(loaded, *arguments)
        self.records[key], self.deadlines[key] = loaded.pack_history(), loaded.deadline

    def serve(self, requests):
        hits = defaultdict(list)
        for now, key, *_ in requests:
            if self.deadlines.get(key, 0) > now:
                hits[key].append(now)
                continue
            if self.deadlines.pop(key, None):
                self.workers[0].note_expired("default")
            self.record_requests(key, now, False)
        for key, times in hits.items():
            self.record_requests(key, times[-1], True, len(times), times[0])
        return sum(map(len, hits.values()))

    def tick(self, now):
        for key in [key for key, deadline in self.deadlines.items() if deadline <= now]:
            del self.deadlines[key]
            self.workers[0].note_expired("default")
        leader, seen, count = Controller(self.plan, self.state), Observations(), len(self.deadlines)
        for worker in self.workers:
            seen.merge(Observations.from_bytes(worker.take_observations().to_bytes()))
        leader.step(seen, {"default": Occupancy(count, count)}, now)
        if leader.wants_batch:
            for changed in leader.reprice(list(map(self.load, self.deadlines)), now, last=True):
                self.deadlines[changed.key] = changed.deadline
        self.state = leader.to_bytes()
        assert all(worker.adopt(self.state) for worker in self.workers)
        return count


@pytest.mark.parametrize("rate", [100, 800, 3000])
def test_a_fleet_with_a_new_leader_at_every_tick_reaches_the_papers_figures(rate):
    fleet = Fleet(plan("1500objects", headroom=0.5))
    workload = Workload(requests=24_000, rate=rate, start=EPOCH)
    ticks = []
    for tenth, group in groupby(workload, lambda request: math.ceil(request[0] * 10)):
        requests = list(group)
        ticks.append((len(requests), fleet.serve(requests), fleet.tick(tenth / 10)))
    requests, hits, occupancy = zip(*ticks[len(ticks) // 2 :], strict=True)
    assert sum(hits) / sum(requests) == pytest.approx(0.437, abs=0.02)
    assert mean(occupancy) == pytest.approx(1000, rel=0.03)


def warm(*arguments, **keywords):
    replay = engine(*arguments, **keywords)
    requests = list(traffic(requests=3000))
    replay.feed(requests)
    return replay.controller, requests[-1][0]


def test_a_cold_cache_keeps_everything_for_the_longest_timer():
    offered = tracked_object()
    Controller(plan(utility="lfu", control={"max_timer": "1h"})).record_requests(
        offered, EPOCH, False
    )
    assert offered.deadline == EPOCH + 3600


@pytest.mark.parametrize(("utility", "extension"), [("lru", 5), ("fifo", 0)])
def test_a_hit_restarts_only_a_reset_timer(utility, extension):
    controller, now = warm(utility=utility)
    offered = tracked_object()
    controller.record_requests(offered, now, False)
    assert offered.deadline == pytest.approx(now + 1 / controller.alpha)
    controller.record_requests(offered, now + 5, True)
    assert offered.deadline == pytest.approx(now + extension + 1 / controller.alpha)


def test_late_hits_and_refreshes_leave_the_deadline_alone():
    controller, now = warm()
    stored = tracked_object()
    controller.record_requests(stored, now, False)
    deadline = stored.deadline
    controller.record_requests(stored, now - 0.1, True, 3, now - 0.2)
    controller.record_requests(stored, now + 9, False, 0)
    assert stored.deadline == deadline


@pytest.mark.parametrize(
    ("hit_value", "ratio"), [("bytes", 1), ("request", 1 / 4), ("origin-time", 10 / 4)]
)
def test_the_cost_of_a_miss_scales_the_timer(hit_value, ratio):
    controller, now = warm(300, classes={"default": {"hit_value": hit_value}})
    small, large = tracked_object(size=1), tracked_object(size=4)
    small.origin_seconds, large.origin_seconds = 0.1, 1.0
    controller.record_requests(small, now, False)
    controller.record_requests(large, now, False)
    assert controller.timer(large) / controller.timer(small) == pytest.approx(ratio)


def test_a_new_weight_keeps_the_price_and_reprices_stored_objects():
    controller, now = warm()
    stored = tracked_object()
    controller.record_requests(stored, now, False)
    successor = Controller(plan(classes={"default": {"weight": 2}}), controller.to_bytes())
    assert successor.alpha == controller.alpha
    assert successor.wants_batch
    assert successor.reprice([stored], now, last=True) == [stored]
    assert stored.deadline == pytest.approx(now + 2 / controller.alpha)


def test_a_price_in_another_utilitys_units_is_dropped():
    controller, _ = warm()
    assert controller.alpha > 0
    assert Controller(plan(utility="max-min"), controller.to_bytes()).alpha == 0


def test_state_survives_fields_from_a_later_release_but_not_another_version():
    controller, _ = warm(utility="frecency")
    fields = msgspec.msgpack.decode(controller.to_bytes())
    follower = Controller(controller.plan)
    for unreadable in (b"", b"junk", msgspec.msgpack.encode(fields | {"version": 2})):
        assert not follower.adopt(unreadable)
    assert follower.adopt(msgspec.msgpack.encode(fields | {"later": 1}))
    assert follower.to_bytes() == controller.to_bytes()


def test_a_tick_without_traffic_moves_nothing():
    controller, now = warm()
    controller.take_observations()
    alpha = controller.alpha
    for tick in range(100):
        controller.step(Observations(), {"default": Occupancy(250, 250)}, now + tick)
    assert controller.alpha == pytest.approx(alpha)


def test_the_additive_step_is_the_papers():
    controller = Controller(plan("150objects", headroom=0.5, control={"additive_step": 1e-6}))
    for expected in (0.0, 1e-6 * 10 * 20, 2e-6 * 10 * 20):
        assert controller.alpha == pytest.approx(expected)
        for now, key, *_ in islice(traffic(), 10):
            controller.record_requests(tracked_object(key), now, False)
        controller.step(controller.take_observations(), {"default": Occupancy(120, 120)}, now)
