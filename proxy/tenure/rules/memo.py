"""Memoises functions whose arguments come from the network, and so may be of any length."""

from collections.abc import Callable, Sized
from functools import lru_cache, wraps
from typing import Any, TypeVar, cast

_Function = TypeVar("_Function", bound=Callable[..., Any])


def bounded_memo(entries: int, longest: int) -> Callable[[_Function], _Function]:
    """An `lru_cache` of `entries` results that long arguments cannot make large.

    The arguments must be positional, and bytes or text. They are long if together they have more
    than `longest` bytes. Lengths are checked only on a miss, so that a hit runs no Python code.
    `lru_cache` cannot leave one result out, so the memo is emptied whenever long arguments add up
    to `entries * longest` bytes. Its keys thus hold at most twice that, plus the latest key.
    """

    def decorate(function: _Function) -> _Function:
        long_bytes = 0

        @lru_cache(entries)
        @wraps(function)
        def memoised(*arguments: Sized) -> Any:
            nonlocal long_bytes
            if long_bytes >= entries * longest:
                memoised.cache_clear()
                long_bytes = 0
            if (length := sum(map(len, arguments))) > longest:
                long_bytes += length
            return function(*arguments)

        return cast(_Function, memoised)

    return decorate
