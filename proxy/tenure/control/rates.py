"""Estimates of an object's request rate, from the gaps between its requests."""

from tenure.control.tracked import TrackedObject

_WINDOW = 32.0
_SHORTEST_GAP = 1e-9
# If a far shorter gap follows the first request, the object is new, so the first gap is capped.
_NOVELTY = 100.0


def note_first_request(tracked: TrackedObject, now: float, unseen_for: float) -> None:
    """Under Poisson requests, the time for which a key went unseen is a fair first gap."""
    tracked.last = tracked.began = now
    tracked.gap = max(unseen_for, _SHORTEST_GAP)
    tracked.samples = tracked.score = 1.0


def note_gaps(tracked: TrackedObject, elapsed: float, count: int) -> None:
    """Fold `count` gaps that add up to `elapsed` into a running mean."""
    gap, samples = elapsed / count, tracked.samples
    mean = tracked.gap
    if samples == 1 and 0 < gap * _NOVELTY < mean:
        mean = gap * _NOVELTY
    kept = samples if samples < _WINDOW else _WINDOW - 1
    mean = (mean * kept + elapsed) / (kept + count)
    tracked.gap = mean if mean > _SHORTEST_GAP else _SHORTEST_GAP
    tracked.samples = kept + count if kept + count < _WINDOW else _WINDOW


def note_latest_gap(tracked: TrackedObject, elapsed: float, count: int) -> None:
    """The paper's estimator: the timer less what remained of it, which is the latest gap."""
    tracked.samples = min(tracked.samples + count, _WINDOW)
    if elapsed > 0:
        tracked.gap = max(elapsed / count, _SHORTEST_GAP)
