from itertools import islice

import numpy as np
import pytest
from scipy.optimize import minimize

from tenure.control.decomposition import best_response, trade
from tenure.control.utilities import BetaFair, Fifo, Lru, Weighting

RATES = 1 / np.arange(1.0, 7)
SIZES = np.array([3.0, 1, 4, 1, 5, 2])
TARGET = 12


def bidder(utility):
    def hit_probabilities(price):
        return np.array(list(map(utility.hit_probability, price * SIZES, RATES)))

    return best_response(hit_probabilities, SIZES)


def central_optimum(utilities):
    def loss(hits):
        rows = zip(utilities, hits.reshape(-1, len(RATES)), strict=True)
        return -sum(sum(map(utility.value, row, RATES)) for utility, row in rows)

    sizes = np.tile(SIZES, len(utilities))
    return minimize(
        loss,
        np.full(len(sizes), 0.2),
        method="SLSQP",
        bounds=[(1e-9, 1 - 1e-9)] * len(sizes),
        constraints={"type": "ineq", "fun": lambda hits: TARGET - sizes @ hits},
        options={"ftol": 1e-12, "maxiter": 500},
    ).x


@pytest.mark.parametrize("first_price", [1e-9, 1e6])
@pytest.mark.parametrize(
    "utilities",
    [
        [Lru(), Fifo(), BetaFair(1, Weighting.RATE)],
        [BetaFair(0.1, Weighting.RATE), BetaFair(3, Weighting.RATE)],
        [BetaFair(0.1, Weighting.RATE), BetaFair(0.2, Weighting.CONSTANT)],
    ],
)
def test_payments_alone_lead_to_the_central_optimum(utilities, first_price):
    bidders = {index: bidder(utility) for index, utility in enumerate(utilities)}
    rounds = list(islice(trade(bidders, TARGET, first_price), 120))
    hits = np.concatenate([space / SIZES for space in rounds[-1].space.values()])
    assert hits == pytest.approx(central_optimum(utilities), abs=1e-3)
    assert rounds[-1].excess == pytest.approx(0, abs=1e-6)
    for each in rounds:
        assert sum(space.sum() for space in each.space.values()) <= TARGET * (1 + 1e-9)
        assert all((space <= SIZES * (1 + 1e-9)).all() for space in each.space.values())


def test_the_price_falls_while_nobody_pays():
    first, second = islice(trade({"idle": lambda price: np.zeros(3)}, TARGET, 1.0), 2)
    assert second.price < first.price
    assert second.space["idle"].sum() == 0
