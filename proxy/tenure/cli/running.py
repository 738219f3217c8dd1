"""How the commands that run a proxy are stopped and reloaded."""

import asyncio
import logging
import signal
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager

_log = logging.getLogger(__name__)

_STOP_SIGNALS = (signal.SIGTERM, signal.SIGINT)


@contextmanager
def stop_signals() -> Iterator[asyncio.Event]:
    """An event that SIGTERM or SIGINT sets. A second one ends the process without the drain."""
    loop = asyncio.get_running_loop()
    stop = asyncio.Event()

    def on_signal() -> None:
        stop.set()
        for number in _STOP_SIGNALS:
            loop.remove_signal_handler(number)
            signal.signal(number, signal.SIG_DFL)

    for number in _STOP_SIGNALS:
        loop.add_signal_handler(number, on_signal)
    try:
        yield stop
    finally:
        for number in _STOP_SIGNALS:
            loop.remove_signal_handler(number)


class Hangups:
    """Catches SIGHUP, which would otherwise end the process. An early signal is kept for later."""

    def __init__(self) -> None:
        self._wanted = False
        signal.signal(signal.SIGHUP, self._note)

    async def answer(self, reload: Callable[[], Awaitable[object]]) -> None:
        """Run until cancelled. Signals that come during a reload cause one more reload."""
        loop, woken = asyncio.get_running_loop(), asyncio.Event()
        loop.add_signal_handler(signal.SIGHUP, woken.set)
        if self._wanted:
            woken.set()
        try:
            while await woken.wait():
                woken.clear()
                try:
                    await reload()
                except Exception:
                    _log.exception("The reload failed")
        finally:
            loop.remove_signal_handler(signal.SIGHUP)
            signal.signal(signal.SIGHUP, signal.SIG_IGN)

    def _note(self, *_: object) -> None:
        self._wanted = True
