"""How far one page may go, and why a page or an include fails."""

from enum import StrEnum

from tenure.cache.budgets import Charge, Resources
from tenure.store.objects import LARGEST_INLINE

MOST_DEPTH = 5
MOST_INCLUDES = 512
"""Nested includes and tries of `alt` count too."""
MOST_TAGS = 4096
"""One shell or fragment may have this many ESI tags of all kinds."""
MOST_BYTES = 16 * 2**20
"""The shell and its fragments may be this large together."""


class EsiFault(StrEnum):
    STATUS = "status"
    BROKEN = "broken"
    SOURCE = "source"
    LOOP = "loop"
    DEPTH = "depth"
    COUNT = "count"
    SIZE = "size"
    OVERLOADED = "overloaded"


class EsiError(Exception):
    """The message may be shown to the client, so it names no URL."""

    def __init__(self, fault: EsiFault, message: str) -> None:
        super().__init__(message)
        self.fault = fault


def too_large() -> EsiError:
    return EsiError(EsiFault.SIZE, f"it is larger than {MOST_BYTES // 2**20} MiB")


class PageMemory:
    """Counts the parts of one page against the budget for bodies. It must be released."""

    def __init__(self, resources: Resources) -> None:
        self._share = resources.memory
        self._charge = Charge(resources.memory)

    @property
    def left(self) -> int:
        return MOST_BYTES - self._charge.amount

    def take(self, amount: int) -> None:
        """A small page is never refused, as a small hit is not."""
        total = self._charge.amount + amount
        if total > LARGEST_INLINE and not self._share.has_room(amount):
            raise EsiError(EsiFault.OVERLOADED, "the proxy has too many bodies under way")
        self._charge.set(total)

    def give_back(self, amount: int) -> None:
        self._charge.set(max(self._charge.amount - amount, 0))

    def release(self) -> None:
        self._charge.set(0)
