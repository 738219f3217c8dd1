"""The controller: every decision about what is kept, for the proxy and the simulator alike.

Any worker books requests, which sets timers at the prices that it last adopted, and hands in its
observations. One leader steps the prices from all of them and reprices stored objects in batches.
"""

import math
import zlib
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from functools import cache, partial

from tenure.control import eviction, fitting, frecency, leading, rates
from tenure.control.entry import Entry
from tenure.control.observations import Observations, Occupancy, Tally
from tenure.control.plan import Estimator, Plan
from tenure.control.pricing import Pricer, Prices
from tenure.control.state import Standing, State

BATCH = 1000
"""The most stored objects that a driver should pass to `reprice` at once."""

_LEAST_HISTORY = 200_000
_OVER_CAP_PRESSURE = 0.5
_NO_ROOM_PRESSURE = 0.3


class Controller:
    def __init__(self, plan: Plan, state: bytes | None = None) -> None:
        self.plan = plan
        self._state = State()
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
        return leading.alpha_of(self._state.price, self._stiffness)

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
        """The most records to keep for objects that are not stored, in both generations."""
        return self.plan.history or max(_LEAST_HISTORY, 2 * self._state.objects)

    def alpha_for(self, publisher: str) -> float:
        """α after the publisher's guarantees."""
        return leading.alpha_of(self._prices.own.get(publisher, self._state.price), self._stiffness)

    def standing(self, publisher: str) -> Standing | None:
        return self._state.standings.get(publisher)

    def timer(self, entry: Entry) -> float:
        """The whole timer that the object would get now."""
        return self._prices.timer(entry)

    def book(
        self, entry: Entry, now: float, hit: bool, count: int = 1, first: float | None = None
    ) -> None:
        """Note `count` requests, from `first` to `now`, and set `entry.deadline`.

        On a miss, a deadline that is not after `now` means that the object is not to be stored.
        """
        prices = self._prices
        pricer = prices.pricers.get(entry.class_name) or prices.default
        price = prices.own.get(entry.publisher, prices.common)
        tally = self._seen.tallies[entry.publisher]
        tally.requests += count
        if hit:
            tally.hits += count
        elif count > 1:
            tally.hits += count - 1
        if self._claiming or not pricer.factor:
            self._claim(entry, pricer, price, now, first)
        if not entry.samples:
            self._note_first_request(entry, pricer, tally, now, count or 1)
        elif count:
            self._note_requests(entry, pricer, now, count, first)
        stored = hit or entry.deadline > now
        price *= pricer.factor
        if pricer.steps_timers and price and count:
            pricer.step_timer(entry, price, count - (not stored), not stored)
        if stored and not pricer.reset and entry.deadline:
            return
        timer = pricer.timer(entry, price) if price else math.inf
        longest = self.plan.max_timer
        # A refresh that nobody asked for does not restart a stored object's timer.
        entry.began = began = entry.last if count or stored else now
        entry.deadline = began + (timer if timer < longest else longest)
        if not stored:
            self._admit(entry, tally, now)

    def note_expired(self, publisher: str, count: int = 1) -> None:
        """Stored objects' timers ran out. Purges and evictions do not count."""
        self._seen.tallies[publisher].departures += count

    def prospects(self, now: float) -> eviction.Prospect:
        """For `make_room`, when several newcomers are weighed against the same candidates."""
        return cache(partial(self._prices.prospect, now))

    def make_room(
        self,
        newcomer: Entry | None,
        needed: int,
        candidates: Iterable[Entry],
        now: float,
        prospect: eviction.Prospect | None = None,
    ) -> list[Entry] | None:
        """Whom to evict to free `needed` space, from candidates in order of deadline.

        None means that the newcomer itself stays out. With no newcomer the list may fall short.
        """
        state = self._state
        prices = self._prices
        learnt = newcomer is not None and prices.common and prices.pricer(newcomer).learns
        prospect = (prospect or partial(prices.prospect, now)) if learnt else None
        victims = eviction.choose_victims(
            self.plan, state.standings, newcomer, needed, candidates, prospect
        )
        for victim in victims or ():
            space = self.plan.space(victim.size)
            slack = eviction.slack(state.objects) if prices.pricer(victim).learns else 0.0
            self._note_loss(victim, space, max(0.0, eviction.earliness(victim, now) - slack))
            if victim.publisher in state.standings:
                state.standings[victim.publisher].spare -= space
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
        """One tick of the leader, on every worker's merged observations."""
        leading.step(self.plan, self._state, seen, occupancy, now)
        self._refresh()

    @property
    def wants_batch(self) -> bool:
        return self._state.sweeps_left > 0 or fitting.wants_sample(self._state)

    def reprice(self, batch: Sequence[Entry], now: float, *, last: bool) -> list[Entry]:
        """Take the scan's next stored objects, and return those whose deadline has changed.

        `last` says that the scan has come full circle. A deadline not after `now` is an expiry.
        """
        state = self._state
        if fitting.wants_sample(state) and (known := [each for each in batch if each.samples]):
            fitting.use_sample(self.plan, state, self._prices, known, now)
            state.sweeps_left = max(state.sweeps_left, 1)
            self._refresh()
        if state.sweeps_left <= 0:
            return []
        state.sweeps_left -= last
        changed, timer = [], self._prices.timer
        for entry in batch:
            # An object whose record was lost is treated as requested when the watch began.
            if not entry.samples:
                rates.note_first_request(entry, min(now, self._watching_since), self._turnover)
            deadline = entry.began + timer(entry)
            if deadline != entry.deadline:
                entry.deadline = deadline
                changed.append(entry)
                state.swept_out += deadline <= now
        return changed

    def to_bytes(self) -> bytes:
        return self._state.to_bytes()

    def adopt(self, data: bytes) -> bool:
        """Take over a leader's state, whatever its config was. False if it is unreadable."""
        state = State.from_bytes(data)
        if state is None:
            return False
        self._state = state
        self._resume()
        return True

    def _resume(self) -> None:
        state = self._state
        whole = state.standings.keys() == self.plan.guarantees.keys()
        if state.plan_digest != self._digest or not whole:
            state.plan_digest = self._digest
            leading.fit_to_plan(self.plan, state)
        self._refresh()

    def _refresh(self) -> None:
        """Work out what the path of a request needs from the state."""
        state, pace = self._state, self._state.pace
        self._prices.refresh(state)
        self._stiffness = leading.stiffness(self.plan, state)
        self._claiming = len(state.scales.factors) > 1
        self._turnover = pace.turnover_seconds
        self._history_span = self._turnover * max(1.0, self.history_limit / (state.objects or 1))
        if pace.started is not None:
            self._watching_since = min(self._watching_since, pace.started)

    def _note_first_request(
        self, entry: Entry, pricer: Pricer, tally: Tally, now: float, count: int
    ) -> None:
        tally.first_requests += 1
        self._watching_since = min(self._watching_since, now)
        rates.note_first_request(entry, now, min(now - self._watching_since, self._history_span))
        if pricer.learns:
            learner = self._prices.learners.get(entry.publisher, self._prices.shared)
            entry.cohort = frecency.enter_cohort(learner.cells, entry.score, 1)
        if count > 1:
            self._note_requests(entry, pricer, now, count - 1, now)

    def _note_requests(
        self, entry: Entry, pricer: Pricer, now: float, count: int, first: float | None
    ) -> None:
        # Workers' batches can come slightly out of order.
        elapsed = now - entry.last
        if elapsed > 0:
            entry.last = now
        else:
            elapsed = 0.0
        self._note_gaps(entry, elapsed, count)
        learner = self._prices.learners.get(entry.publisher, self._prices.shared)
        entry.score = score = entry.score * math.exp(elapsed * learner.fading) + count
        if pricer.learns:
            cells = learner.cells
            span = 0.0 if first is None else now - first
            frecency.note_return(cells, entry.cohort, elapsed - span, 1)
            entry.cohort = frecency.enter_cohort(cells, score, count)
            if count > 1:
                frecency.note_return(cells, entry.cohort, span / (count - 1), count - 1)

    def _claim(
        self, entry: Entry, pricer: Pricer, price: float, now: float, first: float | None
    ) -> None:
        """Count the space-seconds that LRU would have spent, which also names the unit in use."""
        seconds = pricer.kind.weight / price if price else 0.0
        if entry.samples:
            span = 0.0 if first is None else now - first
            seconds = max(0.0, min(now - entry.last, seconds + span))
        claims = self._seen.claims
        claims[pricer.unit] = claims.get(pricer.unit, 0.0) + self.plan.space(entry.size) * seconds

    def _admit(self, entry: Entry, tally: Tally, now: float) -> None:
        space = self.plan.space(entry.size)
        tally.arrivals += 1
        tally.arrived_space += space
        if entry.deadline <= now:
            tally.departures += 1
        elif (standing := self._state.standings.get(entry.publisher)) and standing.over_cap:
            tally.pressure += _OVER_CAP_PRESSURE * space
            entry.deadline = now

    def _note_loss(self, entry: Entry, space: int, pressure: float) -> None:
        tally = self._seen.tallies[entry.publisher]
        standing = self._state.standings.get(entry.publisher)
        if standing is not None and standing.is_owed_space:
            # Its own price is not too low: somebody else's is.
            tally.departures += 1
            tally.crowded_space += space
        else:
            tally.pressure += space * pressure


def _digest(plan: Plan) -> int:
    """Changes when stored objects' timers would."""
    classes = [(name, each.unit, each.weight, each.reset) for name, each in plan.classes.items()]
    parts = (sorted(classes), sorted(plan.guarantees.items()), plan.max_timer, plan.algorithm)
    return zlib.crc32(repr(parts).encode())
