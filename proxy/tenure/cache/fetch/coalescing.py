"""Request coalescing: one fetch answers every request for its URL.

Within a worker, requests join the fetch's `WaitQueue`. Between workers, the URL's fetch lock in
Redis picks the one that asks the origin, and the others look in the store when it is released.
"""

import asyncio
import contextlib
from time import monotonic

from tenure.cache.fetch.fetch import Fetch, Inform
from tenure.cache.fetch.outcomes import FetchedElsewhere, FetchOutcome, Received, Refused
from tenure.cache.fetch.spool import Spool
from tenure.cache.fetch.wait_queue import has_failed
from tenure.cache.request.context import RequestContext
from tenure.rules.messages import Response
from tenure.rules.variants import request_digest, selecting_names
from tenure.store.errors import StoreUnavailableError
from tenure.store.fetch_locks import FetchLock
from tenure.store.objects import variant_id


def queue_key(context: RequestContext) -> bytes:
    """The key is equal for requests that are likely to get the same variant, as far as is known."""
    names = {name for sibling in context.siblings for name in selecting_names(sibling)}
    return request_digest(context.request, sorted(names), context.policy)


class SharedFetch:
    """A fetch in a task of its own, whose outcome goes to a queue.

    Once it has been sent, it goes on whoever leaves. Until then, it ends with its last client.
    """

    def __init__(self, fetch: Fetch, patience: float | None) -> None:
        """If another worker is fetching it: wait `patience` seconds, or with None fetch anyway."""
        services, context, in_flight = fetch.services, fetch.context, fetch.in_flight
        self._services = services
        self._in_flight = in_flight
        self._key = queue_key(context)
        self._lock_id = variant_id(context.id, self._key) if context.siblings else context.id
        self._fetch = fetch
        self._inform: Inform | None = None
        """1xx responses go here, while the client that began the fetch is waiting."""
        self.defers = patience is not None
        self._wanted = True
        """The client that began it is waiting, or it was begun with no client in mind."""
        self._unsent = False
        self._pinned: Spool | None = None
        self.queue = in_flight.open_queue(self._key, context)
        self.queue.add_fetch(self)
        in_flight.hold()
        self._task = services.spawn(self._run(patience))
        self._task.add_done_callback(self._end)

    async def outcome(self, inform: Inform) -> FetchOutcome:
        """The client that began the fetch awaits this."""
        self._inform = inform
        try:
            return await asyncio.shield(self._task)
        except asyncio.CancelledError:
            self._inform, self._wanted = None, False
            self._task.add_done_callback(_close_refused)
            self.drop_if_unwanted()
            raise
        finally:
            if self._pinned is not None:  # The client joins it in this turn.
                self._services.loop.call_soon(self._pinned.unpin)

    async def finish_alone(self) -> None:
        """Await this for a fetch that has no client. It returns when the body has ended."""
        self._task.add_done_callback(_close_refused)
        await asyncio.wait([self._task])
        outcome = self.queue.outcome
        if isinstance(outcome, Received) and outcome.copy.filling is not None:
            await outcome.copy.filling.ended.wait()

    def drop_if_unwanted(self) -> None:
        if self._unsent and not (self._wanted or self.queue.waiting):
            self._unsent = False
            self._task.cancel()  # That releases its lock, so other workers stop waiting for it.
            self._withdraw()

    async def _run(self, patience: float | None) -> FetchOutcome:
        lock = await self._lock()
        outcome: FetchOutcome = FetchedElsewhere()
        if not (self._wanted or self.queue.waiting):
            self._services.store.release(lock)
        elif lock.won or patience is None:
            self.defers, self._unsent = False, True
            try:
                outcome = await self._fetch.run(lock, self._relay, self._note_sent)
            finally:
                self._unsent = False
        elif patience:
            with contextlib.suppress(StoreUnavailableError):
                await self._wait_for_other_worker(patience)
        if isinstance(outcome, Received) and self._inform and outcome.copy.spool is not None:
            self._pinned = outcome.copy.spool
            self._pinned.pin()
        # A slow origin may refuse a second fetch and still answer the first.
        harmless = has_failed(outcome) and not self.queue.is_first(self)
        if not (isinstance(outcome, FetchedElsewhere) or harmless):
            self._settle(outcome)
        self._withdraw()
        return outcome

    async def _wait_for_other_worker(self, patience: float) -> None:
        clock = self.queue.clock
        deadline = clock.now() + patience
        while (left := deadline - clock.now()) > 0:
            gives_up_at = monotonic() + left
            await self._services.store.wait_for_release(self._lock_id, left)
            if monotonic() < gives_up_at:
                return

    def _relay(self, response: Response) -> None:
        if self._inform is not None:
            self._inform(response)

    def _note_sent(self) -> None:
        self._unsent = False
        self.queue.note_sent()

    async def _lock(self) -> FetchLock:
        try:
            return await self._services.store.lock(self._lock_id)
        except StoreUnavailableError:
            return self._services.store.unshared_lock(self._lock_id)

    def _settle(self, outcome: FetchOutcome) -> None:
        if self.queue.outcome is None:
            self._in_flight.close_queue(self._key)
            self.queue.settle(outcome)

    def _withdraw(self) -> None:
        self.queue.remove_fetch(self)
        if not self.queue.fetches:
            self._settle(FetchedElsewhere())

    def _end(self, _task: object) -> None:
        self._withdraw()
        self._in_flight.release()


def _close_refused(task: asyncio.Task[FetchOutcome]) -> None:
    if not task.cancelled() and task.exception() is None:
        outcome = task.result()
        if isinstance(outcome, Refused):
            outcome.reply.close()
