"""The network between one node and Redis: `python -m tests.system.relay PORT TARGET [PEM ...]`.

It is a process, so that the test's own load does not delay it. SIGUSR1 makes it slow and SIGUSR2
fast again. With a certificate and its key, it speaks TLS for a server that was built without it.
"""

import asyncio
import contextlib
import signal
import ssl
import sys

HOST = "127.0.0.1"
_SLOW_BYTES_A_SECOND = 16e6
_SLOW_LATENCY = 0.005


class Relay:
    def __init__(self, target):
        self._target = target
        self._is_slow = False

    async def serve(self, port, tls):
        loop = asyncio.get_running_loop()
        loop.add_signal_handler(signal.SIGUSR1, setattr, self, "_is_slow", True)
        loop.add_signal_handler(signal.SIGUSR2, setattr, self, "_is_slow", False)
        server = await asyncio.start_server(self._join, HOST, port, ssl=tls, limit=2**18)
        await server.serve_forever()

    async def _join(self, reader, writer):
        with contextlib.closing(writer), contextlib.suppress(OSError):
            far_reader, far_writer = await asyncio.open_connection(HOST, self._target, limit=2**18)
            await asyncio.gather(self._copy(reader, far_writer), self._copy(far_reader, writer))

    async def _copy(self, reader, writer):
        with contextlib.closing(writer), contextlib.suppress(OSError):
            while data := await reader.read(2**18):
                if self._is_slow:
                    await asyncio.sleep(max(_SLOW_LATENCY, len(data) / _SLOW_BYTES_A_SECOND))
                writer.write(data)
                await writer.drain()


def main(port, target, *pems):
    tls = None
    if pems:
        tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        tls.load_cert_chain(*pems)
    asyncio.run(Relay(int(target)).serve(int(port), tls))


if __name__ == "__main__":
    main(*sys.argv[1:])
