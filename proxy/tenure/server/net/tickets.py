"""Gives all workers one key for TLS session tickets, so that any of them can resume a session.

Python's `ssl` has no call for this, and workers are not forked, so ctypes calls OpenSSL directly.
Where that cannot be done, each context keeps the random key that OpenSSL gave it.
"""

import _ssl
import asyncio
import ctypes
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
    library = _openssl()
    if library is None:
        return False
    return bool(library.SSL_CTX_ctrl(_handle(context), _SET_TICKET_KEYS, len(key), key) == 1)


def _handle(context: ssl.SSLContext) -> ctypes.c_void_p:
    """The SSL_CTX pointer is the first member of CPython's object, after its header."""
    return ctypes.c_void_p.from_address(id(context) + object.__basicsize__)


@cache
def _openssl() -> ctypes.CDLL | None:
    try:
        return _checked_library()
    except (OSError, AttributeError) as error:
        _log.warning("A TLS session will resume only in the worker that began it: %s", error)
        return None


def _checked_library() -> ctypes.CDLL:
    """Nothing is written through a pointer until reads through it have agreed with `ssl`."""
    if sys.implementation.name != "cpython" or sys.version_info[:2] > _LAST_KNOWN_PYTHON:
        raise OSError("this Python's SSLContext has an unknown layout")
    # A search from `_ssl` finds the very OpenSSL that it is linked to.
    library = ctypes.CDLL(getattr(_ssl, "__file__", None))
    library.OpenSSL_version_num.restype = ctypes.c_ulong
    if library.OpenSSL_version_num() != ssl.OPENSSL_VERSION_NUMBER:
        raise OSError("the OpenSSL that was found is not the one that Python uses")
    library.SSL_CTX_get_num_tickets.restype = ctypes.c_size_t
    library.SSL_CTX_ctrl.restype = ctypes.c_long
    library.SSL_CTX_ctrl.argtypes = (ctypes.c_void_p, ctypes.c_int, ctypes.c_long, ctypes.c_char_p)
    probe = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    probe.num_tickets = 0x7E57
    if library.SSL_CTX_get_num_tickets(_handle(probe)) != probe.num_tickets:
        raise OSError("this Python's SSLContext has an unknown layout")
    return library
