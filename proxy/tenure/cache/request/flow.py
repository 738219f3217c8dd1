"""The states of a GET or HEAD that may use the cache, and what leads from each to the next.

    LOOKUP     Find a copy.
                 it can be served -> HIT;  it is stale, or there is none -> MISS
    HIT        Send the copy, and refresh it in the background if it is within its grace.
                 its body is lost -> MISS, or LOOKUP if a fill has begun meanwhile
    MISS       Choose how to reach the origin (`miss`), or refuse `only-if-cached`.
                 -> PASS, FETCH or COALESCE
    PASS       Ask the origin alone, with the client's own conditions and range.  -> FETCHED
    FETCH      Ask the origin alone for the whole object, or revalidate the copy.  -> FETCHED
    COALESCE   Wait for the fetch that is under way, or begin one that others can wait for.
                 this request's own fetch -> FETCHED;  another's -> WAITED;  too slow -> stale copy
    FETCHED    Send what the origin gave.
                 no response -> ERROR;  another worker was fetching it -> LOOKUP
    WAITED     Send the other request's response, if it may be shared.
                 a second failure -> ERROR;  otherwise -> LOOKUP
    ERROR      Send the stale copy if the rules allow that, and an error if not.
    SHED       A budget has no room. Send the stale copy if the rules allow that, and 503 if not.
    LIMITED    The client's address may begin no more fetches. The same, with 429.

A state ends the request unless an arrow leads on. PASS, FETCH, COALESCE and FETCHED may lead to
SHED, and the first three to LIMITED. A request that is known to be uncacheable, or has looked six
times, goes from LOOKUP to PASS.

Each state is a method that returns the next state, or None when the client has been answered.
"""

from collections.abc import Awaitable
from enum import Enum, auto
from typing import TypeAlias

from tenure.cache.budgets import Reservation
from tenure.cache.copies import Copy
from tenure.cache.deliver.respond import Responder
from tenure.cache.exchange import Exchange
from tenure.cache.fetch.background import BackgroundFetches
from tenure.cache.fetch.coalescing import SharedFetch, queue_key
from tenure.cache.fetch.fetch import Fetch
from tenure.cache.fetch.in_flight import InFlight
from tenure.cache.fetch.outcomes import Failed, FetchedElsewhere, FetchOutcome, Received, Refused
from tenure.cache.fetch.wait_queue import WaitQueue, has_failed
from tenure.cache.request.context import RequestContext
from tenure.cache.request.lookup import Lookup
from tenure.cache.request.miss import MissPlan, plan_miss
from tenure.cache.services import Services
from tenure.origin.reply import OriginError
from tenure.rules import cache_status
from tenure.rules.faults import OriginFault
from tenure.rules.freshness import ORIGIN_FAILURES, Use
from tenure.rules.messages import Response
from tenure.rules.results import Result, WaitEnd

MOST_SESSIONS = 16
"""More requests with sessions than this, for one cold URL, are a crowd and share a fetch."""
MOST_OWN_ERRORS = 64
"""After a 5xx, this many waiters each ask the origin. More would flood an origin in trouble."""

_MOST_LOOKUPS = 6

Next: TypeAlias = "Awaitable[Next] | None"
"""A state that has been entered, with its arguments, and has yet to be run."""


class Patience(Enum):
    """Whose fetch a request is still willing to wait for. It only ever falls."""

    ANY_WORKER = auto()
    THIS_WORKER = auto()
    NOBODY = auto()


