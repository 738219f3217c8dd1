import itertools
import time
from email.utils import formatdate

import pytest

from tenure.control.offer_outcomes import Admission
from tenure.insight.reasons import REASONS
from tenure.rules.results import Refusal
from tenure.store.purging.fencing import Fences
from tests.support.origin import reply
from tests.support.site import FRESH
from tests.support.waiting import eventually


def test_every_reason_has_words():
    assert {*Refusal, *Admission} - REASONS.keys() == {Admission.STORED}


async def test_a_stored_objects_timer_follows_from_the_price(start_node):
    node = await start_node(
        cache={"capacity": "20objects", "utility": "lru"},
        classes={"gold": {"weight": 1000}},
        publishers={"news": {"class": "gold", "caching": {"ignore_query": ["utm"]}}},
    )
    numbers = itertools.count()

    async def stored():
        # Without new objects the cache would have room again, and no price.
        others = (f"news.example/{next(numbers)}" for _ in range(5))
        await node.warm(*others, "news.example/a", "news.example/a")
        answer = await node.explain("http://NEWS.example/a?utm=1")
        return answer["stored"] and answer["alpha"] and answer

    answer = await eventually(stored)
    assert (answer["publisher"], answer["class"], answer["reason"]) == ("news", "gold", None)
    assert answer["timer"] == pytest.approx(1000 / answer["alpha"])
    assert answer["rate"] > 0
    assert 500 < answer["freshness_left"] <= 600
    assert answer["account"]["Cache key"] == "news.example/a"


async def test_another_node_knows_why_a_url_was_not_stored(start_node):
    config = {"cache": {"max_object_size": 10}}
    asked, other = await start_node(**config), await start_node(**config)
    responses = {
        "private": reply(b"", {"Cache-Control": "private"}),
        "set_cookie": reply(b"", {**FRESH, "Set-Cookie": "a=b"}),
        "no_freshness": reply(b""),
        "too_large": reply(bytes(11), FRESH),
    }
    for reason, response in responses.items():
        asked.origin.on(f"/{reason}", response)
        await asked.warm(f"news.example/{reason}")

        async def known(reason=reason):
            return (await other.explain(f"news.example/{reason}"))["reason"] == reason

        assert await eventually(known)
    assert (await other.explain("news.example/never"))["reason"] == "unknown"
    assert (await other.explain("stranger.example/"))["reason"] == "no_publisher"
    assert len(asked.origin.requests) == len(responses)


async def test_it_tells_a_purge_from_a_timer_that_ran_out(start_node):
    node = await start_node()
    await node.warm("news.example/%C3%A9")
    await node.must("POST", "purge", {"prefix": "news.example/", "soft": True})
    assert (await node.explain("news.example/é"))["freshness_left"] == 0
    await node.must("POST", "purge", {"prefix": "news.example/"})
    assert (await node.explain("news.example/é"))["reason"] == "purged_since"

    await node.reload(control={"max_timer": "50ms"})
    await node.warm("news.example/b")

    async def expired():
        return (await node.explain("news.example/b"))["reason"] in ("expired", "no_timer")

    assert await eventually(expired)


async def test_request_headers_choose_the_variant_or_bypass_it(start_node):
    node = await start_node(publishers={"news": {"caching": {"bypass_cookies": ["session"]}}})
    node.origin.on("/a", reply(b"", {**FRESH, "Vary": "X-Theme"}))
    dark = {"X-Theme": "dark"}
    await node.warm("news.example/a", headers=dark)

    assert (await node.explain("news.example/a", dark))["stored"]
    light = await node.explain("news.example/a", {"X-Theme": "light"})
    assert (light["stored"], light["reason"]) == (False, "other_variant")
    assert "x-theme" in light["account"]["Variants"]
    signed_in = await node.explain("news.example/a", {**dark, "Cookie": "session=1"})
    assert signed_in["reason"] == "bypass_cookie"
    assert not (await node.explain("https://news.example/a", dark))["stored"]


async def test_rules_give_classes_by_path_and_content_type(start_node):
    rules = [{"path": "/hot/", "class": "gold"}, {"content_type": "image/*", "class": "bulk"}]
    classes = {"gold": {"weight": 4}, "bulk": {"weight": 0.5}}
    node = await start_node(classes=classes, publishers={"news": {"class_rules": rules}})
    node.origin.on("/logo", reply(b"", {**FRESH, "Content-Type": "image/png"}))
    urls = ["news.example/hot/a", "news.example/logo", "news.example/a"]
    await node.warm(*urls)

    assert [(await node.explain(url))["class"] for url in urls] == ["gold", "bulk", "default"]
    await node.reload()
    assert {(await node.explain(url))["class"] for url in urls} == {"default"}


@pytest.mark.parametrize("validator", [{}, {"ETag": '"a"'}], ids=["useless", "revalidated"])
async def test_it_names_the_clock_of_an_origin_that_is_behind(start_node, validator):
    node = await start_node()
    behind = formatdate(time.time() - 300, usegmt=True)
    node.origin.on("/a", reply(b"", {**FRESH, **validator, "Date": behind}))
    await node.warm("news.example/a")
    answer = await node.explain("news.example/a")

    assert (answer["stored"], answer["reason"]) == (bool(validator), "clock_skew")
    assert "the origin's clock" in answer["account"]["Stored"]


async def test_it_says_when_a_copy_may_have_missed_a_purge(start_node, monkeypatch):
    node = await start_node()
    await node.warm("news.example/a")
    monkeypatch.setattr(Fences, "is_suspect", lambda *_: True)
    answer = await node.explain("news.example/a")

    assert (answer["reason"], answer["freshness_left"]) == (None, 0)
    assert "may have lost purges" in answer["account"]["Freshness"]
