"""A publisher's objects, grouped so that a million of them cost a few thousand utility calls.

Utilities are plain scalar functions, the ones that the proxy runs, and may be a user's. Objects
with nearly the same rate and worth have nearly the same hit probability, so one call serves a
cohort. The error is of second order in a cohort's width. A few objects are not grouped at all.
"""

from dataclasses import dataclass
from itertools import repeat

import numpy as np
from numpy.typing import NDArray

from tenure.control.classes import ObjectClass
from tenure.control.timers import hit_probability

Floats = NDArray[np.float64]

_FINEST_WIDTH = 0.001  # This is a cohort's least width, in the logarithms of rate and worth.
_CELLS_A_ROW = 2**24


@dataclass(frozen=True)
class Demand:
    """The demand for one publisher's objects, with one element for each. Rates are above zero."""

    object_class: ObjectClass
    rates: Floats
    sizes: Floats
    origin_seconds: Floats


class Cohorts:
    def __init__(self, demand: Demand, size_limit: float, max_timer: float, most: int) -> None:
        self.object_class = object_class = demand.object_class
        self._storable = storable = demand.sizes <= size_limit
        rates, sizes = demand.rates[storable], demand.sizes[storable]
        seconds = demand.origin_seconds[storable]
        worths = np.fromiter(map(object_class.worth, sizes.tolist(), seconds.tolist()), float)
        spaces = np.ones_like(sizes) if object_class.in_objects else sizes
        self._members = members = _group(rates, worths, most)

        self.spaces: Floats = np.bincount(members, spaces).astype(float)
        self.request_shares = np.bincount(members, rates) / demand.rates.sum()
        self._rates = (np.bincount(members, rates * spaces) / self.spaces).tolist()
        self._worths = np.bincount(members, worths * spaces) / self.spaces
        self.most_hits = self.hits_with_timer(max_timer, object_class.reset)

    def hits_at(self, price: float) -> Floats:
        """Each cohort's hit probability under its own utility."""
        prices = (price / self._worths).tolist()
        hits = map(self.object_class.utility.hit_probability, prices, self._rates)
        return np.fromiter(hits, float).clip(max=self.most_hits)

    def hits_with_timer(self, timer: float, reset: bool) -> Floats:
        return np.fromiter(map(hit_probability, repeat(timer), self._rates, repeat(reset)), float)

    def for_objects(self, hits: Floats) -> Floats:
        spread = np.zeros(len(self._storable))
        spread[self._storable] = hits[self._members]
        return spread


def _group(rates: Floats, worths: Floats, most: int) -> NDArray[np.intp]:
    """Return each object's cohort, on the finest grid that needs at most `most` cohorts."""
    if len(rates) <= most:
        return np.arange(len(rates))
    rows, columns = np.log(rates / rates.min()), np.log(worths / worths.min())
    width = _FINEST_WIDTH
    while True:
        cells = np.floor(rows / width) * _CELLS_A_ROW + np.floor(columns / width)
        if np.count_nonzero(np.diff(np.sort(cells))) < most:
            return np.unique(cells, return_inverse=True)[1]
        width *= 1.5
