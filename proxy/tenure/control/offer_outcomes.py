"""The outcomes of offering a storable response to the cache."""

from enum import StrEnum


class Admission(StrEnum):
    STORED = "stored"
    NO_TIMER = "no_timer"
    NO_ROOM = "no_room"
    PURGED = "purged"
    STORE_UNAVAILABLE = "store_unavailable"
