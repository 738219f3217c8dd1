import pytest

from tests.support.stores import Stores


@pytest.fixture
async def stores(each_redis):
    """Workers' stores on one Redis. Afterwards the ledger must equal what is there."""
    async with Stores(each_redis) as opened:
        yield opened


@pytest.fixture
async def fragile(own_redis):
    """The same on a Redis that the test may break."""
    async with Stores(own_redis) as opened:
        yield opened
