"""The life of a GET or HEAD that may use the cache.

It goes in rounds. Each looks for a copy and serves it if the rules allow; otherwise it joins a
fetch or begins one. A round that answers nothing (the fetch brought another variant, or another
worker made it) is followed by another. The last asks the origin alone, and always answers.
A request that is known to be uncacheable has only that one.
"""

from tenure.cache.budgets import Charge
from tenure.cache.copies import Copy
from tenure.cache.deliver import respond
from tenure.cache.deliver.delivery import (
    send_error,
    send_origin_error,
    send_overloaded,
    send_reply,
    send_shared_error,
)
from tenure.cache.exchange import Exchange
from tenure.cache.fetch.coalescing import (
    SharedFetch,
    fetch_in_background,
    fill_behind_range,
    queue_key,
)
from tenure.cache.fetch.fetch import Fetch
from tenure.cache.fetch.in_flight import Flights
from tenure.cache.fetch.outcomes import Arrived, Failed, LookAgain, Outcome, Refused
from tenure.cache.fetch.wait_queue import Queue, has_failed
from tenure.cache.request.context import RequestContext
from tenure.cache.request.lookup import NEAR, Lookup
from tenure.cache.services import Services
from tenure.origin.reply import OriginError
from tenure.rules import cache_status
from tenure.rules.cache_status import Forward
from tenure.rules.faults import OriginFault
from tenure.rules.freshness import ORIGIN_FAILURES, Use
from tenure.rules.messages import Response
from tenure.rules.ranges import parse_range, starts_beyond
from tenure.rules.results import Result, WaitEnd
from tenure.rules.sessions import suggests_session
from tenure.rules.validation import is_conditional

MOST_SESSIONS = 16
"""More requests with sessions than this, for one cold URL, are a crowd and share a fetch."""
MOST_OWN_ERRORS = 64
"""After a 5xx, this many waiters each ask the origin. More would flood an origin in trouble."""

_MOST_ROUNDS = 6


