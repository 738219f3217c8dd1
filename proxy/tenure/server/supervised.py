"""The main program of a worker that a supervisor has started."""

import asyncio
import contextlib
import signal
import socket
import sys
from functools import partial
from typing import Any

import uvloop

from tenure.config.errors import StartupError
from tenure.config.settings import Settings
from tenure.metrics import export
from tenure.server.intercom import Intercom
from tenure.server.logs import start_logging
from tenure.server.worker import Supervision, Worker


class _Supervised:
    def __init__(self) -> None:
        self._stack = contextlib.AsyncExitStack()
        self._stop = asyncio.Event()
        self._worker: Worker | None = None

    async def run(self, end: socket.socket) -> None:
        self._intercom = await Intercom.over(end, self._answer)
        # Without its supervisor, even one that was killed, a worker drains and ends.
        self._intercom.ended.add_done_callback(lambda _: self._stop.set())
        asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, self._stop.set)
        async with self._stack:
            await self._stop.wait()

    async def _answer(self, topic: str, details: Any) -> object:
        if topic == "start":
            return await self._start(*details)
        if topic == "stop":
            self._stop.set()
        elif topic == "metrics" and self._worker is not None:
            return export.snapshot(self._worker.metrics)
        return None

    async def _start(self, settings: Settings, descriptors: list[int]) -> str | None:
        admin, *clients = (socket.socket(fileno=descriptor) for descriptor in descriptors)
        supervision = Supervision(clients, admin, partial(self._intercom.ask, "metrics"))
        self._worker = Worker(settings, supervision=supervision)
        try:
            await self._stack.enter_async_context(self._worker)
        except StartupError as error:
            return str(error)
        return None


if __name__ == "__main__":
    # Ctrl-C reaches the whole process group, and the supervisor passes it on in good order.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    start_logging()
    uvloop.run(_Supervised().run(socket.socket(fileno=int(sys.argv[1]))))
