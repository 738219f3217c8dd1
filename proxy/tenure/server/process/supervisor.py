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
from tenure.metrics import snapshots
from tenure.metrics.declarations import Metrics
from tenure.server.net import tickets
from tenure.server.net.sockets import address_of, bind, client_sockets
from tenure.server.process.ipc import IpcChannel, IpcError
from tenure.server.process.reloader import Load, Reloader
from tenure.store.embedded import redis_or_embedded
from tenure.store.purging import sibling_log

_log = logging.getLogger(__name__)

_RESTART_INTERVAL = 1.0
_REPORT_TIMEOUT = 2.0
_RELOAD_TIMEOUT = 60.0
_EXIT_TIMEOUT = 10.0


@dataclass(slots=True)
class _WorkerSlot:
    """One worker's sockets, and the process that has them now."""

    sockets: Sequence[socket.socket]
    process: asyncio.subprocess.Process | None = None
    channel: IpcChannel | None = None
    last_snapshot: snapshots.Snapshot | None = None


class Supervisor:
    def __init__(self, settings: Settings, load: Load | None = None) -> None:
        self._settings = settings
        """New workers get these. They include the embedded store's address once it has started."""
        self._slots: list[_WorkerSlot] = []
        self._metrics = Metrics()
        self._reloader = Reloader(settings, load, self._apply, self._metrics)
        self._retired: snapshots.Snapshot = {}
        self._ticket_key = tickets.new_key()
        self._sockets = contextlib.ExitStack()
        self._stack = contextlib.AsyncExitStack()

    async def __aenter__(self) -> Self:
        async with contextlib.AsyncExitStack() as stack:
            self._bind(stack)
            self._sibling_log = sibling_log.create_file(len(self._slots))
            stack.callback(os.close, self._sibling_log)
            redis = await stack.enter_async_context(redis_or_embedded(self._settings.redis))
            self._settings = self._settings.model_copy(update={"redis": redis})
            stack.push_async_callback(self._stop_workers)
            starts = [self._start(slot) for slot in self._slots]
            for outcome in await asyncio.gather(*starts, return_exceptions=True):
                if outcome is not None:
                    raise outcome
            for slot in self._slots:
                stack.callback(asyncio.create_task(self._replace_when_dead(slot)).cancel)
            stack.callback(asyncio.create_task(tickets.keep_rotating(self._share_key)).cancel)
            self._stack = stack.pop_all()
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._stack.aclose()

    async def reload(self) -> ReloadReport:
        return await self._reloader.reload()

    def _bind(self, stack: contextlib.AsyncExitStack) -> None:
        settings, sockets = self._settings, stack.enter_context(self._sockets)
        rows = client_sockets(sockets, settings, settings.worker_count)
        admin = sockets.enter_context(bind(settings.admin.listen, "admin.listen"))
        self._slots = [_WorkerSlot((admin, *row)) for row in rows]
        self.addresses, self.admin_address = list(map(address_of, rows[0])), address_of(admin)

    async def _start(self, slot: _WorkerSlot) -> None:
        ours, theirs = socket.socketpair()
        descriptors = [each.fileno() for each in slot.sockets]
        with theirs:
            slot.process = await asyncio.create_subprocess_exec(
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
        slot.channel = await IpcChannel.over(ours, self._answer)
        ring = (self._sibling_log, self._slots.index(slot), len(self._slots))
        details = (self._settings, descriptors, self._ticket_key, *ring)
        try:
            problem = await slot.channel.ask("start", details)
        except IpcError as error:
            problem = f"A worker did not start: {error}"
        if problem is not None:
            await slot.channel.close()
            raise StartupError(problem)

    async def _replace_when_dead(self, slot: _WorkerSlot) -> None:
        while slot.process is not None:
            started = time.monotonic()
            status = await slot.process.wait()
            _log.error("Worker %d ended with status %d; replacing it", slot.process.pid, status)
            self._metrics.worker_restarts.inc()
            self._retire(slot)
            await asyncio.sleep(max(0.0, started + _RESTART_INTERVAL - time.monotonic()))
            try:
                # Without the lock, a worker could start with the old config and miss a reload.
                async with self._reloader.lock:
                    await self._start(slot)
            except (StartupError, OSError) as error:
                _log.error("%s", error)

    def _retire(self, slot: _WorkerSlot) -> None:
        """Keep the counters of a dead worker, so that no counter ever goes down."""
        last, slot.last_snapshot = slot.last_snapshot or {}, None
        self._retired = snapshots.merge([self._retired, snapshots.without_gauges(last)])

    async def _stop_workers(self) -> None:
        # While these copies are open, the port accepts connections that no worker serves.
        self._sockets.close()
        await asyncio.gather(*map(self._stop, self._slots))

    async def _stop(self, slot: _WorkerSlot) -> None:
        if slot.process is None or slot.channel is None:
            return
        try:
            async with asyncio.timeout(self._settings.clients.drain_timeout + _EXIT_TIMEOUT):
                with contextlib.suppress(IpcError):
                    await slot.channel.ask("stop")
                await slot.process.wait()
        except TimeoutError:
            slot.process.kill()
            await slot.process.wait()
        await slot.channel.close()

    async def _apply(self, settings: Settings) -> list[str]:
        """Reload one worker at a time, so that a mistake is found before the others change."""
        settings = settings.model_copy(update={"redis": self._settings.redis})
        warnings: list[str] = []
        for index, slot in enumerate(self._slots):
            outcome = await _reconfigure(slot, settings)
            if isinstance(outcome, str):
                for earlier in self._slots[:index]:
                    await _reconfigure(earlier, self._settings)
                raise StartupError(outcome)
            warnings += outcome
        self._settings = settings
        return list(dict.fromkeys(warnings))

    async def _share_key(self, key: bytes) -> None:
        async with self._reloader.lock:  # A worker that is starting has been given the old key.
            self._ticket_key = key
            await asyncio.gather(*(_ask_briefly(slot, "ticket_key", key) for slot in self._slots))

    async def _answer(self, topic: str, details: Any) -> object:
        if topic == "reload":
            return await self.reload()
        answers = await asyncio.gather(*(_ask_briefly(each, topic) for each in self._slots))
        if topic == "activity":
            return NodeActivity([*filter(None, answers)], self._reloader.last)
        latest = [slot.last_snapshot for slot in self._slots if slot.last_snapshot]
        return snapshots.merge([snapshots.snapshot(self._metrics), self._retired, *latest])


async def _ask_briefly(slot: _WorkerSlot, topic: str, details: object = None) -> Any:
    answer = None
    if slot.channel is not None:
        with contextlib.suppress(IpcError, TimeoutError):
            async with asyncio.timeout(_REPORT_TIMEOUT):
                answer = await slot.channel.ask(topic, details)
    if topic == "metrics" and answer is not None:
        slot.last_snapshot = answer
    return answer


async def _reconfigure(slot: _WorkerSlot, settings: Settings) -> list[str] | str:
    """Return the worker's warnings, or the reason why it refused the settings."""
    if slot.channel is None or slot.process is None:
        return []
    try:
        async with asyncio.timeout(_RELOAD_TIMEOUT):
            outcome: list[str] | str = await slot.channel.ask("apply", settings)
    except IpcError as error:
        # The replacement of a dead worker starts with the new config.
        return [] if slot.channel.ended.done() else f"A worker could not reload: {error}"
    except TimeoutError:
        slot.process.kill()
        return [f"Worker {slot.process.pid} did not answer, and is being replaced."]
    return outcome
