"""The status page in Chromium."""

from tests.support.browser import browser
from tests.support.programs import free_port

MARKUP = "<img/src=x/onerror=document.title='run'>"
BACKGROUND = "getComputedStyle(document.body).backgroundColor"


async def test_an_operator_signs_in_looks_around_and_explains_a_url(start_node, tmp_path):
    down = {"origins": [f"http://127.0.0.1:{free_port()}"], "proxy": {"health": {"failures": 1}}}
    publishers = {f"site{number}": {} for number in range(60)}
    publishers |= {"news": {"min_share": "30%"}, "zoo": down}
    node = await start_node(admin={"token": "hunter2"}, publishers=publishers)
    await node.warm(f"news.example/{MARKUP}", "zoo.example/")
    await node.must("PATCH", "overrides/publishers/news", {"max_share": "80%"}, "hunter2")

    async with browser(tmp_path / "profile") as page:
        await page.open(node.admin_url)
        for token, hint in [("wrong", "Give the admin token"), ("hunter2", "refused")]:
            await page.shows("#sign-in-hint", hint)
            await page.type("#token", token)
            await page.click("#sign-in button")

        trouble, largest, *others = await page.shows("#publishers tr")
        assert trouble.startswith("zoo") and "down" in trouble
        assert largest.startswith("newsoverridden") and "floor 30% · unused" in largest
        assert len(others) == 23
        assert await page.shows("#legend li", "55 more")
        assert await page.shows("#overrides li", "publishers.news.max_share is 0.8")
        assert await page.value("document.querySelectorAll('#occupancy polygon').length") == 8
        await page.type("#filter", "site59")
        assert len(await page.texts("#publishers tr")) == 1

        await page.type("#url", f"news.example/{MARKUP}")
        await page.click("#explain button")
        assert await page.shows("#account dd", MARKUP)
        assert await page.shows("#account dd", "yes, with status 200")
        assert await page.value("document.querySelectorAll('main img').length") == 0

        await page.prefer("light")
        light = await page.value(BACKGROUND)
        await page.prefer("dark")
        assert await page.value(BACKGROUND) != light
        assert page.complaints == []
        assert all(url.startswith(node.admin_url) for url in page.requested)
        assert not any("hunter2" in url for url in page.requested)

        await page.value("document.body.innerHTML = '<b>markup</b>'")
        assert await page.texts("b") == []
        await page.open(node.admin_url)
        await page.shows("#publishers tr")
        await node.stop()
        assert await page.shows("#notices p", "No answer from Tenure")