class RequestFlow:
    # Most journeys are hits, so what only a miss needs starts as the class's value.
    _alone = False
    """Another's fetch has proved useless to this request."""
    _out_of_patience = False
    """It will not wait for another worker's fetch."""
    _admitted = False
    """It counts toward the budget of requests."""
    _stale_body: Charge | None = None
    _failed: Queue | None = None
    """The queue in which it has seen a fetch fail."""
    _looked_twice = False
    _purged = False
    """A purge came while it waited for the origin."""

    def __init__(
        self, services: Services, lookup: Lookup, exchange: Exchange, context: RequestContext
    ) -> None:
        self._services = services
        self._lookup = lookup
        self._exchange = exchange
        self._context = context

    async def run(self) -> None:
        pointless = (
            self._lookup.is_pointless(self._context) and not self._context.directives.only_if_cached
        )
        try:
            for _ in range(0 if pointless else _MOST_ROUNDS):
                if await self._round():
                    return
            await self._fetch_alone(None, verbatim=True)
        finally:
            if self._admitted:
                self._context.publisher.resources.requests.add(-1)
                if self._stale_body is not None:
                    self._stale_body.set(0)

    async def _round(self) -> bool:
        """Each step returns whether the client has been answered."""
        flights = self._services.flights.by_id.get(self._context.id)
        landings = 0 if flights is None else flights.landings
        copy = await self._lookup.find(self._context)
        if copy is not None and (use := self._use(copy)) is not Use.VALIDATE:
            if await self._reuse(copy, use):
                return True
            copy = None
        # A fetch may have answered, or even ended, while the lookup was on its way.
        if self._lookup.has_arrived(self._context) and (
            new := await self._lookup.find(self._context)
        ):
            return await self._reuse(new, self._use(new))
        if flights is not None and flights.landings != landings and not self._looked_twice:
            self._looked_twice = True
            return False
        return await self._forward(copy)

    def _use(self, copy: Copy) -> Use:
        context, freshness, now = self._context, copy.prepared.freshness, self._services.now()
        if copy.arrival is not None:  # The finder has judged it.
            return Use.FRESH if now < freshness.fresh_until else Use.STALE
        use = freshness.use(context.directives, now, copy.stored.soft_purged)
        if use is Use.VALIDATE:
            if copy.stored.id in self._services.resting and self._stands_in(copy, False):
                return Use.STALE
            fresh = now < freshness.fresh_until and not copy.stored.soft_purged
            context.why = Forward.REQUEST if fresh else Forward.STALE
        return use

    async def _reuse(self, copy: Copy, use: Use) -> bool:
        services, context = self._services, self._context
        result, detail = Result.HIT if use is Use.FRESH else Result.STALE, None
        if use is Use.STALE_AND_REFRESH:
            detail = "stale_while_revalidate"
            if copy.stored.id not in services.resting:
                fetch_in_background(services, context, copy, requests=0)
        return await respond.answer_from_cache(
            services, self._exchange, context, copy, result, detail
        )

    async def _forward(self, old: Copy | None) -> bool:
        services, context = self._services, self._context
        if context.directives.only_if_cached:
            await refuse_only_if_cached(self._exchange)
            return True
        if b"authorization" in context.request.headers:
            # Its answer is most likely its own. A stored copy may be revalidated, as the origin
            # has called that public, but never in place of the client's own conditions or range.
            return await self._fetch_alone(old, old is None or is_conditional(context.request))
        if context.request.method == b"HEAD":  # It does not make us download the body.
            return await self._fetch_alone(old, verbatim=old is None)
        if self._passes_range(old):
            return await self._fetch_alone(old, verbatim=True)
        if context.kind in services.uncacheable:
            return await self._fetch_alone(old, verbatim=old is None)
        has_session = old is None and suggests_session(context.request)
        if self._alone or context.kind in services.unshareable:
            return await self._fetch_alone(old, verbatim=has_session)
        if has_session:
            return await self._fetch_for_session()
        return await self._fetch_together(old)

    async def _fetch_for_session(self) -> bool:
        """Some sites give every visitor a session, so only a few of these go by themselves."""
        with self._services.flights.holding(self._context) as flights:
            if flights.sessions >= MOST_SESSIONS:
                return await self._fetch_together(None)
            flights.sessions += 1
            try:
                return await self._fetch_alone(None, verbatim=True)
            finally:
                flights.sessions -= 1

    def _admit(self, old: Copy | None, fetches: bool) -> str | None:
        """Count the request and the copy that it holds, or name the budget that has no room."""
        resources = self._context.publisher.resources
        if budget := resources.exhausted(request=not self._admitted, body=fetches):
            return budget
        if not self._admitted:
            self._admitted = True
            resources.requests.add(1)
        if fetches and old is not None and old.stored.inline:
            self._stale_body = self._stale_body or Charge(resources.memory)
            self._stale_body.set(len(old.stored.body))
        return None

    async def _shed(self, budget: str, old: Copy | None) -> bool:
        if not await self._serve_stale(old, None, unreachable=True):
            await send_overloaded(self._exchange, self._context, budget)
        return True

    def _passes_range(self, old: Copy | None) -> bool:
        specs = parse_range(self._context.request.headers.get(b"range"))
        if not specs:
            return False
        far = starts_beyond(specs, NEAR, None if old is None else old.length)
        return far or (old is None and self._context.id in self._services.declined)

    async def _fetch_alone(self, old: Copy | None, verbatim: bool) -> bool:
        services, context = self._services, self._context
        if budget := self._admit(old, fetches=True):
            return await self._shed(budget, old)
        with services.flights.holding(context) as flights:
            fetch = Fetch(services, context, flights, old, verbatim)
            fetch.inform = self._exchange.inform
            outcome = await fetch.run(services.store.unshared_lock(context.id))
        self._purged = flights.purged
        if isinstance(outcome, Refused) and outcome.reply.response.status == 206:
            fill_behind_range(services, context, old, outcome.reply.response)
        return await self._after_own_fetch(outcome, old, verbatim)

    async def _fetch_together(self, old: Copy | None) -> bool:
        context = self._context
        # A crowd is woken a few at a time, so its second try may be over before this one's turn.
        retry = None if self._failed is None else self._failed.retry
        if retry is not None and has_failed(retry.outcome):
            return await self._after_wait(retry, old)
        own = None
        with self._services.flights.holding(context) as flights:
            queue = flights.queues.get(queue_key(context))
            if budget := self._admit(old, fetches=queue is None):
                return await self._shed(budget, old)
            if queue is None or (self._out_of_patience and not queue.fetching_here):
                own = await self._lead(flights, old)
            else:
                await self._wait(queue, old)
                if queue.outcome is None and not self._stands_in(old, False):
                    own = await self._lead(flights, old)
        self._purged = flights.purged
        if own is not None:
            return await self._after_own_fetch(own, old, verbatim=False)
        assert queue is not None
        if queue.outcome is not None:
            return await self._after_wait(queue, old)
        return await self._serve_stale(old, None, unreachable=False)

    async def _wait(self, queue: Queue, old: Copy | None) -> None:
        self._note_retry(queue)
        if old is not None:
            queue.share_body(old.stored)
        await queue.wait(self._context, lambda: self._stands_in(old, False))
        if queue.outcome is None:
            self._count_wait(WaitEnd.TIMED_OUT)
            self._out_of_patience = True

    async def _lead(self, flights: Flights, old: Copy | None) -> Outcome:
        services, context = self._services, self._context
        patience = None if self._out_of_patience else context.policy.shared_fetch_timeout
        fetch = Fetch(services, context, flights, old)
        shared = SharedFetch(services, context, flights, fetch, patience)
        self._note_retry(shared.queue)
        return await shared.outcome(self._exchange.inform)

    def _note_retry(self, queue: Queue) -> None:
        if self._failed is not None:
            self._failed.retry = queue

    async def _after_own_fetch(self, outcome: Outcome, old: Copy | None, verbatim: bool) -> bool:
        exchange, context = self._exchange, self._context
        match outcome:
            case Arrived() if self._lacks_room(outcome):
                return await self._shed("bodies", old)
            case Arrived():
                return await respond.answer_own_fetch(self._services, exchange, context, outcome)
            case Refused():
                await self._relay(outcome, old, verbatim)
            case Failed():
                await self._fail(outcome, old)
            case LookAgain():
                self._note_other_worker()
                return False
        return True

    def _lacks_room(self, arrived: Arrived) -> bool:
        """The budget may have run out while the origin was answering."""
        spool = arrived.copy.spool
        overflows = spool is not None and spool.overflow is not None
        return overflows and not self._context.publisher.resources.memory.has_room()

    async def _relay(self, refused: Refused, old: Copy | None, verbatim: bool) -> None:
        reply, context = refused.reply, self._context
        code = reply.response.status
        try:
            if code in ORIGIN_FAILURES and await self._serve_stale(old, code, unreachable=False):
                return
            self._exchange.result = Result.MISS
            status = cache_status.forwarded(context.why, code, detail=refused.refusal)
            now = None if verbatim else self._services.now()
            await send_reply(self._exchange, context, reply, status, now)
        finally:
            reply.close()

    async def _after_wait(self, queue: Queue, old: Copy | None) -> bool:
        context = self._context
        match outcome := queue.outcome:
            case Arrived() if has_failed(outcome):
                broken = Failed(OriginError(OriginFault.CLOSED))
                return await self._after_shared_failure(queue, broken, old)
            case Arrived() if outcome.copy.may_be_shared_with(context):
                self._count_wait(WaitEnd.SERVED)
                return await respond.answer_shared_fetch(
                    self._services, self._exchange, context, outcome
                )
            case Arrived() if not outcome.refusal and not outcome.copy.suits(context):
                self._count_wait(WaitEnd.OTHER_VARIANT)
                context.see((outcome.copy.stored.variant,))
            case Refused() if has_failed(outcome):
                return await self._after_shared_error(queue, outcome.reply.response, old)
            case Arrived() | Refused():
                self._count_wait(WaitEnd.UNSHAREABLE)
                # What held for a request with other credentials may not hold for this one.
                self._alone = queue.kind == context.kind
            case Failed():
                return await self._after_shared_failure(queue, outcome, old)
            case LookAgain():
                self._note_other_worker()
        return False

    async def _after_shared_failure(self, queue: Queue, failed: Failed, old: Copy | None) -> bool:
        self._count_wait(WaitEnd.FAILED)
        # The other request may have been the cause, so a quick failure is tried once more.
        final = self._failed is not None or failed.error.status == 504 or self._stands_in(old, True)
        self._failed = queue
        if final:
            await self._fail(failed, old)
        return final

    async def _after_shared_error(self, queue: Queue, error: Response, old: Copy | None) -> bool:
        self._count_wait(WaitEnd.FAILED)
        code = error.status
        if code in ORIGIN_FAILURES and await self._serve_stale(old, code, unreachable=False):
            return True
        if self._failed is None:
            self._failed, self._alone = queue, queue.size <= MOST_OWN_ERRORS
            return False
        await send_shared_error(self._exchange, self._context, error)
        return True

    async def _fail(self, failed: Failed, old: Copy | None) -> None:
        if not await self._serve_stale(old, None, unreachable=True):
            # RFC 9111 section 5.2.2.2 asks for a 504 if a stale copy was there and forbidden.
            forbidden = old is not None and not old.prepared.freshness.may_be_stale
            code = 504 if forbidden else None
            await send_origin_error(self._exchange, self._context, failed.error, code)

    async def _serve_stale(self, old: Copy | None, status: int | None, unreachable: bool) -> bool:
        if old is not None and self._purged:
            old = await self._lookup.find(self._context)
        if old is None or not self._stands_in(old, unreachable):
            return False
        return await respond.answer_despite_failure(
            self._services, self._exchange, self._context, old, status
        )

    def _stands_in(self, old: Copy | None, unreachable: bool) -> bool:
        return old is not None and old.prepared.freshness.covers_failure(
            self._context.directives, self._services.now(), unreachable
        )

    def _note_other_worker(self) -> None:
        self._count_wait(WaitEnd.OTHER_WORKER)
        self._out_of_patience = True

    def _count_wait(self, end: WaitEnd) -> None:
        self._services.metrics.shared_fetch_waits.labels(self._context.publisher.name, end).inc()


async def refuse_only_if_cached(exchange: Exchange) -> None:
    """RFC 9111 section 5.2.1.7."""
    explanation = "the request said only-if-cached, and nothing stored can answer it."
    await send_error(exchange, 504, explanation, cache_status.generated("only_if_cached"))
