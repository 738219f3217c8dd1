"""Gives all workers one key for TLS session tickets, so that any of them can resume a session.

Python's `ssl` has no call for this, and workers are not forked, so ctypes calls OpenSSL directly.
Where that cannot be done, each context keeps the random key that OpenSSL gave it.
"""

import _ssl
import asyncio
import logging
import secrets
import ssl
import sys
from collections.abc import Awaitable, Callable
from functools import cache

ROTATION_SECONDS = 12 * 3600.0
"""A key is replaced this often, which bounds the sessions that a stolen one could expose."""

_KEY_SIZE = 80
_SET_TICKET_KEYS = 59  # SSL_CTRL_SET_TLSEXT_TICKET_KEYS
_LAST_KNOWN_PYTHON = (3, 14)

_log = logging.getLogger(__name__)


def new_key() -> bytes:
    return secrets.token_bytes(_KEY_SIZE)


async def keep_rotating(use: Callable[[bytes], Awaitable[None]]) -> None:
    while True:
        await asyncio.sleep(ROTATION_SECONDS)
        await use(new_key())


def set_key(context: ssl.SSLContext, key: bytes) -> bool:
    """Returns whether it could be done. OpenSSL uses the key of the context before any SNI."""
    setter = _setter()
    return setter is not None and setter(context, key)


@cache
def _setter() -> Callable[[ssl.SSLContext, bytes], bool] | None:
    try:
        return _checked_setter()
    except (OSError, AttributeError, ImportError) as error:
        _log.warning("A TLS session will resume only in the worker that began it: %s", error)
        return None


def _checked_setter() -> Callable[[ssl.SSLContext, bytes], bool]:
    """Nothing is written through a pointer until a read through it has agreed with `ssl`."""
    import ctypes  # Python can be built without it.

    if sys.implementation.name != "cpython" or sys.version_info[:2] > _LAST_KNOWN_PYTHON:
        raise OSError("this Python's SSLContext has an unknown layout")
    # A search from `_ssl` finds the very OpenSSL that it is linked to.
    library = ctypes.CDLL(getattr(_ssl, "__file__", None))
    library.OpenSSL_version_num.restype = ctypes.c_ulong
    if library.OpenSSL_version_num() != ssl.OPENSSL_VERSION_NUMBER:
        raise OSError("the OpenSSL that was found is not the one that Python uses")
    library.SSL_CTX_get_num_tickets.restype = ctypes.c_size_t
    control = library.SSL_CTX_ctrl
    control.restype = ctypes.c_long
    control.argtypes = (ctypes.c_void_p, ctypes.c_int, ctypes.c_long, ctypes.c_char_p)

    def handle(context: ssl.SSLContext) -> ctypes.c_void_p:
        """The SSL_CTX pointer is the first member of CPython's object, after its header."""
        return ctypes.c_void_p.from_address(id(context) + object.__basicsize__)

    probe = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    probe.num_tickets = 0x7E57
    if library.SSL_CTX_get_num_tickets(handle(probe)) != probe.num_tickets:
        raise OSError("this Python's SSLContext has an unknown layout")
    return lambda context, key: control(handle(context), _SET_TICKET_KEYS, len(key), key) == 1
