"""Everything at once, on two workers: no body is ever wrong or older than a finished change."""

import asyncio
import logging
import random
from collections import Counter

from tests.support.client import BrokenTransferError, chunk
from tests.support.origin import CLOSE, head
from tests.support.site import MIB, noise, serving

SIZES = [0, 900, 40_000, 300_000, MIB + 200_000, 2 * MIB + 1]
POLICIES = ["max-age=3", "max-age=1, stale-while-revalidate=9", "no-cache", "private"]
SOURCE = noise(max(SIZES) + 100_000)


class Content:
    """The origin's pages. A body is a slice that depends on its version and language."""

    def __init__(self, chance):
        self.chance = chance
        self.versions = Counter()

    def body(self, page, version, language):
        start = 2 * version + (language == "de")
        return SOURCE[start : start + SIZES[page % len(SIZES)]]

    async def answer(self, request):
        page = int(request.target[1:])
        if request.method == "POST":
            self.versions[page] += 1
            return head({"Version": self.versions[page]}, length=0)
        version, language = self.versions[page], request.headers["x-language"]
        body = self.body(page, version, language)
        headers = {"Cache-Control": POLICIES[page // len(SIZES)], "Vary": "X-Language"}
        headers |= {"ETag": f'"{version}{language}"', "Version": version}
        await asyncio.sleep(self.chance.random() / 100)
        luck = self.chance.random() if request.method == "GET" and body else 1
        if luck < 0.05:
            return [head(headers, length=len(body)), body[: len(body) // 2], CLOSE]
        if luck < 0.25:
            return [head(headers, chunked=True), chunk(body), chunk(b"")]
        return serving(body, headers)


async def read_and_check(site, content, changed, chance):
    page = chance.randrange(len(SIZES) * len(POLICIES))
    language, oldest = chance.choice(["en", "de"]), changed[page]
    headers = {"X-Language": language}
    start = chance.randrange(max(SIZES[page % len(SIZES)], 1))
    if chance.random() < 0.3:
        headers["Range"] = f"bytes={start}-"
    if chance.random() < 0.1:
        async with site.client() as client:
            client.send(f"/{page}", headers)
            await asyncio.sleep(chance.random() / 100)
        return "left"
    try:
        response = await site.get(f"/{page}", headers)
    except BrokenTransferError:
        return "broken"
    version = int(response.headers["version"])
    whole = content.body(page, version, language)
    assert version >= oldest
    assert response.body == (whole[start:] if response.status == 206 else whole)
    return "checked"


async def test_mixed_traffic(start_site, caplog):
    chance = random.Random(1)
    content, changed, endings = Content(chance), Counter(), Counter()
    config = {"cache": {"capacity": "16MiB", "max_object_size": "2MiB"}}
    sites = [await start_site(config=config)]
    sites.append(await start_site(config=config, origin=sites[0].origin))
    for page in range(len(SIZES) * len(POLICIES)):
        sites[0].origin.on(f"/{page}", content.answer)

    async def browse():
        for _ in range(25):
            site = chance.choice(sites)
            if chance.random() < 0.1:
                page = chance.randrange(len(SIZES) * len(POLICIES))
                response = await site.get(f"/{page}", method="POST")
                changed[page] = max(changed[page], int(response.headers["version"]))
                site.proxy.clock.advance(0.2)
            else:
                endings[await read_and_check(site, content, changed, chance)] += 1

    await asyncio.gather(*(browse() for _ in range(20)))

    assert endings["checked"] > 300
    assert {"hit", "miss", "shared", "revalidated"} <= {*sites[0].results, *sites[1].results}
    assert not [record for record in caplog.records if record.levelno >= logging.ERROR]
