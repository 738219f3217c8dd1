"""Reads what Linux knows about a Redis process on this machine. Other systems give nothing."""

import contextlib
import os
import socket
import struct
from pathlib import Path
from typing import Any

_CREDENTIALS = struct.Struct("iII")


class LocalProcess:
    def __init__(self, pid: int, private: bool) -> None:
        """A `private` server has no other clients, so whatever it computes is our own work."""
        self._stat = Path(f"/proc/{pid}/stat")
        self._private = private
        self._cpu_time = 0.0

    def is_held_up(self, elapsed: float) -> bool:
        """Whether it has work and lacks CPU time, as opposed to being stopped, idle or stuck."""
        try:
            name, _, rest = self._stat.read_bytes().rpartition(b") ")
            fields = rest.split()
            cpu_time = (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")
        except (OSError, IndexError):
            return False
        used, self._cpu_time = cpu_time - self._cpu_time, cpu_time
        # A server in a container reports a pid that belongs to another process here.
        if fields[0] != b"R" or not (b"redis" in name or b"valkey" in name):
            return False
        return self._private or used < elapsed / 3


def pid_of_peer(connection: Any, reported: int | None) -> int | None:
    """Return the pid at the other end of a socket. `reported` is the pid that it claims."""
    if connection.family == socket.AF_UNIX:
        return _credentials(connection)[0]
    with contextlib.suppress(OSError):
        if connection.getpeername()[0] == connection.getsockname()[0]:
            return reported
    return None


def peer_is_another_user(connection: Any) -> bool:
    return _credentials(connection)[1] not in (None, os.geteuid())


def _credentials(connection: Any) -> tuple[int | None, int | None]:
    """Return the pid and the user id of the process that listens on a Unix socket."""
    try:
        packed = connection.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, _CREDENTIALS.size)
    except (OSError, AttributeError):
        return None, None
    pid, user, _ = _CREDENTIALS.unpack(packed)
    return pid, user
