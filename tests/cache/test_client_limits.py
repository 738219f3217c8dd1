import pytest

from tenure.cache import client_limits
from tenure.cache.client_limits import OriginRateLimit
from tenure.config.server import ClientSettings


class Clock:
    now = 0.0

    def __call__(self):
        return self.now


def limited(clock, burst=1):
    limit, limits = OriginRateLimit(clock), {"origin_rate": 2, "origin_burst": burst}
    limits["exempt"] = ["10.0.0.0/8"]
    limit.configure(ClientSettings(per_address=limits, trusted_proxies=["127.0.0.1"]))
    return limit


def test_a_burst_is_followed_by_the_rate_and_refusals_cost_nothing():
    limit = limited(clock := Clock(), burst=3)
    assert [limit.take("192.0.2.1") for _ in range(5)] == [0, 0, 0, 0.5, 0.5]
    clock.now = 0.5
    assert [limit.take("192.0.2.1") for _ in range(2)] == [0, 0.5]
    clock.now = 1000
    assert [limit.take("192.0.2.1") for _ in range(4)] == [0, 0, 0, 0.5]


@pytest.mark.parametrize(
    ("first", "second", "shared"),
    [
        ("192.0.2.1", "192.0.2.2", False),
        ("2001:db8::1", "2001:db8::ffff:0:0:2", True),
        ("2001:db8::1", "2001:db8:0:1::1", False),
        ("64:ff9b::c000:201", "64:ff9b::c000:202", False),
        ("unknown", "unknown", True),
        ("10.1.2.3", "10.1.2.3", False),
        ("127.0.0.1", "127.0.0.1", False),
    ],
)
def test_which_addresses_share_a_limit(first, second, shared):
    limit = limited(Clock())
    assert (limit.take(first), bool(limit.take(second))) == (0, shared)


def test_a_full_table_keeps_the_busy_address(monkeypatch):
    monkeypatch.setattr(client_limits, "MOST_ADDRESSES", 8)
    limit = limited(Clock())
    limit.take("192.0.2.1")
    for number in range(100):
        assert not limit.take(f"198.51.100.{number}")
        assert limit.take("192.0.2.1")
    assert len(limit._full_at) == 8
