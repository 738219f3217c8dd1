"""Who leaves at the hard limit.

The timers that end soonest go first. That is not enough for frecency, where a short timer can be
the most valuable of all: a burst is worth holding for a minute and no longer. So when the newcomer
has a learnt timer, the soonest few are ranked by their prospects, and it gets in only if its own
is worth more than its victims'.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping

from tenure.control.entry import Entry
from tenure.control.plan import Plan
from tenure.control.state import Standing

_MOST_EARLINESS = 3.0
_WINDOW = 32
# Losing a prospect this small, as a share of the object's timer, is not worth a search for better.
_NEGLIGIBLE = 0.05

Prospect = Callable[[Entry], float]
"""What the rest of an object's timer should earn above its rent, for each unit of its space."""


def earliness(victim: Entry, now: float) -> float:
    """About how much higher the log of the price would have let the victim expire in time."""
    age, timer = now - victim.began, victim.deadline - victim.began
    if age >= timer:
        return 0.0
    return min(math.log(timer / age), _MOST_EARLINESS) if age > 0 else _MOST_EARLINESS


def slack(objects: int) -> float:
    """The earliness that a learnt timer may suffer without raising the price.

    A small cache's occupancy swings, and it misses less when the limit trims the peaks than when
    the price leaves room for them.
    """
    return min(0.5, 20 / math.sqrt(objects + 1))


def choose_victims(
    plan: Plan,
    standings: Mapping[str, Standing],
    newcomer: Entry | None,
    needed: int,
    candidates: Iterable[Entry],
    prospect: Prospect | None = None,
) -> list[Entry] | None:
    """Victims that free `needed` space, or None if the newcomer should stay out."""
    others = (each for each in candidates if newcomer is None or each.key != newcomer.key)
    ranked = _by_prospect(others, prospect) if prospect else ((0.0, each) for each in others)
    gain = prospect(newcomer) * plan.space(newcomer.size) if prospect and newcomer else 0.0
    standing = standings.get(newcomer.publisher) if newcomer else None
    must_earn_it = standing is None or not standing.is_owed_space
    victims = []
    for loss, candidate, protected in _floors_last(plan, standings, ranked):
        if newcomer is not None:
            if protected and candidate.publisher != newcomer.publisher:
                continue
            gain -= loss * plan.space(candidate.size)
            outdone = gain < 0 if prospect else candidate.deadline > newcomer.deadline
            if outdone and (must_earn_it or protected):
                return None
        victims.append(candidate)
        needed -= plan.space(candidate.size)
        if needed <= 0:
            return victims
    return victims if newcomer is None else None


def _by_prospect(candidates: Iterator[Entry], prospect: Prospect) -> Iterator[tuple[float, Entry]]:
    window: list[tuple[float, Entry]] = []
    for candidate in candidates:
        loss = prospect(candidate)
        if loss <= _NEGLIGIBLE * (candidate.deadline - candidate.began):
            yield loss, candidate
            continue
        window.append((loss, candidate))
        if len(window) == _WINDOW:
            yield from sorted(window, key=lambda pair: pair[0])
            window = []
    yield from sorted(window, key=lambda pair: pair[0])


def _floors_last(
    plan: Plan, standings: Mapping[str, Standing], ranked: Iterable[tuple[float, Entry]]
) -> Iterator[tuple[float, Entry, bool]]:
    """Puts off the candidates that lie within their publisher's floor, and marks them."""
    protected = []
    taken: dict[str, int] = {}
    for loss, candidate in ranked:
        owner = standings.get(candidate.publisher)
        if owner is not None and owner.floor:
            before = taken.get(candidate.publisher, 0)
            if owner.spare <= before:
                protected.append((loss, candidate, True))
                continue
            taken[candidate.publisher] = before + plan.space(candidate.size)
        yield loss, candidate, False
    yield from protected
