"""Takes a storable response from its head into the store. No client can stop that by leaving.

The body is read into a spool, from which every client that joins the fetch streams it. Once it is
whole, the object is offered to the manager, which decides on its admission.
"""

import contextlib
from dataclasses import replace

from tenure.cache.copies import Copy
from tenure.cache.esi.parts import store_template
from tenure.cache.fetch.in_flight import InFlight
from tenure.cache.fetch.spool import Spool
from tenure.cache.request.context import RequestContext
from tenure.cache.services import Services
from tenure.control.offer_outcomes import Admission
from tenure.origin.reply import OriginError, OriginReply
from tenure.rules.conditional_requests import validators
from tenure.rules.results import Refusal
from tenure.store.errors import StoreUnavailableError
from tenure.store.fetch_locks import FetchLock
from tenure.store.objects import StoredObject
from tenure.store.purging.marks import purged_since


class Fill:
    """Other requests can join `copy` from `start` until the manager has answered."""

    def __init__(
        self,
        services: Services,
        context: RequestContext,
        in_flight: InFlight,
        lock: FetchLock,
        copy: Copy,
    ) -> None:
        assert copy.filling is not None
        self._services = services
        self._context = context
        self._in_flight = in_flight
        self._lock = lock
        self._copy = copy
        self._filling = copy.filling

    def start(self, reply: OriginReply, superseded: StoredObject | None) -> None:
        if self._filling.spool is not None:
            self._filling.spool.open(self._context.publisher.resources, reply)
        self._services.hot.supersede(self._copy.stored)
        self._in_flight.hold()
        self._in_flight.open_fill(self._copy)
        task = self._services.spawn(self._run(reply, superseded))
        # A task that is cancelled before its first step runs no `finally`, so this is a callback.
        task.add_done_callback(lambda _: self._end(reply))

    async def _run(self, reply: OriginReply, superseded: StoredObject | None) -> None:
        spool = self._filling.spool
        stored = False
        if spool is not None and not self._lock.held and self._copy.prepared.freshness.shareable:
            await self._take_lock_late()
        if spool is None or await self._download(reply, spool):
            stored = await self._offer() is Admission.STORED
        elif not spool.overflow:
            return  # The origin failed, so the old copy may yet be needed.
        if superseded is not None and not (stored and superseded.id == self._copy.stored.id):
            await self._services.discard(superseded)

    async def _take_lock_late(self) -> None:
        """A purge of a URL with no object and no lock is not announced to other workers."""
        with contextlib.suppress(StoreUnavailableError):
            late = await self._services.store.lock(self._context.id)
            any_purge = late.sequence != self._lock.sequence
            self._lock, stored = replace(late, sequence=self._lock.sequence), self._copy.stored
            shards = self._services.store.ledger.shards
            if any_purge and await purged_since(shards, self._lock, stored.publisher, stored.tags):
                self._close_to_newcomers()

    async def _download(self, reply: OriginReply, spool: Spool) -> bool:
        """Returns whether the whole body was kept."""
        try:
            await spool.fill(reply.read, self._give_up)
        except OriginError:
            if not spool.overflow:
                self._services.count_refusal(self._context, Refusal.INCOMPLETE)
            return False
        finally:
            reply.close()
        return not spool.overflow

    def _give_up(self, refusal: Refusal) -> None:
        self._services.count_refusal(self._context, refusal)
        if refusal is Refusal.NO_SPOOL:  # The lack is ours, so the next crowd can still share.
            self._services.hit_for_miss.note_not_admitted(self._context)
        else:
            self._services.hit_for_miss.note_uncacheable(self._context)
        self._close_to_newcomers()

    async def _offer(self) -> Admission:
        stored, spool = self._copy.stored, self._filling.spool
        if spool is not None:
            stored.length = spool.size
            stored.fetch_seconds = self._services.now() - stored.request_time
            if stored.inline:
                stored.body = spool.kept_bytes(0, spool.size)
            if self._context.policy.esi:
                await store_template(self._copy, self._context.publisher.filters)
        requests = self._filling.take_requests()
        freshness = self._copy.prepared.freshness
        admission = await self._services.manager.offer(
            stored,
            self._lock,
            keep_until=None if validators(stored.response) else freshness.useful_until,
            body=None if stored.inline else spool,
            requests=requests,
        )
        self._services.hot.supersede(stored)
        if admission is Admission.STORE_UNAVAILABLE and not self._in_flight.purged:
            self._services.hot.fill(self._context, self._copy)
        if admission is Admission.STORED:
            self._services.hit_for_miss.note_stored(self._context)
            self._services.back_off.end(stored)
        elif not stored.inline and admission is not Admission.PURGED:
            self._services.hit_for_miss.note_not_admitted(self._context)
        self._close_to_newcomers()
        for _ in range(self._filling.take_requests()):
            self._services.manager.note_request(stored)
        return admission

    def _close_to_newcomers(self) -> None:
        self._services.store.release(self._lock)
        self._in_flight.close_fill(self._copy)

    def _end(self, reply: OriginReply) -> None:
        reply.close()
        self._close_to_newcomers()
        self._in_flight.release()
        if self._filling.spool is not None:
            self._filling.spool.release()
        self._filling.ended.set()
