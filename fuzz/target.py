"""A target is a function of some bytes, which fails by raising."""

from collections.abc import Callable
from dataclasses import dataclass

Check = Callable[[bytes], None]


@dataclass(frozen=True)
class Target:
    check: Check
    seeds: tuple[bytes, ...]
    """Good inputs for the fuzzer to start from."""


def seeded(*seeds: bytes) -> Callable[[Check], Target]:
    return lambda check: Target(check, seeds)


def in_pieces(data: bytes) -> list[bytes]:
    """Cut the input into pieces, at positions that change whenever its length does."""
    size = len(data) % 7 + 1
    return [data[start : start + size] for start in range(0, len(data), size)]
