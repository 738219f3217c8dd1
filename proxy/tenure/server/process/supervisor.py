"""Runs several workers on the same ports, and replaces any that dies.

The supervisor serves nothing itself. It holds the listening sockets, so connections that arrive
while a worker is being replaced wait for it, and it runs the embedded store.
"""

import asyncio
import contextlib
import logging
import os
import socket
import subprocess
import sys
import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

from tenure.admin.node import NodeActivity, ReloadReport
from tenure.config.errors import StartupError
from tenure.config.settings import Settings
from tenure.config.units import Address
from tenure.metrics import snapshots
from tenure.metrics.declarations import Metrics
from tenure.server.net.listener import bind
from tenure.server.process.ipc import IpcChannel, IpcError
from tenure.server.process.reloader import Load, Reloader
from tenure.store import sibling_log
from tenure.store.embedded import redis_or_embedded

_log = logging.getLogger(__name__)

_RESTART_INTERVAL = 1.0
_FIGURES_PATIENCE = 2.0
_RELOAD_PATIENCE = 60.0
_EXIT_PATIENCE = 10.0


@dataclass(slots=True)
class _Place:
    """One worker's sockets, and the process that has them now."""

    sockets: Sequence[socket.socket]
    process: asyncio.subprocess.Process | None = None
    channel: IpcChannel | None = None
    last_snapshot: snapshots.Snapshot | None = None


class Supervisor:
    def __init__(self, settings: Settings, load: Load | None = None) -> None:
        self._settings = settings
        """What a new worker gets: with the embedded store's address, once that has started."""
        self._places: list[_Place] = []
        self._metrics = Metrics()
        self._reloader = Reloader(settings, load, self._apply, self._metrics)
        self._retired: snapshots.Snapshot = {}
        self._stack = contextlib.AsyncExitStack()

    async def __aenter__(self) -> Self:
        async with contextlib.AsyncExitStack() as stack:
            self._bind(stack)
            self._sibling_log = sibling_log.create_file(len(self._places))
            stack.callback(os.close, self._sibling_log)
            redis = await stack.enter_async_context(redis_or_embedded(self._settings.redis))
            self._settings = self._settings.model_copy(update={"redis": redis})
            stack.push_async_callback(self._stop_workers)
            starts = [self._start(place) for place in self._places]
            for outcome in await asyncio.gather(*starts, return_exceptions=True):
                if outcome is not None:
                    raise outcome
            for place in self._places:
                stack.callback(asyncio.create_task(self._replace_when_dead(place)).cancel)
            self._stack = stack.pop_all()
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._stack.aclose()

    async def reload(self) -> ReloadReport:
        return await self._reloader.reload()

    def _bind(self, stack: contextlib.AsyncExitStack) -> None:
        settings, count = self._settings, self._settings.worker_count
        columns = [_client_sockets(stack, settings.listen, "listen", count)]
        if settings.tls is not None:
            columns.append(_client_sockets(stack, settings.tls.listen, "tls.listen", count))
        admin = stack.enter_context(bind(settings.admin.listen, "admin.listen"))
        self._places = [_Place((admin, *row)) for row in zip(*columns, strict=True)]
        self.address = Address(*columns[0][0].getsockname()[:2])
        self.admin_address = Address(*admin.getsockname()[:2])

    async def _start(self, place: _Place) -> None:
        ours, theirs = socket.socketpair()
        descriptors = [each.fileno() for each in place.sockets]
        with theirs:
            place.process = await asyncio.create_subprocess_exec(
                # -P: a folder named tenure in the working directory must not be imported.
                *(
                    sys.executable,
                    "-P",
                    "-m",
                    "tenure.server.process.supervised",
                    str(theirs.fileno()),
                ),
                stdin=subprocess.DEVNULL,
                pass_fds=(theirs.fileno(), self._sibling_log, *descriptors),
            )
        place.channel = await IpcChannel.over(ours, self._answer)
        ring = (self._sibling_log, self._places.index(place), len(self._places))
        try:
            mistake = await place.channel.ask("start", (self._settings, descriptors, *ring))
        except IpcError as error:
            mistake = f"A worker did not start: {error}"
        if mistake is not None:
            await place.channel.close()
            raise StartupError(mistake)

    async def _replace_when_dead(self, place: _Place) -> None:
        while place.process is not None:
            started = time.monotonic()
            status = await place.process.wait()
            _log.error("Worker %d ended with status %d; replacing it", place.process.pid, status)
            self._metrics.worker_restarts.inc()
            self._retire(place)
            await asyncio.sleep(max(0.0, started + _RESTART_INTERVAL - time.monotonic()))
            try:
                # Or it could start with the old config, too late to be given the new one.
                async with self._reloader.turn:
                    await self._start(place)
            except (StartupError, OSError) as error:
                _log.error("%s", error)

    def _retire(self, place: _Place) -> None:
        """Keep what it had counted, so that no counter ever goes down."""
        last, place.last_snapshot = place.last_snapshot or {}, None
        self._retired = snapshots.merge([self._retired, snapshots.without_gauges(last)])

    async def _stop_workers(self) -> None:
        for place in self._places:
            # Ours are the last copies that would keep the port taking connections.
            for each in place.sockets:
                each.close()
        await asyncio.gather(*map(self._stop, self._places))

    async def _stop(self, place: _Place) -> None:
        if place.process is None or place.channel is None:
            return
        try:
            async with asyncio.timeout(self._settings.clients.drain_timeout + _EXIT_PATIENCE):
                with contextlib.suppress(IpcError):
                    await place.channel.ask("stop")
                await place.process.wait()
        except TimeoutError:
            place.process.kill()
            await place.process.wait()
        await place.channel.close()

    async def _apply(self, settings: Settings) -> list[str]:
        """One worker at a time, so that a mistake is found before the others have changed."""
        settings = settings.model_copy(update={"redis": self._settings.redis})
        warnings: list[str] = []
        for index, place in enumerate(self._places):
            outcome = await _reconfigure(place, settings)
            if isinstance(outcome, str):
                for earlier in self._places[:index]:
                    await _reconfigure(earlier, self._settings)
                raise StartupError(outcome)
            warnings += outcome
        self._settings = settings
        return list(dict.fromkeys(warnings))

    async def _answer(self, topic: str, details: Any) -> object:
        if topic == "reload":
            return await self.reload()
        answers = await asyncio.gather(*(_ask_for_figures(each, topic) for each in self._places))
        if topic == "activity":
            return NodeActivity([*filter(None, answers)], self._reloader.last)
        latest = [place.last_snapshot for place in self._places if place.last_snapshot]
        return snapshots.merge([snapshots.snapshot(self._metrics), self._retired, *latest])


