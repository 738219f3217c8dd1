import asyncio

from tests.support.programs import free_port

PAGE = "news.example/a"


async def test_it_purges_with_the_token_from_the_config(tenure, start_site, tmp_path):
    site = await start_site({"admin": {"token": "hunter2"}})
    await site.store(PAGE)
    admin = site.proxy.worker.admin_address
    file = tmp_path / "a.yaml"
    file.write_text(f"admin: {{listen: '{admin}', token: hunter2}}\ncache: unfinished")

    status, _, errors = await asyncio.to_thread(tenure, "purge", "--url", PAGE, "--admin", admin)
    assert (status, await site.changed()) == (1, [])
    assert "TENURE_ADMIN_TOKEN" in errors

    status, _, errors = await asyncio.to_thread(tenure, "purge", "--url", "/a", "--config", file)
    assert status == 1
    assert "with its host" in errors

    result = await asyncio.to_thread(tenure, "purge", "--url", PAGE, "--config", file)
    assert result == (0, "Purged 1 object.\n", "")
    assert await site.changed() == [PAGE]


async def test_it_purges_what_matches_all_of_its_patterns(tenure, start_site):
    site = await start_site()
    await site.store("news.example/a.css", "news.example/a.js", "my.blog.example/a.css")
    patterns = ("--pattern", r"\.css$", "--host-pattern", "news")
    admin = site.proxy.worker.admin_address

    result = await asyncio.to_thread(tenure, "purge", *patterns, "--admin", admin)

    assert result == (0, "Purged 1 object.\n", "")
    assert await site.changed() == ["news.example/a.css"]


def test_it_says_when_nothing_is_listening(tenure):
    status, _, errors = tenure("purge", "--tag", "a", "--admin", f"127.0.0.1:{free_port()}")
    assert status == 1
    assert "Check that Tenure is running" in errors


def test_it_needs_exactly_one_kind(tenure):
    assert tenure("purge")[0] == 2
    assert tenure("purge", "--tag", "a", "--publisher", "b")[0] == 2
