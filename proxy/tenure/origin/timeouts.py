"""Provides a time-out that does not blame an origin for a stall of this worker."""

import asyncio
import contextlib
from collections.abc import AsyncIterator

_STEPS = 20


@contextlib.asynccontextmanager
async def fair_timeout(seconds: float) -> AsyncIterator[None]:
    """Like `asyncio.timeout`, but a stall of this worker uses up only one step of the time.

    After a stall, the loop runs its timers before it reads the sockets that became ready.
    """
    loop = asyncio.get_running_loop()
    timer: asyncio.TimerHandle

    def step(left: int) -> None:
        nonlocal timer
        if left:
            timer = loop.call_later(seconds / _STEPS, step, left - 1)
        else:
            timeout.reschedule(loop.time())

    async with asyncio.timeout(None) as timeout:
        timer = loop.call_later(seconds / _STEPS, step, _STEPS - 1)
        try:
            yield
        finally:
            timer.cancel()
