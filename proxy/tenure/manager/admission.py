"""Decides whether fetched objects are stored, and stores them."""

from dataclasses import dataclass

from tenure.control.offer_outcomes import Admission
from tenure.control.tracked import TrackedObject
from tenure.manager.eviction import Evictor
from tenure.manager.hits import HitRecorder
from tenure.manager.state import ManagerState, useful_part
from tenure.store.errors import StoreFullError
from tenure.store.ledger.entries import LedgerEntry, Placement
from tenure.store.objects import URL_ID_LENGTH


@dataclass(slots=True)
class Offer:
    """An object that is offered for storing.

    A large one is offered twice: first to reserve space for its chunks, and then to be stored.
    """

    placement: Placement
    requests: int
    reserve_only: bool = False
    reserved: int = 0
    tracked: TrackedObject | None = None
    """This is set once the controller has recorded the requests."""
    outcome: Admission = Admission.STORED


class Admitter:
    def __init__(self, state: ManagerState, evictor: Evictor, hits: HitRecorder) -> None:
        self._state = state
        self._evictor = evictor
        self._hits = hits
        self._reserved = 0

    async def admit(self, offers: list[Offer]) -> None:
        """Decide on each offer, store those that are admitted, and set each `outcome`."""
        waiting = offers
        while waiting:
            # Two offers of one object must each see what the one before it wrote.
            batch: dict[bytes, Offer] = {}
            waiting = [o for o in waiting if batch.setdefault(o.placement.stored.id, o) is not o]
            await self._admit_distinct(batch)

    def release(self, offer: Offer) -> None:
        self._reserved -= offer.reserved
        offer.reserved = 0

    async def _admit_distinct(self, batch: dict[bytes, Offer]) -> None:
        state = self._state
        plan = state.controller.plan
        entries, occupancy = await state.ledger.read(list(batch))
        for offer in batch.values():
            self.release(offer)
        excess = state.space(occupancy) + self._reserved - plan.capacity
        promised, remaining_value = 0, state.controller.remaining_values(state.now())
        for id, offer in batch.items():
            tracked = self._record(offer, entries[id])
            if offer.outcome is not Admission.STORED:
                continue
            growth = plan.space(tracked.size) - (
                plan.space(entries[id].size) if entries[id].version else 0
            )
            # Space that other workers have used above the limit is left for the leader to free.
            needed = min(growth, excess + growth - promised)
            freed = (
                await self._evictor.choose(tracked, needed, batch, remaining_value)
                if needed > 0
                else 0
            )
            if freed is None:
                offer.outcome = Admission.NO_ROOM
            else:
                excess, promised = excess + growth, promised + freed
        if promised and not await self._evictor.evict(min(excess, promised), batch):
            for offer in batch.values():
                if offer.outcome is Admission.STORED:
                    offer.outcome = Admission.NO_ROOM
        await self._write(batch, entries)

    def _record(self, offer: Offer, entry: LedgerEntry) -> TrackedObject:
        state, placement = self._state, offer.placement
        now = state.now()
        if offer.tracked is None:
            tracked = state.track_as(
                entry, placement.stored.publisher, placement.size, placement.pricing
            )
            if entry.version and entry.deadline == entry.pricing.keep_until:
                # The old copy's timer was cut short at `keep_until`. The new copy gets the rest of
                # it.
                tracked.deadline = tracked.began + state.controller.timer(tracked)
            state.controller.record_requests(tracked, now, False, offer.requests)
            offer.tracked = tracked
        offer.tracked.size = placement.size
        placement.history = offer.tracked.pack_history()
        placement.deadline = useful_part(offer.tracked.deadline, placement.pricing)
        if placement.deadline <= now:
            offer.outcome = Admission.NO_TIMER
        return offer.tracked

    async def _write(self, batch: dict[bytes, Offer], entries: dict[bytes, LedgerEntry]) -> None:
        state = self._state
        storing = []
        remembering = []
        for id, offer in batch.items():
            if offer.outcome is not Admission.STORED:
                remembering.append((entries[id], offer.placement.history, None))
            elif offer.reserve_only:
                offer.reserved = state.controller.plan.space(offer.placement.size)
                self._reserved += offer.reserved
            else:
                storing.append(offer)
        await state.ledger.update(remembering)
        stored = await self._put([offer.placement for offer in storing], batch)
        now = state.now()
        for offer, done in zip(storing, stored, strict=True):
            if done:
                entry = offer.placement.entry()
                self._evictor.note_stored(entry)
                state.note_timer(entry.publisher, entry.deadline - now)
            else:
                offer.outcome = Admission.PURGED

    async def _put(self, placements: list[Placement], batch: dict[bytes, Offer]) -> list[bool]:
        if variants := [each for each in placements if each.stored.variant]:
            hit = self._hits.variants_just_hit({e.stored.id[:URL_ID_LENGTH] for e in variants})
            for each in variants:
                each.variants_just_hit = hit.get(each.stored.id[:URL_ID_LENGTH], ())
        try:
            return await self._state.ledger.put(placements)
        except StoreFullError:
            await self._evictor.yield_to_maxmemory(placements, batch)
            return await self._state.ledger.put(placements)
