"""The paper's decomposition: publishers keep their utilities private, and only pay.

The cache posts a price for a unit of space. Each publisher answers with the payment for each of its
objects that is best for itself at that price. The cache divides its space in proportion to the
payments, and moves the price toward what was paid for a unit. Where the two agree, the division is
the one that a planner who knew every utility would choose (Kelly, 1997).
"""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

from tenure.control.cohorts import Floats

Bidder = Callable[[float], Floats]
"""A publisher as the cache sees it: a function from a price to a payment for each object."""

_LARGEST_MOVE = math.log(100)


@dataclass(frozen=True)
class TradingRound:
    price: float
    space: Mapping[str, Floats]
    """The mean occupancy that each publisher's objects get: size × hit probability."""
    excess: float
    """How much more space the publishers paid for than there is, as a share of it."""


def best_response(hit_probabilities: Callable[[float], Floats], sizes: Floats) -> Bidder:
    """Return a publisher's best bids.

    U(w / (price · size)) − w peaks where U′(h) = price · size.
    """
    return lambda price: price * sizes * hit_probabilities(price)


def trade(bidders: Mapping[str, Bidder], target: float, price: float) -> Iterator[TradingRound]:
    """Yield one round after another as the cache adjusts its price, from any first price."""
    step, previous = 1.0, 0.0
    while True:
        payments = {name: bid(price) for name, bid in bidders.items()}
        fetched = sum(float(paid.sum()) for paid in payments.values()) / target
        # Nobody is given more than was paid for: an object cannot use more than its size.
        charged = max(fetched, price)
        space = {name: paid / charged for name, paid in payments.items()}
        yield TradingRound(price, space, fetched / price - 1)

        error = math.log(fetched / price) if fetched else -math.inf
        # Nearly linear utilities answer so sharply that a whole step would overshoot for ever.
        step = step / 2 if error * previous < 0 else min(1.0, step * 1.2)
        price *= math.exp(step * min(max(error, -_LARGEST_MOVE), _LARGEST_MOVE))
        previous = error