async def _ask_for_figures(place: _Place, topic: str) -> Any:
    answer = None
    if place.channel is not None:
        with contextlib.suppress(IpcError, TimeoutError):
            async with asyncio.timeout(_FIGURES_PATIENCE):
                answer = await place.channel.ask(topic)
    if topic == "metrics" and answer is not None:
        place.last_snapshot = answer
    return answer


async def _reconfigure(place: _Place, settings: Settings) -> list[str] | str:
    """Warnings, or why the worker refused."""
    if place.channel is None or place.process is None:
        return []
    try:
        async with asyncio.timeout(_RELOAD_PATIENCE):
            outcome: list[str] | str = await place.channel.ask("apply", settings)
    except IpcError as error:
        # The replacement of a dead worker starts with the new config.
        return [] if place.channel.ended.done() else f"A worker could not reload: {error}"
    except TimeoutError:
        place.process.kill()
        return [f"Worker {place.process.pid} did not answer, and is being replaced."]
    return outcome


def _client_sockets(
    stack: contextlib.AsyncExitStack, address: Address, key: str, count: int
) -> list[socket.socket]:
    """Linux spreads connections evenly over a socket for each worker. Elsewhere they share one."""
    # Bound alone first, or another Tenure on this port would silently be joined.
    alone = stack.enter_context(bind(address, key))
    if sys.platform != "linux":
        return [alone] * count
    address = Address(address.host, alone.getsockname()[1])
    alone.close()
    return [stack.enter_context(bind(address, key, reuse_port=True)) for _ in range(count)]
