"""The default utility."""

from tenure.control.utilities import Lru


class Frecency(Lru):
    """The LRU utility, weighted by a decayed count of the object's requests."""
