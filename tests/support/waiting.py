"""Waiting for what another process or task does, without guessing how long it takes."""

import asyncio
import inspect


async def eventually(condition, timeout=20.0):
    """Return the first true value of `condition()`, which may be a coroutine function."""
    async with asyncio.timeout(timeout):
        while True:
            value = condition()
            if inspect.isawaitable(value):
                value = await value
            if value:
                return value
            await asyncio.sleep(0.005)
