"""Answers one client from a copy, and says how in its result and its Cache-Status."""

import asyncio
import math
from contextlib import closing, suppress

from tenure.cache.copies import Copy
from tenure.cache.deliver.delivery import Delivery, ready_answer
from tenure.cache.exchange import Exchange
from tenure.cache.fetch.outcomes import Arrived
from tenure.cache.request.context import RequestContext
from tenure.cache.services import Services
from tenure.rules import cache_status
from tenure.rules.answers import edited
from tenure.rules.messages import Response
from tenure.rules.results import Result
from tenure.store.objects import LARGEST_INLINE

_BODY_WAIT, _STORE_WAIT = 0.1, 2.0

# Each returns False, having sent nothing, if the store has lost the body.


async def answer_from_cache(
    services: Services,
    exchange: Exchange,
    context: RequestContext,
    copy: Copy,
    result: Result,
    detail: str | None,
) -> bool:
    """From a copy that this request neither fetched nor waited for."""
    now = services.now()
    if copy.whole:
        ttl = math.floor(copy.prepared.freshness.fresh_until - now)
        status = cache_status.hit(min(ttl, -1) if result is Result.STALE else ttl, detail)
    else:
        result, status = Result.SHARED, cache_status.forwarded(context.why, collapsed=True)
    if copy.arrival is None:
        services.manager.note_request(copy.stored)
    else:
        copy.arrival.requests += 1
    ready = ready_answer(context.request, copy, result, status, now)
    if ready is not None and len(ready.body) <= LARGEST_INLINE:
        exchange.answer(ready)
        return True
    return await _deliver(services, exchange, context, copy, result, status)


async def answer_despite_failure(
    services: Services, exchange: Exchange, context: RequestContext, copy: Copy, status: int | None
) -> bool:
    """From a stale copy, after the origin sent `status` or nothing."""
    services.manager.note_request(copy.stored)
    report = cache_status.forwarded(context.why, status, detail="stale_if_error")
    return await _deliver(services, exchange, context, copy, Result.STALE, report)


async def answer_own_fetch(
    services: Services,
    exchange: Exchange,
    context: RequestContext,
    arrived: Arrived,
    once_stored: bool = False,
) -> bool:
    """With `once_stored`, a body that arrives quickly is in the store before it is sent."""
    copy, refusal = arrived.copy, arrived.refusal
    result = Result.REVALIDATED if copy.spool is None else Result.MISS
    stored, detail = arrived.worth_storing and not refusal, refusal or arrived.stale
    status = cache_status.forwarded(context.why, arrived.status, stored=stored, detail=detail)
    response = edited(arrived.response, context.policy)
    return await _deliver(services, exchange, context, copy, result, status, response, once_stored)


async def answer_shared_fetch(
    services: Services, exchange: Exchange, context: RequestContext, arrived: Arrived
) -> bool:
    status = cache_status.forwarded(
        context.why, arrived.status, collapsed=True, detail=arrived.stale
    )
    return await _deliver(services, exchange, context, arrived.copy, Result.SHARED, status)


async def _deliver(
    services: Services,
    exchange: Exchange,
    context: RequestContext,
    copy: Copy,
    result: Result,
    status: bytes,
    first_hand: Response | None = None,
    once_stored: bool = False,
) -> bool:
    now = services.now()
    added = [(cache_status.FIELD, status)]
    if first_hand is None:  # RFC 9111 section 5.1: Age says that the origin was not asked.
        added.insert(0, (b"Age", b"%d" % copy.prepared.age(now)))
    with closing(Delivery(services.store, context, copy)) as delivery:
        if once_stored:
            await _wait_until_stored(copy)
        if not await delivery.prepare(first_hand or copy.prepared.response, now):
            return False
        exchange.result = result
        await delivery.send(exchange, added)
    return True


async def _wait_until_stored(copy: Copy) -> None:
    """Other workers wait for a slower body by its lock."""
    assert copy.arrival is not None
    with suppress(TimeoutError):
        await asyncio.wait_for(copy.arrival.over.wait(), _BODY_WAIT)
    if copy.whole:
        with suppress(TimeoutError):
            await asyncio.wait_for(copy.arrival.over.wait(), _STORE_WAIT)
