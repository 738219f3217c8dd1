"""The keys that give a response another freshness or grace than its Cache-Control does."""

import pytest

from tests.support.origin import reply

BOTH = {"surrogate_control": True, "accel_expires": True}


async def seconds_fresh(site, headers):
    """The last of 0, 30 and 90 seconds after which it is still a hit, or None if none."""
    site.origin.on("/", reply(b"page", headers))
    await site.warm()
    fresh = None
    for age, step in ((0, 0), (30, 30), (90, 60)):
        await site.age(step)
        await site.get()
        if site.fetches > 1:
            break
        fresh = age
    return fresh


@pytest.mark.parametrize(
    ("field", "cache_control", "expected"),
    [
        ("Surrogate-Control: max-age=60", "no-cache, no-store", 30),
        ("Surrogate-Control: max-age=60", "private", None),
        ('Surrogate-Control: content="ESI/1.0"', "max-age=60", 30),
        ('Surrogate-Control: no-store, content="BigPipe/1.0"', "max-age=60", None),
        ("Surrogate-Control: max-age=60; no-store", "max-age=60", None),
        ("Surrogate-Control: max-age=600;cdn", "max-age=10", 0),
        ("Surrogate-Control: no-store, max-age=60;tenure, max-age=600;cdn", "max-age=10", 30),
        ("Surrogate-Control: max-age=600, no-store;tenure", "max-age=60", None),
        ("X-Accel-Expires: 60", "no-cache", 30),
        ("X-Accel-Expires: 60", "private", None),
        ("X-Accel-Expires: 0", "max-age=60", None),
        ("X-Accel-Expires: @{soon}", "max-age=600", 30),
        ("X-Accel-Expires: @1", "max-age=600", None),
        ("X-Accel-Expires: never", "max-age=60", 30),
    ],
)
async def test_a_field_for_proxies_comes_first(start_site, field, cache_control, expected):
    site = await start_site(caching=BOTH)
    name, _, value = field.format(soon=int(site.proxy.clock()) + 60).partition(": ")
    assert await seconds_fresh(site, {name: value, "Cache-Control": cache_control}) == expected
    assert name.lower() not in (await site.get()).headers


async def test_the_extension_of_a_max_age_is_a_grace(start_site):
    site = await start_site(caching=BOTH)
    site.origin.on("/", reply(b"old", {"Surrogate-Control": "max-age=10+600"}), reply(b"new"))
    await site.warm()
    await site.age(300)
    assert (await site.warm()).body == b"old"
    assert site.asked("surrogate-capability") == ['tenure="Surrogate/1.0"'] * 2


@pytest.mark.parametrize(
    "headers", [{"Surrogate-Control": "max-age=60"}, {"X-Accel-Expires": "60"}]
)
async def test_without_their_keys_those_fields_are_only_passed_on(site, headers):
    assert await seconds_fresh(site, headers) is None
    assert next(iter(headers)).lower() in (await site.get()).headers
    assert set(site.asked("surrogate-capability")) == {None}


@pytest.mark.parametrize(
    ("headers", "expected"),
    [
        ({"Cache-Control": "s-maxage=31536000"}, 30),
        ({"Cache-Control": "max-age=10"}, 0),
        ({"Content-Type": "Text/HTML; charset=utf-8"}, 90),
        ({"Content-Type": "application/json"}, None),
    ],
)
async def test_a_cap_on_freshness_and_a_default_for_some_types(start_site, headers, expected):
    caching = {"default_freshness": "1h", "default_freshness_types": ["text/*"]}
    site = await start_site(caching=caching | {"max_freshness": "1m"})
    assert await seconds_fresh(site, headers) == expected


@pytest.mark.parametrize("forced", [False, True])
@pytest.mark.parametrize(
    ("cache_control", "can_be_forced"),
    [
        ("s-maxage=60", True),
        ("max-age=60, must-revalidate", True),
        ("s-maxage=60, proxy-revalidate, max-age=0", True),
        ("max-age=60, no-cache", False),
        ("max-age=0, must-revalidate", False),
    ],
)
async def test_force_grace(start_site, forced, cache_control, can_be_forced):
    site = await start_site(caching={"grace": "1m", "error_grace": "6h", "force_grace": forced})
    page = reply(b"page", {"Cache-Control": cache_control, "ETag": '"1"'})
    site.origin.on("/", page, reply(status=503))
    await site.warm()
    await site.age(90)
    in_grace = await site.get()
    await site.age(3600)
    while_failing = await site.get()
    await site.origin.stop()
    await site.age(3600)
    while_down = await site.get()

    served = [each.status == 200 for each in (in_grace, while_failing, while_down)]
    assert served == [forced and can_be_forced] * 3
