"""Random sequences of requests get the same answers with the hot tier on and off."""

import random
import time
from collections import Counter
from email.utils import formatdate
from functools import partial

import pytest

from tenure.cache.deliver import errors
from tests.support.origin import reply
from tests.support.proxy import Clock
from tests.support.redis import unique_prefix
from tests.support.site import noise, serving

MODIFIED = "Mon, 01 Jan 2024 00:00:00 GMT"
LARGE = noise(300_000)
PAGES = {
    "/plain": {"Cache-Control": "max-age=60"},
    "/public": {"Cache-Control": "public, max-age=40, immutable", "Last-Modified": MODIFIED},
    "/graceful": {"Cache-Control": "max-age=20, stale-while-revalidate=30", "Age": "3"},
    "/coded": {"Cache-Control": "max-age=60", "Vary": "Accept-Encoding"},
    "/spoken": {"Cache-Control": "max-age=60", "Vary": "Accept-Language, X-Device"},
    "/personal": {"Cache-Control": "max-age=60", "Vary": "Cache-Control, Pragma, Cookie"},
    "/keyed": {"Cache-Control": "max-age=60"},
    "/large": {"Cache-Control": "max-age=60"},
    "/missing": {"Cache-Control": "max-age=60"},
}
CACHING = {
    "bypass_cookies": ["session"],
    "ignore_query": ["utm_*"],
    "set_headers": {"X-Edge": "1"},
    "rules": [{"path": "/keyed", "key_cookies": ["theme"], "key_headers": ["X-Device"]}],
    "bypass_headers": ["X-Preview"],
}
HEADERS = {
    "Accept-Encoding": (0.7, ["gzip", "gzip, br", "identity", "br;q=0.1, gzip", ""]),
    "Accept-Language": (0.2, ["en", "de"]),
    "X-Device": (0.1, ["phone"]),
    "X-Preview": (0.02, ["1"]),
    "Cookie": (0.2, ["theme=dark", "theme=light", "session=1", "other=1"]),
    "Authorization": (0.05, ["Bearer x"]),
    "If-None-Match": (0.15, ['"0"', 'W/"1"', '"0", "2"', "*"]),
    "If-Modified-Since": (0.1, [MODIFIED, "Sun, 31 Dec 2023 00:00:00 GMT", "never"]),
    "If-Match": (0.02, ['"0"']),
    "If-Range": (0.05, ['"0"']),
    "Range": (0.08, ["bytes=1-3", "bytes=-2"]),
    "Pragma": (0.01, ["no-cache"]),
    "Cache-Control": (
        0.1,
        ["no-cache", "no-store", "max-age=5", "min-fresh=30", "max-stale", "only-if-cached"],
    ),
}


def page(path, versions):
    def answer(request):
        if request.method == "POST":
            return reply(b"done")
        headers = {**PAGES[path], "ETag": f'"{versions[path]}"', "xkey": f"all {path}"}
        seen = [request.headers.get(name) for name in ("accept-language", "x-device", "cookie")]
        body = f"{path} {versions[path]} {seen}".encode() + (LARGE if path == "/large" else b"")
        offered = request.headers.get("accept-encoding", "")
        if path == "/coded" and "gzip" in offered:
            headers["Content-Encoding"] = "br" if offered.endswith("br") else "gzip"
        return reply(body, headers, status=404) if path == "/missing" else serving(body, headers)

    return answer


def next_headers(chance, last):
    """Often the last request's, or those with one change, which a kept answer must notice."""
    luck, name = chance.random(), chance.choice(list(HEADERS))
    if luck < 0.3:
        return last
    if luck < 0.6:
        return {**last, name: chance.choice(HEADERS[name][1])}
    return {
        name: chance.choice(values)
        for name, (share, values) in HEADERS.items()
        if chance.random() < share
    }


def answers_of(monkeypatch, owner, name):
    answers, answer = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *given: answers.append(answer(*given)) or answers[-1])
    return answers


async def ask_both(sites, chance, path, headers):
    target = path + chance.choices(["", "?utm_source=mail"], [9, 1])[0]
    method = chance.choices(["GET", "HEAD", "POST"], [90, 9, 1])[0]
    version = chance.choices([{}, {"version": "1.0"}], [19, 1])[0]
    answers = []
    for site in sites:
        response = await site.get(target, headers, method=method, **version)
        await site.settle()
        fields = sorted(response.fields, key=lambda field: field[0])
        answers.append((response.status, fields, response.body, site.fetches))
    assert answers[0] == answers[1], (method, target, headers)


@pytest.mark.parametrize("path", PAGES)
async def test_same_answers(start_site, monkeypatch, path):
    # It stands still between steps, so that both proxies give one Age and one Date.
    start = time.time() + 1000
    monkeypatch.setattr(Clock, "__call__", lambda clock: start + clock.offset)
    monkeypatch.setattr(errors, "formatdate", partial(formatdate, start))
    chance, versions, sites = random.Random(path), Counter(), []
    for size in ("64MiB", 0):
        config = {"cache": {"hot_tier": size}, "redis": {"prefix": unique_prefix()}}
        sites.append(await start_site(caching=CACHING, config=config))
        for target in (path, f"{path}?utm_source=mail"):
            sites[-1].origin.on(target, page(path, versions))
    at_once = answers_of(monkeypatch, sites[0].proxy.worker.handler, "answer_at_once")
    headers = {}

    for _ in range(200):
        luck = chance.random()
        if luck < 0.15:
            sites[0].proxy.clock.advance(chance.choice([0.3, 0.3, 0.6, 1, 4, 25]))
        elif luck < 0.17:
            versions[path] += 1
        elif luck < 0.19:
            purge = chance.choice([("url", f"site.example{path}"), ("tag", path), ("prefix", "/")])
            soft = chance.random() < 0.5
            assert await sites[0].purge(*purge, soft) == await sites[1].purge(*purge, soft)
        else:
            headers = next_headers(chance, headers)
            await ask_both(sites, chance, path, headers)

    assert sites[0].results == sites[1].results
    if (sites[0].protocol, path) == ("http2", "/large"):
        return  # A stream gets a large body piece by piece, and never at once.
    assert sum(map(bool, at_once)) >= 20
    given = [id(each) for each in at_once if each]
    assert len(set(given)) < len(given), "no memoised response was sent again"
