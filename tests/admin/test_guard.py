import pytest

from tenure.config.errors import ConfigError
from tests.support.origin import reply
from tests.support.site import FRESH

PUBLISHERS = {"news": {"token": "of-news"}, "blog": {"class": "secret", "min_share": 0.1}}
CONFIG = {"admin": {"token": "all"}, "publishers": PUBLISHERS, "classes": {"secret": {}}}


@pytest.fixture
async def node(start_node):
    return await start_node(**CONFIG)


async def test_a_publishers_token_purges_only_its_own(node):
    node.origin.on("/a", reply(b"", {**FRESH, "Surrogate-Key": "t"}))
    await node.warm("blog.example/a")
    own = [{"tag": "t"}, {"prefix": "/"}, {"url": "news.example/a"}, {"publisher": "news"}]
    own += [{"pattern": "a$"}, {"host_pattern": "example"}, {"tag_pattern": "^[t]"}]
    for purge in own:
        await node.warm("news.example/a")
        assert await node.must("POST", "purge", purge, "of-news") == {"purged": 1}
    others = [{"url": "blog.example/a"}, {"prefix": "blog.example/"}, {"publisher": "blog"}]
    for purge in [*others, {"publisher": "blgo"}, {"host_pattern": "^blog.example$"}]:
        status, answer = await node.call("POST", "purge", purge, "of-news")
        assert status == 403 and "blog" not in answer["error"]
    assert await node.must("POST", "purge", {"tag": "t"}, "all") == {"purged": 1}


async def test_it_sees_only_its_own_figures_and_tunes_nothing(node):
    await node.warm("news.example/a", "blog.example/a")
    await node.must("PATCH", "overrides/publishers/blog", {"min_share": 0.2}, "all")
    for path in ("status?history=true", "/metrics"):
        seen = str(await node.must("GET", path, token="of-news"))
        assert "news" in seen and "blog" not in seen and "secret" not in seen
    assert (await node.must("POST", "explain", {"url": "news.example/a"}, "of-news"))["stored"]
    for method, path, body in [
        ("POST", "explain", {"url": "blog.example/a"}),
        ("POST", "reload", None),
        ("GET", "overrides", None),
        ("DELETE", "overrides", None),
        ("PATCH", "overrides/publishers/news", {"min_share": 0.5}),
    ]:
        assert (await node.call(method, path, body, "of-news"))[0] == 403


async def test_a_reload_replaces_tokens(node):
    node.write(admin={"token": "new"})
    await node.must("POST", "reload", token="all")
    statuses = [
        (await node.call("GET", "status", token=each))[0] for each in ("all", "of-news", "new")
    ]
    assert statuses == [401, 401, 200]


@pytest.mark.parametrize(
    ("admin", "words"), [({}, "limits nobody"), ({"token": "of-news"}, "same")]
)
async def test_a_token_that_would_not_limit_is_refused(start_node, admin, words):
    with pytest.raises(ConfigError, match=words) as refusal:
        await start_node(**{**CONFIG, "admin": admin})
    assert "of-news" not in str(refusal.value)
