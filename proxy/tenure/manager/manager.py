"""Runs the controller against the store: records hits, admits objects, and ticks."""

import asyncio
import contextlib
import logging
from collections.abc import Mapping

from tenure.config.settings import Settings
from tenure.control.controller import Controller
from tenure.control.observations import Occupancy
from tenure.control.offer_outcomes import Admission
from tenure.manager.admission import Admitter, Offer
from tenure.manager.control_loop import ControlLoop
from tenure.manager.eviction import Evictor
from tenure.manager.gauges import Gauges
from tenure.manager.hits import HitRecorder
from tenure.manager.state import ManagerState
from tenure.metrics.declarations import Metrics
from tenure.store import record
from tenure.store.batching import Batcher
from tenure.store.bodies import BodySource
from tenure.store.errors import StoreFullError, StoreUnavailableError
from tenure.store.fetch_locks import FetchLock
from tenure.store.ledger.entries import Placement
from tenure.store.objects import StoredObject
from tenure.store.store import Store

_log = logging.getLogger(__name__)

TICK = 0.1
_OFFER_BATCH = 128
_OFFER_SPACING = 0.025
_OFFERS_IN_A_TURNOVER = 200
_BUSY_BATCH = 4
_OFFER_BACKLOG = 512
# Each guarantee makes a step cost more, and leaves each publisher fewer requests in a tick. So with
# hundreds of guarantees the prices are stepped less often, but still well within the lease.
_GUARANTEES_IN_A_TICK = 200
_MOST_TICKS_IN_A_STEP = 5


