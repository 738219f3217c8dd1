import asyncio

from tenure.store.objects import LARGEST_INLINE


async def look_up_together(stores, objects):
    """Returns how many commands the lookups took."""
    stores.client.config_resetstat()
    found = await asyncio.gather(*(stores.first.lookup(each.id) for each in objects))
    assert [each.body for each in found] == [each.body for each in objects]
    return stores.client.info("commandstats")["cmdstat_mget"]["calls"]


async def test_only_large_replies_are_spread_over_connections(fragile):
    small = [await fragile.put(f"/small/{n}", b"%d" % n) for n in range(12)]
    large = [await fragile.put(f"/large/{n}", bytes([n]) * LARGEST_INLINE) for n in range(12)]

    await look_up_together(fragile, large)
    assert await look_up_together(fragile, large) == len(large)

    await look_up_together(fragile, small)
    assert await look_up_together(fragile, small) == 1
