"""Parts of objects."""

import pytest

from tenure.cache.deliver import respond
from tenure.store.objects import CHUNK_SIZE
from tests.support.client import chunk
from tests.support.origin import Barrier, head, reply
from tests.support.site import FRESH, MIB, TAGGED, in_halves, noise, serving

VIDEO = noise(6 * MIB)
FAR = {"Range": f"bytes={5 * MIB}-"}


@pytest.mark.parametrize("known_length", [True, False])
async def test_a_cold_range_then_the_whole(site, monkeypatch, known_length):
    monkeypatch.setattr(respond, "_LENGTH_SECONDS", 10)
    body = noise(2000)
    chunked = [head(FRESH, chunked=True), chunk(body[:900]), chunk(body[900:]), chunk(b"")]
    site.origin.on("/", serving(body) if known_length else chunked)
    part, whole = await site.get("/", {"Range": "bytes=0-499"}), await site.get()

    assert (part.status, part.body) == (206, body[:500])
    assert part.headers["content-range"] == "bytes 0-499/2000"
    assert (whole.status, whole.body) == (200, body)
    assert site.asked("range") == [None]


@pytest.mark.parametrize("wanted", ["0-", "0-1", "2-", "-3", "0-1,4-5", f"{5 * MIB}-"])
async def test_a_range_of_a_body_that_is_still_being_made_gets_all_of_it_at_once(site, wanted):
    barrier, headers = Barrier(), {"Range": f"bytes={wanted}"}
    script = [head(FRESH, chunked=True), chunk(b"first"), barrier, chunk(b"later"), chunk(b"")]
    site.origin.on("/", script)
    clients, bodies = [], []
    for _ in range(2):  # The second joins the fetch of the first.
        clients.append(await site.begin("/", headers))
        received = await clients[-1].head()
        bodies.append(clients[-1].pieces(received))
        assert (received.status, await anext(bodies[-1])) == (200, b"first")
    barrier.open()

    assert [[piece async for piece in body] for body in bodies] == [[b"later"]] * 2
    assert (await site.get("/", {"Range": "bytes=2-"})).body == b"rstlater"
    assert site.fetches == 1


async def test_ranges_of_a_stored_object_read_only_their_chunks(site):
    site.origin.on("/", serving(VIDEO))
    await site.warm()
    [key] = site.proxy.keys("b:*")
    site.proxy.redis.client.hset(key, mapping=dict.fromkeys(range(19), bytes(CHUNK_SIZE)))
    tail = await site.get("/", FAR)
    both = await site.get("/", {"Range": f"bytes={5 * MIB}-{5 * MIB + 9},-10"})

    assert (tail.status, tail.body) == (206, VIDEO[5 * MIB :])
    assert VIDEO[5 * MIB : 5 * MIB + 10] in both.body
    assert VIDEO[-10:] in both.body
    assert site.fetches == 1


@pytest.mark.parametrize(
    ("headers", "status", "body"),
    [
        ({"Range": "bytes=1-2", "If-Range": '"v1"'}, 206, b"ag"),
        ({"Range": "bytes=1-2", "If-Range": '"v0"'}, 200, b"page"),
        ({"Range": "bytes=4-"}, 416, b""),
        ({"Range": "bytes=2-1"}, 200, b"page"),
    ],
)
async def test_the_same_answer_cold_and_warm(site, headers, status, body):
    site.origin.on("/", reply(b"page", TAGGED))

    for response in (await site.warm("/", headers), await site.get("/", headers)):
        assert (response.status, response.body) == (status, body)
    assert site.results == {"miss": 1, "hit": 1}


async def test_seeking_into_a_cold_video_waits_for_nothing_and_fills_it_once(site):
    barrier = Barrier()
    slow = in_halves(VIDEO, barrier, TAGGED)
    site.origin.on("/", lambda request: serving(VIDEO) if "range" in request.headers else slow)
    first = await site.get("/", FAR)
    await barrier.reached()
    second = await site.get("/", {"Range": "bytes=-100"})
    barrier.open()
    await site.settle()

    assert (first.body, second.body) == (VIDEO[5 * MIB :], VIDEO[-100:])
    assert (await site.get()).body == VIDEO
    assert site.asked("range") == [FAR["Range"], None, "bytes=-100"]


@pytest.mark.parametrize(
    ("headers", "limit"),
    [({"Cache-Control": "private"}, "8MiB"), (FRESH, "1MiB")],
    ids=["private", "large"],
)
async def test_a_video_that_cannot_be_stored_is_never_fetched_whole(start_site, headers, limit):
    site = await start_site(config={"cache": {"max_object_size": limit}})
    site.origin.on("/", serving(VIDEO, headers))
    await site.warm("/", FAR)

    assert (await site.warm("/", {"Range": "bytes=0-9"})).body == VIDEO[:10]
    assert site.asked("range") == [FAR["Range"], "bytes=0-9"]


async def test_an_origin_that_ignores_ranges_is_asked_once(site):
    barrier = Barrier()
    site.origin.on("/", in_halves(VIDEO, barrier))
    clients = [await site.begin("/", FAR)]
    heads = [await clients[0].head()]
    clients.append(await site.begin("/", FAR))
    heads.append(await clients[1].head())
    barrier.open()

    for client, received in zip(clients, heads, strict=True):
        assert b"".join([piece async for piece in client.pieces(received)]) == VIDEO[5 * MIB :]
    assert site.fetches == 1


async def test_seeking_into_a_stale_video_revalidates_it(site):
    site.origin.on("/", serving(VIDEO))
    await site.get()
    await site.age(61)

    assert [(await site.warm("/", FAR)).body for _ in range(2)] == [VIDEO[5 * MIB :]] * 2
    assert site.asked("if-none-match") == [None, None, '"v1"']