class RequestFlow:
    # Most requests are hits, so what only a miss needs starts as the class's value.
    _patience = Patience.ANY_WORKER
    _reservation: Reservation | None = None
    _in_flight: InFlight | None = None
    """It tells whether a purge came while the request waited for the origin."""
    _failed_queue: WaitQueue | None = None
    _stale: Copy | None = None
    _within_rate = False

    def __init__(
        self,
        services: Services,
        lookup: Lookup,
        background: BackgroundFetches,
        exchange: Exchange,
        context: RequestContext,
    ) -> None:
        self._services = services
        self._lookups = lookup
        self._background = background
        self._exchange = exchange
        self._context = context
        self._respond = Responder(services, exchange, context)
        self._lookups_left = 0 if lookup.can_be_skipped(context) else _MOST_LOOKUPS

    async def run(self) -> None:
        state: Next = self._lookup()
        try:
            while state is not None:
                state = await state
        finally:
            if self._reservation is not None:
                self._reservation.release()

    # The states

    async def _lookup(self) -> Next:
        if not self._lookups_left:
            self._stale = None
            return self._pass()
        self._lookups_left -= 1
        copy, use = await self._lookups.find(self._context)
        return self._miss(copy) if copy is None or use is Use.VALIDATE else self._hit(copy, use)

    async def _hit(self, copy: Copy, use: Use) -> Next:
        result, detail = Result.HIT if use is Use.FRESH else Result.STALE, None
        if use is Use.STALE_AND_REFRESH:
            detail = "stale_while_revalidate"
            self._background.refresh(self._context, copy)
        if await self._respond.from_cache(copy, result, detail):
            return None
        return self._lookup() if self._lookups.can_join_fill(self._context) else self._miss(None)

    async def _miss(self, stale: Copy | None) -> Next:
        context, self._stale = self._context, stale
        if context.directives.only_if_cached:
            self._respond.not_cached()
            return None
        may_wait = self._patience is not Patience.NOBODY
        match plan_miss(context, stale, self._services.hit_for_miss, may_wait=may_wait):
            case MissPlan.PASS:
                return self._pass()
            case MissPlan.FETCH:
                return self._fetch()
            case MissPlan.SESSION:
                return await self._pass_if_few_sessions()
            case MissPlan.COALESCE:
                return self._coalesce()

    def _pass(self) -> Next:
        return self._fetch(verbatim=True)

    async def _fetch(self, verbatim: bool = False) -> Next:
        services, context, stale = self._services, self._context, self._stale
        if budget := self._reserve(fetches=True):
            return self._shed(budget)
        if wait := self._count_toward_rate():
            return self._limited(wait)
        with services.in_flight.of(context) as self._in_flight:
            fetch = Fetch(services, context, self._in_flight, stale, verbatim)
            lock = services.store.unshared_lock(context.id)
            outcome = await fetch.run(lock, self._exchange.inform)
        if isinstance(outcome, Refused) and outcome.reply.response.status == 206:
            self._background.fill_behind_range(context, stale, outcome.reply.response)
        return self._fetched(outcome, verbatim)

    async def _coalesce(self) -> Next:
        # A crowd is woken a few at a time, so its second try may be over before this one's turn.
        retry = None if self._failed_queue is None else self._failed_queue.retry
        if retry is not None and has_failed(retry.outcome):
            return self._waited(retry)
        with self._services.in_flight.of(self._context) as self._in_flight:
            queue = self._in_flight.queues.get(queue_key(self._context))
            if budget := self._reserve(fetches=queue is None):
                return self._shed(budget)
            if queue is not None and (self._patience is Patience.ANY_WORKER or queue.fetching_here):
                await self._wait_in(queue)
                if queue.outcome is not None:
                    return self._waited(queue)
                if self._stale_may_stand_in(unreachable=False):
                    return None if await self._send_stale(None, False) else self._lookup()
            # A limited client never begins a shared fetch, so nobody else depends on it.
            if wait := self._count_toward_rate():
                return self._limited(wait)
            return self._fetched(await self._lead(self._in_flight), verbatim=False)

    async def _fetched(self, outcome: FetchOutcome, verbatim: bool) -> Next:
        match outcome:
            case Received() if self._lacks_room(outcome):
                return self._shed("bodies")
            case Received():
                return None if await self._respond.from_own_fetch(outcome) else self._lookup()
            case Refused():
                await self._relay(outcome, verbatim)
                return None
            case Failed():
                return self._error(outcome.error)
            case FetchedElsewhere():
                self._stop_waiting_for_others(WaitEnd.OTHER_WORKER)
                return self._lookup()

    async def _waited(self, queue: WaitQueue) -> Next:
        context = self._context
        match outcome := queue.outcome:
            case Received() if has_failed(outcome):
                return self._after_shared_failure(queue, OriginError(OriginFault.CLOSED))
            case Received() if outcome.copy.may_be_shared_with(context):
                self._count_wait(WaitEnd.SERVED)
                if await self._respond.from_shared_fetch(outcome):
                    return None
            case Received() if not outcome.refusal and outcome.copy.is_too_early_for(context):
                self._count_wait(WaitEnd.UNSHAREABLE)  # The requests that waited share the next.
            case Received() if not outcome.refusal and not outcome.copy.suits(context):
                self._count_wait(WaitEnd.OTHER_VARIANT)
                context.note_variants((outcome.copy.stored.variant,))
            case Refused() if has_failed(outcome):
                return await self._after_shared_error(queue, outcome.reply.response)
            case Received() | Refused():
                self._count_wait(WaitEnd.UNSHAREABLE)
                # What held for a request with other credentials may not hold for this one.
                if queue.hint_key == context.hint_key:
                    self._patience = Patience.NOBODY
            case Failed():
                return self._after_shared_failure(queue, outcome.error)
            case FetchedElsewhere():
                self._stop_waiting_for_others(WaitEnd.OTHER_WORKER)
        return self._lookup()

    async def _error(self, error: OriginError) -> Next:
        if not await self._send_stale(None, unreachable=True):
            # RFC 9111 section 5.2.2.2 asks for a 504 if a stale copy was there and forbidden.
            forbidden = self._stale is not None and not self._stale.prepared.freshness.may_be_stale
            self._respond.origin_error(error, 504 if forbidden else None)
        return None

    async def _shed(self, budget: str) -> Next:
        if not await self._send_stale(None, unreachable=True):
            self._respond.overloaded(budget)
        return None

    async def _limited(self, wait: float) -> Next:
        if not await self._send_stale(None, unreachable=True):
            self._respond.rate_limited(wait)
        return None

    # Parts of the states

    async def _pass_if_few_sessions(self) -> Next:
        """Some sites give every visitor a session, so only a few of these go by themselves."""
        with self._services.in_flight.of(self._context) as in_flight:
            if in_flight.sessions >= MOST_SESSIONS:
                return self._coalesce()
            in_flight.count_sessions(1)
            try:
                return await self._fetch(verbatim=True)
            finally:
                in_flight.count_sessions(-1)

    async def _wait_in(self, queue: WaitQueue) -> None:
        if self._failed_queue is not None:
            self._failed_queue.note_retry(queue)
        if self._stale is not None:
            queue.share_body(self._stale.stored)
        await queue.wait(self._context, lambda: self._stale_may_stand_in(unreachable=False))
        if queue.outcome is None:
            self._stop_waiting_for_others(WaitEnd.TIMED_OUT)

    async def _lead(self, in_flight: InFlight) -> FetchOutcome:
        context, defers = self._context, self._patience is Patience.ANY_WORKER
        fetch = Fetch(self._services, context, in_flight, self._stale)
        shared = SharedFetch(fetch, context.policy.shared_fetch_timeout if defers else None)
        if self._failed_queue is not None:
            self._failed_queue.note_retry(shared.queue)
        return await shared.outcome(self._exchange.inform)

    async def _relay(self, refused: Refused, verbatim: bool) -> None:
        reply = refused.reply
        code = reply.response.status
        try:
            if code in ORIGIN_FAILURES and await self._send_stale(code, unreachable=False):
                return
            status = cache_status.forwarded(self._context.why, code, detail=refused.refusal)
            await self._respond.relay(reply, Result.MISS, status, verbatim=verbatim)
        finally:
            reply.close()

    def _after_shared_failure(self, queue: WaitQueue, error: OriginError) -> Next:
        self._count_wait(WaitEnd.FAILED)
        # The other request may have been the cause, so a quick failure is tried once more.
        failed_before, self._failed_queue = self._failed_queue, queue
        if failed_before or error.status == 504 or self._stale_may_stand_in(unreachable=True):
            return self._error(error)
        return self._lookup()

    async def _after_shared_error(self, queue: WaitQueue, error: Response) -> Next:
        self._count_wait(WaitEnd.FAILED)
        code = error.status
        if code in ORIGIN_FAILURES and await self._send_stale(code, unreachable=False):
            return None
        if self._failed_queue is not None:
            self._respond.shared_error(error)
            return None
        self._failed_queue = queue
        if queue.size <= MOST_OWN_ERRORS:
            self._patience = Patience.NOBODY
        return self._lookup()

    def _reserve(self, *, fetches: bool) -> str | None:
        """Returns the name of a budget that has no room for this request."""
        if self._reservation is None:
            self._reservation = Reservation(self._context.publisher.resources)
        stale = self._stale
        held = stale.stored.length if stale is not None and stale.stored.inline else 0
        return self._reservation.take(fetches=fetches, stale_body=held)

    def _count_toward_rate(self) -> float:
        """Counts the request once. Returns the seconds to wait if its address is over the limit."""
        if self._within_rate:
            return 0.0
        wait = self._context.publisher.resources.client_rate.take(self._context.request.client)
        self._within_rate = not wait
        return wait

    def _lacks_room(self, received: Received) -> bool:
        """The budget may have run out while the origin was answering."""
        spool = received.copy.spool
        overflows = spool is not None and spool.overflow is not None
        return overflows and not self._context.publisher.resources.memory.has_room()

    async def _send_stale(self, code: int | None, unreachable: bool) -> bool:
        """Returns whether a stale copy could stand in for the origin."""
        stale = self._stale
        if stale is not None and self._in_flight is not None and self._in_flight.purged:
            stale, _ = await self._lookups.find(self._context)
        if stale is None or not self._may_stand_in(stale, unreachable):
            return False
        return await self._respond.despite_failure(stale, code)

    def _stale_may_stand_in(self, *, unreachable: bool) -> bool:
        return self._stale is not None and self._may_stand_in(self._stale, unreachable)

    def _may_stand_in(self, copy: Copy, unreachable: bool) -> bool:
        directives, now = self._context.directives, self._services.now()
        return copy.prepared.freshness.covers_failure(directives, now, unreachable)

    def _stop_waiting_for_others(self, end: WaitEnd) -> None:
        self._count_wait(end)
        self._patience = Patience.THIS_WORKER

    def _count_wait(self, end: WaitEnd) -> None:
        self._services.metrics.shared_fetch_waits.labels(self._context.publisher.name, end).inc()
