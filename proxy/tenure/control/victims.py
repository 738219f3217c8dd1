"""Chooses which objects are evicted at the hard limit.

The objects whose timers end soonest go first. That is not enough for frecency, where a short timer
can be the most valuable of all: a burst is worth holding for a minute and no longer. So when the
newcomer has a learnt timer, the soonest few are ranked by their remaining value. The newcomer is
stored only if it is worth more than its victims.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping

from tenure.control.plan import Plan
from tenure.control.state import PublisherState
from tenure.control.tracked import TrackedObject

_MOST_SHORTFALL = 3.0
_WINDOW = 32
# A victim is taken at once if its remaining value is below this share of its timer.
_NEGLIGIBLE = 0.05

RemainingValue = Callable[[TrackedObject], float]
"""Gives the value of the rest of an object's timer, less its cost, for each unit of space."""


def timer_shortfall(victim: TrackedObject, now: float) -> float:
    """Return about how far the log of the price must rise for the victim to have expired now."""
    age, timer = now - victim.began, victim.deadline - victim.began
    if age >= timer:
        return 0.0
    return min(math.log(timer / age), _MOST_SHORTFALL) if age > 0 else _MOST_SHORTFALL


def slack(objects: int) -> float:
    """Return the shortfall that a learnt timer may suffer without raising the price.

    A small cache's occupancy swings, and it misses less when the limit trims the peaks than when
    the price leaves room for them.
    """
    return min(0.5, 20 / math.sqrt(objects + 1))


def choose_victims(
    plan: Plan,
    publisher_states: Mapping[str, PublisherState],
    newcomer: TrackedObject | None,
    needed: int,
    candidates: Iterable[TrackedObject],
    remaining_value: RemainingValue | None = None,
) -> list[TrackedObject] | None:
    """Return victims that free `needed` space, or None if the newcomer should not be stored."""
    others = (each for each in candidates if newcomer is None or each.key != newcomer.key)
    ranked = (
        _by_remaining_value(others, remaining_value)
        if remaining_value
        else ((0.0, each) for each in others)
    )
    gain = (
        remaining_value(newcomer) * plan.space(newcomer.size)
        if remaining_value and newcomer
        else 0.0
    )
    publisher_state = publisher_states.get(newcomer.publisher) if newcomer else None
    must_earn_it = publisher_state is None or not publisher_state.is_owed_space
    victims = []
    for loss, candidate, protected in _floors_last(plan, publisher_states, ranked):
        if newcomer is not None:
            if protected and candidate.publisher != newcomer.publisher:
                continue
            gain -= loss * plan.space(candidate.size)
            outdone = gain < 0 if remaining_value else candidate.deadline > newcomer.deadline
            if outdone and (must_earn_it or protected):
                return None
        victims.append(candidate)
        needed -= plan.space(candidate.size)
        if needed <= 0:
            return victims
    return victims if newcomer is None else None


def _by_remaining_value(
    candidates: Iterator[TrackedObject], remaining_value: RemainingValue
) -> Iterator[tuple[float, TrackedObject]]:
    window: list[tuple[float, TrackedObject]] = []
    for candidate in candidates:
        loss = remaining_value(candidate)
        if loss <= _NEGLIGIBLE * (candidate.deadline - candidate.began):
            yield loss, candidate
            continue
        window.append((loss, candidate))
        if len(window) == _WINDOW:
            yield from sorted(window, key=lambda pair: pair[0])
            window = []
    yield from sorted(window, key=lambda pair: pair[0])


def _floors_last(
    plan: Plan,
    publisher_states: Mapping[str, PublisherState],
    ranked: Iterable[tuple[float, TrackedObject]],
) -> Iterator[tuple[float, TrackedObject, bool]]:
    """Yield last, and marked as protected, the candidates within their publisher's floor."""
    protected = []
    taken: dict[str, int] = {}
    for loss, candidate in ranked:
        owner = publisher_states.get(candidate.publisher)
        if owner is not None and owner.floor:
            before = taken.get(candidate.publisher, 0)
            if owner.spare <= before:
                protected.append((loss, candidate, True))
                continue
            taken[candidate.publisher] = before + plan.space(candidate.size)
        yield loss, candidate, False
    yield from protected
