"""The main program of a worker that a supervisor has started."""

import asyncio
import contextlib
import signal
import socket
import sys
from functools import partial
from typing import Any

import uvloop

from tenure.admin.node import Node
from tenure.config.errors import StartupError
from tenure.config.settings import Settings
from tenure.server.process.ipc import IpcChannel
from tenure.server.process.logs import start_logging
from tenure.server.process.worker import Supervision, Worker
from tenure.store.purging.sibling_log import SiblingLog


class _Supervised:
    def __init__(self) -> None:
        self._stack = contextlib.AsyncExitStack()
        self._stop = asyncio.Event()
        self._worker: Worker | None = None

    async def run(self, end: socket.socket) -> None:
        self._channel = await IpcChannel.over(end, self._answer)
        # Without its supervisor, even one that was killed, a worker drains and ends.
        self._channel.ended.add_done_callback(lambda _: self._stop.set())
        asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, self._stop.set)
        async with self._stack:
            await self._stop.wait()

    async def _answer(self, topic: str, details: Any) -> object:
        if topic == "start":
            return await self._start(*details)
        if topic == "stop":
            self._stop.set()
        elif self._worker is not None:
            return await _ask_worker(self._worker, topic, details)
        return None

    async def _start(
        self,
        settings: Settings,
        descriptors: list[int],
        ticket_key: bytes,
        log: int,
        index: int,
        workers: int,
    ) -> str | None:
        admin, *clients = (socket.socket(fileno=descriptor) for descriptor in descriptors)
        ask = self._channel.ask
        node = Node(partial(ask, "metrics"), partial(ask, "activity"), partial(ask, "reload"))
        siblings = SiblingLog(log, index, workers)
        worker = Worker(
            settings, supervision=Supervision(clients, admin, node, siblings, ticket_key)
        )
        try:
            self._worker = await self._stack.enter_async_context(worker)
        except StartupError as error:
            return str(error)
        return None


async def _ask_worker(worker: Worker, topic: str, details: Any) -> object:
    if topic == "metrics":
        return await worker.snapshot()
    if topic == "activity":
        return worker.activity()
    if topic == "ticket_key":
        await worker.listeners.use_ticket_key(details)
        return None
    try:
        return await worker.apply(details)
    except StartupError as error:
        return str(error)


if __name__ == "__main__":
    # These signals may reach the whole process group, but only the supervisor acts on them.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    start_logging()
    uvloop.run(_Supervised().run(socket.socket(fileno=int(sys.argv[1]))))
