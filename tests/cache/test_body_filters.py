"""Bodies pass through the publisher's filters, wherever they come from."""

import pytest

from tenure.cache import handler
from tenure.cache.body_filters import Filters
from tenure.rules.messages import Response
from tests.support.origin import Origin, reply
from tests.support.site import MIB, Site

TEXT = {"Cache-Control": "max-age=60", "Content-Type": "text/plain"}


class UpperCaseBody:
    def __init__(self, body):
        self.held, self.shrink, self.prepare, self.close = 0, body.shrink, body.prepare, body.close
        self._body = body

    async def read(self, offset, stop):
        return (await self._body.read(offset, stop)).upper()

    def take_whole(self):
        return None


class UpperCase:
    def concerns(self, response):
        return response.headers.get(b"content-type") == b"text/plain"

    def apply(self, request, representation, body):
        return representation, UpperCaseBody(body)


class Stamp:
    def apply(self, request, reply):
        head = reply.response
        reply.response = Response(head.status, head.reason, [*head.fields, (b"X-Seen", b"1")])
        return reply


@pytest.fixture
async def site(start_proxy, monkeypatch):
    monkeypatch.setattr(handler, "Filters", lambda: Filters((Stamp(),), (UpperCase(),)))
    async with Origin() as origin:
        proxy = await start_proxy({"publishers": {"site": {"origins": [origin.url]}}})
        yield Site(proxy, origin, None)


@pytest.mark.parametrize("size", [5, MIB])
async def test_a_miss_a_stored_hit_a_hot_hit_and_a_range_are_all_filtered(site, size):
    site.origin.on("/", reply(b"a" * size, TEXT))

    for _ in range(6):
        response = await site.get()
        await site.settle()
        assert (response.body, response.all("x-seen")) == (b"A" * size, ["1"])

    assert site.proxy.worker.handler.hot.index.by_id
    assert (await site.get("/", {"Range": "bytes=1-2"})).body == b"AA"
    assert site.fetches == 1


async def test_a_response_that_is_not_stored_is_filtered_and_other_types_are_not(site):
    site.origin.on("/mine", reply(b"mine", {**TEXT, "Cache-Control": "private"}))
    site.origin.on("/image", reply(b"image", {**TEXT, "Content-Type": "image/png"}))

    assert (await site.get("/mine")).body == b"MINE"
    assert (await site.get("/mine", method="POST")).body == b"MINE"
    assert (await site.get("/image")).body == b"image"
