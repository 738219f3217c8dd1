"""Active health checks."""

import asyncio
import re

from tenure.origin.origin import Origin

_STATUS_LINE = re.compile(rb"HTTP/1\.[01] ([1-9]\d\d)\b")


async def keep_checking(origin: Origin, path: str) -> None:
    settings = origin.settings
    host = settings.health.host or settings.host or origin.url.authority
    request = (
        f"GET {path} HTTP/1.1\r\nHost: {host}\r\n"
        "User-Agent: tenure-health-check\r\nConnection: close\r\n\r\n"
    ).encode()
    while True:
        try:
            async with asyncio.timeout(settings.connect_timeout):
                status = await _ask(origin, request)
            origin.note_check(None if status < 400 else f"status {status}")
        except (OSError, ValueError) as error:
            origin.note_check(str(error) or "no answer in time")
        await asyncio.sleep(settings.health.interval)


async def _ask(origin: Origin, request: bytes) -> int:
    """On a connection of its own, so that a busy origin does not pass for a dead one."""
    reader, writer = await asyncio.open_connection(**origin.connect_options)
    try:
        writer.write(request)
        while match := _STATUS_LINE.match(await reader.readline()):
            while (await reader.readline()).strip():
                pass
            if (status := int(match[1])) >= 200:
                return status
        raise ValueError("the answer is not HTTP")
    finally:
        writer.transport.abort()
