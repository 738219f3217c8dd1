"""The controller: every decision about what is kept, for the proxy and the simulator alike.

Every worker records requests, which sets timers at the prices that it last adopted, and reports its
observations. One leader steps the prices from all of them, and reprices stored objects in batches.
"""

import math
import zlib
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from functools import cache, partial

from tenure.control import fitting, frecency, leader, rates
from tenure.control.observations import Observations, Occupancy, Tally
from tenure.control.plan import Estimator, Plan
from tenure.control.pricing import Pricer, Prices
from tenure.control.state import ControllerState, PublisherState
from tenure.control.tracked import TrackedObject
from tenure.control.victims import RemainingValue, choose_victims, slack, timer_shortfall

BATCH = 1000
"""The most stored objects that a driver should pass to `reprice` at once."""

_LEAST_HISTORY = 200_000
_OVER_CAP_PRESSURE = 0.5
_NO_ROOM_PRESSURE = 0.3


class Controller:
    def __init__(self, plan: Plan, state: bytes | None = None) -> None:
        self.plan = plan
        self._state = ControllerState()
        self._seen = Observations(defaultdict(Tally))
        self._prices = Prices(plan)
        one_sample = plan.estimator is Estimator.ONE_SAMPLE
        self._note_gaps = rates.note_latest_gap if one_sample else rates.note_gaps
        self._digest = _digest(plan)
        self._watching_since = math.inf
        if not (state and self.adopt(state)):
            self._resume()

    @property
    def alpha(self) -> float:
        """The price. It is 0 while the cache has room for everything."""
        return leader.alpha_of(self._state.price, self._stiffness)

    @property
    def target(self) -> float:
        return self.plan.target_at(self.alpha)

    @property
    def market_price(self) -> float:
        """What publishers with a budget pay for a unit of space for an hour."""
        return self._state.market_price

    @property
    def turnover_seconds(self) -> float:
        """About how long it takes for as many objects to arrive as are stored."""
        return self._turnover

    @property
    def history_limit(self) -> int:
        """The most histories to keep for objects that are not stored, in both generations."""
        return self.plan.history or max(_LEAST_HISTORY, 2 * self._state.objects)

    def alpha_for(self, publisher: str) -> float:
        """Return α as the publisher's guarantees adjust it."""
        return leader.alpha_of(self._prices.own.get(publisher, self._state.price), self._stiffness)

    def publisher_state(self, publisher: str) -> PublisherState | None:
        return self._state.publisher_states.get(publisher)

    def timer(self, tracked: TrackedObject) -> float:
        """Return the whole timer that the object would get now."""
        return self._prices.timer(tracked)

    def record_requests(
        self,
        tracked: TrackedObject,
        now: float,
        hit: bool,
        count: int = 1,
        first: float | None = None,
    ) -> None:
        """Note `count` requests, from `first` to `now`, and set `tracked.deadline`.

        On a miss, a deadline that is not after `now` means that the object is not to be stored.
        """
        prices = self._prices
        pricer = prices.pricers.get(tracked.class_name) or prices.default
        price = prices.own.get(tracked.publisher, prices.common)
        tally = self._seen.tallies[tracked.publisher]
        tally.requests += count
        if hit:
            tally.hits += count
        elif count > 1:
            tally.hits += count - 1
        if self._counts_lru_usage or not pricer.factor:
            self._note_lru_usage(tracked, pricer, price, now, first)
        if not tracked.samples:
            self._note_first_request(tracked, pricer, tally, now, count or 1)
        elif count:
            self._note_requests(tracked, pricer, now, count, first)
        stored = hit or tracked.deadline > now
        price *= pricer.factor
        if pricer.steps_timers and price and count:
            pricer.step_timer(tracked, price, count - (not stored), not stored)
        if stored and not pricer.reset and tracked.deadline:
            return
        timer = pricer.timer(tracked, price) if price else math.inf
        longest = self.plan.max_timer
        # A refresh that nobody asked for does not restart a stored object's timer.
        tracked.began = began = tracked.last if count or stored else now
        tracked.deadline = began + (timer if timer < longest else longest)
        if not stored:
            self._admit(tracked, tally, now)

    def note_expired(self, publisher: str, count: int = 1) -> None:
        """Note that stored objects' timers have run out. Purges and evictions do not count."""
        self._seen.tallies[publisher].departures += count

    def remaining_values(self, now: float) -> RemainingValue:
        """Return a memoised function for `choose_victims`, to reuse for several newcomers."""
        return cache(partial(self._prices.remaining_value, now))

    def choose_victims(
        self,
        newcomer: TrackedObject | None,
        needed: int,
        candidates: Iterable[TrackedObject],
        now: float,
        remaining_value: RemainingValue | None = None,
    ) -> list[TrackedObject] | None:
        """Choose the objects to evict to free `needed` space. Candidates come in order of deadline.

        None means that the newcomer is not stored. With no newcomer, the list may free too little.
        """
        state = self._state
        prices = self._prices
        learnt = newcomer is not None and prices.common and prices.pricer(newcomer).learns
        remaining_value = (
            (remaining_value or partial(prices.remaining_value, now)) if learnt else None
        )
        victims = choose_victims(
            self.plan, state.publisher_states, newcomer, needed, candidates, remaining_value
        )
        for victim in victims or ():
            space = self.plan.space(victim.size)
            allowed = slack(state.objects) if prices.pricer(victim).learns else 0.0
            self._note_loss(victim, space, max(0.0, timer_shortfall(victim, now) - allowed))
            if victim.publisher in state.publisher_states:
                state.publisher_states[victim.publisher].spare -= space
        if victims is None and newcomer is not None:
            # Turning away a large object is no sign that the price is too low.
            space = min(self.plan.space(newcomer.size), int(state.space) // (state.objects or 1))
            self._note_loss(newcomer, space or 1, _NO_ROOM_PRESSURE)
        return victims

    def take_observations(self) -> Observations:
        seen, self._seen = self._seen, Observations(defaultdict(Tally))
        seen.tallies = dict(seen.tallies)
        for name, learner in self._prices.learners.items():
            if learner.cells:
                seen.reuse[name], learner.cells = learner.cells, {}
        return seen

    def step(self, seen: Observations, occupancy: Mapping[str, Occupancy], now: float) -> None:
        """Run one tick of the leader, on every worker's merged observations."""
        leader.step(self.plan, self._state, seen, occupancy, now)
        self._refresh()

    @property
    def wants_batch(self) -> bool:
        return self._state.repricings_left > 0 or fitting.wants_sample(self._state)

    def reprice(
        self, batch: Sequence[TrackedObject], now: float, *, last: bool
    ) -> list[TrackedObject]:
        """Take the scan's next stored objects, and return those whose deadline has changed.

        `last` says that the batch ends a pass. A deadline that is not after `now` is an expiry.
        """
        state = self._state
        if fitting.wants_sample(state) and (known := [each for each in batch if each.samples]):
            fitting.use_sample(self.plan, state, self._prices, known, now)
            state.repricings_left = max(state.repricings_left, 1)
            self._refresh()
        if state.repricings_left <= 0:
            return []
        state.repricings_left -= last
        changed, timer = [], self._prices.timer
        for tracked in batch:
            # An object whose history was lost counts as requested when observation began.
            if not tracked.samples:
                rates.note_first_request(tracked, min(now, self._watching_since), self._turnover)
            deadline = tracked.began + timer(tracked)
            if deadline != tracked.deadline:
                tracked.deadline = deadline
                changed.append(tracked)
                state.expired_by_repricing += deadline <= now
        return changed

    def to_bytes(self) -> bytes:
        return self._state.to_bytes()

    def adopt(self, data: bytes) -> bool:
        """Take over a leader's state, whatever its config was. False if it is unreadable."""
        state = ControllerState.from_bytes(data)
        if state is None:
            return False
        self._state = state
        self._resume()
        return True

    def _resume(self) -> None:
        state = self._state
        whole = state.publisher_states.keys() == self.plan.guarantees.keys()
        if state.plan_digest != self._digest or not whole:
            state.plan_digest = self._digest
            leader.fit_to_plan(self.plan, state)
        self._refresh()

    def _refresh(self) -> None:
        """Precompute from the state what `record_requests` needs."""
        state, turnover_rate = self._state, self._state.turnover_rate
        self._prices.refresh(state)
        self._stiffness = leader.stiffness(self.plan, state)
        self._counts_lru_usage = len(state.scales.factors) > 1
        self._turnover = turnover_rate.turnover_seconds
        self._history_span = self._turnover * max(1.0, self.history_limit / (state.objects or 1))
        if turnover_rate.started is not None:
            self._watching_since = min(self._watching_since, turnover_rate.started)

    def _note_first_request(
        self, tracked: TrackedObject, pricer: Pricer, tally: Tally, now: float, count: int
    ) -> None:
        tally.first_requests += 1
        self._watching_since = min(self._watching_since, now)
        rates.note_first_request(tracked, now, min(now - self._watching_since, self._history_span))
        if pricer.learns:
            learner = self._prices.learners.get(tracked.publisher, self._prices.shared)
            tracked.cohort = frecency.enter_cohort(learner.cells, tracked.score, 1)
        if count > 1:
            self._note_requests(tracked, pricer, now, count - 1, now)

    def _note_requests(
        self, tracked: TrackedObject, pricer: Pricer, now: float, count: int, first: float | None
    ) -> None:
        # Workers' batches can come slightly out of order.
        elapsed = now - tracked.last
        if elapsed > 0:
            tracked.last = now
        else:
            elapsed = 0.0
        self._note_gaps(tracked, elapsed, count)
        learner = self._prices.learners.get(tracked.publisher, self._prices.shared)
        tracked.score = score = tracked.score * math.exp(elapsed * learner.fading) + count
        if pricer.learns:
            cells = learner.cells
            span = 0.0 if first is None else now - first
            frecency.note_return(cells, tracked.cohort, elapsed - span, 1)
            tracked.cohort = frecency.enter_cohort(cells, score, count)
            if count > 1:
                frecency.note_return(cells, tracked.cohort, span / (count - 1), count - 1)

    def _note_lru_usage(
        self, tracked: TrackedObject, pricer: Pricer, price: float, now: float, first: float | None
    ) -> None:
        """Count the space-seconds that LRU would have spent, which also names the unit in use."""
        seconds = pricer.kind.weight / price if price else 0.0
        if tracked.samples:
            span = 0.0 if first is None else now - first
            seconds = max(0.0, min(now - tracked.last, seconds + span))
        lru_usage = self._seen.lru_usage
        lru_usage[pricer.unit] = (
            lru_usage.get(pricer.unit, 0.0) + self.plan.space(tracked.size) * seconds
        )

    def _admit(self, tracked: TrackedObject, tally: Tally, now: float) -> None:
        space = self.plan.space(tracked.size)
        tally.arrivals += 1
        tally.arrived_space += space
        if tracked.deadline <= now:
            tally.departures += 1
        elif (
            publisher_state := self._state.publisher_states.get(tracked.publisher)
        ) and publisher_state.over_cap:
            tally.pressure += _OVER_CAP_PRESSURE * space
            tracked.deadline = now

    def _note_loss(self, tracked: TrackedObject, space: int, pressure: float) -> None:
        tally = self._seen.tallies[tracked.publisher]
        publisher_state = self._state.publisher_states.get(tracked.publisher)
        if publisher_state is not None and publisher_state.is_owed_space:
            # The publisher is below its floor, so it is another publisher's price that is too low.
            tally.departures += 1
            tally.crowded_space += space
        else:
            tally.pressure += space * pressure


def _digest(plan: Plan) -> int:
    """Return a number that changes whenever the plan would change stored objects' timers."""
    classes = [(name, each.unit, each.weight, each.reset) for name, each in plan.classes.items()]
    parts = (sorted(classes), sorted(plan.guarantees.items()), plan.max_timer, plan.algorithm)
    return zlib.crc32(repr(parts).encode())
