import pytest

from benchmarks.servers import tenure
from tests.support.client import BrokenTransferError, Client
from tests.support.origin import Barrier, Origin, head


async def test_a_killed_worker_does_not_end_an_http_1_0_body_cleanly(shared_redis):
    async with Origin([head({"Cache-Control": "no-store"}) + b"half", Barrier()]) as origin:
        with tenure("--origin", origin.url, "--redis", shared_redis.url) as server:
            async with Client(server.port) as client:
                client.send(version="1.0")
                pieces = client.pieces(await client.head())
                assert await anext(pieces) == b"half"
                server.process.kill()
                with pytest.raises(BrokenTransferError):
                    await anext(pieces)