class Manager:
    def __init__(self, settings: Settings, store: Store, metrics: Metrics) -> None:
        self.state = state = ManagerState(settings, store, metrics)
        self.gauges = Gauges(state)
        self.hits = HitRecorder(state)
        self._evictor = Evictor(state, self.hits.pending)
        self._admitter = Admitter(state, self._evictor, self.hits)
        self._control_loop = ControlLoop(state, self._evictor)
        self._offers: Batcher[Offer, Admission] = Batcher(self._admit, _OFFER_BATCH, _OFFER_SPACING)
        # Each job reads entries, decides and writes. The lock keeps their writes from conflicting.
        self._lock = asyncio.Lock()
        self._ticks_since_step = 0
        self._stopping = asyncio.Event()
        self._task: asyncio.Task[None] | None = None
        self.note_request = self.hits.note
        """Call when a request was answered from an object. It never waits."""
        self.note_refusal = state.last_outcomes.note
        """Call with a URL's id and the reason for not caching it, which `explain` will give."""

    @property
    def controller(self) -> Controller:
        return self.state.controller

    @property
    def occupancy(self) -> Mapping[str, Occupancy]:
        return self._control_loop.occupancy

    async def start(self) -> None:
        # The first request must already be priced at the fleet's α.
        await self.tick()
        self._task = asyncio.create_task(self._tick_until_stopped())

    async def close(self) -> None:
        self._stopping.set()
        if self._task is not None:
            await self._task
        await self._offers.drain()
        await self.tick()
        if self._control_loop.leads:
            with contextlib.suppress(StoreUnavailableError):
                await self.state.store.leadership.resign()

    async def reconfigure(self, settings: Settings) -> None:
        async with self._lock:
            self.state.reconfigure(settings)
            self._evictor.forget()
            self.gauges.after_reload(self.occupancy, self._control_loop.leads)

    async def catch_up(self) -> None:
        """Wait until few offers are queued.

        Call this before a fetch: clients do not wait for offers, so the queue could otherwise grow
        without limit.
        """
        await self._offers.catch_up(_OFFER_BACKLOG)

    async def offer(
        self,
        stored: StoredObject,
        lock: FetchLock,
        *,
        keep_until: float | None,
        body: BodySource | None = None,
        requests: int = 1,
    ) -> Admission:
        """Store a whole object if the controller gives it a timer and room.

        `body` is given if it is too large for the record and is not in the store yet. `requests` is
        how many requests the object has answered.
        """
        pricing = self.state.pricing(stored, keep_until)
        stored.sequence, stored.suspect = lock.sequence, False
        offer = Offer(Placement(stored, record.encode(stored), pricing, lock.sequence), requests)
        try:
            if body is None:
                admission = await self._offers.submit(offer)
            else:
                admission = await self._offer_with_body(offer, body)
        except StoreUnavailableError:
            admission = Admission.STORE_UNAVAILABLE
        self.state.metrics.admissions.labels(stored.publisher, admission).inc()
        self.state.last_outcomes.note(stored.id, admission)
        return admission

    async def tick(self, *, every_hit: bool = True) -> None:
        """Record hits and run the control loop. Without `every_hit`, work that can wait does."""
        steps = self._step_is_due() or every_hit
        try:
            for _ in range(self.hits.batches_due(every_hit)):
                async with self._lock:
                    await self.hits.record_batch()
            async with self._lock:
                try:
                    if steps:
                        await self._control_loop.tick(every_hit)
                finally:
                    if every_hit:
                        self._evictor.forget()
                    else:
                        self._evictor.prune()
        except StoreUnavailableError:
            # The store never saw this traffic, so stepping α on it would push α the wrong way.
            self.hits.forget()
            self.state.take_observations()
            self._control_loop.stop_leading()
        if steps:
            self.gauges.after_tick(self.occupancy, self._control_loop.leads)
        await self.state.last_outcomes.send()

    def _offer_spacing(self, batch: int) -> float:
        """Larger batches are cheaper, but other workers wait for an object until it is stored.

        Until then the object is served without counting against the capacity. So the wait must be a
        small part of the time for which objects stay.
        """
        if batch < _BUSY_BATCH or not self.state.store.membership.alone:
            return _OFFER_SPACING
        spacing = self.controller.turnover_seconds / _OFFERS_IN_A_TURNOVER
        return min(max(spacing, _OFFER_SPACING), TICK)

    def _step_is_due(self) -> bool:
        ticks = len(self.controller.plan.guarantees) / _GUARANTEES_IN_A_TICK
        self._ticks_since_step += 1
        if self._ticks_since_step < min(ticks, _MOST_TICKS_IN_A_STEP):
            return False
        self._ticks_since_step = 0
        return True

    async def _offer_with_body(self, offer: Offer, body: BodySource) -> Admission:
        bodies, placement = self.state.store.bodies, offer.placement
        try:
            offer.reserve_only = True
            if (admission := await self._offers.submit(offer)) is not Admission.STORED:
                return admission
            await self._put_body(placement, body)
            placement.record = record.encode(placement.stored)
            offer.reserve_only = False
            if (admission := await self._offers.submit(offer)) is not Admission.STORED:
                await bodies.delete(placement.stored)
            return admission
        except StoreFullError:
            await bodies.delete(placement.stored)
            raise
        finally:
            self._admitter.release(offer)

    async def _put_body(self, placement: Placement, body: BodySource) -> None:
        bodies, stored = self.state.store.bodies, placement.stored
        try:
            await bodies.write(stored, body)
        except StoreFullError:
            await bodies.delete(stored)
            async with self._lock:
                await self._evictor.yield_to_maxmemory([placement], (stored.id,))
            await bodies.write(stored, body)

    async def _admit(self, offers: list[Offer]) -> list[Admission]:
        self._offers.set_spacing(self._offer_spacing(len(offers)))
        async with self._lock:
            await self._admitter.admit(offers)
        return [offer.outcome for offer in offers]

    async def _tick_until_stopped(self) -> None:
        loop = asyncio.get_running_loop()
        due = loop.time() + TICK
        while True:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout_at(due):
                    await self._stopping.wait()
                    return
            due = loop.time() + TICK
            try:
                await self.tick(every_hit=False)
            except Exception:
                # A user's own utility can raise anything, and the ledger must still be swept.
                _log.exception("A control tick failed")
