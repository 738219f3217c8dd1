"""The controller: every decision about what is kept, for the proxy and the simulator alike.

Any worker books requests, which sets timers at the prices that it last adopted, and hands in its
observations. One leader steps the prices from all of them and reprices stored objects in batches.
"""

import math
import zlib
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence

from tenure.control import eviction, frecency, leading, rates, scales
from tenure.control.entry import Entry
from tenure.control.observations import Observations, Occupancy, Tally
from tenure.control.plan import DEFAULT_CLASS, Estimator, Plan
from tenure.control.pricing import Pricer, fit_price
from tenure.control.state import Binding, Standing, State

BATCH = 1000
"""The most stored objects that a driver should pass to `reprice` at once."""
_FIT_SAMPLE = 400
_FIT_KEEPS = 0.98
_LEAST_HISTORY = 200_000
_MOST_PRESSURE = 3.0
_REFUSAL_PRESSURE = 0.5
_NO_ROOM_PRESSURE = 0.1
_FRECENCY_SLACK = 0.5


class Controller:
    def __init__(self, plan: Plan, state: bytes | None = None) -> None:
        self.plan = plan
        self._state = State()
        self._seen = Observations(defaultdict(Tally))
        self._curves = frecency.Curves(self._state.reuse)
        self._curves_version: tuple[int, float] = (0, 0.0)
        self._pricers = {
            name: Pricer(kind, plan, self._curves) for name, kind in plan.classes.items()
        }
        self._default = self._pricers[DEFAULT_CLASS]
        one_sample = plan.estimator is Estimator.ONE_SAMPLE
        self._note_gaps = rates.note_latest_gap if one_sample else rates.note_gaps
        self._digest = _digest(plan)
        self._first_seen = math.inf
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
    def history_limit(self) -> int:
        """The most records to keep for objects that are not stored, in both generations."""
        return self.plan.history or max(_LEAST_HISTORY, 2 * self._state.objects)

    def alpha_for(self, publisher: str) -> float:
        """α after the publisher's guarantees."""
        return leading.alpha_of(self._prices.get(publisher, self._state.price), self._stiffness)

    def standing(self, publisher: str) -> Standing | None:
        return self._state.standings.get(publisher)

    def timer(self, entry: Entry) -> float:
        """The whole timer that the object would get now."""
        pricer = self._pricers.get(entry.class_name) or self._default
        price = self._prices.get(entry.publisher, self._state.price) * pricer.factor
        longest = self.plan.max_timer
        return min(pricer.timer(entry, price), longest) if price and entry.samples else longest

    def book(
        self, entry: Entry, now: float, hit: bool, count: int = 1, first: float | None = None
    ) -> None:
        """Note `count` requests, from `first` to `now`, and set `entry.deadline`.

        On a miss, a deadline that is not after `now` means that the object is not to be stored.
        """
        pricer = self._pricers.get(entry.class_name) or self._default
        tally = self._seen.tallies[entry.publisher]
        price = self._prices.get(entry.publisher, self._state.price)
        stored = hit or entry.deadline > now
        tally.requests += count
        if hit:
            tally.hits += count
        elif count > 1:
            tally.hits += count - 1
        if count or not entry.samples:
            idle = self._note_requests(entry, pricer, tally, now, count or 1, first)
            if self._claiming or not pricer.factor:
                self._claim(entry, pricer, price, idle, 0.0 if first is None else now - first)
        price *= pricer.factor
        if pricer.steps_timers and price:
            pricer.step_timer(entry, price, count - (not stored), not stored)
        if stored and not pricer.reset and entry.deadline:
            return
        timer = pricer.timer(entry, price) if price else math.inf
        if timer > self.plan.max_timer:
            timer = self.plan.max_timer
        entry.began = start = now if now > entry.last else entry.last
        entry.deadline = start + timer
        if not stored:
            self._admit(entry, tally, now)

    def note_expired(self, publisher: str, count: int = 1) -> None:
        """Stored objects' timers ran out. Purges and evictions do not count."""
        self._seen.tallies[publisher].departures += count

    def make_room(
        self, newcomer: Entry | None, needed: int, candidates: Iterable[Entry], now: float
    ) -> list[Entry] | None:
        """Whom to evict to free `needed` space, from candidates in order of deadline.

        None means that the newcomer itself stays out. With no newcomer the list may fall short.
        """
        standings = self._state.standings
        victims = eviction.choose_victims(self.plan, standings, newcomer, needed, candidates)
        for victim in victims or ():
            self._note_cut_short(victim, now)
            if victim.publisher in standings:
                standings[victim.publisher].spare -= self.plan.space(victim.size)
        if victims is None and newcomer is not None:
            self._seen.tallies[newcomer.publisher].pressure += _NO_ROOM_PRESSURE
        return victims

    def take_observations(self) -> Observations:
        seen, self._seen = self._seen, Observations(defaultdict(Tally))
        seen.tallies = dict(seen.tallies)
        return seen

    def step(self, seen: Observations, occupancy: Mapping[str, Occupancy], now: float) -> None:
        """One tick of the leader, on every worker's merged observations."""
        leading.step(self.plan, self._state, seen, occupancy, now)
        self._refresh()

    @property
    def wants_batch(self) -> bool:
        state = self._state
        return bool(
            state.sweeps_left or state.needs_fit or scales.is_due(state.scales) or self._unfitted()
        )

    def reprice(self, batch: Sequence[Entry], now: float, *, last: bool) -> list[Entry]:
        """Take the scan's next stored objects, and return those whose deadline has changed.

        `last` says that the scan has come full circle. A deadline not after `now` is an expiry.
        """
        state = self._state
        known = [entry for entry in batch if entry.samples]
        sweeping = state.sweeps_left
        if last and sweeping:
            state.sweeps_left -= 1
        if known and self._learn_from(known, now):
            sweeping = True
            state.sweeps_left = max(state.sweeps_left, 1 if last else 2)
            self._refresh()
        if not sweeping:
            return []
        changed = []
        for entry in known:
            deadline = entry.began + self.timer(entry)
            if deadline != entry.deadline:
                entry.deadline = deadline
                changed.append(entry)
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
        state, plan = self._state, self.plan
        if state.plan_digest != self._digest or state.standings.keys() != plan.guarantees.keys():
            state.plan_digest = self._digest
            old = state.standings
            state.standings = {name: old.get(name) or Standing() for name in plan.guarantees}
            leading.fit_to_plan(plan, state)
        self._refresh()

    def _refresh(self) -> None:
        """Work out what the path of a request needs from the state."""
        state = self._state
        self._prices = {name: each.price(state.price) for name, each in state.standings.items()}
        self._stiffness = leading.stiffness(self.plan, state)
        self._claiming = len(state.scales.factors) > 1
        pace = state.pace
        turnover = pace.seconds / pace.turnovers if pace.seconds and pace.turnovers else math.inf
        self._memory = frecency.MEMORY_TURNOVERS * turnover
        self._horizon = turnover * max(1.0, self.history_limit / max(state.objects, 1))
        if pace.started is not None:
            self._first_seen = min(self._first_seen, pace.started)
        if self._curves_version != (version := (state.reuse.revision, state.reuse.seconds)):
            self._curves, self._curves_version = frecency.Curves(state.reuse), version
        for pricer in self._pricers.values():
            pricer.factor = state.scales.factors.get(pricer.unit, 0.0)
            pricer.curves = self._curves

    def _note_requests(
        self,
        entry: Entry,
        pricer: Pricer,
        tally: Tally,
        now: float,
        count: int,
        first: float | None,
    ) -> float | None:
        """Returns how long the object had been idle, or None at the first sight of it."""
        if first is None:
            first = now
        idle = None
        if entry.samples:
            last = entry.last
            idle = first - last if first > last else 0.0
            self._note_gaps(entry, now - last if now > last else 0.0, count)
            if now > last:
                entry.last = now
        else:
            tally.first_requests += 1
            self._first_seen = min(self._first_seen, now)
            rates.note_first_request(entry, now, min(now - self._first_seen, self._horizon))
        if pricer.learns:
            frecency.note_reuse(entry, idle, count, now - first, self._memory, self._seen.reuse)
        return idle

    def _claim(
        self, entry: Entry, pricer: Pricer, price: float, idle: float | None, span: float
    ) -> None:
        seconds = pricer.kind.weight / price if price else 0.0
        if idle is not None:
            seconds = min(idle, seconds) + max(span, 0.0)
        claims = self._seen.claims
        claims[pricer.unit] = claims.get(pricer.unit, 0.0) + self.plan.space(entry.size) * seconds

    def _admit(self, entry: Entry, tally: Tally, now: float) -> None:
        tally.arrivals += 1
        standing = self._state.standings.get(entry.publisher)
        if entry.deadline <= now:
            tally.departures += 1
        elif standing is not None and standing.over_cap:
            tally.pressure += _REFUSAL_PRESSURE
            entry.deadline = now

    def _note_cut_short(self, victim: Entry, now: float) -> None:
        """The price would have had to be higher by about timer / age for it to leave in time."""
        age, timer = now - victim.began, victim.deadline - victim.began
        early = math.log(timer / age) if 0 < age < timer else _MOST_PRESSURE * (age < timer)
        if (self._pricers.get(victim.class_name) or self._default).learns:
            early -= _FRECENCY_SLACK
        self._seen.tallies[victim.publisher].pressure += max(0.0, min(early, _MOST_PRESSURE))

    def _unfitted(self) -> list[str]:
        return [
            name
            for name, standing in self._state.standings.items()
            if not standing.own_price and standing.binding is Binding.CAP
        ]

    def _learn_from(self, sample: Sequence[Entry], now: float) -> bool:
        """Do whatever was waiting for a sample. Returns whether any price has changed."""
        state = self._state
        if state.needs_fit:
            self._fit_common_price(sample, now)
            return True
        if unfitted := self._unfitted():
            for name in unfitted:
                if own := [entry for entry in sample if entry.publisher == name]:
                    state.standings[name].own_price = self._fit(own, _FIT_KEEPS, now)
            return True
        if scales.is_due(state.scales):
            spaces: dict[str, float] = defaultdict(float)
            for entry in sample:
                pricer = self._pricers.get(entry.class_name) or self._default
                spaces[pricer.unit] += self.plan.space(entry.size)
            scales.calibrate(state.scales, spaces, state.space)
            return True
        return False

    def _fit_common_price(self, sample: Sequence[Entry], now: float) -> None:
        state = self._state
        keep = _FIT_KEEPS * min(1.0, self.plan.target / max(state.space, 1))
        state.needs_fit = False
        if not self._claiming:
            state.price = self._fit(sample, keep, now)
        else:
            pairs = [(entry, float(self.plan.space(entry.size))) for entry in sample[:_FIT_SAMPLE]]
            state.price = fit_price(pairs, keep, lambda e, price: e.last + 1 / price > now)
            for pricer in {each.unit: each for each in self._pricers.values()}.values():
                if pricer.factor:
                    fitted = fit_price(
                        pairs, keep, lambda e, price: e.began + pricer.timer(e, price) > now
                    )
                    state.scales.factors[pricer.unit] = fitted * 1 / state.price
        state.swept_price = state.price

    def _fit(self, sample: Sequence[Entry], keep: float, now: float) -> float:
        def is_kept(entry: Entry, price: float) -> bool:
            pricer = self._pricers.get(entry.class_name) or self._default
            return entry.began + pricer.timer(entry, price * (pricer.factor or 1.0)) > now

        pairs = [(entry, float(self.plan.space(entry.size))) for entry in sample[:_FIT_SAMPLE]]
        return fit_price(pairs, keep, is_kept)


def _digest(plan: Plan) -> int:
    """Changes when stored objects' timers would."""
    classes = [(name, each.unit, each.weight, each.reset) for name, each in plan.classes.items()]
    return zlib.crc32(
        repr((sorted(classes), sorted(plan.guarantees.items()), plan.max_timer)).encode()
    )
