"""Who leaves at the hard limit."""

import math
from collections.abc import Iterable, Mapping

from tenure.control.entry import Entry
from tenure.control.plan import Plan
from tenure.control.state import Standing

_MOST_EARLINESS = 3.0


def earliness(victim: Entry, now: float) -> float:
    """About how much higher the log of the price would have let the victim expire in time."""
    age, timer = now - victim.began, victim.deadline - victim.began
    if age >= timer:
        return 0.0
    return min(math.log(timer / age), _MOST_EARLINESS) if age > 0 else _MOST_EARLINESS


def choose_victims(
    plan: Plan,
    standings: Mapping[str, Standing],
    newcomer: Entry | None,
    needed: int,
    candidates: Iterable[Entry],
) -> list[Entry] | None:
    """The soonest timers that free `needed` space, or None if the newcomer should stay out.

    Space within a floor is passed over. A newcomer that is owed space need not outlast its victims.
    """
    standing = standings.get(newcomer.publisher) if newcomer else None
    insists = newcomer is None or (standing is not None and standing.is_owed_space)
    victims: list[Entry] = []
    spared: list[Entry] = []
    taken: dict[str, int] = {}
    for candidate in candidates:
        if newcomer is not None and candidate.key == newcomer.key:
            continue
        if newcomer is not None and candidate.deadline > newcomer.deadline and not insists:
            break
        space = plan.space(candidate.size)
        owner = standings.get(candidate.publisher)
        if owner is not None and owner.floor:
            before = taken.get(candidate.publisher, 0)
            if owner.spare <= before:
                spared.append(candidate)
                continue
            taken[candidate.publisher] = before + space
        victims.append(candidate)
        needed -= space
        if needed <= 0:
            return victims
    for candidate in spared:
        if newcomer is None or _may_replace(newcomer, candidate):
            victims.append(candidate)
            needed -= plan.space(candidate.size)
            if needed <= 0:
                return victims
    return victims if newcomer is None else None


def _may_replace(newcomer: Entry, protected: Entry) -> bool:
    return protected.publisher == newcomer.publisher and protected.deadline <= newcomer.deadline
