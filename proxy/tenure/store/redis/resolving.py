"""Looks up the addresses of Redis's host names."""

import asyncio
import contextlib
import ipaddress
import socket
import threading

_TIMEOUT = 3.0

_Result = list[str] | Exception


class RedisResolver:
    """A lookup cannot be cancelled, so each runs in a daemon thread, one at a time for a name.

    One that hangs then takes no thread from a shared pool, and does not hold up the worker's exit.
    If it ends after its callers have given up, the next caller gets its result.
    """

    def __init__(self) -> None:
        self._lookups: dict[str, asyncio.Future[_Result]] = {}

    async def addresses(self, host: str) -> list[str]:
        with contextlib.suppress(ValueError):
            return [str(ipaddress.ip_address(host))]
        if (lookup := self._lookups.get(host)) is None:
            lookup = self._lookups[host] = asyncio.get_running_loop().create_future()
            threading.Thread(target=_look_up, args=(host, lookup), daemon=True).start()
        await asyncio.wait([lookup], timeout=_TIMEOUT)
        if not lookup.done():
            raise TimeoutError(f"the lookup of the name {host} did not end in time")
        if self._lookups.get(host) is lookup:
            del self._lookups[host]
        if isinstance(result := lookup.result(), Exception):
            raise ConnectionError(f"the name {host} has no address ({result})")
        return result


def _look_up(host: str, lookup: asyncio.Future[_Result]) -> None:
    result: _Result
    try:
        entries = socket.getaddrinfo(host, None, type=socket.SOCK_STREAM)
        result = list(dict.fromkeys(str(entry[4][0]) for entry in entries))
    except (OSError, ValueError) as error:
        result = error
    with contextlib.suppress(RuntimeError):  # The loop may have been closed.
        lookup.get_loop().call_soon_threadsafe(lookup.set_result, result)
