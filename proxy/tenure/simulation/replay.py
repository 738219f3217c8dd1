"""Replays requests through the product's controller, on a virtual clock.

The proxy ticks by the wall clock. A trace may have any time scale, so a tick comes here after a
number of requests and expiries that is a small share of the stored objects.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Mapping
from itertools import islice
from typing import cast

from tenure.config.control import build_plan
from tenure.config.settings import Settings
from tenure.control.controller import BATCH, Controller
from tenure.control.plan import DEFAULT_CLASS, Plan
from tenure.simulation.replay_results import Counts, ReplayResult, Series
from tenure.simulation.replay_store import ReplayObject, ReplayStore

TraceRequest = tuple[float, Hashable, int, str, float]
"""Time, key, size, publisher and origin seconds."""

_TICKS_PER_TURNOVER = 16
_TICK_EVENTS = (4, 500)


def replay(
    requests: Iterable[TraceRequest],
    settings: Settings,
    *,
    warmup: int = 0,
    per_object: bool = False,
) -> ReplayResult:
    """The first `warmup` requests fill the cache and are not counted."""
    plan = build_plan(settings.cache, settings.control, settings.classes, settings.publishers)
    classifier = settings.classifier()
    engine = Replay(plan, classifier.own, settings.cache.object_size_limit)
    engine.class_of = classifier.of_key
    remaining = iter(requests)
    engine.feed(islice(remaining, warmup))
    engine.start_counting(per_object)
    engine.feed(remaining)
    return engine.result()


class Replay:
    def __init__(self, plan: Plan, classes: Mapping[str, str], object_size_limit: int) -> None:
        self.controller = Controller(plan)
        self.store = ReplayStore(plan.in_objects)
        self.store.history_limit = self.controller.history_limit
        self.on_tick: Callable[[float], None] | None = None
        self.class_of: Callable[[str, Hashable], str]
        self.class_of = lambda name, _: classes.get(name, DEFAULT_CLASS)
        self._plan, self._size_limit = plan, object_size_limit
        self._series = Series()
        self._now = -math.inf
        self._until_tick = 1
        self._earlier_requests = 0
        self._counts: dict[str, Counts] = {}
        self.start_counting(per_object=False)

    def start_counting(self, per_object: bool) -> None:
        self._earlier_requests += sum(each.requests for each in self._counts.values())
        self._counts = defaultdict(Counts)
        self._per_object: dict[Hashable, list[int]] | None = {} if per_object else None
        self._evictions = self._expiries = self._too_large = 0
        self._ticked = self._now
        self._seconds = self._alpha_seconds = 0.0
        self._space_seconds: dict[str, float] = defaultdict(float)

    def feed(self, requests: Iterable[TraceRequest]) -> None:
        objects, heap, queue = self.store.objects, self.store.heap, self.store.queue
        record_requests, counts, per_object = (
            self.controller.record_requests,
            self._counts,
            self._per_object,
        )
        now = self._now
        for now, key, size, publisher, origin_seconds in requests:
            if heap and heap[0][0] <= now:
                self._expire(now)
            tally = counts[publisher]
            tally.requests += 1
            tally.bytes += size
            tracked = objects.get(key)
            if tracked is None:
                self._miss(now, key, size, publisher, origin_seconds)
            else:
                tally.hits += 1
                tally.hit_bytes += size
                record_requests(tracked, now, True)
                if tracked.deadline < tracked.queued:
                    queue(tracked)
            if per_object is not None:
                pair = per_object.get(key) or per_object.setdefault(key, [0, 0])
                pair[0] += 1
                pair[1] += tracked is not None
            self._until_tick -= 1
            if self._until_tick <= 0:
                self._tick(now)
        self._now = now

    def result(self) -> ReplayResult:
        spaces = self._measure(self._now)
        publishers = dict(self._counts)
        for name, space in spaces.items():
            mean = self._space_seconds[name] / self._seconds if self._seconds else space
            publishers.setdefault(name, Counts()).occupancy_mean = mean
        controller = self.controller
        alpha = self._alpha_seconds / self._seconds if self._seconds else controller.alpha
        publisher_states = {
            name: controller.publisher_state(name) for name in self._plan.guarantees
        }
        return ReplayResult(
            total=Counts.total(publishers.values()),
            publishers=publishers,
            alpha_mean=alpha,
            target=self._plan.target_at(alpha),
            evictions=self._evictions,
            expiries=self._expiries,
            too_large=self._too_large,
            history_records=self.store.history_records,
            series=self._series.samples,
            publisher_states={
                name: each for name, each in publisher_states.items() if each is not None
            },
            per_object=self._per_object or {},
        )

    def _miss(self, now: float, key: Hashable, size: int, publisher: str, seconds: float) -> None:
        if size > self._size_limit:
            self._too_large += 1
            return
        store = self.store
        tracked = store.recall(key)
        if tracked is None:
            tracked = ReplayObject(key, publisher, self.class_of(publisher, key), size)
        tracked.size, tracked.origin_seconds, tracked.deadline = size, seconds, -math.inf
        self.controller.record_requests(tracked, now, False)
        needed = store.space + self._plan.space(size) - self._plan.capacity
        if tracked.deadline > now and (needed <= 0 or self._evict_for(tracked, needed, now)):
            store.add(tracked)
        else:
            store.remember(tracked)

    def _evict_for(self, newcomer: ReplayObject, needed: int, now: float) -> bool:
        store = self.store
        taken: list[ReplayObject] = []
        victims = self.controller.choose_victims(
            newcomer, needed, store.soonest(needed, taken), now
        )
        for victim in victims or ():
            store.remove(cast(ReplayObject, victim))
        for tracked in taken:
            if tracked.ticket:
                store.queue(tracked)
        self._evictions += 1 if victims is None else len(victims)
        return victims is not None

    def _expire(self, now: float) -> None:
        while (tracked := self.store.pop_due(now)) is not None:
            deadline = tracked.deadline
            self._expired(tracked)
            self._until_tick -= 1
            if self._until_tick <= 0:
                self._tick(max(deadline, self._ticked))

    def _expired(self, tracked: ReplayObject) -> None:
        self.store.remove(tracked)
        self.controller.note_expired(tracked.publisher)
        self._expiries += 1

    def _tick(self, now: float) -> None:
        controller, store = self.controller, self.store
        spaces = self._measure(now)
        if self._series.is_due():
            requests = self._earlier_requests + sum(each.requests for each in self._counts.values())
            self._series.add(now, requests, controller.alpha, spaces)
        if self.on_tick is not None:
            self.on_tick(now)
        controller.step(controller.take_observations(), self._occupancy, now)
        if controller.wants_batch:
            self._reprice(now)
        store.history_limit = controller.history_limit
        store.compact()
        least, most = _TICK_EVENTS
        events = max(len(store.objects) // _TICKS_PER_TURNOVER, len(spaces))
        self._until_tick = max(least, min(most, events))

    def _reprice(self, now: float) -> None:
        batch, last = self.store.scan(BATCH)
        for tracked in cast(list[ReplayObject], self.controller.reprice(batch, now, last=last)):
            if tracked.deadline <= now:
                self._expired(tracked)
            elif tracked.deadline < tracked.queued:
                self.store.queue(tracked)

    def _measure(self, now: float) -> dict[str, int]:
        self._occupancy = self.store.occupancy()
        column = 1 if self._plan.in_objects else 0
        spaces = {name: held[column] for name, held in self._occupancy.items()}
        if -math.inf < self._ticked < now:
            elapsed = now - self._ticked
            self._seconds += elapsed
            self._alpha_seconds += self.controller.alpha * elapsed
            for name, space in spaces.items():
                self._space_seconds[name] += space * elapsed
        self._ticked = now
        return spaces
