import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import poisson

from tenure.control.headroom import StoredSizes, headroom_above, headroom_within, overflow_bound

EQUAL = StoredSizes()


def test_equal_sizes_give_the_papers_theorem():
    assert overflow_bound(1000, 0.1, EQUAL) == pytest.approx(math.exp(-10 / 3))
    assert headroom_above(1000, 1e-3, EQUAL) == pytest.approx(math.sqrt(3 * math.log(1e3) / 1000))
    assert overflow_bound(1000 * 512, 0.1, StoredSizes(512, 512)) == pytest.approx(0.03567399)


@given(st.floats(1e4, 1e12), st.floats(1e-12, 0.5), st.floats(1, 50), st.floats(1, 5))
def test_the_advice_meets_the_probability_exactly(space, probability, mean, spread):
    sizes = StoredSizes(mean, mean * spread)
    above = headroom_above(space, probability, sizes)
    within = headroom_within(space, probability, sizes)
    assert overflow_bound(space, above, sizes) == pytest.approx(probability, abs=0, rel=1e-6)
    assert overflow_bound(space / (1 + within), within, sizes) == pytest.approx(
        probability, abs=0, rel=1e-6
    )


def test_a_tiny_cache_cannot_have_the_guarantee():
    assert headroom_within(4, 1e-6, EQUAL) is None


def test_the_bound_holds_for_large_headroom_where_the_papers_does_not():
    exact = poisson.sf(10, 1)  # many rarely stored objects, B = 1, ε = 10
    assert math.exp(-100 / 3) < exact <= overflow_bound(1, 10, EQUAL)


def test_the_bound_holds_for_mixed_sizes():
    random = np.random.default_rng(0)
    sizes, held = random.lognormal(0, 1.2, 400), random.uniform(0, 0.3, 400)
    target = sizes @ held
    stored = StoredSizes(sizes**2 @ held / target, sizes.max())
    occupancy = (random.random((5000, 400)) < held) @ sizes
    limit = target * (1 + headroom_above(target, 0.05, stored))
    assert 0 < np.mean(occupancy >= limit) <= 0.05
