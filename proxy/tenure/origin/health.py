"""Checks the health of an origin by requesting a path from it at intervals."""

import asyncio

from tenure.origin.connection import OriginConnection
from tenure.origin.heads import InvalidResponseError
from tenure.origin.origin import Origin
from tenure.origin.parsing import ResponseParser
from tenure.origin.timeouts import fair_timeout
from tenure.rules.messages import Fields, Response, field_lines


async def keep_checking(origin: Origin, path: str) -> None:
    settings = origin.settings
    host = settings.health.host or settings.host or origin.url.authority
    fields = [(b"Host", host.encode()), (b"User-Agent", b"tenure-health-check")]
    if edits := settings.request_edits():
        fields = edits.for_origin(b"GET", fields)
    request = b"GET %b HTTP/1.1\r\n%bConnection: close\r\n\r\n" % (
        path.encode(),
        field_lines(fields),
    )
    while True:
        try:
            async with fair_timeout(settings.connect_timeout):
                status = await _ask(origin, request)
            origin.note_check(None if status < 400 else f"status {status}")
        except (OSError, InvalidResponseError) as error:
            origin.note_check(str(error) or "no answer in time")
        await asyncio.sleep(settings.health.interval)


async def _ask(origin: Origin, request: bytes) -> int:
    """It opens its own connection, so that a busy origin is not mistaken for a dead one."""
    connection = await origin.dialer.dial()
    try:
        return await _StatusReader(connection).send(request)
    finally:
        connection.set_receiver(None)
        connection.abort()


class _StatusReader:
    """Reads a response as far as its final status."""

    def __init__(self, connection: OriginConnection) -> None:
        self._connection = connection
        self._parser = ResponseParser(for_head=True, for_upgrade=False)
        self._status: asyncio.Future[int] = connection.loop.create_future()

    def send(self, request: bytes) -> asyncio.Future[int]:
        connection = self._connection
        connection.set_receiver(self)
        connection.send(request)
        if not connection.open:
            self.lose(None)
        return self._status

    def plan_read(self, most: int) -> int:
        return most

    def receive(self, data: bytes) -> None:
        try:
            while data and not self._status.done():
                data = self._parser.feed(data, self)
        except InvalidResponseError as error:
            self.lose(error)

    def lose(self, error: Exception | None) -> None:
        if not self._status.done():
            self._status.set_exception(error or ConnectionError("it closed without an answer"))

    def on_interim(self, response: Response) -> None:
        pass

    def on_head(self, status: int, reason: bytes, fields: Fields, length: int | None) -> None:
        self._status.set_result(status)

    def on_content(self, data: bytes) -> None:
        pass
