"""What is read back from Redis. A damaged value may be ignored, but must not stop a worker."""

import math
import zlib
from dataclasses import replace

import msgspec

from fuzz.target import seeded
from tenure.config import fleet_overrides
from tenure.config.control import build_plan
from tenure.config.settings import Settings
from tenure.control.controller import Controller
from tenure.control.observations import Observations, Occupancy
from tenure.control.tracked import TrackedObject
from tenure.rules.messages import Response
from tenure.store import record
from tenure.store.ledger.entries import LedgerEntry, PricingInputs
from tenure.store.objects import CHUNK_SIZE, StoredObject

_NOW = 1_800_000_000.0
_FRESH = Response(200, b"OK", [(b"Cache-Control", b"max-age=60")])
_OBJECT = StoredObject(
    "news", "default", b"http", b"a/b", b"", _FRESH, _NOW, _NOW, 2, b"ok", version=b"one"
)
_SETTINGS = Settings.model_validate(
    {
        "cache": {"capacity": "10objects"},
        "classes": {"fair": {"utility": "proportional"}},
        "publishers": {"news": {"min_share": 0.4}, "blog": {"class": "fair"}},
    }
)
_PLAN = build_plan(_SETTINGS.cache, _SETTINGS.control, _SETTINGS.classes, _SETTINGS.publishers)
_FULL = {"news": Occupancy(500, 5), "blog": Occupancy(600, 6)}


def _serve(controller: Controller, now: float, history: bytes = b"") -> list[TrackedObject]:
    tracked_objects = [
        TrackedObject(b"a", "news", "default", 100, history=history),
        TrackedObject(b"b", "blog", "fair", 100, history=history),
    ]
    for tracked in tracked_objects:
        controller.record_requests(tracked, now, hit=False)
        controller.record_requests(tracked, now + 0.1, hit=True)
        assert math.isfinite(tracked.deadline) and tracked.pack_history()
    return tracked_objects


def _lead(controller: Controller, now: float) -> None:
    tracked_objects = _serve(controller, now)
    controller.step(controller.take_observations(), _FULL, now + 0.5)
    controller.reprice(tracked_objects, now + 0.5, last=True)


def _settled() -> Controller:
    controller = Controller(_PLAN)
    for second in range(-5, 0):
        _lead(controller, _NOW + second)
    return controller


def _seen() -> bytes:
    controller = _settled()
    _serve(controller, _NOW)
    return controller.take_observations().to_bytes()


def _carry_on(controller: Controller) -> None:
    """The controller must still work, and other workers must be able to follow it."""
    for second in (1, 2):
        _lead(controller, _NOW + second)
    assert controller.alpha >= 0 and controller.to_bytes()


_STATE = _settled().to_bytes()


@seeded(
    record.encode(_OBJECT),
    record.encode(replace(_OBJECT, length=CHUNK_SIZE + 1, checksums=(1, 2), tags=(b"a",))),
    b"V" + b"i" * 12 + b"\0\0\0\x08gzip;;;;",
)
def stored_object(data: bytes) -> None:
    # A fuzzer cannot guess a checksum, and would never reach what lies behind it.
    checksum = zlib.crc32(data[record.STAMP_LENGTH :]).to_bytes(4)
    for value in (data, data[:2] + checksum + data[record.STAMP_LENGTH :]):
        stored = record.decode(value)
        if isinstance(stored, StoredObject):
            chunks = len(stored.checksums) * CHUNK_SIZE
            assert stored.in_memory if stored.inline else stored.length <= chunks


@seeded(msgspec.msgpack.encode(PricingInputs("gold", 0.1, _NOW)))
def ledger_terms(data: bytes) -> None:
    assert isinstance(LedgerEntry(b"id", b"", packed_pricing=data).pricing, PricingInputs)


@seeded(_serve(_settled(), _NOW - 1)[0].pack_history())
def history(data: bytes) -> None:
    _serve(Controller(_PLAN, _STATE), _NOW, data)


@seeded(_STATE)
def controller_state(data: bytes) -> None:
    _carry_on(Controller(_PLAN, data))


@seeded(_seen())
def observations(data: bytes) -> None:
    controller = Controller(_PLAN, _STATE)
    controller.step(Observations.from_bytes(data), _FULL, _NOW)
    _carry_on(controller)


@seeded(b'{"version": 1, "overrides": []}')
def overrides(data: bytes) -> None:
    try:
        overrides = fleet_overrides.decode(data)
    except ValueError:
        return
    assert fleet_overrides.decode(fleet_overrides.encode(overrides)) == overrides
