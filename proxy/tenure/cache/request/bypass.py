"""Requests that bypass the cache, and what an unsafe one invalidates."""

import asyncio
import contextlib
from collections.abc import Callable

from tenure.cache.deliver.delivery import send_origin_error, send_reply
from tenure.cache.deliver.respond import answer_own_fetch
from tenure.cache.exchange import Exchange
from tenure.cache.request.cacheable_post import Posts
from tenure.cache.request.context import Publisher, RequestContext
from tenure.cache.services import Services
from tenure.origin.reply import OriginError, OriginReply
from tenure.rules import cache_status
from tenure.rules.cache_status import Forward
from tenure.rules.invalidation import invalidated_targets
from tenure.rules.key import cache_url
from tenure.rules.messages import Request, Response
from tenure.rules.results import Refusal, Result
from tenure.store.errors import StoreUnavailableError
from tenure.store.purges import Purge, PurgeKind


class Bypass:
    def __init__(
        self, services: Services, publisher_of: Callable[[bytes, bytes], Publisher | None]
    ) -> None:
        self._services = services
        self._publisher_of = publisher_of
        self._posts = Posts(services)

    async def answer(self, exchange: Exchange, context: RequestContext, refusal: Refusal) -> None:
        self._services.count_refusal(context, refusal)
        exchange.result = Result.BYPASS
        context.why = Forward.METHOD if refusal is Refusal.METHOD else Forward.BYPASS
        sent = None
        if context.request.method == b"POST":
            sent = self._services.now(), self._services.store.unshared_lock(context.id)
        try:
            reply = await context.publisher.origins.fetch(
                context.request, exchange.body, exchange.body_length, exchange.inform
            )
        except OriginError as error:
            await send_origin_error(exchange, context, error)
            return
        except asyncio.CancelledError:
            self._begin(self._purges(context.request, None))
            raise
        with contextlib.ExitStack() as cleanup:
            cleanup.callback(reply.close)
            purges = self._purges(context.request, reply.response)
            if sent is not None and self._posts.is_cacheable(context, reply.response):
                if arrived := await self._posts.store(context, reply, sent, purges, self._begin):
                    cleanup.pop_all()
                    # The client's next GET may reach another worker.
                    await answer_own_fetch(self._services, exchange, *arrived, once_stored=True)
                    return
            elif purges:
                await asyncio.wait(self._begin(purges))
            await _relay(exchange, context, reply, refusal)

    def _purges(self, request: Request, response: Response | None) -> list[Purge]:
        purges = []
        for target in invalidated_targets(request, response):
            if publisher := self._publisher_of(request.host, target):
                url = cache_url(request.host, target, publisher.policies.for_target(target))
                purges.append(Purge(PurgeKind.URL, publisher.name, url))
        return purges

    def _begin(self, purges: list[Purge]) -> list[asyncio.Task[None]]:
        """The origin may have acted, so these go on even if the client leaves."""
        return [self._services.spawn(self._purge(purge)) for purge in purges]

    async def _purge(self, purge: Purge) -> None:
        with contextlib.suppress(StoreUnavailableError):  # The store does it when Redis returns.
            await self._services.store.purge(purge)


async def _relay(
    exchange: Exchange, context: RequestContext, reply: OriginReply, refusal: Refusal
) -> None:
    response = reply.response
    detail = None if refusal is Refusal.METHOD else refusal
    status = cache_status.forwarded(context.why, response.status, detail=detail)
    if reply.tunnel is None:
        await send_reply(exchange, context, reply, status)
    else:
        fields = [*response.fields, (cache_status.FIELD, status)]
        await exchange.tunnel(Response(response.status, response.reason, fields), reply.tunnel)
