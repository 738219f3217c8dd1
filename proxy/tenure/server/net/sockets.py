"""Binds the sockets that Tenure listens on."""

import contextlib
import errno
import os
import socket
import stat
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path

from tenure.config.errors import StartupError
from tenure.config.settings import Settings
from tenure.config.units import Address

_ADVICE = {
    errno.EADDRINUSE: "Stop the program that has it, or choose another port.",
    errno.EACCES: "A port below 1024 needs root or CAP_NET_BIND_SERVICE.",
}
_UNIX_ADVICE = {
    errno.EADDRINUSE: "A running program or another kind of file has that path; choose another.",
}


def bind(
    address: Address, key: str, *, reuse_port: bool = False, ipv6_only: bool = False
) -> socket.socket:
    """Return a bound TCP socket that is not listening yet. Errors name the config key `key`."""
    with _naming_errors(address, key), contextlib.ExitStack() as undo:
        found = socket.getaddrinfo(address.host, address.port, type=socket.SOCK_STREAM)
        family, *_, socket_address = min(found, key=lambda each: each[0] != socket.AF_INET)
        bound = undo.enter_context(socket.socket(family))
        bound.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        if reuse_port:
            bound.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEPORT, 1)
        if address.host == "::":
            bound.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, ipv6_only)
        bound.bind(socket_address)
        undo.pop_all()
        return bound


def client_sockets(
    stack: contextlib.ExitStack, settings: Settings, workers: int = 1
) -> list[Sequence[socket.socket]]:
    """Return each worker's sockets, in the order of `client_addresses`. `stack` closes them."""
    columns, addresses = [], settings.client_addresses
    ipv4_ports = {each.port for _, each in addresses if each.port and ":" not in each.host}
    for path, address in addresses:
        key = ".".join(path)
        if address.is_unix:
            mode = int(settings.clients.socket_mode, 8)
            columns.append([_bind_unix(stack, address, key, mode)] * workers)
        else:
            columns.append(_bind_tcp(stack, address, key, workers, address.port in ipv4_ports))
    return list(zip(*columns, strict=True))


def listen(bound: socket.socket, key: str, backlog: int) -> None:
    with _naming_errors(address_of(bound), key):
        bound.listen(backlog)
    bound.setblocking(False)


def address_of(bound: socket.socket) -> Address:
    name = bound.getsockname()
    return Address(name, 0) if isinstance(name, str) else Address(*name[:2])


def _bind_tcp(
    stack: contextlib.ExitStack, address: Address, key: str, workers: int, ipv6_only: bool
) -> list[socket.socket]:
    """Linux spreads connections evenly over a socket for each worker. Elsewhere they share one."""
    # The first bind has no SO_REUSEPORT, so that it fails if another Tenure has this port.
    alone = stack.enter_context(bind(address, key, ipv6_only=ipv6_only))
    if workers == 1 or sys.platform != "linux":
        return [alone] * workers
    address = Address(address.host, alone.getsockname()[1])
    alone.close()
    return [
        stack.enter_context(bind(address, key, reuse_port=True, ipv6_only=ipv6_only))
        for _ in range(workers)
    ]


def _bind_unix(stack: contextlib.ExitStack, address: Address, key: str, mode: int) -> socket.socket:
    path = Path(address.host)
    with _naming_errors(address, key):
        if _is_abandoned(path):
            path.unlink()
        bound = stack.enter_context(socket.socket(socket.AF_UNIX))
        bound.bind(address.host)
        stack.callback(_remove, path, path.lstat())
        path.chmod(mode)  # Nobody can connect before this, as it is not listening yet.
    return bound


def _is_abandoned(path: Path) -> bool:
    """Whether it is a socket's file that a process has left behind."""
    with contextlib.suppress(FileNotFoundError), socket.socket(socket.AF_UNIX) as probe:
        if stat.S_ISSOCK(path.lstat().st_mode):
            probe.setblocking(False)
            return probe.connect_ex(str(path)) == errno.ECONNREFUSED
    return False


def _remove(path: Path, ours: os.stat_result) -> None:
    with contextlib.suppress(OSError):
        if os.path.samestat(path.lstat(), ours):
            path.unlink()


@contextlib.contextmanager
def _naming_errors(address: Address, key: str) -> Iterator[None]:
    try:
        yield
    except (OSError, UnicodeError) as error:
        code, cause = getattr(error, "errno", 0), getattr(error, "strerror", None) or error
        if address.is_unix:
            advice = _UNIX_ADVICE.get(
                code, "Choose a folder that exists and that Tenure may write."
            )
        else:
            advice = _ADVICE.get(code, "Choose an address of this machine.")
        raise StartupError(f"{key}: cannot listen on {address} ({cause}). {advice}") from None
