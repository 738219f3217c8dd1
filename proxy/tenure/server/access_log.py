"""Logs a line for each request. A thread writes them, so that a slow disk delays no client."""

import json
import logging
import os
import queue
import re
import select
import stat
import threading
import time
from datetime import UTC, datetime
from email.utils import formatdate
from functools import lru_cache

from tenure.config.errors import StartupError
from tenure.config.server import AccessLogSettings
from tenure.metrics.families import Counter
from tenure.rules.messages import Request

_BATCH_BYTES = 256 * 2**10  # Each batch wakes the thread, which then contends for the interpreter.
_MOST_BATCHES = 64
_CLOSING_SECONDS = 2.0
_STANDARD_OUTPUT = 1
_UNSAFE = re.compile(rb"[^ !#-\[\]-~]")
_SAFE = _UNSAFE.sub(b"", bytes(range(256)))

_log = logging.getLogger(__name__)


def combined_line(
    request: Request, status: int, sent: int, publisher: str, result: str, seconds: float
) -> bytes:
    """Return a line in the Combined format of Apache and nginx, followed by the cache's fields."""
    headers, target = request.headers, request.target
    referer, agent = headers.get(b"referer") or b"-", headers.get(b"user-agent") or b"-"
    line = b"%b %b HTTP/%b" % (request.method, target, request.version) if request.method else b"-"
    if (line + referer + agent).translate(None, _SAFE):
        line, referer, agent = _escaped(line), _escaped(referer), _escaped(agent)
    return b'%b - - [%b] "%b" %d %d "%b" "%b" host=%b publisher=%b result=%b duration=%b\n' % (
        request.client.encode(),
        _combined_time(time.time() // 1),
        line,
        status,
        sent,
        referer,
        agent,
        request.host or b"-",
        publisher.encode() or b"-",
        result.encode(),
        b"0.000" if seconds < 0.0005 else b"%.3f" % seconds,  # Formatting a float is slow.
    )


def json_line(
    request: Request, status: int, sent: int, publisher: str, result: str, seconds: float
) -> bytes:
    """A byte above 127 becomes the character of that number, so that none is lost."""
    record = {
        "time": datetime.now(UTC).isoformat(timespec="milliseconds"),
        "client": request.client,
        "scheme": request.scheme.decode(),
        "host": request.host.decode(),
        "method": request.method.decode("latin-1"),
        "target": request.target.decode("latin-1"),
        "version": request.version.decode(),
        "status": status,
        "bytes": sent,
        "duration": round(seconds, 6),
        "publisher": publisher,
        "result": result,
        "referer": request.headers.get(b"referer", b"").decode("latin-1"),
        "user_agent": request.headers.get(b"user-agent", b"").decode("latin-1"),
    }
    return json.dumps(record).encode() + b"\n"


def _escaped(value: bytes) -> bytes:
    return _UNSAFE.sub(lambda match: b"\\x%02X" % match[0][0], value)


@lru_cache(1)
def _combined_time(second: float) -> bytes:
    _, day, month, year, clock, _ = formatdate(second).split()  # It ignores the locale.
    return f"{day}/{month}/{year}:{clock} +0000".encode()


class AccessLog:
    def __init__(self, settings: AccessLogSettings, lost: Counter) -> None:
        self.line = json_line if settings.format == "json" else combined_line
        self._path = settings.path
        self._lost = lost
        try:
            self._file = self._open()
        except OSError as error:
            raise StartupError(
                f"access_log.path: cannot write to {self._path} ({error.strerror}). "
                "Make its folder, and let this user write there."
            ) from None
        self._lines: list[bytes] = []
        self._size = 0
        self._batches: queue.SimpleQueue[list[bytes] | None] = queue.SimpleQueue()
        self._unwritten: queue.SimpleQueue[int] = queue.SimpleQueue()
        self._writer = threading.Thread(target=self._keep_writing, name="access-log", daemon=True)
        self._writer.start()

    def add(self, line: bytes) -> None:
        self._lines.append(line)
        self._size += len(line)
        if self._size >= _BATCH_BYTES:
            self.flush()

    def flush(self) -> None:
        lines, self._lines, self._size = self._lines, [], 0
        if self._batches.qsize() >= _MOST_BATCHES:
            self._lost.inc(len(lines))
        elif lines:
            self._batches.put(lines)
        while not self._unwritten.empty():
            self._lost.inc(self._unwritten.get())

    def close(self) -> None:
        self.flush()
        self._batches.put(None)
        self._writer.join(_CLOSING_SECONDS)

    def _open(self) -> int:
        if self._path is None:
            return os.dup(_STANDARD_OUTPUT)
        return os.open(self._path, os.O_WRONLY | os.O_APPEND | os.O_CREAT, 0o640)

    def _keep_writing(self) -> None:
        failing = False
        while (lines := self._batches.get()) is not None:
            try:
                self._follow_rotation()
                self._write(lines)
                failing = False
            except OSError as error:
                if not failing:
                    _log.warning("cannot write the access log: %s", error)
                failing = True
                self._unwritten.put(len(lines))
        os.close(self._file)

    def _follow_rotation(self) -> None:
        if self._path is None:
            return
        if not (self._path.exists() and os.path.samestat(self._path.stat(), os.fstat(self._file))):
            old, self._file = self._file, self._open()
            os.close(old)

    def _write(self, lines: list[bytes]) -> None:
        """Workers share the file, and a pipe keeps only short writes in one piece."""
        regular = stat.S_ISREG(os.fstat(self._file).st_mode)
        for data in [b"".join(lines)] if regular else lines:
            while data:
                if not regular:  # Another process may have made a shared pipe non-blocking.
                    waiting = select.poll()
                    waiting.register(self._file, select.POLLOUT)
                    waiting.poll()
                data = data[os.write(self._file, data) :]
