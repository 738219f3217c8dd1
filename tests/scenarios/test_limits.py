"""The limits of docs/limits.md that a request meets in the cache: at each, and one past it."""

import pytest

from tenure.rules.negotiation import LONGEST_LIST
from tenure.rules.ranges import MOST_RANGES
from tenure.rules.tags import MOST_TAGS
from tenure.rules.variants import LONGEST_VARY
from tenure.store.ledger import VARIANT_LIMIT
from tests.support.origin import reply
from tests.support.site import FRESH

at_and_past = pytest.mark.parametrize("excess", [0, 1])


@at_and_past
async def test_too_many_ranges_get_the_whole_object(site, excess):
    site.origin.on("/", reply(bytes(1000), FRESH))
    ranges = ",".join(f"{2 * each}-{2 * each}" for each in range(MOST_RANGES + excess))

    assert (await site.get("/", {"Range": f"bytes={ranges}"})).status == (200 if excess else 206)


@at_and_past
async def test_a_response_with_too_many_tags_is_served_and_not_stored(site, excess):
    tags = " ".join(map(str, range(MOST_TAGS + excess)))
    site.origin.on("/", reply(b"page", {**FRESH, "Surrogate-Key": tags}))

    assert (await site.warm()).body == b"page"
    assert await site.purge("tag", str(MOST_TAGS - 1)) == 1 - excess


@at_and_past
async def test_a_response_with_too_long_a_vary_is_served_and_not_stored(site, excess):
    site.origin.on("/", reply(b"page", {**FRESH, "Vary": "x" * (LONGEST_VARY + excess)}))

    assert (await site.warm()).body == b"page"
    assert len(site.proxy.stored()) == 1 - excess


async def test_one_variant_too_many_displaces_the_oldest(site):
    site.origin.on("/", lambda asked: reply(asked.headers["a"].encode(), {**FRESH, "Vary": "A"}))
    for number in range(VARIANT_LIMIT + 1):
        await site.warm("/", {"A": number})

    kept = sorted(int(stored.body) for stored in site.proxy.stored())
    assert kept == list(range(1, VARIANT_LIMIT + 1))


@pytest.mark.parametrize("hits_recorded", [True, False])
async def test_a_busy_variant_outlasts_a_crowd_of_single_visits(site, monkeypatch, hits_recorded):
    site.origin.on("/", lambda asked: reply(asked.headers["a"].encode(), {**FRESH, "Vary": "A"}))
    if not hits_recorded:
        monkeypatch.setattr(site.proxy.worker.manager.hits, "batches_due", lambda _: 0)
    for _ in range(3):
        await site.warm("/", {"A": "busy"})
    await site.settle()
    for number in range(VARIANT_LIMIT + 8):
        await site.warm("/", {"A": number})

    kept = {stored.body for stored in site.proxy.stored()}
    assert kept == {b"busy", *(b"%d" % number for number in range(9, VARIANT_LIMIT + 8))}


@at_and_past
async def test_too_long_a_list_of_languages_is_only_compared(site, excess):
    site.origin.on("/", reply(b"page", {**FRESH, "Vary": "Accept-Language"}))
    padding = "," * (LONGEST_LIST + excess - 2)
    for languages in ("en", "en" + padding, "en" + padding, "de" + padding):
        await site.warm("/", {"Accept-Language": languages})

    assert site.fetches == 2 + excess


async def test_a_purge_of_too_many_tags_is_refused(start_site):
    site = await start_site(config={"purge": {"allow": ["127.0.0.1"]}})
    tags = " ".join(map(str, range(MOST_TAGS + 1)))

    assert (await site.get("/", {"xkey": tags}, method="PURGE")).status == 400
