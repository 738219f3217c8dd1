import asyncio
import logging

from tenure.config import fleet_overrides
from tests.support.waiting import eventually

GOLD = {"classes": {"gold": {"utility": "lru", "weight": 4}}}
OVERRIDES_KEY = "{}:v1:{{fleet}}:overrides"


def floor(node, name="news"):
    guarantee = node.plan.guarantees.get(name)
    return guarantee.min_share if guarantee else 0


async def test_a_change_reaches_the_fleet_is_marked_and_can_be_taken_back(start_node, caplog):
    caplog.set_level(logging.INFO, "tenure")
    config = {"publishers": {"news": {"min_share": "10%"}}, **GOLD}
    one, other = await start_node(**config), await start_node(**config)
    await one.warm("news.example/a")

    _, answer = await one.override("publishers/news", {"min_share": "40%", "class": "gold"})
    await one.override("classes/gold", {"weight": 9})
    await eventually(lambda: other.plan.classes["gold"].weight == 9)

    changes = [(each["key"], each["configured"], each["value"]) for each in answer["overrides"]]
    assert changes == [("class", "default", "gold"), ("min_share", 0.1, 0.4)]
    assert floor(other) == 0.4
    assert (await other.publisher("news"))["overridden"] == ["class", "min_share"]
    assert (await other.explain("news.example/a"))["class"] == "gold"
    assert "publishers.news.min_share = '40%'" in caplog.text

    await other.must("DELETE", "overrides/publishers/news?key=min_share")
    await eventually(lambda: floor(one) == 0.1)
    assert (await one.publisher("news"))["overridden"] == ["class"]
    assert (await one.call("DELETE", "overrides/publishers/news?key=min_share"))[0] == 404
    assert (await one.must("DELETE", "overrides"))["overrides"] == []
    assert one.plan.classes["gold"].weight == 4
    assert "taken back" in caplog.text


async def test_a_change_is_judged_like_the_file(start_node):
    node = await start_node(publishers={"news": {"min_share": "60%"}, "blog": {}}, **GOLD)
    for path, values, words in [
        ("publishers/blog", {"min_share": 0.5}, "add up to 110%"),
        ("publishers/blog", {"min_share": 40}, "at most 100%"),
        ("publishers/blog", {"min_share": True}, "min_share"),
        ("publishers/news", {"max_share": 0.5}, "min_share is above max_share"),
        ("publishers/blog", {"budget": 1, "target_hit_ratio": 0.5}, "Keep one"),
        ("publishers/blog", {"class": "glod"}, "Did you mean 'gold'?"),
        ("publishers/blog", {"origins": ["http://127.0.0.1:1"]}, "origins"),
        ("publishers/blog", {}, "any of class"),
        ("publishers/nwes", {"budget": 1}, "Did you mean 'news'?"),
        ("classes/gold", {"weight": 0}, "weight"),
        ("classes/gold", {"weight": "nan"}, "weight"),
        ("classes/gold", {"utility": "beta-fair"}, "needs beta"),
        ("classes/gold", {"utility": "tenure.control.utilities:Lru"}, "imports code"),
    ]:
        status, answer = await node.override(path, values)
        assert status == 400 and words in answer["error"], (values, answer)
    assert (await node.must("GET", "overrides"))["overrides"] == []

    await node.override("publishers/news", {"min_share": None})
    await node.override("publishers/blog", {"min_share": 0.5})
    assert (await node.call("DELETE", "overrides/publishers/news"))[0] == 409
    assert (floor(node), floor(node, "blog")) == (0, 0.5)


async def test_of_two_changes_at_once_that_cannot_both_hold_one_is_refused(start_node):
    one, other = await start_node(), await start_node()
    answers = await asyncio.gather(
        one.override("publishers/news", {"min_share": 0.6}),
        other.override("publishers/blog", {"min_share": 0.6}),
    )
    assert sorted(status for status, _ in answers) == [200, 400]


async def test_it_survives_a_restart_of_the_embedded_store(start_node):
    node = await start_node(redis=None)
    await node.override("publishers/news", {"min_share": 0.4})
    await node.restart()
    assert floor(node) == 0.4


async def test_a_flushed_redis_gets_the_overrides_back(start_node, own_redis):
    node = await start_node(own_redis)
    await node.override("publishers/news", {"min_share": 0.4})
    own_redis.client.flushall()
    await eventually(
        lambda: own_redis.client.exists(OVERRIDES_KEY.format(node.worker.settings.redis.prefix))
    )
    assert floor(await start_node(own_redis)) == 0.4


async def test_a_node_that_was_away_does_not_bring_back_what_was_taken_back(start_node):
    one, away = await start_node(), await start_node()
    await away.override("publishers/news", {"min_share": 0.4})
    await away.stop()
    await one.must("DELETE", "overrides")
    await away.start()
    assert floor(away) == 0
    assert (
        fleet_overrides.in_force(
            fleet_overrides.decode(away.file.with_suffix(".state").read_bytes())
        )
        == []
    )


async def test_one_that_no_longer_fits_the_file_is_ignored_and_reported(start_node, caplog):
    node = await start_node(**GOLD)
    await node.override("publishers/news", {"class": "gold"})
    await node.override("publishers/blog", {"min_share": 0.2})

    status, report = await node.reload()

    assert status == 200
    assert "publishers.news" in report["warnings"][0] and "no class 'gold'" in caplog.text
    assert ((await node.publisher("news"))["class"], floor(node, "blog")) == ("default", 0.2)
    assert 'tenure_overrides{state="ignored"} 1.0' in await node.must("GET", "/metrics")
    await node.reload(**GOLD)
    assert (await node.publisher("news"))["class"] == "gold"


async def test_a_state_file_that_cannot_be_used_is_reported_and_left_alone(start_node, tmp_path):
    broken = tmp_path / "broken.json"
    broken.write_text("{half")
    for path, words in [(broken, "cannot be read"), (broken / "below", "cannot be saved")]:
        node = await start_node(admin={"state_file": str(path)})
        status, answer = await node.override("publishers/news", {"min_share": 0.4})
        assert status == 200 and words in answer["warnings"][0]
    assert broken.read_text() == "{half"


async def test_a_later_releases_overrides_are_not_overwritten(start_node, shared_redis):
    node = await start_node()
    key, later = OVERRIDES_KEY.format(node.worker.settings.redis.prefix), b'{"version": 2}'
    shared_redis.client.hset(key, mapping={"revision": "r", "book": later})
    status, answer = await node.override("publishers/news", {"min_share": 0.4})
    assert status == 409 and "Upgrade" in answer["error"]
    assert shared_redis.client.hget(key, "book") == later


async def test_without_the_store_a_change_is_refused_and_earlier_ones_hold(start_node, own_redis):
    node = await start_node(own_redis)
    await node.override("publishers/news", {"min_share": 0.4})
    own_redis.stop()
    assert (await node.override("publishers/news", {"min_share": 0.5}))[0] == 503
    assert floor(node) == 0.4
    assert (await node.must("GET", "status"))["store"] is False
    assert (await node.explain("news.example/a"))["reason"] == "store_down"
