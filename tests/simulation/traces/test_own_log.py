import pytest

from tenure.simulation.traces.problems import Reason
from tenure.simulation.traces.trace import Trace
from tests.support.client import Client
from tests.support.origin import Origin, reply
from tests.support.waiting import eventually

FRESH = {"Cache-Control": "max-age=60", "ETag": '"1"'}
FORGED = {"User-Agent": '" host=evil publisher=evil result=miss duration=9'}


@pytest.mark.parametrize("log_format", ["combined", "json"])
async def test_the_proxys_own_log_reads_back(start_proxy, tmp_path, log_format):
    log = tmp_path / "access.log"
    async with Origin() as origin:
        origin.on("/a", reply(b"12345", FRESH))
        origin.on("/b", reply(b"123", FRESH))
        origin.on("/cart", reply(b"1", FRESH))
        caching = {"rules": [{"path": "/cart", "bypass": True}]}
        proxy = await start_proxy(
            {
                "access_log": {"path": log, "format": log_format},
                "publishers": {"news": {"origins": [origin.url], "caching": caching}},
            }
        )
        async with Client(proxy.port, "site.example") as client:
            await client.request("/a")
            await client.request("/b?q=1", FORGED)
            await proxy.settle()
            assert (await client.request("/a", {"If-None-Match": '"1"'})).status == 304
            await client.request("/cart")
            await client.request("/absent")
            await client.request("/a", method="HEAD")
        await eventually(lambda: log.read_bytes().count(b"\n") == 6)

    with log.open("rb") as stream, Trace(stream) as trace:
        requests = list(trace)
    assert [request[1:4] for request in requests] == [
        ("site.example/a", 5, "news"),
        ("site.example/b?q=1", 3, "news"),
        ("site.example/a", 5, "news"),
    ]
    assert requests[2][4] == requests[0][4]  # a hit keeps the origin time of its miss
    assert {each.reason for each in trace.skipped} == {
        Reason.BYPASSED,
        Reason.STATUS,
        Reason.METHOD,
    }
