"""A loopback relay that stands for the network between Tenure and Redis."""

import asyncio
import contextlib
import time

PIECE = 16 * 1024


class Relay:
    """All connections share `rate` bytes a second in each direction.

    New connections go to `port`, which a test may change, as when a name moves to another server.
    """

    def __init__(self, port, rate=None):
        self.port = port
        self.rate = rate
        self.accepted = 0
        self.black_hole = None
        """The next connection to send these bytes carries nothing from then on."""
        self._free_at = {True: 0.0, False: 0.0}
        self._tasks = set()

    async def __aenter__(self):
        self._server = await asyncio.start_server(self._accept, "127.0.0.1", 0)
        self.url = f"redis://127.0.0.1:{self._server.sockets[0].getsockname()[1]}/0"
        return self

    async def __aexit__(self, *_):
        self._server.close()
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)

    def cut(self):
        """End every connection, and each new one until `port` is set again."""
        self.port = None
        for task in self._tasks:
            task.cancel()

    def _accept(self, reader, writer):
        self.accepted += 1
        if self.port is None:
            writer.close()
            return
        self._tasks.add(asyncio.create_task(self._carry(reader, writer)))

    async def _carry(self, reader, writer):
        with contextlib.closing(writer), contextlib.suppress(OSError):
            far_reader, far_writer = await asyncio.open_connection("127.0.0.1", self.port)
            with contextlib.closing(far_writer):
                await asyncio.gather(
                    self._copy(reader, far_writer, True), self._copy(far_reader, writer, False)
                )

    async def _copy(self, reader, writer, outward):
        while data := await reader.read(PIECE):
            if outward and self.black_hole and self.black_hole in data:
                self.black_hole = None
                await asyncio.Event().wait()
            if self.rate:
                now = time.monotonic()
                self._free_at[outward] = max(self._free_at[outward], now) + len(data) / self.rate
                await asyncio.sleep(self._free_at[outward] - now)
            writer.write(data)
            await writer.drain()
        writer.close()
