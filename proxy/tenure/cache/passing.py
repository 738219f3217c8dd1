"""Requests that bypass the cache, and what an unsafe one invalidates."""

import asyncio
import contextlib
from collections.abc import Callable
from dataclasses import replace

from tenure.cache.answering import answer_own_fetch
from tenure.cache.delivery import send_origin_error, send_reply
from tenure.cache.exchange import Exchange
from tenure.cache.fetching import Fetch
from tenure.cache.outcomes import Arrived
from tenure.cache.services import Services
from tenure.cache.visit import Publisher, Visit
from tenure.origin.reply import OriginError, OriginReply
from tenure.rules import cache_status
from tenure.rules.cache_status import Forward
from tenure.rules.invalidation import invalidated_targets, stands_for_get
from tenure.rules.key import cache_url
from tenure.rules.messages import Request, Response
from tenure.rules.results import Refusal, Result
from tenure.rules.storing import configured_bypass
from tenure.rules.validation import CONDITIONS, rewritten
from tenure.store.errors import StoreUnavailableError
from tenure.store.purges import Purge, PurgeKind


class Bypass:
    def __init__(
        self, services: Services, publisher_of: Callable[[bytes, bytes], Publisher | None]
    ) -> None:
        self._services = services
        self._publisher_of = publisher_of

    async def answer(self, exchange: Exchange, visit: Visit, refusal: Refusal) -> None:
        self._services.count_refusal(visit, refusal)
        exchange.result = Result.BYPASS
        visit.why = Forward.METHOD if refusal is Refusal.METHOD else Forward.BYPASS
        sent = self._services.now()
        try:
            reply = await visit.publisher.origins.fetch(
                visit.request, exchange.body, exchange.body_length, exchange.inform
            )
        except OriginError as error:
            await send_origin_error(exchange, visit, error)
            return
        except asyncio.CancelledError:
            self._begin_purges(visit.request, None)
            raise
        with contextlib.ExitStack() as cleanup:
            cleanup.callback(reply.close)
            await self._invalidate(visit.request, reply.response)
            if arrived := self._store_post(visit, reply, sent):
                cleanup.pop_all()
                await answer_own_fetch(self._services, exchange, *arrived)
            else:
                await _relay(exchange, visit, reply, refusal)

    async def _invalidate(self, request: Request, response: Response | None) -> None:
        if purges := self._begin_purges(request, response):
            await asyncio.wait(purges)

    def _begin_purges(
        self, request: Request, response: Response | None
    ) -> list[asyncio.Task[None]]:
        """The origin may have acted, so these go on even if the client leaves."""
        purges = []
        for target in invalidated_targets(request, response):
            if publisher := self._publisher_of(request.host, target):
                url = cache_url(request.host, target, publisher.policies.for_target(target))
                purges.append(Purge(PurgeKind.URL, publisher.name, url))
        return [self._services.spawn(self._purge(purge)) for purge in purges]

    async def _purge(self, purge: Purge) -> None:
        with contextlib.suppress(StoreUnavailableError):  # The store does it when Redis returns.
            await self._services.store.purge(purge)

    def _store_post(
        self, visit: Visit, reply: OriginReply, sent: float
    ) -> tuple[Visit, Arrived] | None:
        if not stands_for_get(visit.request, reply.response, self._services.now()):
            return None
        if visit.wishes.no_store or configured_bypass(visit.request, visit.policy):
            return None
        request = replace(rewritten(visit.request, CONDITIONS, []), method=b"GET")
        as_get = Visit(request, visit.publisher)
        as_get.why = Forward.METHOD
        with self._services.flights.holding(as_get) as flights:
            claim = self._services.store.unshared_claim(as_get.id)
            outcome = Fetch(self._services, as_get, flights, None).adopt(reply, claim, sent)
        return (as_get, outcome) if isinstance(outcome, Arrived) else None


async def _relay(exchange: Exchange, visit: Visit, reply: OriginReply, refusal: Refusal) -> None:
    response = reply.response
    detail = None if refusal is Refusal.METHOD else refusal
    status = cache_status.forwarded(visit.why, response.status, detail=detail)
    if reply.tunnel is None:
        await send_reply(exchange, visit, reply, status)
    else:
        fields = [*response.fields, (cache_status.FIELD, status)]
        await exchange.tunnel(Response(response.status, response.reason, fields), reply.tunnel)
